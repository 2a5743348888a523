//! Access to an address space by address, for code that follows pointers that a guest or a VMCS
//! supplied. An implementation decides which addresses can be reached; nothing else is touched.
//!
//! ```
//! use rootmode_arch::GuestPhysAddr;
//! use rootmode_arch::memory::{MemoryRead, Window};
//!
//! let ram = Window::new(GuestPhysAddr::new(0x1000), [1, 2, 3, 4]);
//! assert_eq!(ram.read_u32(GuestPhysAddr::new(0x1000)), Ok(0x0403_0201));
//! assert!(ram.read_u32(GuestPhysAddr::new(0x1001)).is_err());
//! ```

mod references;
mod shared;

use core::fmt;
use core::ops::Range;

pub use shared::SharedWindow;

use crate::Address;

/// An access to memory that the implementation does not cover.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unreachable<A> {
    /// Where the access began.
    pub address: A,
    /// Its length in bytes.
    pub length: usize,
}

impl<A: Address> Unreachable<A> {
    /// The error for the `length` bytes at `address`.
    pub const fn new(address: A, length: usize) -> Self {
        Self { address, length }
    }
}

impl<A: Address> fmt::Display for Unreachable<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} bytes at {} are not within the given memory", self.length, self.address)
    }
}

impl<A: Address> core::error::Error for Unreachable<A> {}

/// Memory that can be read by addresses of type `A`.
pub trait MemoryRead<A: Address> {
    /// Fills `buffer` from `address` on.
    fn read_bytes(&self, address: A, buffer: &mut [u8]) -> Result<(), Unreachable<A>>;

    /// Reads a little-endian `u32`.
    fn read_u32(&self, address: A) -> Result<u32, Unreachable<A>> {
        let mut bytes = [0; 4];
        self.read_bytes(address, &mut bytes).map(|()| u32::from_le_bytes(bytes))
    }

    /// Reads a little-endian `u64`.
    fn read_u64(&self, address: A) -> Result<u64, Unreachable<A>> {
        let mut bytes = [0; 8];
        self.read_bytes(address, &mut bytes).map(|()| u64::from_le_bytes(bytes))
    }
}

/// Memory that can be written by addresses of type `A`.
pub trait MemoryWrite<A: Address>: MemoryRead<A> {
    /// Stores `bytes` from `address` on. After an error, nothing was stored.
    fn write_bytes(&mut self, address: A, bytes: &[u8]) -> Result<(), Unreachable<A>>;

    /// Stores a little-endian `u32`.
    fn write_u32(&mut self, address: A, value: u32) -> Result<(), Unreachable<A>> {
        self.write_bytes(address, &value.to_le_bytes())
    }

    /// Stores a little-endian `u64`.
    fn write_u64(&mut self, address: A, value: u64) -> Result<(), Unreachable<A>> {
        self.write_bytes(address, &value.to_le_bytes())
    }
}

/// Memory in which a word can be changed atomically, as the CPU does to set a flag in a page table.
///
/// If other CPUs can reach the memory, these must be locked operations, and
/// [`read_u32`](MemoryRead::read_u32) and [`read_u64`](MemoryRead::read_u64) single loads. Callers
/// pass addresses that are multiples of the word's size.
pub trait MemoryUpdate<A: Address>: MemoryWrite<A> {
    /// Stores `new` if the word holds `old`, and returns whether it did.
    fn compare_exchange_u32(
        &mut self,
        address: A,
        old: u32,
        new: u32,
    ) -> Result<bool, Unreachable<A>>;

    /// Stores `new` if the word holds `old`, and returns whether it did.
    fn compare_exchange_u64(
        &mut self,
        address: A,
        old: u64,
        new: u64,
    ) -> Result<bool, Unreachable<A>>;
}

/// A slice, array or vector of bytes that appears at an address.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Window<A, B> {
    base: A,
    bytes: B,
}

impl<A: Address, B> Window<A, B> {
    /// Places `bytes` at `base`.
    pub const fn new(base: A, bytes: B) -> Self {
        Self { base, bytes }
    }

    /// The bytes.
    pub const fn get_mut(&mut self) -> &mut B {
        &mut self.bytes
    }

    /// The bytes.
    pub fn into_inner(self) -> B {
        self.bytes
    }
}

/// Where `length` bytes at `address` lie in a window that starts at `base`.
fn range<A: Address>(base: A, address: A, length: usize) -> Option<Range<usize>> {
    let start = usize::try_from(address.to_raw().checked_sub(base.to_raw())?).ok()?;
    Some(start..start.checked_add(length)?)
}

impl<A: Address, B: AsRef<[u8]>> MemoryRead<A> for Window<A, B> {
    fn read_bytes(&self, address: A, buffer: &mut [u8]) -> Result<(), Unreachable<A>> {
        let length = buffer.len();
        let source =
            range(self.base, address, length).and_then(|range| self.bytes.as_ref().get(range));
        buffer.copy_from_slice(source.ok_or(Unreachable::new(address, length))?);
        Ok(())
    }
}

impl<A: Address, B: AsRef<[u8]> + AsMut<[u8]>> MemoryWrite<A> for Window<A, B> {
    fn write_bytes(&mut self, address: A, bytes: &[u8]) -> Result<(), Unreachable<A>> {
        let length = bytes.len();
        let target = range(self.base, address, length).and_then(|r| self.bytes.as_mut().get_mut(r));
        target.ok_or(Unreachable::new(address, length))?.copy_from_slice(bytes);
        Ok(())
    }
}

// The window is borrowed exclusively, so nothing can come between the read and the write.
impl<A: Address, B: AsRef<[u8]> + AsMut<[u8]>> MemoryUpdate<A> for Window<A, B> {
    fn compare_exchange_u32(
        &mut self,
        address: A,
        old: u32,
        new: u32,
    ) -> Result<bool, Unreachable<A>> {
        Ok(self.read_u32(address)? == old && self.write_u32(address, new).map(|()| true)?)
    }

    fn compare_exchange_u64(
        &mut self,
        address: A,
        old: u64,
        new: u64,
    ) -> Result<bool, Unreachable<A>> {
        Ok(self.read_u64(address)? == old && self.write_u64(address, new).map(|()| true)?)
    }
}
