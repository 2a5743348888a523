//! For kernels that use version 0.15 of the `x86_64` crate. It needs the feature `x86_64`.
//!
//! [`OffsetFrames`] makes a [`FrameAllocator`] of that crate's, and addresses convert both ways:
//!
//! ```
//! use rootmode_arch::{HostPhysAddr, LinearAddr};
//! use x86_64::{PhysAddr, VirtAddr};
//!
//! assert_eq!(HostPhysAddr::from(PhysAddr::new(0x1000)), HostPhysAddr::new(0x1000));
//! // That crate has no addresses beyond 52 bits, and none that are not canonical.
//! assert!(PhysAddr::try_from(HostPhysAddr::new(1 << 52)).is_err());
//! assert!(VirtAddr::try_from(LinearAddr::new(1 << 47)).is_err());
//! ```
//!
//! The feature will always mean 0.15. An incompatible version of that crate gets a feature of its own.

use core::ptr::{self, NonNull};

use x86_64::addr::{PhysAddrNotValid, VirtAddrNotValid};
use x86_64::structures::paging::{self, PhysFrame, Size4KiB};
use x86_64::{PhysAddr, VirtAddr};

use crate::frame_pool::FreeList;
use crate::{Frame, FrameAllocator, HostPhysAddr, LinearAddr, Page};

impl From<PhysAddr> for HostPhysAddr {
    #[inline]
    fn from(address: PhysAddr) -> Self {
        Self::new(address.as_u64())
    }
}

/// The frame's start.
impl<S: paging::PageSize> From<PhysFrame<S>> for HostPhysAddr {
    #[inline]
    fn from(frame: PhysFrame<S>) -> Self {
        frame.start_address().into()
    }
}

impl TryFrom<HostPhysAddr> for PhysAddr {
    type Error = PhysAddrNotValid;

    #[inline]
    fn try_from(address: HostPhysAddr) -> Result<Self, Self::Error> {
        Self::try_new(address.as_u64())
    }
}

impl From<VirtAddr> for LinearAddr {
    #[inline]
    fn from(address: VirtAddr) -> Self {
        Self::new(address.as_u64())
    }
}

impl TryFrom<LinearAddr> for VirtAddr {
    type Error = VirtAddrNotValid;

    #[inline]
    fn try_from(address: LinearAddr) -> Result<Self, Self::Error> {
        Self::try_new(address.as_u64())
    }
}

/// A [`FrameAllocator`] over one of the `x86_64` crate, in a kernel that maps all physical memory at an
/// offset, as that crate's `OffsetPageTable` needs it to.
///
/// Many such allocators cannot take a frame back, so this one keeps freed frames and hands them out
/// first. [`give_back`](Self::give_back) returns them to an allocator that can.
///
/// ```no_run
/// # use rootmode_arch::{FrameAllocator, x86_64_adapter::OffsetFrames};
/// # use x86_64::{VirtAddr, structures::paging::{self, Size4KiB}};
/// # fn example(boot_frames: impl paging::FrameAllocator<Size4KiB>, physical_memory_offset: VirtAddr) {
/// // SAFETY: the bootloader has mapped all memory there, and the allocator hands out RAM.
/// let mut frames = unsafe { OffsetFrames::new(boot_frames, physical_memory_offset) };
/// let vmxon_region = frames.allocate();
/// # }
/// ```
#[derive(Debug)]
pub struct OffsetFrames<A> {
    inner: A,
    offset: VirtAddr,
    freed: FreeList,
}

impl<A: paging::FrameAllocator<Size4KiB>> OffsetFrames<A> {
    /// Takes frames from `inner`.
    ///
    /// # Safety
    ///
    /// `offset` is page-aligned. Every frame from `inner` is write-back memory, and stays mapped for
    /// reads and writes on every CPU at its physical address plus `offset`.
    pub const unsafe fn new(inner: A, offset: VirtAddr) -> Self {
        Self { inner, offset, freed: FreeList::EMPTY }
    }

    /// Passes the freed frames on to the inner allocator.
    pub fn give_back(&mut self)
    where
        A: paging::FrameDeallocator<Size4KiB>,
    {
        while let Some(address) = self.take_freed() {
            let frame = PhysFrame::containing_address(PhysAddr::new_truncate(address.as_u64()));
            // SAFETY: the frame came from there, and nothing has it now.
            unsafe { self.inner.deallocate_frame(frame) };
        }
    }

    /// The inner allocator. Freed frames that were not given back are leaked.
    pub fn into_inner(self) -> A {
        self.inner
    }

    fn take_freed(&mut self) -> Option<HostPhysAddr> {
        let offset = self.offset;
        // SAFETY: `allocate` located each frame of the list in the same way.
        unsafe { self.freed.pop(|address| locate(offset, address)) }
    }
}

fn locate(offset: VirtAddr, address: HostPhysAddr) -> NonNull<Page> {
    let linear = offset.as_u64().wrapping_add(address.as_u64()) as usize;
    NonNull::new(ptr::with_exposed_provenance_mut(linear)).unwrap_or(NonNull::dangling())
}

// SAFETY: every frame's pointer comes from `locate`, which depends on the address alone.
unsafe impl<A: paging::FrameAllocator<Size4KiB>> FrameAllocator for OffsetFrames<A> {
    fn allocate(&mut self) -> Option<Frame> {
        let address = match self.take_freed() {
            Some(address) => address,
            None => {
                // With an offset of 0, frame 0 lies at the null pointer. It is leaked.
                let is_usable = |address: &HostPhysAddr| {
                    self.offset.as_u64().wrapping_add(address.as_u64()) != 0
                };
                let fresh = core::iter::from_fn(|| self.inner.allocate_frame());
                fresh.map(HostPhysAddr::from).find(is_usable)?
            }
        };
        // SAFETY: the inner allocator promises an unused frame, and `new` that it is mapped there.
        Some(unsafe { Frame::new(self.locate(address), address) })
    }

    unsafe fn free(&mut self, frame: Frame) {
        self.freed.push(frame);
    }

    #[inline]
    fn locate(&self, address: HostPhysAddr) -> NonNull<Page> {
        locate(self.offset, address)
    }
}

/// The same frames serve the kernel's own page tables.
// SAFETY: a frame that is handed out here is in no list, and no `Frame` for it exists.
unsafe impl<A: paging::FrameAllocator<Size4KiB>> paging::FrameAllocator<Size4KiB>
    for OffsetFrames<A>
{
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        let address = self.allocate()?.address();
        Some(PhysFrame::containing_address(PhysAddr::new_truncate(address.as_u64())))
    }
}
