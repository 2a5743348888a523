//! A workaround for Bochs 2.7, which no other machine runs. Leave it out of your hypervisor.
//!
//! There an INIT stays pending after its exit, and stops the guest again as soon as a start-up IPI
//! has woken it. Only a reset clears it. So after the SIPI exit the CPU parks its virtual CPU, and the
//! first CPU resets it and hands the virtual CPU back. Linux sees a CPU that is slow to start.

use alloc::sync::Arc;
use alloc::vec::Vec;

use anyhow::Result;
use harness::cpus::Task;
use rootmode::prelude::*;
use rootmode::vmx::ParkedVcpu;

use super::bring_up::Processor;

/// The VMCS revision that Bochs gives all its models but Ice Lake and Tiger Lake.
const REVISION: u32 = 0x2b;
/// The TSC ticks between two looks at the other CPUs.
const PERIOD: u64 = 1 << 24;

pub fn is_here(root: &VmxRoot) -> bool {
    root.capabilities().basic().is_some_and(|basic| basic.revision() == REVISION)
}

/// Resets the CPUs that have given their virtual CPU back, and sets the first CPU's preemption timer
/// for the next call.
pub fn reset_started_cpus(
    first: &mut RealVcpu<'_>,
    others: &mut Vec<(Arc<Processor>, Task<ParkedVcpu>)>,
) -> Result<()> {
    while let Some(index) = others.iter().position(|(_, task)| task.is_finished()) {
        let (other, task) = others.remove(index);
        let parked = task.join();
        // SAFETY: its one task has ended and has parked its one virtual CPU, and this is the first CPU.
        unsafe { other.cpu.restart(first.root().cpu())? };
        let task = other.spawn(parked);
        others.insert(index, (other, task));
    }
    Ok(first.start_preemption_timer(PERIOD)?)
}
