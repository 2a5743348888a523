//! PEBS and BTS records, and draining an area that a guest wrote.

use proptest::prelude::*;
use rootmode_arch::memory::{MemoryRead, MemoryWrite, Window};
use rootmode_arch::{Gpr, LinearAddr};
use rootmode_msr_defs::Signature;
use rootmode_pmu::ds::{
    DrainError, DsArea, DsForm, Level, LoadSource, PebsFormat, PebsRecord, Snoop,
};
use rootmode_pmu::{CoreKind, Model};

/// The members of Linux's `pebs_record_skl`, in order. Its earlier records are prefixes.
const LINUX: &str = "flags ip ax bx cx dx si di bp sp r8 r9 r10 r11 r12 r13 r14 r15 status dla dse lat real_ip tsx_tuning tsc";

fn member(record: &PebsRecord<'_>, name: &str) -> Option<u64> {
    match name {
        "flags" => record.rflags().map(|flags| flags.bits()),
        "ip" => record.rip(),
        "status" => record.counters().map(|counters| counters.bits()),
        "dla" => record.memory().map(|memory| memory.address.as_u64()),
        "dse" => record.memory().map(|memory| memory.raw_source),
        "lat" => record.memory().map(|memory| memory.raw_latency),
        "real_ip" => record.eventing_ip().map(LinearAddr::as_u64),
        "tsx_tuning" => record.transaction().map(|transaction| transaction.bits()),
        "tsc" => record.tsc(),
        _ => record.gpr(
            Gpr::LEGACY
                .into_iter()
                .find(|gpr| gpr.to_string().to_lowercase().ends_with(name))
                .unwrap(),
        ),
    }
}

fn bytes(words: impl IntoIterator<Item = u64>, size: usize) -> Vec<u8> {
    words.into_iter().flat_map(|word| word.to_le_bytes().into_iter().take(size)).collect()
}

#[test]
fn fixed_records_are_laid_out_as_linux_has_them() {
    use PebsFormat::*;
    for (format, size, count) in
        [(Bits32, 4, 10), (Core, 8, 18), (Nehalem, 8, 22), (Haswell, 8, 24), (Skylake, 8, 25)]
    {
        let bytes = bytes(100..140, size);
        let record = PebsRecord::new(format, &bytes).unwrap();
        assert_eq!(record.bytes().len(), size * count);
        for (at, name) in LINUX.split(' ').enumerate() {
            assert_eq!(
                member(&record, name),
                (at < count).then_some(100 + at as u64),
                "{format:?} {name}"
            );
        }
        assert_eq!(
            (record.xmm(0), record.retire_latency(), record.branches().count()),
            (None, None, 0)
        );
        assert_eq!(PebsRecord::new(format, &bytes[..size * count - 1]), None);
    }
}

#[test]
fn an_adaptive_record_has_the_groups_that_it_names() {
    for groups in 0..16u64 {
        let has = |bit: u64| groups >> bit & 1 != 0;
        let parts = [100..104, 200..218, 300..332, 400..406];
        let body: Vec<_> =
            (0..).zip(parts).filter(|part| has(part.0)).flat_map(|part| part.1).collect();
        let bytes = bytes([9 << 32 | 1 << 24 | groups, 1, 2, 3].into_iter().chain(body), 8);
        let record = PebsRecord::new(PebsFormat::Adaptive, &bytes).unwrap();
        assert_eq!((record.bytes().len(), record.retire_latency()), (bytes.len(), Some(9)));
        assert_eq!(
            ["real_ip", "status", "tsc"].map(|name| member(&record, name)),
            [1, 2, 3].map(Some)
        );
        assert_eq!(
            ["dla", "tsx_tuning"].map(|name| member(&record, name)),
            [100, 103].map(|v| has(0).then_some(v))
        );
        assert_eq!(
            ["flags", "cx", "r15"].map(|name| member(&record, name)),
            [200, 203, 217].map(|v| has(1).then_some(v))
        );
        assert_eq!((record.xmm(15), record.xmm(16)), (has(2).then_some(331 << 64 | 330), None));
        assert_eq!(
            record.branches().last().map(|branch| branch.to.as_u64()),
            has(3).then_some(404)
        );
    }
}

