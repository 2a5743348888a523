//! Which MSRs exist, and more of the writes that fault. Expected values are from the SDM.

use rootmode_arch::cpuid::{Feature, Leaf, MemoryCpuid};
use rootmode_arch::value::Value;
use rootmode_msr_defs::WriteFaultKind::*;
use rootmode_msr_defs::*;

const FEATURES: [Feature; 6] =
    [Feature::VMX, Feature::MCA, Feature::MTRR, Feature::PDCM, Feature::X2APIC, Feature::PAE];

/// Haswell's counters, nine banks, ten variable ranges, and no secondary VMX controls.
fn haswell() -> (CpuProfile, MemoryMsrs) {
    let cpu = MemoryCpuid::new()
        .with(1, 0, Leaf { eax: 0x306c3, ..Leaf::default() })
        .and_then(|cpu| cpu.with(0xa, 0, Leaf { eax: 0x0730_0403, edx: 0x603, ..Leaf::default() }))
        .and_then(|cpu| cpu.with_features(&FEATURES));
    let values = [(0xfe, 0xd0a), (0x179, 0xc09), (0x345, 0x31c4), (0x480, 1 << 55), (0x482, 0)];
    let add = |msrs: MemoryMsrs, (msr, value)| msrs.with_raw(MsrAddr::new(msr), value).unwrap();
    let msrs = values.into_iter().fold(MemoryMsrs::new(), add);
    let profile = CpuProfile::read(&cpu.unwrap()).with_msrs(&msrs).unwrap();
    (profile, msrs.with_profile(profile))
}

fn kind(check: WriteCheck) -> Option<WriteFaultKind> {
    match check {
        WriteCheck::Accepted => None,
        WriteCheck::Faults(fault) => Some(fault.kind()),
        _ => panic!("undecided: {check:?}"),
    }
}

#[test]
fn an_array_ends_where_the_cpu_says() {
    let has = |address| haswell().0.has_msr(MsrAddr::new(address));
    for (last, next) in
        [(0xc4, 0xc5), (0x30b, 0x30c), (0x4c4, 0x4c5), (0x421, 0x425), (0x288, 0x289)]
    {
        assert_eq!((has(last), has(next)), (Some(true), Some(false)), "{last:#x}");
    }
}

#[test]
fn conditions_follow_the_capability_msrs_and_read_no_others() {
    let (profile, msrs) = haswell();
    assert_eq!(profile.has_msr(ia32::VMX_TRUE_ENTRY_CTLS), Some(true));
    assert_eq!(profile.has_msr(ia32::VMX_EPT_VPID_CAP), Some(false));
    assert_eq!(profile.has_msr(ia32::TSX_CTRL), Some(false));
    // The record lacks IA32_VMX_MISC.
    assert_eq!(profile.has_msr(ia32::SMBASE), None);
    let failed = msrs.accesses().filter(|access| !matches!(access, LoggedAccess::Read(..)));
    assert!(failed.eq([0x485, 0x483].map(|msr| LoggedAccess::FailedRead(MsrAddr::new(msr)))));
}

#[test]
fn every_condition_can_be_decided_unless_it_says_otherwise() {
    let capabilities = ia32::ALL.iter().filter(|info| info.access() == Access::ReadOnly);
    let add = |msrs: MemoryMsrs, info: &MsrInfo| msrs.with_raw(info.address(), !0).unwrap();
    let msrs = capabilities.fold(MemoryMsrs::new(), add).with(ia32::MCU_ENUMERATION, 0).unwrap();
    let features: Vec<_> =
        Feature::NAMED.iter().copied().filter(|f| *f != Feature::HYBRID).collect();
    let cpu = MemoryCpuid::new().with_features(&features).unwrap();
    let profile = CpuProfile::read(&cpu).with_msrs(&msrs).unwrap();
    for info in ia32::ALL.iter().filter(|info| profile.has_msr(info.address()).is_none()) {
        assert!(info.condition().to_string().contains("some models"), "{}", info.name());
    }
}

#[test]
fn bad_values_fault_for_their_reason() {
    #[rustfmt::skip]
    let cases = [
        (0x1b, 0xfee0_0c00, 0xfee0_0400, Unsupported), (0x1b, 0xf_0000_0800, 1 << 36, ReservedBits),
        (0x3a, 5, 2, ReservedBits), (0x186, 0x63_00c0, 1 << 32, ReservedBits),
        (0x200, 6, 7, MemoryType), (0x201, 0xf_ffff_f800, 0x400, ReservedBits),
        (0x250, 0x0606, 0x0206, MemoryType), (0x2ff, 0xc06, 0x306, ReservedBits),
        (0x309, (1 << 48) - 1, 1 << 48, ReservedBits), (0x38d, 0xfff, 0x1000, ReservedBits),
        (0x390, 0xe000_0007_0000_000f, 1 << 59, ReservedBits), (0x401, 0, 1, ReservedBits),
        (0x808, 0xff, 0x100, ReservedBits), (0x80b, 0, 1, ReservedBits), (0x83e, 0xb, 4, ReservedBits),
        (0x830, 0xffff_ffff_000c_cfff, 1 << 13, ReservedBits), (0x832, 0x3_00ff, 0x4_0000, ReservedBits),
        (0x835, 0x1_a7ff, 0x2_0000, ReservedBits), (0x837, 0x1_00ff, 0x400, ReservedBits),
    ];
    let profile = haswell().0;
    for (msr, good, bad, why) in cases {
        let check = |value| kind(profile.check_write(MsrAddr::new(msr), value));
        assert_eq!((check(good), check(bad)), (None, Some(why)), "{msr:#x}");
    }
    assert_eq!(kind(profile.check_write(MsrAddr::new(0x831), 0)), Some(Absent));
}

