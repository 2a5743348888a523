//! The virtual TLB: a guest on the active tables must see what it would see under EPT.

use proptest::prelude::*;
use proptest::sample::select;
use rootmode_arch::memory::{MemoryRead, MemoryWrite, Unreachable, Window};
use rootmode_arch::{
    Cr0, Cr3, Cr4, FramePool, GuestPhysAddr, HostPhysAddr, LinearAddr, Page, PageFaultCode,
};
use rootmode_ept::Privilege::{Supervisor, SupervisorWithAc, User};
use rootmode_ept::{
    Access, Attributes, Ept, EptError, EptFault, GuestFault, GuestMemory, Paging, Permissions,
    Privilege, Resolution, ShadowError, VirtualTlb,
};
use rootmode_msr_defs::Efer;
use rootmode_vmcs_fields::{EntryControls, MemoryVmcs, Pdpte, VmcsRead, control, guest as fields};

use crate::support::*;

const RAM: u64 = GIB;

type Memory<'a> = GuestMemory<&'a Ept<Frames>, Window<HostPhysAddr, Vec<u8>>>;

/// The active tables, as a CPU without EPT reads them.
struct Physical<'a>(&'a Frames);

impl MemoryRead<GuestPhysAddr> for Physical<'_> {
    fn read_bytes(
        &self,
        address: GuestPhysAddr,
        buffer: &mut [u8],
    ) -> Result<(), Unreachable<GuestPhysAddr>> {
        self.0.read_bytes(host(address.as_u64()), buffer).unwrap();
        Ok(())
    }
}

/// 16 MiB of guest memory, in which page 6 is read-only, 7 not executable and 8 missing.
fn map() -> Ept<Frames> {
    let mut ept = new_ept(config(36));
    ept.map(guest(0, 8 * MIB2), host(RAM), Attributes::RAM).unwrap().ignore();
    ept.protect(guest(0x6000, KIB4), Permissions::RX).unwrap().ignore();
    ept.protect(guest(0x7000, KIB4), Permissions::RW).unwrap().ignore();
    ept.unmap(guest(0x8000, KIB4)).unwrap().ignore();
    ept
}

struct Guest<'a> {
    tlb: VirtualTlb<Frames>,
    memory: Memory<'a>,
    misses: usize,
}

impl<'a> Guest<'a> {
    fn new(ept: &'a Ept<Frames>, paging: Paging, words: &[(u64, u64)]) -> Self {
        let memory = GuestMemory::new(ept, memory(host(RAM), 10, words));
        let mut tlb = VirtualTlb::new(Frames::default(), FEATURES).unwrap();
        tlb.load(&memory, paging).unwrap();
        Self { tlb, memory, misses: 0 }
    }

    /// Runs one access of an instruction that has the privilege `current`.
    fn run(
        &mut self,
        address: u64,
        access: Access,
        privilege: Privilege,
        current: Privilege,
    ) -> Result<u64, Resolution> {
        let address = LinearAddr::new(address);
        for _ in 0..3 {
            let code = match self.tlb.active().probe(
                &Physical(self.tlb.allocator()),
                address,
                access,
                privilege,
            ) {
                Ok(page) => return Ok(page.address().as_u64() - RAM),
                Err(GuestFault::PageFault { code, .. }) => code,
                Err(other) => panic!("{other}"),
            };
            assert_eq!(code.bits() & 8, 0, "an active entry sets a reserved bit");
            match self.tlb.page_fault(&mut self.memory, address, code, current).unwrap() {
                Resolution::Resume => self.misses += 1,
                other => return Err(other),
            }
        }
        panic!("the guest faults for ever");
    }

    fn read(&mut self, address: u64) -> Result<u64, Resolution> {
        self.run(address, Access::Read, Supervisor, Supervisor)
    }

    fn poke(&mut self, address: u64, word: u64) {
        self.memory.write_u64(GuestPhysAddr::new(address), word).unwrap();
    }
}

