//! The TSC's rate. Each expected frequency is that in the CPU's name.

use std::time::Duration;

use rootmode_arch::cpuid::{Feature, Leaf, MemoryCpuid};
use rootmode_msr_defs::tsc::{Frequency, Stability};
use rootmode_msr_defs::{MemoryMsrs, MsrAddr};

fn cpu(signature: u32, leaves: &[(u32, [u32; 3])], features: &[Feature]) -> MemoryCpuid {
    let add = |cpu: MemoryCpuid, &(leaf, [eax, ebx, ecx]): &(u32, [u32; 3])| {
        cpu.with(leaf, 0, Leaf { eax, ebx, ecx, edx: 0 })
    };
    let cpu = [(1, [signature, 0, 0])].iter().chain(leaves).try_fold(MemoryCpuid::new(), add);
    cpu.unwrap().with_features(features).unwrap()
}

fn megahertz(cpu: &MemoryCpuid, base_ratio: u64) -> Option<String> {
    let msrs = MemoryMsrs::new().with_raw(MsrAddr::new(0xce), base_ratio << 8).unwrap();
    Frequency::read(cpu, &msrs).unwrap().map(|frequency| frequency.to_string())
}

#[test]
fn the_frequency_comes_from_the_best_source_that_the_cpu_has() {
    let skylake = cpu(0x506e3, &[(0x15, [2, 334, 0]), (0x16, [4000, 4200, 100])], &[]);
    assert_eq!(megahertz(&skylake, 0).unwrap(), "4000.000 MHz");
    assert_eq!(megahertz(&cpu(0x306c3, &[], &[]), 34).unwrap(), "3400.000 MHz");
    assert_eq!(megahertz(&cpu(0x106a5, &[], &[]), 20).unwrap(), "2666.666 MHz");
}

#[test]
fn what_is_not_reported_is_not_guessed() {
    for cpu in [
        cpu(0x6fb, &[], &[]),
        cpu(0x306c3, &[], &[Feature::HYPERVISOR]),
        cpu(0x506e3, &[(0x15, [0, 334, 24_000_000])], &[]),
        cpu(0x506e3, &[(0x15, [2, 334, 0])], &[]),
    ] {
        assert_eq!(megahertz(&cpu, 34), None);
    }
    assert_eq!(megahertz(&cpu(0x306c3, &[], &[]), 0), None);
}

#[test]
fn stability_is_as_the_sdm_lists_it() {
    let of = |signature, features: &[_]| Stability::read(&cpu(signature, &[], features));
    assert_eq!(of(0x6d8, &[]), None);
    for (signature, expected) in [
        (0x6d8, Stability::Variable),
        (0xf29, Stability::Variable),
        (0xf41, Stability::Constant),
        (0x6e8, Stability::Constant),
    ] {
        assert_eq!(of(signature, &[Feature::TSC]), Some(expected));
    }
    assert_eq!(of(0x106a5, &[Feature::TSC, Feature::INVARIANT_TSC]), Some(Stability::Invariant));
}

#[test]
fn ticks_and_time_convert_without_overflow() {
    let frequency = Frequency::measured(30_000_000, Duration::from_millis(10)).unwrap();
    assert_eq!(frequency.duration(u64::MAX), Duration::new(6_148_914_691, 236_517_205));
    assert_eq!(frequency.ticks(Duration::from_nanos(7)), Some(21));
    assert_eq!(frequency.ticks(Duration::MAX), None);
    assert_eq!(Frequency::measured(1, Duration::ZERO), None);
}
