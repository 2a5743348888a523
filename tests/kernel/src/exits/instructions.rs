//! Instructions that exit and report at most a qualification.

use anyhow::{Result, bail};
use harness::check_eq;
use harness::guest::{CODE, DATA, Running};
use harness::scenario::Machine;
use rootmode::arch::Gpr;
use rootmode::arch::cpuid::Feature;
use rootmode::debugregs::DebugRegister;
use rootmode::msr::MsrAddr;
use rootmode::prelude::*;
use rootmode::vmcs::ControlSet;
use rootmode::vmcs::qualification::*;
use rootmode_runtime::guest_code;

use crate::support::{PLAIN, long_mode, next, provoke, tests, verified};

tests![
    always_exiting,
    exiting_by_primary_controls,
    getsec,
    xsetbv,
    rdtscp,
    wbinvd,
    pause_loop,
    port_io,
    msr_access,
    control_register_access,
    debug_register_access,
];

/// Each instruction must cause its exit, and skipping it must land on the next.
fn each(
    machine: &mut Machine,
    controls: impl Into<ControlSet>,
    prepare: impl Fn(&mut Running<'_>) -> Result<()>,
    cases: &[(&[u8], Exit)],
) -> Result<()> {
    let controls = controls.into();
    cases.iter().try_for_each(|(code, exit)| {
        long_mode(machine, controls, code, |guest| {
            prepare(guest)?;
            provoke(guest, *exit)?;
            check_eq!(guest.rip()?, CODE);
            guest.vcpu.skip_instruction()?;
            check_eq!(guest.rip()?, CODE + code.len() as u64);
            Ok(())
        })
    })
}

fn as_is(_: &mut Running<'_>) -> Result<()> {
    Ok(())
}

/// Sets a bit of CR4 that the guest's CPUID hides.
fn with_cr4(bit: Cr4) -> impl Fn(&mut Running<'_>) -> Result<()> {
    // SAFETY: the guest's one instruction exits.
    move |guest| unsafe { crate::support::share_cr4(guest, bit) }
}

fn always_exiting(machine: &mut Machine) -> Result<()> {
    each(
        machine,
        PLAIN,
        as_is,
        &[
            (guest_code!(64, "cpuid"), Exit::Cpuid),
            (guest_code!(64, ".byte 0x2e, 0x66, 0x48", "cpuid"), Exit::Cpuid),
            (guest_code!(64, "invd"), Exit::Invd),
            (guest_code!(64, "vmcall"), Exit::Vmcall),
            (guest_code!(64, "vmlaunch"), Exit::Vmlaunch),
            (guest_code!(64, "vmresume"), Exit::Vmresume),
            (guest_code!(64, "vmxoff"), Exit::Vmxoff),
        ],
    )
}

fn exiting_by_primary_controls(machine: &mut Machine) -> Result<()> {
    let controls = Primary::HLT_EXITING
        | Primary::INVLPG_EXITING
        | Primary::RDPMC_EXITING
        | Primary::RDTSC_EXITING
        | Primary::MWAIT_EXITING
        | Primary::MONITOR_EXITING
        | Primary::PAUSE_EXITING;
    let prepare = |guest: &mut Running<'_>| Ok(guest.vcpu.set_gpr(Gpr::R9, 0x1234_5000)?);
    each(
        machine,
        controls,
        prepare,
        &[
            (guest_code!(64, "hlt"), Exit::Hlt),
            (guest_code!(64, "invlpg [r9 + 0x67]"), Exit::Invlpg(LinearAddr::new(0x1234_5067))),
            (guest_code!(64, "rdpmc"), Exit::Rdpmc),
            (guest_code!(64, "rdtsc"), Exit::Rdtsc),
            (guest_code!(64, "mwait"), Exit::Mwait),
            (guest_code!(64, "monitor"), Exit::Monitor),
            (guest_code!(64, "pause"), Exit::Pause),
        ],
    )
}

fn getsec(machine: &mut Machine) -> Result<()> {
    machine.require(Feature::SMX)?;
    each(machine, PLAIN, with_cr4(Cr4::SMXE), &[(guest_code!(64, "getsec"), Exit::Getsec)])
}

fn xsetbv(machine: &mut Machine) -> Result<()> {
    machine.require(Feature::XSAVE)?;
    each(machine, PLAIN, with_cr4(Cr4::OSXSAVE), &[(guest_code!(64, "xsetbv"), Exit::Xsetbv)])
}

fn rdtscp(machine: &mut Machine) -> Result<()> {
    let controls = Primary::RDTSC_EXITING.to_set() | Secondary::ENABLE_RDTSCP;
    each(machine, controls, as_is, &[(guest_code!(64, "rdtscp"), Exit::Rdtscp)])
}

fn wbinvd(machine: &mut Machine) -> Result<()> {
    each(machine, Secondary::WBINVD_EXITING, as_is, &[(guest_code!(64, "wbinvd"), Exit::Wbinvd)])
}

fn pause_loop(machine: &mut Machine) -> Result<()> {
    let code = guest_code!(64, "2: inc rax", "pause", "cmp rax, 100000", "jne 2b", "hlt");
    long_mode(machine, PLAIN, code, |guest| {
        // A turn of the loop is four ticks.
        guest.vcpu.intercept_pause_loops(100, 4000)?;
        guest.expect(Exit::Pause)?;
        let turns = guest.vcpu.registers().rax;
        anyhow::ensure!((990..1010).contains(&turns), "the exit came after {turns} turns");
        guest.vcpu.intercept_pause_loops(1, 4000)?;
        guest.expect(Exit::Hlt)
    })
}

fn port_io(machine: &mut Machine) -> Result<()> {
    use IoAccess as Io;
    let io = |flags: Io, size, port| Exit::Io(flags.with_size(size).with_port(port));
    let prepare = |guest: &mut Running<'_>| {
        let registers = guest.vcpu.registers_mut();
        (registers.rdx, registers.rcx, registers.rsi, registers.rdi) = (0xabcd, 2, DATA, DATA);
        Ok(())
    };
    each(
        machine,
        PLAIN,
        prepare,
        &[
            (guest_code!(64, "in al, 0x71"), io(Io::IN | Io::IMMEDIATE, IoSize::BYTE, 0x71)),
            (guest_code!(64, "out 0x80, eax"), io(Io::IMMEDIATE, IoSize::DWORD, 0x80)),
            (guest_code!(64, "in ax, dx"), io(Io::IN, IoSize::WORD, 0xabcd)),
            (guest_code!(64, "outsb"), io(Io::STRING, IoSize::BYTE, 0xabcd)),
            (guest_code!(64, "rep insd"), io(Io::IN | Io::STRING | Io::REP, IoSize::DWORD, 0xabcd)),
        ],
    )?;

    // Each size of IN replaces its own part of RAX.
    let code = guest_code!(
        64,
        "in al, dx",
        "mov rbx, rax",
        "in ax, dx",
        "mov rcx, rax",
        "in eax, dx",
        "hlt"
    );
    long_mode(machine, PLAIN, code, |guest| {
        guest.vcpu.registers_mut().rax = !0;
        while let Exit::Io(io) = next(guest)? {
            guest.vcpu.complete_in(io, 0x1234_5678)?;
        }
        let r = guest.vcpu.registers();
        check_eq!([r.rbx, r.rcx, r.rax], [!0xff | 0x78, !0xffff | 0x5678, 0x1234_5678]);
        Ok(())
    })
}

