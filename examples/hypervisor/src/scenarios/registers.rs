//! `run` is an ordinary call: the guest's registers survive the host's code, and the other way round.

use core::arch::asm;
use core::array;

use anyhow::Result;
use harness::check_eq;
use harness::guest::{DATA, Mode, defaults, with_guest};
use harness::scenario::Machine;
use rootmode::arch::{Gpr, Mxcsr};
use rootmode::prelude::*;
use rootmode_runtime::guest_code;

/// Does what compiled exit handlers may do at any time. Returns the host's MXCSR.
fn use_the_hosts_sse() -> u32 {
    let mut mxcsr = 0;
    // SAFETY: it overwrites only registers that it declares, and `mxcsr`.
    unsafe {
        asm!(
            ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "pcmpeqd xmm\\n, xmm\\n", ".endr",
            "stmxcsr [{}]", in(reg) &raw mut mxcsr, clobber_abi("sysv64"),
        );
    }
    mxcsr
}

pub fn run(machine: &mut Machine) -> Result<()> {
    // Between two exits, the guest changes every register in a way that depends on its old value.
    let code = guest_code!(64,
        "2:",
        ".irp r, rax,rcx,rdx,rbx,rsp,rbp,rsi,rdi,r8,r9,r10,r11,r12,r13,r14,r15", "rol \\r, 1", ".endr",
        ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15", "pshufd xmm\\n, xmm\\n, 0x93", ".endr",
        "stmxcsr [{data}]",
        "xor dword ptr [{data}], {flip}",
        "ldmxcsr [{data}]",
        "vmcall",
        "jmp 2b";
        data = DATA, flip = Mxcsr::FTZ.bits(),
    );
    let gpr =
        |register: Gpr| 0x0123_4567_89ab_cdef_u64.wrapping_mul(u64::from(register.number()) + 1);
    let xmm: [u128; 16] = array::from_fn(|n| {
        0x1111_2222_3333_4444_5555_6666_7777_8888_u128.wrapping_mul(n as u128 + 1)
    });
    let hosts_mxcsr = use_the_hosts_sse();

    with_guest(machine, Mode::Long, code, defaults, |guest| {
        for register in Gpr::LEGACY {
            guest.vcpu.set_gpr(register, gpr(register))?;
        }
        guest.vcpu.fpu_mut().xmm = xmm;
        guest.vcpu.fpu_mut().mxcsr = Mxcsr::RESET | Mxcsr::ROUND_UP;

        const ROUNDS: u32 = 101;
        for _ in 0..ROUNDS {
            guest.step_over(Exit::Vmcall)?;
            check_eq!(use_the_hosts_sse(), hosts_mxcsr);
        }

        for register in Gpr::LEGACY {
            check_eq!(guest.vcpu.gpr(register)?, gpr(register).rotate_left(ROUNDS));
        }
        check_eq!(guest.vcpu.fpu().xmm, xmm.map(|value| value.rotate_left(32 * ROUNDS)));
        check_eq!(guest.vcpu.fpu().mxcsr, Mxcsr::RESET | Mxcsr::ROUND_UP | Mxcsr::FTZ);
        Ok(())
    })
}
