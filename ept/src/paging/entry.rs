//! An entry of a guest's page tables, and the page that a walk ends at.

use rootmode_arch::{GuestPhysAddr, MemoryType, PageSize, layout};
use rootmode_msr_defs::Pat;

layout! {
    /// An entry of 32-bit, PAE, 4-level or 5-level page tables. A 32-bit entry is the low half.
    pub struct PageEntry(u64);
    flags {
        /// The entry is in use.
        PRESENT = 0;
        /// Writes are allowed.
        WRITABLE = 1;
        /// User-mode accesses are allowed.
        USER = 2;
        /// Bit 0 of the index into the PAT.
        PWT = 3;
        /// Bit 1 of the index into the PAT.
        PCD = 4;
        /// The CPU has used the entry.
        ACCESSED = 5;
        /// The CPU has written to the page.
        DIRTY = 6;
        /// A PDE or PDPTE maps a page. In a PTE this is bit 2 of the index into the PAT.
        LARGE = 7;
        /// With CR4.PGE: the translation outlives a load of CR3.
        GLOBAL = 8;
        /// With IA32_EFER.NXE: fetches are forbidden.
        EXECUTE_DISABLE = 63;
    }
    fields {
        /// The page number of the page or table. For a large page, bit 0 is bit 2 of the index into the PAT.
        page_number: u64 = 12..=51;
        /// The page's protection key.
        protection_key: u8 = 59..=62;
    }
}

impl PageEntry {
    /// [`LARGE`](Self::LARGE) by the name that it has in a PTE.
    pub const PAT: Self = Self::LARGE;
    /// Where a large page has that bit.
    pub(crate) const LARGE_PAT: Self = Self(1 << 12);
    pub(crate) const ADDRESS: Self = Self(crate::Entry::ADDRESS.bits());
    pub(crate) const KEY: Self = Self(0xf << 59);
    /// What an entry that points to a table can deny by a 0.
    pub(crate) const RIGHTS: Self = Self::WRITABLE.union(Self::USER);

    /// A copy that points to this page or table, if it is 4 KiB-aligned and below 2⁵².
    pub const fn with_target(self, target: rootmode_arch::GuestPhysAddr) -> Option<Self> {
        let fits = target.as_u64() & !Self::ADDRESS.0 == 0;
        if fits { Some(self.with_address(target.as_u64())) } else { None }
    }

    #[inline]
    pub(crate) const fn address(self) -> u64 {
        self.0 & Self::ADDRESS.0
    }

    /// A copy with bits 51:12 of `address`.
    #[inline]
    pub(crate) const fn with_address(self, address: u64) -> Self {
        Self(self.0 & !Self::ADDRESS.0 | address & Self::ADDRESS.0)
    }
}

/// Where a linear address leads in the guest's physical memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GuestPage {
    pub(crate) address: GuestPhysAddr,
    pub(crate) size: PageSize,
    pub(crate) entry: PageEntry,
    pub(crate) paged: bool,
}

impl GuestPage {
    /// The guest-physical address, with the offset in the page.
    pub const fn address(&self) -> GuestPhysAddr {
        self.address
    }

    /// The size of the page; 4 KiB when paging is off.
    pub const fn page_size(&self) -> PageSize {
        self.size
    }

    /// The one PTE that would map the address as all levels together do.
    pub const fn entry(&self) -> PageEntry {
        self.entry
    }

    /// The type that the page selects from the guest's PAT; WB when paging is off.
    pub fn pat_type(&self, pat: Pat) -> MemoryType {
        let bit = |flag| usize::from(self.entry.contains(flag));
        let index = bit(PageEntry::PAT) << 2 | bit(PageEntry::PCD) << 1 | bit(PageEntry::PWT);
        let selected = pat.entries().get(index).copied().filter(|_| self.paged);
        selected.unwrap_or(MemoryType::WB)
    }
}
