//! The identity map, against a lookup of each page in the raw MTRRs; and effective memory types.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::sample::select;
use rootmode_arch::{Cr0, GuestPhysAddr, HostPhysAddr, MemoryType, PageSize, PhysWidth};
use rootmode_ept::{Attributes, Ept, EptConfig, EptError, Permissions, effective_memory_type};
use rootmode_msr_defs::{MemoryMsrs, MsrAddr, Mtrrs};

use crate::support::*;

/// What a PC's firmware sets: RAM, the video window, write-protected ROMs.
const PC_FIXED: [u64; 11] = {
    let (wb, wp) = (0x0606_0606_0606_0606, 0x0505_0505_0505_0505);
    [wb, wb, 0, wp, 0x0505, 0, 0, 0, 0, wp, wp]
};

#[derive(Clone, Debug)]
struct Registers {
    def_type: u64,
    fixed: [u64; 11],
    /// Each base and mask.
    variable: Vec<(u64, u64)>,
}

impl Registers {
    fn mtrrs(&self) -> Mtrrs {
        let mut values =
            BTreeMap::from([(0xfe, 0x500 | self.variable.len() as u64), (0x2ff, self.def_type)]);
        values.extend([0x250, 0x258, 0x259].into_iter().chain(0x268..).zip(self.fixed));
        values.extend((0x200..).zip(self.variable.iter().flat_map(|&(base, mask)| [base, mask])));
        let add = |msrs: MemoryMsrs, (msr, value)| msrs.with_raw(MsrAddr::new(msr), value).unwrap();
        Mtrrs::read(&values.into_iter().fold(MemoryMsrs::new(), add)).unwrap()
    }

    /// The SDM's "MTRR Precedences" for one page, with UC where it defines nothing.
    fn lookup(&self, address: u64) -> u8 {
        if self.def_type & 0x400 != 0 && address < 0x10_0000 {
            let byte = match address {
                ..0x8_0000 => address >> 16,
                0x8_0000..0xc_0000 => 8 + ((address - 0x8_0000) >> 14),
                _ => 24 + ((address - 0xc_0000) >> 12),
            };
            return self.fixed[byte as usize / 8].to_le_bytes()[byte as usize % 8];
        }
        let mut types = 0u32;
        for &(base, mask) in &self.variable {
            if mask & 0x800 != 0 && (address ^ base) & mask & !0xfff == 0 {
                types |= 1 << (base & 7);
            }
        }
        match types {
            0 => self.def_type as u8,
            0b101_0000 => 4,
            _ if types.is_power_of_two() => types.ilog2() as u8,
            _ => 0,
        }
    }

    /// Checks each page below `dense`, and the first page of every 256 MiB above it.
    fn check(&self, config: EptConfig, dense: u64) {
        let ept = Ept::identity(Frames::default(), config, &self.mtrrs()).unwrap();
        let (end, mut next) = (config.address_space().end.as_u64(), 0);
        let (mut mixed_2mib, mut mixed_1gib) = (BTreeSet::new(), BTreeSet::new());
        for mapping in ept.mappings(config.address_space()) {
            let (start, attributes) = (mapping.guest().start.as_u64(), mapping.attributes());
            assert_eq!((start, mapping.host().start.as_u64()), (next, next));
            assert_eq!(attributes, Attributes::RAM.with_memory_type(attributes.memory_type()));
            next += mapping.size();
            let sparse = (start.max(dense)..next).step_by(1 << 28);
            for page in (start..next.min(dense)).step_by(0x1000).chain(sparse) {
                assert!(self.lookup(page) == attributes.memory_type().number(), "at {page:#x}");
            }
            // A table is needed only where the type changes inside what it covers.
            mixed_2mib.extend((start % MIB2 != 0).then_some(start / MIB2));
            mixed_1gib.extend((start % GIB != 0).then_some(start / GIB));
        }
        assert_eq!(next, end);
        let gib_pages = config.largest_page() == PageSize::Size1GiB;
        let directories = if gib_pages { mixed_1gib.len() } else { (end / GIB) as usize };
        let upper = 1 + end.div_ceil(512 * GIB) as usize;
        assert_eq!(ept.table_count(), upper + directories + mixed_2mib.len());
    }
}

/// The variable ranges of a Core i5-3570: holes are cut out of RAM with UC ranges.
fn ivy_bridge() -> Registers {
    let variable = vec![
        (0x6, 0xc_0000_0800),
        (0x4_0000_0006, 0xf_e000_0800),
        (0xe000_0000, 0xf_e000_0800),
        (0xdb80_0000, 0xf_ff80_0800),
        (0x4_1e60_0000, 0xf_ffe0_0800),
    ];
    Registers { def_type: 0xc00, fixed: PC_FIXED, variable }
}

#[test]
fn a_desktop_gets_its_types_in_the_fewest_tables() {
    ivy_bridge().check(config(36), 64 * GIB);
    ivy_bridge().check(config(36).with_largest_page(PageSize::Size2MiB), 4 * GIB);
}

#[test]
fn the_map_covers_the_whole_width_and_not_just_512_gib() {
    let registers =
        Registers { def_type: 0x806, fixed: [0; 11], variable: vec![(56 << 40, 0x3f00_0000_0800)] };
    registers.check(config(46), 0);
}

