//! Shadow paging, for CPUs without EPT (SDM: "Virtual TLB", "Details of Virtual TLB Operation").

mod tables;

use core::fmt;

use rootmode_arch::memory::{MemoryRead, MemoryUpdate};
use rootmode_arch::{
    Cr0, Cr3, Cr4, FrameAllocator, HostPhysAddr, LinearAddr, MemoryType, PageFaultCode,
};
use rootmode_msr_defs::Efer;
use rootmode_vmcs_fields::{AccessError, EntryControls, VmcsWrite, control, guest};

use self::tables::ActiveTables;
use crate::{
    Access, EptError, EptFault, GuestFault, GuestMemory, Level, PageEntry, Paging, PagingFeatures,
    PagingMode, Permissions, Privilege, Resolved, SecondStage, Violation, Walker, table,
};

/// What an active PTE takes from the guest's: its rights, its index into the PAT and its key.
const INHERITED: PageEntry = PageEntry::RIGHTS
    .union(PageEntry::EXECUTE_DISABLE)
    .union(PageEntry::PWT.union(PageEntry::PCD).union(PageEntry::PAT))
    .union(PageEntry::KEY);

/// What to do about a page fault that a guest took on the active tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
#[non_exhaustive]
pub enum Resolution {
    /// The fault was a miss in the virtual TLB. Resume the guest, which never learns of it.
    Resume,
    /// The guest's own tables deny the access. Set CR2 and inject a #PF with this error code.
    Inject(PageFaultCode),
    /// The guest's memory map denies the access: handle it as the EPT violation that it would be.
    Violation(Violation),
    /// The access is allowed, but no page-table entry can allow just that: emulate the instruction.
    ///
    /// These are fetches from execute-only memory, shadow-stack accesses, and supervisor writes
    /// that only a clear CR0.WP allows while SMAP or protection keys are on.
    Emulate,
}

/// Why shadow paging cannot go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ShadowError {
    /// The allocator cannot supply the tables for even one translation, or the root table does not
    /// lie below 4 GiB, where PAE paging needs it.
    Tables(EptError),
    /// The walk could not be made: memory is out of reach, or the second stage is misconfigured.
    Walk(GuestFault),
    /// The CPU found a reserved bit in the active tables for this address, as it does if the guest
    /// runs without IA32_EFER.NXE.
    ReservedBit(LinearAddr),
}

impl fmt::Display for ShadowError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tables(error @ EptError::UnusableFrame(_)) => {
                write!(f, "{error}; the root of shadow page tables must lie below 4 GiB")
            }
            Self::Tables(error) => error.fmt(f),
            Self::Walk(fault) => fault.fmt(f),
            Self::ReservedBit(address) => write!(
                f,
                "the shadow page tables for {address} set a reserved bit; \
                 without the \"load IA32_EFER\" control, the host must set IA32_EFER.NXE"
            ),
        }
    }
}

impl core::error::Error for ShadowError {}

/// Page tables that lead straight from a guest's linear addresses to host memory, filled on demand
/// and emptied by the events that would empty a TLB. Each virtual CPU has its own.
///
/// The hypervisor runs the guest with the [`active`](Self::active) registers, and intercepts:
///
/// | event | call |
/// | --- | --- |
/// | every page fault | [`page_fault`](Self::page_fault) |
/// | INVLPG | [`invlpg`](Self::invlpg) |
/// | MOV to CR3, a task switch | [`load_cr3`](Self::load_cr3) |
/// | a change to the paging bits of CR0, CR4 or IA32_EFER | [`load`](Self::load) |
/// | INVPCID, or an edit of the memory map that returns an invalidation with a scope | [`flush`](Self::flush) |
///
/// The guest decides how many tables are needed. When the allocator runs out the virtual TLB starts
/// afresh, so give it a pool of its own, with room for all that one instruction touches: 64 frames
/// or more. Dropping it leaks its frames.
#[derive(Debug)]
pub struct VirtualTlb<A> {
    tables: ActiveTables<A>,
    guest: Paging,
}

impl<A: FrameAllocator> VirtualTlb<A> {
    /// An empty virtual TLB for a guest with paging off, on a CPU with these features. Its first
    /// frame must lie below 4 GiB.
    pub fn new(allocator: A, features: PagingFeatures) -> Result<Self, ShadowError> {
        let guest = Paging::new(Cr0::PE, Cr3::empty(), Cr4::empty(), Efer::empty(), features);
        Ok(Self { tables: ActiveTables::new(allocator).map_err(ShadowError::Tables)?, guest })
    }

    /// The registers that the guest believes it has.
    pub const fn guest(&self) -> &Paging {
        &self.guest
    }

