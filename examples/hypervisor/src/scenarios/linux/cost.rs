//! What the hypervisor costs: its exits, and the TSC ticks that it spends on them.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use rootmode::prelude::*;
use rootmode::vmcs::BasicExitReason;
use rootmode_runtime::println;

/// The exits of all CPUs, by reason.
static COUNTS: [AtomicU64; 128] = [const { AtomicU64::new(0) }; _];

pub fn count(exit: Exit) -> Result<()> {
    COUNTS.get(usize::from(exit.reason().number())).context(exit)?.fetch_add(1, Relaxed);
    Ok(())
}

/// The first CPU's time in the host, but for `run` itself and for loading the kernel.
#[derive(Default)]
pub struct Ticks {
    pub set_up: u64,
    pub exits: u64,
}

pub fn report(ticks: &Ticks) {
    println!("\nVM exits by reason:");
    let counts = COUNTS.iter().map(|count| count.load(Relaxed));
    for (number, count) in (0..).zip(counts.clone()).filter(|(_, count)| *count != 0) {
        println!("{count:>9}  {}", BasicExitReason::new(number));
    }
    println!("{:>9}  in all", counts.sum::<u64>());
    println!("TSC ticks of the first CPU in the host:");
    println!("{:>9}  setting up\n{:>9}  handling exits", ticks.set_up, ticks.exits);
}