fn long(cr0: Cr0, cr4: Cr4) -> Paging {
    paging(cr0, Cr4::PAE | cr4, LONG)
}

fn one_page(pte: u64) -> Vec<(u64, u64)> {
    [&TO_PAGE_TABLE[..], &[(0x3000, pte)]].concat()
}

#[test]
fn a_translation_stays_until_invlpg_or_a_load_of_cr3() {
    let ept = map();
    let mut guest = Guest::new(&ept, long(PAGED, Cr4::empty()), &one_page(0x4003));
    assert_eq!(guest.read(1), Ok(0x4001));
    guest.poke(0x3000, 0x5003);
    guest.tlb.invlpg(LinearAddr::new(0x1000));
    assert_eq!((guest.read(1), guest.misses), (Ok(0x4001), 1));
    guest.tlb.invlpg(LinearAddr::new(0xfff));
    assert_eq!(guest.read(1), Ok(0x5001));
    guest.poke(0x3000, 0x9003);
    guest.tlb.load_cr3(&guest.memory, Cr3::empty()).unwrap();
    assert_eq!((guest.tlb.allocator().in_use(), guest.read(1)), (1, Ok(0x9001)));
}

#[test]
fn a_fault_that_the_guest_gets_drops_the_translation() {
    let ept = map();
    let mut guest = Guest::new(&ept, long(PAGED, Cr4::empty()), &one_page(0x4001));
    assert_eq!(guest.read(0), Ok(0x4000));
    assert!(matches!(
        guest.run(0, Access::Write, Supervisor, Supervisor),
        Err(Resolution::Inject(_))
    ));
    guest.poke(0x3000, 0x5001);
    assert_eq!(guest.read(0), Ok(0x5000));
}

#[test]
fn a_vmcs_gets_the_active_registers_and_the_guests_back() {
    let ept = map();
    let own = Paging::new(
        Cr0::PE | Cr0::PG,
        Cr3::from_bits_retain(0x5000),
        Cr4::PSE,
        Efer::SCE,
        FEATURES,
    );
    let tlb = Guest::new(&ept, own, &[]).tlb;
    let mut vmcs = MemoryVmcs::new()
        .with(control::ENTRY_CONTROLS, EntryControls::LOAD_EFER)
        .with(fields::CR0, Cr0::PE | Cr0::PG | Cr0::NE)
        .with(fields::CR4, Cr4::PSE | Cr4::VMXE)
        .with(fields::EFER, Efer::SCE);
    tlb.apply(&mut vmcs).unwrap();
    assert_eq!(vmcs.read(fields::CR0), Ok(PAGED | Cr0::NE));
    assert_eq!(vmcs.read(fields::CR4), Ok(Cr4::PSE | Cr4::PAE | Cr4::VMXE));
    assert_eq!(vmcs.read(fields::EFER), Ok(Efer::SCE | Efer::NXE));
    assert_eq!(
        tlb.allocator().snapshot().keys().next(),
        Some(&vmcs.read(fields::CR3).unwrap().bits())
    );
    tlb.withdraw(&mut vmcs).unwrap();
    assert_eq!((vmcs.read(fields::CR3), vmcs.read(fields::EFER)), (Ok(own.cr3()), Ok(Efer::SCE)));
}

#[test]
fn a_reserved_bit_in_the_active_tables_is_an_error_and_no_loop() {
    let ept = map();
    let Guest { mut tlb, mut memory, .. } = Guest::new(&ept, long(PAGED, Cr4::empty()), &[]);
    let code = PageFaultCode::PRESENT | PageFaultCode::RESERVED_BIT;
    let result = tlb.page_fault(&mut memory, LinearAddr::ZERO, code, User);
    assert_eq!(result, Err(ShadowError::ReservedBit(LinearAddr::ZERO)));
}