#[test]
#[ignore = "needs ROOTMODE_REFERENCE_DIR"]
fn real_machines_get_the_type_of_every_page() {
    let rows = reference_table("cpus/variable-mtrrs.tsv");
    assert_eq!(rows.len(), 13);
    for row in rows {
        let cell = |name: String| row.get(&name).and_then(|cell| hex(cell));
        let width = cell("cpuid_80000008_eax".into()).map_or(36, |eax| eax as u8);
        let pair = |msr: u32| Some((cell(format!("{msr:#x}"))?, cell(format!("{:#x}", msr + 1))?));
        let variable: Vec<_> = (0x200..).step_by(2).map_while(pair).collect();
        assert_eq!(variable.len() as u64, cell("0xfe".into()).unwrap() & 0xff);
        // The file has no default type, so both likely ones are tried.
        for def_type in [0xc00, 0x806] {
            Registers { def_type, fixed: PC_FIXED, variable: variable.clone() }
                .check(config(width), 64 * GIB);
        }
    }
}

#[test]
fn by_default_only_the_identity_map_has_executable_large_pages() {
    let (config, mtrrs) = (EptConfig::new(HASWELL, PhysWidth::PAE), ivy_bridge().mtrrs());
    let page = |ept: &Ept<Frames>, address| {
        let page = ept.translate(GuestPhysAddr::new(address)).unwrap();
        (page.page_size(), page.permissions())
    };
    let mut ept = new_ept(config);
    let large = |address| GuestPhysAddr::new(address).span(MIB2);
    ept.map(large(0), HostPhysAddr::ZERO, Attributes::RAM).unwrap().ignore();
    ept.map_identity(large(GIB), Permissions::RWX, &mtrrs).unwrap().ignore();
    ept.map_identity(large(2 * GIB), Permissions::RW, &mtrrs).unwrap().ignore();
    assert_eq!([0, GIB].map(|at| page(&ept, at)), [(PageSize::Size4KiB, Permissions::RWX); 2]);
    assert_eq!(page(&ept, 2 * GIB), (PageSize::Size2MiB, Permissions::RW));

    let identity = Ept::identity(Frames::default(), config, &mtrrs).unwrap();
    assert_eq!(page(&identity, 2 * GIB), (PageSize::Size1GiB, Permissions::RWX));
}

#[test]
fn large_pages_can_be_kept_from_being_executable() {
    let config = config(36).with_executable_large_pages(false);
    let mut ept = Ept::identity(Frames::default(), config, &ivy_bridge().mtrrs()).unwrap();
    assert_eq!(ept.table_count(), 6);
    let fetched = GuestPhysAddr::new(GIB + 0x5000);
    ept.protect(fetched.page(), Permissions::RWX).unwrap().ignore();
    for (address, size, permissions) in [
        (0x1000, PageSize::Size4KiB, Permissions::RWX),
        (MIB2, PageSize::Size2MiB, Permissions::RW),
        (GIB + 0x5000, PageSize::Size4KiB, Permissions::RWX),
        (GIB + 0x6000, PageSize::Size4KiB, Permissions::RW),
        (2 * GIB, PageSize::Size1GiB, Permissions::RW),
    ] {
        let page = ept.translate(GuestPhysAddr::new(address)).unwrap();
        assert_eq!((page.page_size(), page.permissions()), (size, permissions));
    }
}

#[test]
fn an_identity_map_that_runs_out_of_frames_gives_all_back() {
    for budget in 0..6 {
        let mut frames = Frames::default();
        frames.budget.set(Some(budget));
        let result = Ept::identity(&mut frames, config(36), &ivy_bridge().mtrrs());
        assert_eq!(result.unwrap_err(), EptError::OutOfFrames);
        assert_eq!(frames.in_use(), 0);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn any_ranges_even_with_gaps_in_their_masks_are_followed(
        def_type in select(&[0x800, 0x806, 0xc06, 0xc04][..]),
        ranges in prop::collection::vec((any::<u32>(), 12..32u32, 22..40u32, select(&[0, 1, 4, 5, 6, 6][..])), 0..8),
    ) {
        let variable = ranges.into_iter().map(|(base, size, gap, memory_type)| {
            let mask = 0xffff_ffff & u64::MAX << size & !(1 << gap);
            (u64::from(base >> (base % 12)) & mask | memory_type, mask | 0x800)
        });
        Registers { def_type, fixed: PC_FIXED, variable: variable.collect() }.check(config(32), 4 * GIB);
    }
}

#[test]
fn effective_types_follow_the_table_of_the_sdm() {
    use MemoryType as T;
    let pat = [T::UC, T::UC_MINUS, T::WC, T::WT, T::WB, T::WP];
    for (ept, expected) in [
        (T::UC, [T::UC, T::UC, T::WC, T::UC, T::UC, T::UC]),
        (T::WC, [T::UC, T::WC, T::WC, T::UC, T::WC, T::UC]),
        (T::WT, [T::UC, T::UC, T::WC, T::WT, T::WT, T::WP]),
        (T::WB, [T::UC, T::UC, T::WC, T::WT, T::WB, T::WP]),
        (T::WP, [T::UC, T::WC, T::WC, T::WT, T::WP, T::WP]),
    ] {
        let attributes = Attributes::RAM.with_memory_type(ept);
        let row = |attributes, cr0| pat.map(|pat| effective_memory_type(attributes, pat, cr0));
        assert_eq!(row(attributes, Cr0::PE), expected);
        assert_eq!(row(attributes.with_ignore_pat(true), Cr0::PE), [ept; 6]);
        assert_eq!(row(attributes.with_ignore_pat(true), Cr0::CD), [T::UC; 6]);
    }
}
