//! CPUs are used together only if their capability MSRs agree.
//!
//! No emulator mixes models, so the first CPU pretends: one MSR after another is a bit off.

use alloc::format;

use anyhow::{Context, Result};
use harness::check_eq;
use harness::scenario::Machine;
use rootmode::prelude::*;

pub fn run(machine: &mut Machine) -> Result<()> {
    let other = machine.second_cpu()?;
    let real = machine.root.capabilities();
    for msr in Capabilities::addresses() {
        let Some(theirs) = real.msr_raw(msr) else { continue };
        let ours = theirs ^ 1;
        let refusal = other.check_agreement(&real.clone().with_msr(msr, ours)?).err();
        check_eq!(
            format!("{}", refusal.with_context(|| format!("a difference in {msr} was missed"))?),
            format!(
                "the CPUs differ: {msr} is {theirs:#x} on CPU {}, and {ours:#x} on the first",
                other.id
            )
        );
    }
    Ok(())
}
