//! The memory that the VMCSs point to.

use anyhow::Result;
use rootmode::arch::PAGE_SIZE;
use rootmode::arch::memory::Unreachable;
use rootmode::prelude::*;
use rootmode_runtime::memory;

use crate::case::Memory;

/// A page, by its use.
#[derive(Clone, Copy, Debug)]
pub enum Page {
    /// Always zeros: an EPT, and a page table, that map nothing.
    Empty,
    /// Whatever the CPU may write and nobody reads.
    Scratch,
    VirtualApic,
    /// The guest's top-level page table, whose entries lead to [`Empty`](Self::Empty).
    Root,
    /// The region that a link pointer can point at.
    Linked,
    EntryList,
    /// Harmless entries, for both lists of an exit.
    ExitList,
}

const COUNT: u64 = Page::ExitList as u64 + 1;

/// How many entries a page of an MSR list has.
pub const LIST_ENTRIES: u32 = PAGE_SIZE as u32 / 16;

#[derive(Debug)]
pub struct Pages {
    base: u64,
    /// The region of the VMCS under test.
    pub vmcs: HostPhysAddr,
    revision: u32,
}

impl Pages {
    pub fn new(vmcs: HostPhysAddr, caps: &Capabilities) -> Result<Self> {
        let base = memory::claim((COUNT * PAGE_SIZE) as usize, 0)?.as_mut_ptr() as u64;
        let pages = Self { base, vmcs, revision: caps.basic().map_or(0, |basic| basic.revision()) };
        for entry in 0..u64::from(LIST_ENTRIES) {
            pages.store(Page::ExitList, entry * 16, ia32::SYSENTER_CS.address().as_u32().into());
        }
        Ok(pages)
    }

    pub fn address(&self, page: Page) -> HostPhysAddr {
        HostPhysAddr::new(self.base + page as u64 * PAGE_SIZE)
    }

    fn store(&self, page: Page, offset: u64, value: u64) {
        assert!(offset < PAGE_SIZE);
        // SAFETY: the word lies in the claimed memory, to which no reference exists.
        unsafe { ((self.address(page).as_u64() + offset) as *mut u64).write_volatile(value) }
    }

    /// Puts a case's words in place.
    pub fn install(&self, memory: &Memory) {
        self.store(Page::VirtualApic, 0x80, memory.virtual_tpr.into());
        self.store(Page::Linked, 0, memory.link_header.into());
        for (index, entry) in (0..).zip(memory.pdptes) {
            self.store(Page::Root, index * 8, entry);
        }
        for (number, [index, value]) in (0..).zip(memory.msrs) {
            self.store(Page::EntryList, number * 16, index);
            self.store(Page::EntryList, number * 16 + 8, value);
        }
    }
}

/// The pages, and the first word of the VMCS. Other memory may change under the checker's eyes.
impl MemoryRead<HostPhysAddr> for Pages {
    fn read_bytes(
        &self,
        address: HostPhysAddr,
        buffer: &mut [u8],
    ) -> Result<(), Unreachable<HostPhysAddr>> {
        let (start, length) = (address.as_u64(), buffer.len());
        if address == self.vmcs && length == 4 {
            buffer.copy_from_slice(&self.revision.to_le_bytes());
        } else if start >= self.base
            && start.saturating_add(length as u64) <= self.base + COUNT * PAGE_SIZE
        {
            // SAFETY: the bytes lie in the claimed memory, which nothing writes meanwhile.
            unsafe { buffer.as_mut_ptr().copy_from_nonoverlapping(start as *const u8, length) };
        } else {
            return Err(Unreachable::new(address, length));
        }
        Ok(())
    }
}
