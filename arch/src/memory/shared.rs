//! Memory that guests and other CPUs use at the same time.

use core::marker::PhantomData;
use core::ptr::NonNull;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use super::{MemoryRead, MemoryUpdate, MemoryWrite, Unreachable};
use crate::Address;

/// RAM that appears at an address, and that running guests may change at any moment.
///
/// Every access is atomic: an aligned word of four or eight bytes as a whole, as a guest's own would
/// be, and anything else a byte at a time. Rust's memory model says nothing of a guest's accesses, nor
/// of racing ones that differ in size. The window relies on x86's, which orders both.
#[derive(Clone, Copy, Debug)]
pub struct SharedWindow<'a, A> {
    base: A,
    bytes: NonNull<[u8]>,
    borrow: PhantomData<&'a [AtomicU8]>,
}

// SAFETY: it is a shared reference to atomics.
unsafe impl<A: Send> Send for SharedWindow<'_, A> {}
// SAFETY: as above.
unsafe impl<A: Sync> Sync for SharedWindow<'_, A> {}

impl<A: Address> SharedWindow<'_, A> {
    /// Places `bytes` at `base`.
    ///
    /// # Safety
    ///
    /// For the window's lifetime, `bytes` is initialised RAM that may be read and written, and the
    /// host relies on nothing in it. While the window is being accessed, other Rust code accesses
    /// the same bytes only atomically.
    pub const unsafe fn new(base: A, bytes: NonNull<[u8]>) -> Self {
        Self { base, bytes, borrow: PhantomData }
    }

    fn bytes(&self, address: A, length: usize) -> Result<&[AtomicU8], Unreachable<A>> {
        // SAFETY: the contract of `new`; `AtomicU8` has the layout of `u8`.
        let all = unsafe { &*(self.bytes.as_ptr() as *const [AtomicU8]) };
        let range = super::range(self.base, address, length);
        range.and_then(|range| all.get(range)).ok_or(Unreachable::new(address, length))
    }

    /// The word at `address`, if it is aligned.
    fn word<W: Word>(&self, address: A) -> Result<Option<&W>, Unreachable<A>> {
        let word = self.bytes(address, size_of::<W>())?.as_ptr().cast::<W>();
        // SAFETY: the word is aligned and within the window, and any bytes are a `W`.
        Ok(word.is_aligned().then(|| unsafe { &*word }))
    }
}

/// An atomic integer.
trait Word {}
impl Word for AtomicU32 {}
impl Word for AtomicU64 {}

impl<A: Address> MemoryRead<A> for SharedWindow<'_, A> {
    fn read_bytes(&self, address: A, buffer: &mut [u8]) -> Result<(), Unreachable<A>> {
        if buffer.len() == 8
            && let Some(word) = self.word::<AtomicU64>(address)?
        {
            buffer.copy_from_slice(&word.load(Acquire).to_ne_bytes());
        } else if buffer.len() == 4
            && let Some(word) = self.word::<AtomicU32>(address)?
        {
            buffer.copy_from_slice(&word.load(Acquire).to_ne_bytes());
        } else {
            let source = self.bytes(address, buffer.len())?;
            buffer.iter_mut().zip(source).for_each(|(byte, source)| *byte = source.load(Acquire));
        }
        Ok(())
    }
}

impl<A: Address> MemoryWrite<A> for SharedWindow<'_, A> {
    fn write_bytes(&mut self, address: A, bytes: &[u8]) -> Result<(), Unreachable<A>> {
        if let Ok(value) = bytes.try_into()
            && let Some(word) = self.word::<AtomicU64>(address)?
        {
            word.store(u64::from_ne_bytes(value), Release);
        } else if let Ok(value) = bytes.try_into()
            && let Some(word) = self.word::<AtomicU32>(address)?
        {
            word.store(u32::from_ne_bytes(value), Release);
        } else {
            let target = self.bytes(address, bytes.len())?;
            target.iter().zip(bytes).for_each(|(target, &byte)| target.store(byte, Release));
        }
        Ok(())
    }
}

/// A word that is not aligned in the host's memory cannot be reached.
impl<A: Address> MemoryUpdate<A> for SharedWindow<'_, A> {
    fn compare_exchange_u32(
        &mut self,
        address: A,
        old: u32,
        new: u32,
    ) -> Result<bool, Unreachable<A>> {
        let word = self.word::<AtomicU32>(address)?.ok_or(Unreachable::new(address, 4))?;
        Ok(word.compare_exchange(old.to_le(), new.to_le(), AcqRel, Relaxed).is_ok())
    }

    fn compare_exchange_u64(
        &mut self,
        address: A,
        old: u64,
        new: u64,
    ) -> Result<bool, Unreachable<A>> {
        let word = self.word::<AtomicU64>(address)?.ok_or(Unreachable::new(address, 8))?;
        Ok(word.compare_exchange(old.to_le(), new.to_le(), AcqRel, Relaxed).is_ok())
    }
}