#[test]
fn a_data_source_depends_on_the_core() {
    let cpu = |eax| Model::new(Signature::from_bits_retain(eax));
    let small = |eax| cpu(eax).with_core(CoreKind::from_leaf(0x2000_0001));
    for (cpu, raw, level, snoop, stlb_miss) in [
        (cpu(0x1_06a5), 0x16, Level::L3, Snoop::Modified, None),
        (cpu(0x1_06a5), 0x0d, Level::RemoteMemory, Snoop::Miss, None),
        (cpu(0x2_06a7), 0x16, Level::L3, Snoop::Hit, Some(true)),
        (cpu(0x5_0654), 0x0c, Level::RemoteCache, Snoop::Forwarded, Some(false)),
        (small(0x9_0672), 0x28, Level::L3, Snoop::Forwarded, Some(true)),
        (small(0xa_06a4), 0x48, Level::L3, Snoop::Modified, Some(true)),
        (cpu(0xb_06d1), 0x411, Level::Memory, Snoop::None, Some(true)),
    ] {
        let source = LoadSource::decode(cpu, raw).unwrap();
        assert_eq!(
            (source.level, source.snoop, source.stlb_miss),
            (level, snoop, stlb_miss),
            "{cpu}"
        );
    }
    assert_eq!(LoadSource::decode(cpu(0x6f6), 1), None);
}

type Memory = Window<LinearAddr, Vec<u8>>;

/// 4 KiB at 1000H, with an area at its start and `records` at 1100H.
fn guest(form: DsForm, fields: [u64; 8], records: &[u64]) -> (DsArea, Memory) {
    let size = if form == DsForm::Bits32 { 4 } else { 8 };
    let mut memory = Window::new(LinearAddr::new(0x1000), vec![0; 0x1000]);
    memory.write_bytes(LinearAddr::new(0x1000), &bytes(fields, size)).unwrap();
    memory.write_bytes(LinearAddr::new(0x1100), &bytes(records.iter().copied(), size)).unwrap();
    (DsArea::new(LinearAddr::new(0x1000), form, 0x2000), memory)
}

#[test]
fn a_32_bit_area_has_12_byte_branches_and_40_byte_samples() {
    let fields = [0x1100, 0x1118, 0x1125, 0x1118, 0x1100, 0x1128, 0x1151, 0x1128];
    let (area, mut memory) = guest(DsForm::Bits32, fields, &[1, 2, 0x10, 3, 4, 0, 5, 6, 7, 8]);
    let mut seen = Vec::new();
    area.drain_bts(&mut memory, |r| seen.push((r.from.as_u64(), r.to.as_u64(), r.predicted)))
        .unwrap();
    assert_eq!(seen, [(1, 2, true), (3, 4, false)]);
    assert_eq!(
        area.drain_pebs(&mut memory, PebsFormat::Bits32, |r| assert_eq!(r.gpr(Gpr::Rsp), Some(8))),
        Ok(1)
    );
    assert_eq!([0x1004, 0x1014].map(|at| memory.read_u32(LinearAddr::new(at))), [Ok(0x1100); 2]);
}

#[test]
fn impossible_indexes_and_sizes_are_refused() {
    let drain = |index, maximum, size: u64| {
        let (area, mut memory) =
            guest(DsForm::Bits64, [0, 0, 0, 0, 0x1100, index, maximum, 0], &[size << 48 | 1]);
        let result = area.drain_pebs(&mut memory, PebsFormat::Adaptive, |_| ());
        assert!(result.is_ok() || area.pebs(&memory).unwrap().index.as_u64() == index);
        result
    };
    assert_eq!(drain(0x1140, 0x1200, 0x40), Ok(1));
    assert!(
        [0x10f8, 0x1208, 0x1141]
            .iter()
            .all(|index| matches!(drain(*index, 0x1200, 0x40), Err(DrainError::BadIndex(_))))
    );
    assert!(
        [0, 0x20, 0x3c, 0x48]
            .iter()
            .all(|size| matches!(drain(0x1140, 0x1200, *size), Err(DrainError::BadRecord(_))))
    );
    assert!(matches!(drain(0x1140, u64::MAX, 0x40), Err(DrainError::TooLarge(_))));
}

proptest! {
    #![proptest_config(crate::seeded(1000))]

    #[test]
    fn a_hostile_area_yields_no_more_than_the_limit(
        fields in prop::array::uniform8(prop_oneof![3 => (0..200u64).prop_map(|n| 0x1100 + 24 * n), 2 => Just(0x1100), 1 => any::<u64>()]),
        records in prop::collection::vec(prop_oneof![any::<u64>(), (0..40u64, any::<u32>()).prop_map(|(n, low)| n << 51 | u64::from(low))], 60),
        form in prop::sample::select(&[DsForm::Bits32, DsForm::Bits64][..]),
        format in prop::sample::select(&[PebsFormat::Bits32, PebsFormat::Haswell, PebsFormat::Adaptive][..]),
    ) {
        let (area, mut memory) = guest(form, fields, &records);
        let (mut branches, mut samples) = (0, 0);
        let _ = area.drain_bts(&mut memory, |_| branches += 12);
        let _ = area.drain_pebs(&mut memory, format, |record| {
            let _ = (LINUX.split(' ').filter_map(|name| member(&record, name)).count(), record.branches().count());
            samples += record.bytes().len();
        });
        prop_assert!(branches <= 0x2000 && samples <= 0x2000);
    }
}
