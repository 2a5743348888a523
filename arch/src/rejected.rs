//! The error that gives back what a failed call took.

use core::fmt;

/// An error from an operation that took ownership of a value. The value comes back with it.
pub struct Rejected<T, E> {
    /// What the operation was given, unchanged.
    pub value: T,
    /// Why it failed.
    pub error: E,
}

impl<T, E: fmt::Display> fmt::Display for Rejected<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T, E: fmt::Debug> fmt::Debug for Rejected<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rejected").field("error", &self.error).finish_non_exhaustive()
    }
}

impl<T, E: core::error::Error> core::error::Error for Rejected<T, E> {}