#[test]
fn the_apic_changes_modes_in_order_and_a_lock_holds() {
    let change = |msr: u32, old, new| kind(haswell().0.check_change(MsrAddr::new(msr), old, new));
    let (off, xapic, x2apic) = (0, 0x800, 0xc00);
    for (old, new) in [(off, xapic), (xapic, x2apic), (x2apic, off), (xapic, off)] {
        assert_eq!(change(0x1b, old, new), None);
    }
    assert_eq!([change(0x1b, off, x2apic), change(0x1b, x2apic, xapic)], [Some(Transition); 2]);
    assert_eq!([change(0x3a, 4, 5), change(0x3a, 5, 5)], [None, Some(Locked)]);
}

#[test]
fn the_in_memory_file_faults_changes_nothing_and_records() {
    let own = MsrAddr::new(0x1234);
    let msrs = haswell().1.with(ia32::PERF_GLOBAL_CTRL, PerfGlobalCtrl::empty()).unwrap();
    let msrs = msrs.with(ia32::PRED_CMD, PredCmd::empty()).unwrap().with_raw(own, 0).unwrap();
    let mut msrs = msrs.with_reserved(own, 2).unwrap();
    let before = msrs.clone();
    msrs.clear_accesses();

    let error = msrs.write(ia32::PERF_GLOBAL_CTRL, PerfGlobalCtrl::from_raw(0x11)).unwrap_err();
    let text = "cannot write 0x11 to IA32_PERF_GLOBAL_CTRL: reserved bits are set (0x10)";
    assert_eq!(error.to_string(), text);
    assert!(msrs.write_raw(own, 3).is_err() && msrs.read_msr_raw(MsrAddr::new(0x49)).is_err());
    assert_eq!(msrs, before);
    assert_eq!((msrs.write_raw(own, 1), msrs.read_msr_raw(own)), (Ok(()), Ok(1)));
    let expected = [
        LoggedAccess::FailedWrite(MsrAddr::new(0x38f), 0x11),
        LoggedAccess::FailedWrite(own, 3),
        LoggedAccess::FailedRead(MsrAddr::new(0x49)),
        LoggedAccess::Write(own, 1),
        LoggedAccess::Read(own, 1),
    ];
    assert!(msrs.accesses().eq(expected));
    (0..1000).for_each(|_| msrs.write_raw(own, 0).unwrap());
    assert_eq!((msrs.access_count(), msrs.accesses().count()), (1005, MemoryMsrs::LOG_CAPACITY));
}

#[test]
fn no_address_and_no_value_panics_and_a_fault_blames_only_bits_that_are_set() {
    let ones = Leaf { eax: !0, ebx: !0, ecx: !0, edx: !0 };
    let leaves = [1, 6, 7, 0xa, 0xd, 0x10, 0x14, 0x1c, 0x23].into_iter();
    let odd = leaves.fold(MemoryCpuid::new(), |cpu, leaf| cpu.with(leaf, 0, ones).unwrap());
    for profile in [CpuProfile::unknown(), haswell().0, CpuProfile::read(&odd)] {
        for msr in ia32::ALL.iter().map(MsrInfo::address).chain([MsrAddr::new(!0)]) {
            for value in [0, 1, 0x5555_5555_5555_5555, 1 << 63, u64::MAX] {
                if let WriteCheck::Faults(fault) = profile.check_write(msr, value) {
                    assert!(fault.kind() != ReservedBits || fault.bits() & !value == 0, "{msr}");
                }
            }
        }
    }
}

#[test]
fn the_layouts_with_arithmetic() {
    let divisors = [0, 1, 2, 3, 8, 9, 0xa, 0xb].map(|bits| TimerDivide::from_raw(bits).divisor());
    assert_eq!(divisors, [2, 4, 8, 16, 32, 64, 128, 1]);
    assert!(
        divisors.iter().all(|&divisor| TimerDivide::new(divisor).unwrap().divisor() == divisor)
    );
    assert_eq!((TimerDivide::new(3), LogicalId::of(0x35).bits()), (None, 0x3_0020));
    let all =
        FixedCtrCtrl::empty().with_counter(2, FixedCtl::OS | FixedCtl::PMI | FixedCtl::ADAPTIVE);
    assert_eq!(all, Some(FixedCtrCtrl::from_raw(0x100_0000_0900)));
    assert_eq!((all.unwrap().counter(1), all.unwrap().counter(7)), (Some(FixedCtl::empty()), None));
}