#[test]
fn invlpg_of_any_part_of_a_large_page_drops_all_of_it() {
    let ept = map();
    let pointers = [(0, 0x1001), (0x1000, 0x2001)];
    for (paging, above, slot, size) in [
        (paging(PAGED, Cr4::PSE, Efer::empty()), 0, 0, 2 * MIB2),
        (paging(PAGED, Cr4::PAE, Efer::empty()), 1, 0x1000, MIB2),
        (long(PAGED, Cr4::empty()), 2, 0x2000, MIB2),
        (long(PAGED, Cr4::empty()), 1, 0x1000, GIB),
    ] {
        let mut guest = Guest::new(&ept, paging, &[&pointers[..above], &[(slot, 0x81)]].concat());
        assert_eq!(guest.read(0x9000), Ok(0x9000));
        guest.poke(slot, 0);
        guest.tlb.invlpg(LinearAddr::new(size - 1));
        assert_eq!(guest.read(0x9000), Err(Resolution::Inject(Default::default())), "{size:#x}");
    }
}

#[test]
fn pae_paging_keeps_the_pdptes_that_it_loaded() {
    let ept = map();
    let words = [(0, 0x1001), (0x1000, 0x81)];
    let mut guest = Guest::new(&ept, paging(PAGED, Cr4::PAE, Efer::empty()), &words);
    guest.poke(0, 0x1007);
    assert!(matches!(
        guest.tlb.load_cr3(&guest.memory, Cr3::empty()),
        Err(GuestFault::InvalidPdpte(_))
    ));
    assert_eq!(guest.read(0x9000), Ok(0x9000));
}

#[test]
fn smap_stops_an_implicit_access_although_ac_is_set() {
    let ept = map();
    let mut guest = Guest::new(&ept, long(PAGED, Cr4::SMAP), &one_page(0x4007));
    let Err(Resolution::Inject(code)) = guest.run(0, Access::Read, Supervisor, SupervisorWithAc)
    else {
        panic!()
    };
    assert_eq!(code.bits(), 1);
}

#[test]
fn what_no_pte_can_allow_is_left_to_emulation() {
    let mut ept = map();
    ept.protect(guest(0x4000, KIB4), Permissions::X).unwrap().ignore();
    let mut hooked = Guest::new(&ept, long(PAGED, Cr4::empty()), &one_page(0x4007));
    assert_eq!(hooked.run(0, Access::Fetch, User, User), Err(Resolution::Emulate));
    let mut no_wp = Guest::new(&ept, long(Cr0::PE | Cr0::PG, Cr4::SMAP), &one_page(0x5005));
    assert_eq!(
        no_wp.run(0, Access::Write, SupervisorWithAc, SupervisorWithAc),
        Err(Resolution::Emulate)
    );
}

#[test]
fn a_clean_page_of_the_memory_map_is_not_made_writable() {
    let mut ept = new_ept(config(36).with_accessed_dirty(true));
    ept.map(guest(0, 10 * KIB4), host(RAM), Attributes::RAM).unwrap().ignore();
    let mut guest = Guest::new(&ept, long(PAGED, Cr4::empty()), &one_page(0x5063));
    let is_dirty = || ept.translate(GuestPhysAddr::new(0x5000)).unwrap().is_dirty();
    assert_eq!((guest.read(0), is_dirty()), (Ok(0x5000), false));
    assert_eq!(
        (guest.run(0, Access::Write, Supervisor, Supervisor), is_dirty()),
        (Ok(0x5000), true)
    );
}

#[test]
fn a_full_pool_starts_afresh_and_a_hopeless_one_is_an_error() {
    let ept = map();
    let mut memory = GuestMemory::new(&ept, memory(host(RAM), 1, &[]));
    let mut fill = |frames, base| {
        // SAFETY: no real CPU gets these frames.
        let pool = unsafe { FramePool::new(vec![Page::ZERO; frames].leak(), host(base)) };
        let mut tlb = VirtualTlb::new(pool, FEATURES)?;
        for address in (0..8).map(|index| LinearAddr::new(index * MIB2)) {
            assert_eq!(
                tlb.page_fault(&mut memory, address, Default::default(), Supervisor)?,
                Resolution::Resume
            );
        }
        Ok(tlb.table_count())
    };
    assert_eq!([fill(16, 0), fill(5, 0)], [Ok(10), Ok(4)]);
    assert_eq!(fill(2, 0), Err(ShadowError::Tables(EptError::OutOfFrames)));
    assert_eq!(fill(16, 4 * GIB), Err(ShadowError::Tables(EptError::UnusableFrame(host(4 * GIB)))));
}

