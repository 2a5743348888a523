//! A guest walks from real mode to 64-bit mode and back to protected mode, as a boot loader does.
//! The host intercepts every step, and two calls finish them all.

use alloc::vec::Vec;

use anyhow::Result;
use harness::check_eq;
use harness::guest::{CODE, CODE32, CODE64, Mode, TABLES, defaults, with_guest};
use harness::scenario::Machine;
use rootmode::arch::CpuMode;
use rootmode::msr::Efer;
use rootmode::prelude::*;
use rootmode_runtime::guest_code;

pub fn run(machine: &mut Machine) -> Result<()> {
    // The guest reports with VMCALL in each mode. The far jumps are spelt out to add the load address.
    let code = guest_code!(16,
        "vmcall",
        "mov eax, cr0", "or al, {pe}", "mov cr0, eax",
        ".byte 0xea", ".word 2f - 98b + {code}, {code32}",
        ".code32",
        "2: vmcall",
        "mov eax, {pae}", "mov cr4, eax",
        "mov eax, {tables}", "mov cr3, eax",
        "mov ecx, {efer}", "rdmsr", "or eax, {lme}", "wrmsr",
        "mov eax, cr0", "or eax, {pg}", "mov cr0, eax",
        "vmcall",
        ".byte 0xea", ".long 3f - 98b + {code}", ".word {code64}",
        ".code64",
        "3: vmcall",
        "push {code32}", "lea rax, [rip + 4f]", "push rax", "retfq",
        ".code32",
        "4: mov eax, cr0", "xor eax, {pg}", "mov cr0, eax",
        "vmcall",
        "hlt";
        code = CODE, code32 = CODE32.bits(), code64 = CODE64.bits(), tables = TABLES,
        pe = Cr0::PE.bits(), pg = Cr0::PG.bits(), pae = Cr4::PAE.bits(),
        efer = ia32::EFER.address().as_u32(), lme = Efer::LME.bits(),
    );
    with_guest(machine, Mode::Real, code, defaults, |guest| {
        let vcpu = &mut guest.vcpu;
        vcpu.intercept_cr_bits(Cr0::PE | Cr0::PG, Cr4::PAE)?;
        let (mut modes, mut writes) = (Vec::new(), 0);
        loop {
            match vcpu.run()? {
                Exit::Cr(access) => {
                    writes += 1;
                    vcpu.emulate_cr(access, guest.ram)?;
                }
                Exit::Rdmsr(msr) => vcpu.emulate_rdmsr(msr)?,
                Exit::Wrmsr(msr, value) => vcpu.emulate_wrmsr(msr, value)?,
                Exit::Vmcall => {
                    modes.push(vcpu.mode()?);
                    vcpu.skip_instruction()?;
                }
                Exit::Hlt => break,
                other => return Err(other.into()),
            }
        }
        use CpuMode::*;
        check_eq!(modes, [Real, Protected, Compatibility, Long, Protected]);
        check_eq!((writes, vcpu.efer()?), (4, Efer::LME));
        // The CPU needs NE and VMXE. The guest never set them, and does not see them.
        check_eq!((vcpu.cr0()?, vcpu.cr4()?), (Cr0::PE | Cr0::ET, Cr4::PAE));
        Ok(())
    })
}
