//! The time-stamp counter's rate (SDM: "Time-Stamp Counter").
//!
//! Its MSRs are [`TIME_STAMP_COUNTER`](crate::ia32::TIME_STAMP_COUNTER),
//! [`TSC_ADJUST`](crate::ia32::TSC_ADJUST), [`TSC_DEADLINE`](crate::ia32::TSC_DEADLINE) and
//! [`TSC_AUX`](crate::ia32::TSC_AUX).
//!
//! ```
//! use core::time::Duration;
//! use rootmode_arch::cpuid::{Leaf, MemoryCpuid};
//! use rootmode_msr_defs::tsc::Frequency;
//!
//! // 168 ticks for every two of a 25 MHz crystal.
//! let cpu = MemoryCpuid::new().with(0x15, 0, Leaf { eax: 2, ebx: 168, ecx: 25_000_000, edx: 0 })?;
//! let frequency = Frequency::from_cpuid(&cpu).unwrap();
//! assert_eq!(frequency.hertz(), 2_100_000_000);
//! assert_eq!(frequency.ticks(Duration::from_millis(1)), Some(2_100_000));
//! # Ok::<(), rootmode_arch::cpuid::TooManyLeaves>(())
//! ```

use core::fmt;
use core::num::{NonZeroU64, NonZeroU128};
use core::time::Duration;

use rootmode_arch::cpuid::{Cpuid, Feature};

use crate::model::nehalem::PLATFORM_INFO;
use crate::{MsrError, MsrRead, Signature};

const NANOSECONDS: u128 = 1_000_000_000;

/// How steadily the TSC counts, from the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Stability {
    /// It follows the core's clock, or nothing promises otherwise.
    Variable,
    /// Its rate does not depend on the core's clock, but it may stop in deep sleep.
    Constant,
    /// It keeps its rate in every power state, and can serve as a clock.
    Invariant,
}

impl Stability {
    /// That of a CPU's TSC, if it has one. A hypervisor often hides invariance from its guests.
    pub fn read(cpu: &impl Cpuid) -> Option<Self> {
        let model = Signature::of_intel(cpu).map(|cpu| (cpu.family(), cpu.model()));
        cpu.has(Feature::TSC).then(|| match model {
            _ if cpu.has(Feature::INVARIANT_TSC) => Self::Invariant,
            Some((6, 0xe..) | (15, 3..) | (16.., _)) => Self::Constant,
            _ => Self::Variable,
        })
    }
}

/// How many ticks the TSC makes in a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Frequency(NonZeroU64);

impl Frequency {
    /// This many hertz, unless that is 0.
    pub const fn from_hertz(hertz: u64) -> Option<Self> {
        match NonZeroU64::new(hertz) {
            Some(hertz) => Some(Self(hertz)),
            None => None,
        }
    }

    /// The frequency of a TSC that made `ticks` while another clock showed `elapsed`.
    pub fn measured(ticks: u64, elapsed: Duration) -> Option<Self> {
        let hertz = u128::from(ticks).checked_mul(NANOSECONDS)?.checked_div(elapsed.as_nanos())?;
        Self::from_hertz(hertz.try_into().ok()?)
    }

    /// The nominal frequency that CPUID gives, from Skylake on: leaf 0x15's ratio times its crystal, or
    /// else leaf 0x16's base frequency, which is rounded to megahertz.
    pub fn from_cpuid(cpu: &impl Cpuid) -> Option<Self> {
        const GOLDMONT_SERVER: (u16, u8) = (6, 0x5f);
        let signature = Signature::of_intel(cpu)?;
        let ratio = cpu.leaf(0x15, 0).filter(|leaf| leaf.eax != 0 && leaf.ebx != 0)?;
        let crystal = match ratio.ecx {
            0 if (signature.family(), signature.model()) == GOLDMONT_SERVER => 25_000_000,
            0 => {
                let megahertz = u64::from(cpu.leaf(0x16, 0)?.eax & 0xffff);
                return Self::from_hertz(megahertz.checked_mul(1_000_000)?);
            }
            hertz => u64::from(hertz),
        };
        Self::from_hertz(crystal.checked_mul(ratio.ebx.into())?.checked_div(ratio.eax.into())?)
    }

    /// [`from_cpuid`](Self::from_cpuid), or for Nehalem to Broadwell the base ratio times the nominal
    /// bus clock. For any other CPU it is `None`: [measure](Self::measured) it.
    ///
    /// Under a hypervisor no MSR is read, since it may not emulate that one.
    pub fn read(cpu: &impl Cpuid, msrs: &impl MsrRead) -> Result<Option<Self>, MsrError> {
        if let known @ Some(_) = Self::from_cpuid(cpu) {
            return Ok(known);
        }
        let signature = Signature::of_intel(cpu).filter(|_| !cpu.has(Feature::HYPERVISOR));
        // In thirds of a hertz: 133.33 MHz and 100 MHz.
        let bus: u64 = match signature.map(|cpu| (cpu.family(), cpu.model())) {
            Some((6, 0x1a | 0x1e | 0x1f | 0x25 | 0x2c | 0x2e | 0x2f)) => 400_000_000,
            Some((6, 0x2a | 0x2d | 0x3a | 0x3c..=0x3f | 0x45..=0x47 | 0x4f | 0x56)) => 300_000_000,
            _ => return Ok(None),
        };
        let ratio = msrs.read_msr(PLATFORM_INFO)?.base_ratio();
        Ok(Self::from_hertz(bus.saturating_mul(ratio.into()) / 3))
    }

    /// The ticks in a second.
    pub const fn hertz(self) -> u64 {
        self.0.get()
    }

    /// The whole ticks in a time, if they fit in 64 bits.
    pub fn ticks(self, time: Duration) -> Option<u64> {
        (time.as_nanos().checked_mul(self.hertz().into())? / NANOSECONDS).try_into().ok()
    }

    /// The time that ticks take, rounded down to a nanosecond.
    pub fn duration(self, ticks: u64) -> Duration {
        let nanoseconds = u128::from(ticks % self.0).saturating_mul(NANOSECONDS);
        Duration::new(ticks / self.0, (nanoseconds / NonZeroU128::from(self.0)) as u32)
    }
}

/// Prints `2666.666 MHz`.
impl fmt::Display for Frequency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:03} MHz", self.hertz() / 1_000_000, self.hertz() / 1000 % 1000)
    }
}