fn any_paging() -> impl Strategy<Value = Paging> {
    let modes = [
        (Cr0::PE, Cr4::empty(), Efer::empty()),
        (PAGED, Cr4::PSE, Efer::empty()),
        (PAGED, Cr4::PAE, Efer::NXE),
        (PAGED, Cr4::PAE, LONG),
        (PAGED, Cr4::PAE | Cr4::LA57, Efer::LME | Efer::LMA),
    ];
    (select(modes.to_vec()), any::<[bool; 4]>(), 0..16u32).prop_map(
        |((mut cr0, mut cr4, efer), on, pkru)| {
            cr0.set(Cr0::WP, on[0]);
            cr4.set(Cr4::SMEP, on[1]);
            cr4.set(Cr4::SMAP, on[2]);
            cr4.set(Cr4::PKE, on[3]);
            let pdpte = Pdpte::from_bits_retain(0x1001);
            paging(cr0, cr4, efer).with_protection_keys(pkru, 0).with_pdptes([pdpte; 4])
        },
    )
}

/// Mostly usable entries that point to any of the pages, so that tables overlap and form cycles.
fn any_entry() -> impl Strategy<Value = u64> {
    let rights = select(&[7, 7, 7, 7, 7, 0x67, 5, 3, 1, 0][..]);
    let extra = prop_oneof![20 => Just(0), 1 => select(&[0x80, 1 << 63, 1 << 59, 1 << 40][..])];
    (prop_oneof![0..6u64, 0..10u64], rights, extra)
        .prop_map(|(page, rights, extra)| page << 12 | rights | extra)
}

proptest! {
    #[test]
    fn any_guest_sees_the_same_as_under_ept(
        paging in any_paging(),
        entries in prop::collection::vec(any_entry(), 40),
        accesses in prop::collection::vec((
            (0..2u64, 0..4u64),
            select(&[Access::Read, Access::Write, Access::Fetch][..]),
            select(&[User, Supervisor, SupervisorWithAc][..]),
        ), 60),
    ) {
        let ept = map();
        let words: Vec<_> = (0..).zip(entries).map(|(i, entry)| ((i / 4) << 12 | (i % 4) << 3, entry)).collect();
        let mut guest = Guest::new(&ept, paging, &words);
        let mut nested = guest.memory.clone();
        for ((directory, page), access, privilege) in accesses {
            let address = directory << 21 | page << 13;
            let expected = match nested.translate(&paging, LinearAddr::new(address), access, privilege) {
                Ok(resolved) => Ok(resolved.host.address().as_u64() - RAM),
                Err(GuestFault::PageFault { code, .. }) => Err(Resolution::Inject(code)),
                Err(GuestFault::Ept(EptFault::Violation(violation))) => Err(Resolution::Violation(violation)),
                Err(other) => panic!("{other}"),
            };
            let found = guest.run(address, access, privilege, privilege);
            let may_emulate = access == Access::Write && !paging.cr0().contains(Cr0::WP) && paging.cr4().intersects(Cr4::SMAP | Cr4::PKE);
            if !(found == Err(Resolution::Emulate) && may_emulate && expected.is_ok()) {
                prop_assert_eq!(found, expected);
            }
        }
        prop_assert!(guest.memory.into_host() == nested.into_host(), "accessed or dirty flags differ");
        // SAFETY: no real CPU uses the tables.
        prop_assert_eq!(unsafe { guest.tlb.destroy() }.in_use(), 0);
    }
}
