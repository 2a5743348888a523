//! The entry checker on a live virtual CPU. `cargo xtask conformance` tests the rules themselves.

use alloc::vec::Vec;

use anyhow::{Result, bail, ensure};
use harness::check_eq;
use harness::guest::{Mode, defaults, with_guest};
use harness::scenario::{Machine, Scenario};
use rootmode::prelude::*;
use rootmode::vmcs::{MemoryVmcs, PriorityClass, TprThreshold};
use rootmode::vmx::attachment::{MsrLists, VirtualApic};
use rootmode::vmx::check::Stage;
use rootmode_runtime::{Frames, guest_code};

use crate::bench::{count, figure};

pub const ALL: &[Scenario] = &[
    Scenario::quick(
        "check-valid",
        "Every rule is decided, and passes, for a guest that runs",
        valid,
    ),
    Scenario::quick("check-msr-list", "A failed entry is traced to an attached MSR list", msr_list),
    Scenario::quick("check-virtual-apic", "And to the attached virtual APIC", virtual_apic),
    Scenario::on_request("bench-check", "A full check of the live VMCS", bench),
];

fn with_vcpu(
    machine: &mut Machine,
    test: impl FnOnce(&mut RealVcpu<'_>) -> Result<()>,
) -> Result<()> {
    let code = guest_code!(64, "hlt");
    with_guest(machine, Mode::Long, code, defaults, |guest| test(&mut guest.vcpu))
}

/// The entry must fail in `stage`, for `rule` and no other.
fn refused_for(vcpu: &mut RealVcpu<'_>, stage: Stage, rule: &str) -> Result<()> {
    let Err(Error::Entry(failure)) = vcpu.run() else { bail!("the entry did not fail") };
    check_eq!(Stage::of(failure), Some(stage));
    // The prediction holds without the CPU's word too.
    check_eq!(vcpu.check_entry().predicted_failure(), Some(failure));
    let report = vcpu.explain(failure);
    check_eq!(report.violations().map(|broken| broken.rule().id()).collect::<Vec<_>>(), [rule]);
    Ok(())
}

fn valid(machine: &mut Machine) -> Result<()> {
    with_vcpu(machine, |vcpu| {
        let before = vcpu.check_entry();
        check_eq!(vcpu.run()?, Exit::Hlt);
        let after = vcpu.check_entry();
        ensure!(before.all_pass() && after.all_pass(), "{before}{after}");
        Ok(())
    })
}

fn msr_list(machine: &mut Machine) -> Result<()> {
    with_vcpu(machine, |vcpu| {
        let mut lists = MsrLists::new([Frames.take()?, Frames.take()?]);
        // SAFETY: the host does not use SYSCALL.
        unsafe {
            lists.load_on_entry(ia32::STAR, 0)?;
            lists.load_on_entry(ia32::LSTAR, 1 << 60)?;
        }
        vcpu.attach(lists)?;
        refused_for(vcpu, Stage::MsrLoading, "msr-load.value")
    })
}

fn virtual_apic(machine: &mut Machine) -> Result<()> {
    with_vcpu(machine, |vcpu| {
        vcpu.attach(VirtualApic::new(Frames.take()?))?;
        vcpu.write(
            control::TPR_THRESHOLD,
            TprThreshold::empty().with_class(PriorityClass::HIGHEST),
        )?;
        refused_for(vcpu, Stage::Controls, "control.tpr-threshold.above-vtpr")?;
        // Neither checking nor capturing has disturbed the error number.
        let error = MemoryVmcs::capture(vcpu)?.get(exit::INSTRUCTION_ERROR);
        check_eq!(error.map(|error| error.number()), Some(7));
        Ok(())
    })
}

fn bench(machine: &mut Machine) -> Result<()> {
    let cpu = machine.root.cpu();
    with_vcpu(machine, |vcpu| {
        let instructions = count(cpu, vcpu, |vcpu| vcpu.check_entry().all_pass())?;
        figure("entry_check_instructions", instructions);
        ensure!(instructions < 10_000, "a check takes 10,000 instructions or more");
        Ok(())
    })
}
