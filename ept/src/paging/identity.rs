//! The smallest page tables that a 64-bit guest can start on.

use rootmode_arch::memory::{MemoryWrite, Unreachable};
use rootmode_arch::value::Value;
use rootmode_arch::{Cr3, GuestPhysAddr, PAGE_SIZE, PageSize};

use super::{PageEntry, Paging};

impl Paging {
    /// Writes four-level tables that map the first GiB to itself, open to every access from any ring, and
    /// returns their CR3. They take three pages, from the one that holds `tables` on.
    ///
    /// ```
    /// # use rootmode_arch::{GuestPhysAddr, memory::Window};
    /// # use rootmode_ept::Paging;
    /// let mut ram = Window::new(GuestPhysAddr::ZERO, [0; 0x4000]);
    /// let cr3 = Paging::write_identity_tables(&mut ram, GuestPhysAddr::new(0x1000))?;
    /// assert_eq!(cr3.bits(), 0x1000); // for `GuestState::long_mode`
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn write_identity_tables(
        memory: &mut impl MemoryWrite<GuestPhysAddr>,
        tables: GuestPhysAddr,
    ) -> Result<Cr3, Unreachable<GuestPhysAddr>> {
        const OPEN: PageEntry = PageEntry::PRESENT.union(PageEntry::RIGHTS);
        let pml4 = tables.page_base();
        let pdpt = pml4.wrapping_add(PAGE_SIZE);
        let directory = pdpt.wrapping_add(PAGE_SIZE);
        let entries = || (0..PAGE_SIZE).step_by(size_of::<PageEntry>()).zip(0u64..);

        // Nothing is written unless all of it is there.
        let whole = Unreachable::new(pml4, const { 3 * PAGE_SIZE as usize });
        let cr3 = Cr3::new(directory).and(Cr3::new(pml4)).ok_or(whole)?;
        for table in [pml4, pdpt, directory] {
            entries().try_for_each(|(at, _)| {
                memory.read_u64(table.wrapping_add(at)).map(drop).or(Err(whole))
            })?;
        }
        for (at, index) in entries() {
            let link = |to: GuestPhysAddr| {
                if index == 0 { OPEN.with_address(to.as_u64()) } else { PageEntry::empty() }
            };
            let page = (OPEN | PageEntry::LARGE)
                .with_address(index.wrapping_mul(PageSize::Size2MiB.bytes()));
            for (table, entry) in [(pml4, link(pdpt)), (pdpt, link(directory)), (directory, page)] {
                memory.write_u64(table.wrapping_add(at), entry.to_raw())?;
            }
        }
        Ok(cr3)
    }
}