fn msr_access(machine: &mut Machine) -> Result<()> {
    let prepare = |guest: &mut Running<'_>| {
        let registers = guest.vcpu.registers_mut();
        (registers.rcx, registers.rdx, registers.rax) =
            (7 << 32 | 0x4000_0042, 7 << 32 | 1, 7 << 32 | 2);
        Ok(())
    };
    let msr = MsrAddr::new(0x4000_0042);
    each(
        machine,
        PLAIN,
        prepare,
        &[
            (guest_code!(64, "rdmsr"), Exit::Rdmsr(msr)),
            (guest_code!(64, "wrmsr"), Exit::Wrmsr(msr, 0x1_0000_0002)),
        ],
    )
}

fn control_register_access(machine: &mut Machine) -> Result<()> {
    use ControlRegister as Cr;
    use CrAccessKind::*;
    let access = |kind, register, gpr| {
        CrAccess::empty().with_kind(kind).with_register(register).with_gpr(gpr)
    };
    let lmsw = access(Lmsw, Cr::CR0, Gpr::Rax).with_lmsw_source(0xabc7);
    let controls = Primary::CR3_LOAD_EXITING
        | Primary::CR3_STORE_EXITING
        | Primary::CR8_LOAD_EXITING
        | Primary::CR8_STORE_EXITING;
    let prepare = |guest: &mut Running<'_>| {
        guest.vcpu.intercept_cr_bits(Cr0::MP | Cr0::TS, Cr4::PAE)?;
        guest.vcpu.update(control::CR0_SHADOW, |cr0| cr0 | Cr0::TS)?;
        guest.vcpu.registers_mut().rsi = 0xabc7;
        guest.ram.put(DATA, &0xabc7u16.to_le_bytes())
    };
    each(
        machine,
        controls,
        prepare,
        &[
            (guest_code!(64, "mov cr0, r13"), Exit::Cr(access(MovTo, Cr::CR0, Gpr::R13))),
            (guest_code!(64, "mov cr3, rsp"), Exit::Cr(access(MovTo, Cr::CR3, Gpr::Rsp))),
            (guest_code!(64, "mov cr4, rbx"), Exit::Cr(access(MovTo, Cr::CR4, Gpr::Rbx))),
            (guest_code!(64, "mov cr8, rdi"), Exit::Cr(access(MovTo, Cr::CR8, Gpr::Rdi))),
            (guest_code!(64, "mov r15, cr3"), Exit::Cr(access(MovFrom, Cr::CR3, Gpr::R15))),
            (guest_code!(64, "mov rdx, cr8"), Exit::Cr(access(MovFrom, Cr::CR8, Gpr::Rdx))),
            (guest_code!(64, "clts"), Exit::Cr(access(Clts, Cr::CR0, Gpr::Rax))),
            (guest_code!(64, "lmsw si"), Exit::Cr(lmsw)),
            (
                guest_code!(64, "lmsw [{at}]"; at = DATA),
                Exit::Cr(lmsw | CrAccess::LMSW_FROM_MEMORY),
            ),
        ],
    )
}

fn debug_register_access(machine: &mut Machine) -> Result<()> {
    long_mode(
        machine,
        Primary::MOV_DR_EXITING,
        guest_code!(64, "mov dr3, r10", "mov rbp, dr7"),
        |guest| {
            for expected in
                [(false, DebugRegister::Dr3, Gpr::R10), (true, DebugRegister::Dr7, Gpr::Rbp)]
            {
                let exit @ Exit::Dr(access) = next(guest)? else { bail!("MOV DR did not exit") };
                check_eq!(
                    (access.contains(DrAccess::MOV_FROM), access.register(), access.gpr()),
                    expected
                );
                verified(exit.reason());
                guest.vcpu.skip_instruction()?;
            }
            Ok(())
        },
    )
}
