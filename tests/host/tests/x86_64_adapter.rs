//! The `x86_64` feature, with a vector for physical memory.

use rootmode::arch::Page;
use rootmode::arch::x86_64_adapter::OffsetFrames;
use rootmode::prelude::*;
use x86_64::structures::paging::{self, FrameDeallocator, PhysFrame, Size4KiB};
use x86_64::{PhysAddr, VirtAddr};

/// A kernel's allocator: the frames that it has left.
struct Stack(Vec<PhysFrame>);

// SAFETY: a frame leaves the stack when it is handed out.
unsafe impl paging::FrameAllocator<Size4KiB> for Stack {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        self.0.pop()
    }
}

impl FrameDeallocator<Size4KiB> for Stack {
    unsafe fn deallocate_frame(&mut self, frame: PhysFrame) {
        self.0.push(frame);
    }
}

fn frame(number: u64) -> PhysFrame {
    PhysFrame::containing_address(PhysAddr::new(number << 12))
}

/// The allocator, and where physical address 0 is.
fn machine(pages: u64) -> (OffsetFrames<Stack>, *const Page) {
    let memory = vec![Page::ZERO; pages as usize].leak().as_mut_ptr();
    let stack = Stack((0..pages).map(frame).collect());
    let offset = VirtAddr::new(memory.expose_provenance() as u64);
    // SAFETY: the leaked pages lie at that offset, and no real CPU gets them.
    (unsafe { OffsetFrames::new(stack, offset) }, memory)
}

#[test]
fn a_frame_is_the_memory_at_its_address() {
    let (mut frames, memory) = machine(3);
    let mut frame = frames.allocate().unwrap();
    assert_eq!(frame.address(), HostPhysAddr::new(0x2000));
    frame.bytes_mut()[5] = 0xa5;
    // SAFETY: the page exists, and the frame is not borrowed.
    assert_eq!(unsafe { (*memory.add(2)).0[5] }, 0xa5);
}

#[test]
fn freed_frames_are_used_again_by_either_trait() {
    let (mut frames, _) = machine(2);
    let both = [frames.allocate().unwrap(), frames.allocate().unwrap()];
    assert!(frames.allocate().is_none());
    // SAFETY: they came from there.
    both.into_iter().for_each(|frame| unsafe { frames.free(frame) });
    assert_eq!(frames.allocate().unwrap().address(), HostPhysAddr::ZERO);
    assert_eq!(paging::FrameAllocator::allocate_frame(&mut frames), Some(frame(1)));
    assert!(frames.allocate().is_none());
}

#[test]
fn an_ept_is_built_from_the_kernels_frames_and_gives_them_all_back() {
    let (mut frames, _) = machine(8);
    let mut ept = Ept::new(&mut frames, Capabilities::example().ept_config()).unwrap();
    let (guest, host) = (GuestPhysAddr::new(0x5000), PhysAddr::new(0x7654_3000));
    ept.map(guest.page(), host.into(), Attributes::RAM).unwrap().ignore();
    assert_eq!(PhysAddr::try_from(ept.translate(guest).unwrap().address()).unwrap(), host);

    // SAFETY: no CPU has seen the tables.
    unsafe { ept.destroy() };
    frames.give_back();
    let mut left = frames.into_inner().0;
    left.sort();
    assert_eq!(left, (0..8).map(frame).collect::<Vec<_>>());
}

#[test]
fn the_frame_at_the_null_pointer_is_passed_over() {
    // SAFETY: the frame is never accessed.
    let mut frames =
        unsafe { OffsetFrames::new(Stack(vec![frame(1), frame(0)]), VirtAddr::zero()) };
    assert_eq!(frames.allocate().unwrap().address(), HostPhysAddr::new(0x1000));
}