    /// The registers that the guest must really run with: its own, with the paging bits replaced.
    /// Outside IA-32e mode the active tables use PAE paging. CR3 never changes.
    ///
    /// Whoever lets a guest run without EPT answers for its confinement, which here takes this:
    ///
    /// - The guest runs with these registers, which [`apply`](Self::apply) writes again after each
    ///   [`load`](Self::load), and cannot change their paging bits without an exit.
    /// - The map of its memory has only what it may use, and never the active tables.
    /// - It does not run during a call that takes `&mut self`.
    /// - VPIDs are off, so that each VM entry empties the real TLB.
    pub fn active(&self) -> Paging {
        let guest = &self.guest;
        let mut cr4 = guest.cr4().difference(Cr4::PCIDE) | Cr4::PAE;
        if guest.mode() == PagingMode::Off {
            cr4.remove(Cr4::SMEP | Cr4::SMAP);
        }
        let mut efer = guest.efer() | Efer::NXE;
        efer.set(Efer::LME | Efer::LMA, guest.mode().linear_width().is_some());
        let cr3 = Cr3::from_bits_retain(self.tables.root_address.as_u64());
        guest.with_registers(guest.cr0() | Paging::CR0_BITS, cr3, cr4, efer)
    }

    /// Writes the [`active`](Self::active) registers to the guest's fields. The guest/host masks
    /// must cover [`Paging::CR0_BITS`] and [`Paging::CR4_BITS`].
    ///
    /// Without the "load IA32_EFER" control the guest runs with the host's NXE, which must be set.
    pub fn apply(&self, vmcs: &mut impl VmcsWrite) -> Result<(), AccessError> {
        let active = self.active();
        vmcs.update(guest::CR0, |cr0| cr0 | Paging::CR0_BITS)?;
        vmcs.update(guest::CR4, |cr4| {
            cr4.difference(Paging::CR4_BITS) | active.cr4() & Paging::CR4_BITS
        })?;
        write_unmasked(vmcs, &active)
    }

    /// Puts the guest's own CR3 and IA32_EFER, which have no read shadow, back into its fields, for
    /// code that emulates an instruction from them. [`apply`](Self::apply) must follow before the
    /// guest runs.
    pub fn withdraw(&self, vmcs: &mut impl VmcsWrite) -> Result<(), AccessError> {
        write_unmasked(vmcs, &self.guest)
    }

    /// How many tables are in use, the root included.
    pub const fn table_count(&self) -> usize {
        self.tables.count
    }

    /// The source of the tables' frames.
    pub const fn allocator(&self) -> &A {
        &self.tables.allocator
    }

    /// Gives the guest other paging registers, and forgets every translation. With PAE paging it
    /// loads the PDPTEs, unless `paging` has them. After an error nothing has changed.
    pub fn load<S: SecondStage, H: MemoryRead<HostPhysAddr>>(
        &mut self,
        memory: &GuestMemory<S, H>,
        mut paging: Paging,
    ) -> Result<(), GuestFault> {
        if paging.mode() == PagingMode::Pae && paging.pdptes.is_none() {
            paging = paging.with_pdptes(memory.load_pdptes(&paging)?);
        }
        self.tables.reset(match paging.mode() {
            PagingMode::FiveLevel => Level::Pml5,
            PagingMode::FourLevel => Level::Pml4,
            _ => Level::Pdpt,
        });
        self.guest = paging;
        Ok(())
    }

    /// Responds to a MOV of `value` to CR3. Global pages and other PCIDs are forgotten too, as the
    /// architecture allows.
    pub fn load_cr3<S: SecondStage, H: MemoryRead<HostPhysAddr>>(
        &mut self,
        memory: &GuestMemory<S, H>,
        value: Cr3,
    ) -> Result<(), GuestFault> {
        self.load(memory, self.guest.after_mov_to_cr3(value)?)
    }

    /// Tells the virtual TLB the guest's PKRU and IA32_PKRS. With protection keys on, call it
    /// before each [`page_fault`](Self::page_fault): the guest changes PKRU without an exit.
    pub const fn set_protection_keys(&mut self, pkru: u32, pkrs: u32) {
        self.guest = self.guest.with_protection_keys(pkru, pkrs);
    }

    /// Responds to INVLPG.
    pub fn invlpg(&mut self, address: LinearAddr) {
        let pairs = self.guest.mode() == PagingMode::Bits32;
        self.tables.invalidate(self.guest.wrap(address).as_u64(), pairs);
    }

    /// Forgets every translation.
    pub fn flush(&mut self) {
        self.tables.clear();
    }

