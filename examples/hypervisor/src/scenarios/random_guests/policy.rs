//! Running a guest that is not trusted: what to intercept, and what to do about each exit.

use anyhow::Result;
use harness::guest::Running;
use rootmode::prelude::*;
use rootmode::vmcs::BasicExitReason;
use rootmode::vmx::ControlsBuilder;

/// With no bitmap attached, every port and every MSR exits too.
pub fn controls(controls: ControlsBuilder<'_>) -> ControlsBuilder<'_> {
    controls
        .require(Secondary::ENABLE_EPT)
        .prefer(Secondary::UNRESTRICTED_GUEST | Secondary::WBINVD_EXITING)
        .require(PinBased::ACTIVATE_PREEMPTION_TIMER)
        .require(PinBased::EXTERNAL_INTERRUPT_EXITING | PinBased::NMI_EXITING)
        .require(Primary::HLT_EXITING | Primary::MWAIT_EXITING | Primary::MONITOR_EXITING)
        .require(Primary::UNCONDITIONAL_IO_EXITING | Primary::RDPMC_EXITING)
        .require(Primary::CR8_LOAD_EXITING | Primary::CR8_STORE_EXITING)
}

/// Makes the guest ready to resume, or returns why it must stop.
pub fn handle(guest: &mut Running<'_>, exit: Exit) -> Result<Option<BasicExitReason>> {
    let (cpu, vcpu) = (guest.vcpu.root().cpu(), &mut guest.vcpu);
    match exit {
        Exit::Exception(event) => vcpu.inject(event)?,
        Exit::Cpuid => vcpu.emulate_cpuid(&cpu)?,
        Exit::Cr(access) => vcpu.emulate_cr(access, guest.ram)?,
        Exit::Rdmsr(msr) => vcpu.emulate_rdmsr(msr)?,
        Exit::Wrmsr(msr, value) => vcpu.emulate_wrmsr(msr, value)?,
        Exit::Xsetbv => vcpu.emulate_xsetbv()?,
        Exit::Io(io) if io.is_in() && !io.is_string() => vcpu.complete_in(io, u32::MAX)?,
        Exit::Io(_) | Exit::Hlt | Exit::Vmcall | Exit::Invd | Exit::Wbinvd => {
            vcpu.skip_instruction()?;
        }
        Exit::Rdpmc => vcpu.inject(Event::GENERAL_PROTECTION)?,
        Exit::Monitor | Exit::Mwait | Exit::Getsec => vcpu.inject(Event::INVALID_OPCODE)?,
        _ if exit.is_vmx_instruction() => vcpu.inject(Event::INVALID_OPCODE)?,
        // A triple fault, memory that is not its own, a task switch, the end of its time, or anything new.
        other => return Ok(Some(other.reason())),
    }
    Ok(None)
}
