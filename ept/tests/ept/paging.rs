//! Guest page walks, on tables written by hand from the SDM's formats. They also run against Bochs
//! in the emulator tests; these cover what Bochs lacks or gets wrong.

use rootmode_arch::{Cr0, Cr3, Cr4, GuestPhysAddr, LinearAddr, MemoryType, PageSize};
use rootmode_ept::Access::{self, Fetch, Read, Write};
use rootmode_ept::Privilege::{self, Supervisor, SupervisorWithAc, User};
use rootmode_ept::{GuestFault, Paging, PagingMode};
use rootmode_msr_defs::{Efer, Pat};
use rootmode_vmcs_fields::{EntryControls, MemoryVmcs, Pdpte, control, guest as fields};

use crate::support::*;

const NX: u64 = 1 << 63;

fn long(cr4: Cr4) -> Paging {
    paging(PAGED, Cr4::PAE | cr4, LONG)
}

/// The address and page size, or the error code.
fn walk(
    paging: Paging,
    words: &[(u64, u64)],
    address: u64,
    access: Access,
    privilege: Privilege,
) -> Result<(u64, PageSize), u32> {
    let memory = memory(GuestPhysAddr::ZERO, 5, words);
    match paging.probe(&memory, LinearAddr::new(address), access, privilege) {
        Ok(page) => Ok((page.address().as_u64(), page.page_size())),
        Err(GuestFault::PageFault { code, .. }) => Err(code.bits()),
        Err(other) => panic!("{other}"),
    }
}

/// The error code for an access to a page with this PTE, in IA-32e mode.
fn code(paging: Paging, pte: u64, access: Access, privilege: Privilege) -> Option<u32> {
    walk(paging, &[&TO_PAGE_TABLE[..], &[(0x3000, pte)]].concat(), 0, access, privilege).err()
}

#[test]
fn each_mode_takes_its_own_bits_of_the_address() {
    let read = |paging, words: &[_], address| walk(paging, words, address, Read, Supervisor);
    let bits32 = |cr4| paging(PAGED, cr4, Efer::empty());
    let off = paging(Cr0::PE, Cr4::SMAP, Efer::empty());
    assert_eq!(read(off, &[], 0x1_0000_0123), Ok((0x123, PageSize::Size4KiB)));

    let two_levels = [(0x804, 0x1081), (0x1ff8, 0x7001 << 32)];
    assert_eq!(
        read(bits32(Cr4::empty()), &two_levels, 0x807f_f123),
        Ok((0x7123, PageSize::Size4KiB))
    );
    assert_eq!(
        read(bits32(Cr4::PSE), &[(0, 0x80_a081)], 0x3f_0000),
        Ok((0x5_00bf_0000, PageSize::Size4MiB))
    );

    let pae = [(0x18, 0x1001), (0x1008, 0x8_0020_1081)];
    assert_eq!(read(bits32(Cr4::PAE), &pae, 0xc020_0456), Ok((0x8_0020_0456, PageSize::Size2MiB)));
    let four = [(0xff8, 0x1001), (0x1ff0, 0x4000_0081)];
    assert_eq!(
        read(long(Cr4::empty()), &four, 0xffff_ffff_8123_4567),
        Ok((0x4123_4567, PageSize::Size1GiB))
    );
    let five =
        [(8, 0x1001), (0x1010, 0x2001), (0x2018, 0x3001), (0x3020, 0x4001), (0x4028, 0x9001)];
    let address = 1 << 48 | 2 << 39 | 3 << 30 | 4 << 21 | 5 << 12 | 6;
    assert_eq!(read(long(Cr4::LA57), &five, address), Ok((0x9006, PageSize::Size4KiB)));

    let (memory, address) = (memory(GuestPhysAddr::ZERO, 5, &five), LinearAddr::new(address));
    assert_eq!(long(Cr4::empty()).lookup(&memory, address), Err(GuestFault::NonCanonical(address)));
}

#[test]
fn reserved_bits_differ_between_the_modes() {
    let fails = |paging, words: &[_]| walk(paging, words, 0, Read, Supervisor).err();
    let (pse, pae) =
        (paging(PAGED, Cr4::PSE, Efer::empty()), paging(PAGED, Cr4::PAE, Efer::empty()));
    assert_eq!(
        [16, 17, 21].map(|bit| fails(pse, &[(0, 0x81 | 1 << bit)])),
        [None, Some(9), Some(9)]
    );
    for bit in [13, 20, 36, 52, 62, 63] {
        assert_eq!(fails(pae, &[(0, 0x1001), (0x1000, 0x81 | 1 << bit)]), Some(9), "{bit}");
    }
    let in_long_mode =
        [35, 36, 51, 52, 62].map(|bit| code(long(Cr4::empty()), 1 | 1 << bit, Read, Supervisor));
    assert_eq!(in_long_mode, [None, Some(9), Some(9), None, None]);
    assert_eq!(fails(long(Cr4::LA57), &[(0, 0x81)]), Some(9));
    assert_eq!(fails(long(Cr4::empty()), &[(0, !1)]), Some(0));
}

