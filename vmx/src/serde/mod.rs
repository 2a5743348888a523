//! Serde's traits, written out so that they need no procedural macro and no allocator.

mod capabilities;
mod report;

use core::fmt::Display;

use serde::{Serialize, Serializer};

/// What a value prints, as a string.
struct Text<T>(T);

impl<T: Display> Serialize for Text<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

/// A register's value, as a string: many readers of JSON keep only 53 bits of a number.
struct Hex(u64);

impl Serialize for Hex {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:#x}", self.0))
    }
}
