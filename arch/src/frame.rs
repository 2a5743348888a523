//! Pages of host memory that are handed to the CPU by their physical address.

use core::fmt;
use core::ptr::NonNull;

use static_assertions::const_assert_eq;

use crate::HostPhysAddr;

/// The size of the smallest page, in bytes.
pub const PAGE_SIZE: u64 = 4096;

/// 4 KiB of memory, aligned to its size.
#[derive(Clone, PartialEq, Eq)]
#[repr(C, align(4096))]
pub struct Page(pub [u8; PAGE_SIZE as usize]);

const_assert_eq!(size_of::<Page>(), 4096);

impl Page {
    /// A page of zeros.
    pub const ZERO: Self = Self([0; PAGE_SIZE as usize]);
}

impl fmt::Debug for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Page").finish_non_exhaustive()
    }
}

/// Ownership of one page of host memory whose physical address is known.
///
/// Whatever gives memory to the CPU takes a `Frame`, and returns it only when the CPU has finished
/// with it. Dropping or forgetting a frame leaks the page and never frees it, so safe code cannot
/// pull memory from under the CPU.
#[derive(Debug)]
#[must_use = "a dropped frame is leaked"]
pub struct Frame {
    page: NonNull<Page>,
    address: HostPhysAddr,
}

// SAFETY: a frame is the only owner of its page, like a `Box<Page>`.
unsafe impl Send for Frame {}
// SAFETY: as above; `&Frame` gives read access only.
unsafe impl Sync for Frame {}

impl Frame {
    /// Takes ownership of a page.
    ///
    /// # Safety
    ///
    /// - `page` is initialised, and stays valid for reads and writes on every CPU until the frame is
    ///   given back to whoever made it. If that never happens, it stays valid for ever.
    /// - Nothing else accesses the page in that time, but for a CPU or guest that its owner lends it to.
    /// - If the frame reaches a real CPU, `address` is the page's physical address and the page is
    ///   write-back memory. A test against the in-memory VMCS may use any page-aligned address.
    pub const unsafe fn new(page: NonNull<Page>, address: HostPhysAddr) -> Self {
        Self { page, address }
    }

    /// The page's physical address.
    #[inline]
    pub const fn address(&self) -> HostPhysAddr {
        self.address
    }

    /// The page's address in the host's address space.
    #[inline]
    pub const fn as_ptr(&self) -> NonNull<Page> {
        self.page
    }

    /// The page's contents.
    #[inline]
    pub const fn bytes(&self) -> &[u8; PAGE_SIZE as usize] {
        // SAFETY: `new` made the frame the page's only owner, and it is borrowed.
        &unsafe { self.page.as_ref() }.0
    }

    /// The page's contents.
    #[inline]
    pub const fn bytes_mut(&mut self) -> &mut [u8; PAGE_SIZE as usize] {
        // SAFETY: `new` made the frame the page's only owner, and it is borrowed exclusively.
        &mut unsafe { self.page.as_mut() }.0
    }
}

/// A source of frames, for structures that grow and that refer to their parts by physical address.
///
/// # Safety
///
/// [`locate`](Self::locate) returns, for the address of a frame from
/// [`allocate`](Self::allocate) that has not been freed, the pointer that the frame had.
pub unsafe trait FrameAllocator {
    /// A frame with any contents, or `None` if memory has run out.
    fn allocate(&mut self) -> Option<Frame>;

    /// Takes a frame back.
    ///
    /// # Safety
    ///
    /// The frame came from this allocator.
    unsafe fn free(&mut self, frame: Frame);

    /// Where the host can reach the frame at `address`. Any other address gives a pointer that must
    /// not be used.
    fn locate(&self, address: HostPhysAddr) -> NonNull<Page>;
}

// SAFETY: every call goes to `A`, which keeps the promise.
unsafe impl<A: FrameAllocator + ?Sized> FrameAllocator for &mut A {
    #[inline]
    fn allocate(&mut self) -> Option<Frame> {
        A::allocate(self)
    }

    #[inline]
    unsafe fn free(&mut self, frame: Frame) {
        // SAFETY: the contracts are the same.
        unsafe { A::free(self, frame) }
    }

    #[inline]
    fn locate(&self, address: HostPhysAddr) -> NonNull<Page> {
        A::locate(self, address)
    }
}