#[test]
fn rights_follow_wp_nx_smep_and_smap() {
    let (plain, smep, smap) = (long(Cr4::empty()), long(Cr4::SMEP), long(Cr4::SMAP));
    let no_wp = paging(Cr0::PE | Cr0::PG, Cr4::PAE, LONG);
    let no_nxe = paging(PAGED, Cr4::PAE, Efer::LME | Efer::LMA);
    for (paging, pte, access, privilege, expected) in [
        (plain, 3, Read, User, Some(0x5)),
        (plain, 5, Write, Supervisor, Some(0x3)),
        (no_wp, 5, Write, Supervisor, None),
        (no_wp, 5, Write, User, Some(0x7)),
        (plain, 7 | NX, Fetch, User, Some(0x15)),
        (no_nxe, 0, Fetch, User, Some(0x4)),
        (plain, 7, Fetch, Supervisor, None),
        (smep, 7, Fetch, SupervisorWithAc, Some(0x11)),
        (smap, 7, Read, Supervisor, Some(0x1)),
        (smap, 7, Write, SupervisorWithAc, None),
        (smap, 7, Fetch, Supervisor, None),
    ] {
        assert_eq!(
            code(paging, pte, access, privilege),
            expected,
            "{pte:#x} {access:?} {privilege:?}"
        );
    }
}

/// The mode of the page, not of the access, selects the register, as in KVM.
#[test]
fn protection_keys_guard_data_by_the_mode_of_the_page() {
    let (user, supervisor) = (7 | 3 << 59, 3 | 3 << 59);
    let keys = |pkru, pkrs| long(Cr4::PKE | Cr4::PKS).with_protection_keys(pkru, pkrs);
    assert_eq!(code(keys(0x40, 0), user, Read, Supervisor), Some(0x21));
    assert_eq!(code(keys(0x40, 0), user, Fetch, User), None);
    assert_eq!(code(keys(0x40, 0), supervisor, Read, Supervisor), None);
    assert_eq!(code(keys(0x80, 0), user, Read, User), None);
    assert_eq!(code(keys(0x80, 0), user & !2, Write, User), Some(0x27));
    assert_eq!(code(keys(0, 0x80), supervisor, Write, Supervisor), Some(0x23));
    assert_eq!(code(long(Cr4::empty()).with_protection_keys(!0, !0), user, Write, User), None);
}

#[test]
fn the_pat_bit_of_a_large_page_is_bit_12() {
    let pat = Pat::RESET.with_pa5(MemoryType::WC);
    let type_of = |paging: Paging, pde| {
        let memory = memory(GuestPhysAddr::ZERO, 1, &[(0, pde)]);
        paging.lookup(&memory, LinearAddr::ZERO).unwrap().pat_type(pat.with_pa0(MemoryType::UC))
    };
    let pse = paging(PAGED, Cr4::PSE, Efer::empty());
    assert_eq!([type_of(pse, 0x89), type_of(pse, 0x1089)], [MemoryType::WT, MemoryType::WC]);
    assert_eq!(type_of(paging(Cr0::PE, Cr4::PSE, Efer::empty()), 0), MemoryType::WB);
}

#[test]
fn a_vmcs_supplies_the_mode_and_the_loaded_pdptes() {
    let vmcs = MemoryVmcs::new()
        .with(fields::CR0, PAGED)
        .with(fields::CR3, Cr3::empty())
        .with(fields::CR4, Cr4::PAE)
        .with(control::ENTRY_CONTROLS, EntryControls::empty())
        .with(fields::PDPTE0, Pdpte::empty())
        .with(fields::PDPTE1, Pdpte::from_bits_retain(0x1001))
        .with(fields::PDPTE2, Pdpte::empty())
        .with(fields::PDPTE3, Pdpte::empty());
    let pae = Paging::read(&vmcs, LONG, FEATURES).unwrap();
    assert_eq!(
        walk(pae, &[(0x1000, 0x81)], GIB + 1, Read, Supervisor),
        Ok((1, PageSize::Size2MiB))
    );
    let vmcs = vmcs.with(control::ENTRY_CONTROLS, EntryControls::IA32E_MODE_GUEST);
    assert_eq!(Paging::read(&vmcs, Efer::empty(), FEATURES).unwrap().mode(), PagingMode::FourLevel);
}