    /// Responds to a page fault at `address` with the error `code` that the CPU reported, taken
    /// while the guest's instructions had this `privilege`.
    pub fn page_fault<S: SecondStage, H: MemoryUpdate<HostPhysAddr>>(
        &mut self,
        memory: &mut GuestMemory<S, H>,
        address: LinearAddr,
        code: PageFaultCode,
        privilege: Privilege,
    ) -> Result<Resolution, ShadowError> {
        if code.contains(PageFaultCode::RESERVED_BIT) {
            return Err(ShadowError::ReservedBit(address));
        }
        if code.contains(PageFaultCode::SHADOW_STACK) {
            return Ok(Resolution::Emulate);
        }
        let access = match code {
            _ if code.contains(PageFaultCode::FETCH) => Access::Fetch,
            _ if code.contains(PageFaultCode::WRITE) => Access::Write,
            _ => Access::Read,
        };
        let privilege = match privilege {
            _ if code.contains(PageFaultCode::USER) => Privilege::User,
            Privilege::User => Privilege::Supervisor,
            supervisor => supervisor,
        };

        let resolved = match memory.translate(&self.guest, address, access, privilege) {
            Ok(resolved) => resolved,
            Err(GuestFault::PageFault { code, .. }) => {
                // A page fault drops the address from a TLB, and guests rely on that.
                self.invlpg(address);
                return Ok(Resolution::Inject(code));
            }
            Err(GuestFault::Ept(EptFault::Violation(violation))) => {
                return Ok(Resolution::Violation(violation));
            }
            Err(GuestFault::Contended(_) | GuestFault::Ept(EptFault::Contended(_))) => {
                return Ok(Resolution::Resume);
            }
            Err(fault) => return Err(ShadowError::Walk(fault)),
        };

        let entry = self.active_entry(&resolved, access, &memory.stage.rules());
        let readable = resolved.host.permissions().contains(Permissions::R);
        if !readable || self.active().denial(entry, access, privilege).is_some() {
            return Ok(Resolution::Emulate);
        }
        let old = self.insert(address, entry, &resolved).map_err(ShadowError::Tables)?;
        let refused = old == entry && code.contains(PageFaultCode::PRESENT);
        if refused && privilege == Privilege::SupervisorWithAc {
            // The CPU refused an entry that allows the instruction's own accesses. So this was one
            // to a descriptor table or the TSS, for which SMAP ignores RFLAGS.AC.
            return self.page_fault(memory, address, code, Privilege::Supervisor);
        }
        Ok(Resolution::Resume)
    }

    /// Frees every table, and returns the allocator.
    ///
    /// # Safety
    ///
    /// No guest will run on the active tables again.
    pub unsafe fn destroy(mut self) -> A {
        self.tables.clear();
        // SAFETY: the root is ours, and the caller answers for the CPU.
        unsafe { table::free(&mut self.tables.allocator, self.tables.root_address) };
        self.tables.allocator
    }

    /// The PTE that allows what both stages do, and no write that would have to set a dirty flag.
    fn active_entry(&self, resolved: &Resolved, access: Access, rules: &Walker) -> PageEntry {
        let (guest, host) = (resolved.guest.entry(), resolved.host);
        let mut entry = guest & INHERITED | PageEntry::PRESENT | PageEntry::ACCESSED;
        let dirty = guest.contains(PageEntry::DIRTY) && (host.is_dirty() || !rules.tracks_dirty());
        if !host.permissions().contains(Permissions::RW) || !dirty && access != Access::Write {
            entry.remove(PageEntry::WRITABLE);
        }

        // CR0.WP is really set. A write that only the guest's clear CR0.WP allows needs a writable
        // page, which user mode then must not reach. That would hide a user page from SMAP and
        // from its key, and from SMEP unless fetches are forbidden.
        let cr4 = self.guest.cr4();
        if access == Access::Write
            && !guest.contains(PageEntry::WRITABLE)
            && !(guest.contains(PageEntry::USER) && cr4.intersects(Cr4::SMAP | Cr4::PKE | Cr4::PKS))
        {
            entry = entry.difference(PageEntry::USER) | PageEntry::WRITABLE;
            if guest.contains(PageEntry::USER) && cr4.contains(Cr4::SMEP) {
                entry |= PageEntry::EXECUTE_DISABLE;
            }
        }

        if !host.permissions().contains(rules.fetch_permission(guest.contains(PageEntry::USER))) {
            entry |= PageEntry::EXECUTE_DISABLE;
        }
        if host.attributes().memory_type() == MemoryType::UC {
            entry = entry.difference(PageEntry::PAT) | PageEntry::PCD | PageEntry::PWT;
        }
        entry.set(PageEntry::DIRTY, entry.contains(PageEntry::WRITABLE));
        entry.with_address(host.address().as_u64())
    }

    fn insert(
        &mut self,
        address: LinearAddr,
        entry: PageEntry,
        resolved: &Resolved,
    ) -> Result<PageEntry, EptError> {
        let (linear, size) = (self.guest.wrap(address).as_u64(), resolved.guest.page_size());
        let width = self.guest.features.width;
        match self.tables.insert(linear, entry, size, width) {
            Err(EptError::OutOfFrames) => {
                self.tables.clear();
                self.tables.insert(linear, entry, size, width)
            }
            result => result,
        }
    }
}

fn write_unmasked(vmcs: &mut impl VmcsWrite, paging: &Paging) -> Result<(), AccessError> {
    if vmcs.read(control::ENTRY_CONTROLS)?.contains(EntryControls::LOAD_EFER) {
        vmcs.write(guest::EFER, paging.efer())?;
    }
    vmcs.write(guest::CR3, paging.cr3())
}
