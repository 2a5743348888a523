//! What can go wrong with the hardware.

use core::fmt;

use rootmode_msr_defs::{MsrAddr, MsrError};

use crate::CounterSet;

/// Why the PMU could not be used as asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// This MSR could not be accessed. A real CPU raises #GP instead.
    // Not the `MsrError`: this is part of the virtual CPU's error, whose size costs every exit.
    Msr(MsrAddr),
    /// The CPU lacks this.
    Unsupported(&'static str),
    /// The CPU lacks these counters.
    NoSuchCounters(CounterSet),
    /// The request breaks this rule.
    Invalid(&'static str),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Msr(msr) => write!(f, "{msr} is missing, or refused a value"),
            Self::Unsupported(what) => write!(f, "this CPU lacks {what}"),
            Self::NoSuchCounters(counters) => write!(f, "this CPU lacks the counters {counters}"),
            Self::Invalid(rule) => f.write_str(rule),
        }
    }
}

impl core::error::Error for Error {}

impl From<MsrError> for Error {
    fn from(error: MsrError) -> Self {
        Self::Msr(error.msr())
    }
}

/// Fails with [`Error::Unsupported`] unless `has`.
pub(crate) const fn need(has: bool, what: &'static str) -> Result<(), Error> {
    if has { Ok(()) } else { Err(Error::Unsupported(what)) }
}

/// Fails with [`Error::Invalid`] unless `holds`.
pub(crate) const fn rule(holds: bool, text: &'static str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Invalid(text)) }
}

impl<T> From<rootmode_arch::Rejected<T, Error>> for Error {
    fn from(rejected: rootmode_arch::Rejected<T, Self>) -> Self {
        rejected.error
    }
}
