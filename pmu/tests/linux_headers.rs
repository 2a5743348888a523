//! The debug store's structures against the headers of Debian's kernel.

use std::mem::offset_of;

use rootmode_arch::Gpr;
use rootmode_pmu::ds::layout::{Area64, BufferFields};
use rootmode_pmu::ds::{PebsFormat, PebsRecord};

/// The names of the `u64` members of a structure, in order.
fn members(header: &str, structure: &str) -> Vec<String> {
    let folder = std::env::var("ROOTMODE_LINUX_HEADERS").unwrap();
    let text = std::fs::read_to_string(format!("{folder}/asm/{header}")).unwrap();
    let body =
        text.split_once(&format!("struct {structure} {{")).unwrap().1.split_once('}').unwrap().0;
    body.split([';', ','])
        .filter_map(|part| Some(part.split_whitespace().last()?.to_owned()))
        .collect()
}

#[test]
#[ignore = "needs ROOTMODE_LINUX_HEADERS, which `cargo xtask test` sets"]
fn the_area_is_linuxs_debug_store() {
    type Fields = BufferFields<u64>;
    let names = members("intel_ds.h", "debug_store");
    let offset = |name: String| 8 * names.iter().position(|other| *other == name).unwrap();
    for (buffer, start) in [("bts", offset_of!(Area64, bts)), ("pebs", offset_of!(Area64, pebs))] {
        let theirs = ["buffer_base", "index", "absolute_maximum", "interrupt_threshold"]
            .map(|f| offset(format!("{buffer}_{f}")));
        let ours = [
            offset_of!(Fields, base),
            offset_of!(Fields, index),
            offset_of!(Fields, maximum),
            offset_of!(Fields, threshold),
        ];
        assert_eq!(ours.map(|at| start + at), theirs);
    }
    assert_eq!(offset_of!(Area64, pebs_reset), 8 * (names.len() - 1));
}

#[test]
#[ignore = "needs ROOTMODE_LINUX_HEADERS, which `cargo xtask test` sets"]
fn an_adaptive_record_is_linuxs_groups_in_a_row() {
    let groups =
        ["pebs_basic", "pebs_meminfo", "pebs_gprs"].map(|group| members("perf_event.h", group));
    let names = groups.concat();
    // Each word holds its own position, but for the first, which names the groups.
    let bytes: Vec<_> =
        [3].into_iter().chain(1..names.len() as u64).flat_map(u64::to_le_bytes).collect();
    let record = PebsRecord::new(PebsFormat::Adaptive, &bytes).unwrap();
    let memory = record.memory().unwrap();
    let name = |position: u64| names[position as usize].as_str();
    let ours = [
        record.eventing_ip().unwrap().as_u64(),
        record.counters().unwrap().bits(),
        record.tsc().unwrap(),
        memory.address.as_u64(),
        memory.raw_source,
        memory.raw_latency,
        record.transaction().unwrap().bits(),
        record.rflags().unwrap().bits(),
        record.rip().unwrap(),
    ];
    assert_eq!(
        ours.map(name),
        [
            "ip",
            "applicable_counters",
            "tsc",
            "address",
            "aux",
            "latency",
            "tsx_tuning",
            "flags",
            "ip"
        ]
    );
    assert!(
        Gpr::LEGACY
            .iter()
            .all(|gpr| gpr.to_string().to_lowercase().ends_with(name(record.gpr(*gpr).unwrap())))
    );
    assert_eq!(record.bytes().len(), bytes.len());
}
