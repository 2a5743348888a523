//! The text form of a VMCS.

use proptest::prelude::*;
use rootmode_vmcs_fields::text::ParseErrorKind::{self, *};
use rootmode_vmcs_fields::*;

/// What users have saved. Never change this file: add one for each new version.
const VERSION_1: &str = include_str!("version_1.txt");

fn refusal(text: &str) -> (usize, ParseErrorKind) {
    let error = text.parse::<MemoryVmcs>().unwrap_err();
    (error.line(), error.kind())
}

#[test]
fn version_1_opens_and_prints_with_its_values_decoded() {
    let vmcs: MemoryVmcs = VERSION_1.parse().unwrap();
    assert_eq!((vmcs.iter().count(), vmcs.get(control::TSC_OFFSET)), (10, Some(-1000)));
    assert_eq!(vmcs.to_string(), VERSION_1);
}

/// The names are part of the format. A field may be added to this list, and none may leave it.
#[test]
fn every_name_of_version_1_still_means_its_field() {
    for line in include_str!("version_1_names.txt").lines() {
        let (encoding, name) = line.split_once(' ').unwrap();
        let found =
            FieldInfo::by_name(name).map(|info| format!("{:#06x}", info.encoding().as_u32()));
        assert_eq!(found.as_deref(), Some(encoding), "{name}");
    }
}

#[test]
fn what_editors_do_changes_nothing() {
    let expected = VERSION_1.parse::<MemoryVmcs>();
    for text in [
        format!("\u{feff}{VERSION_1}"),
        VERSION_1.replace('\n', "\r\n\r\n"),
        VERSION_1.replace(' ', "\u{a0}\t"),
        VERSION_1.replace(" = ", "="),
        VERSION_1.to_uppercase(),
        VERSION_1.replace("control::VPID", "0x0").replace("0x00000001 ", "0x1 "),
        format!("# saved by hand\n{}", VERSION_1.trim_end()),
    ] {
        assert_eq!(text.parse(), expected, "{text}");
    }
}

#[test]
fn a_bad_text_is_refused_with_its_line_and_cause() {
    let (rip, vpid) = (guest::RIP.encoding(), control::VPID.encoding());
    assert_eq!(refusal(""), (1, MissingHeader));
    assert_eq!(refusal("rootmode-vmcs 2\nend"), (1, UnknownVersion(2)));
    for (lines, expected) in [
        ("guest::RIP 0x1", (2, Malformed)),
        ("guest::PC = 0x1", (2, UnknownField)),
        ("0x2805 = 0x1", (2, UnknownField)),
        ("guest::RIP = 12", (2, BadValue(rip))),
        ("guest::RIP = 0x+1", (2, BadValue(rip))),
        ("guest::RIP = 0x10000000000000000", (2, TooWide(rip))),
        ("control::VPID = 0x10000", (2, TooWide(vpid))),
        ("guest::RIP = 0x1\n\n0x681e = 0x1", (4, Repeated(rip))),
        ("end", (3, TextAfterEnd)),
    ] {
        assert_eq!(refusal(&format!("rootmode-vmcs 1\n{lines}\nend")), expected, "{lines}");
    }
}

#[test]
fn no_cut_off_text_is_accepted() {
    for length in 0..VERSION_1.trim_end().len() {
        assert!(VERSION_1[..length].parse::<MemoryVmcs>().is_err(), "{length}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn any_vmcs_parses_back(values in prop::collection::vec(any::<Option<u64>>(), FieldInfo::all().len())) {
        let mut vmcs = MemoryVmcs::new();
        for (field, value) in Encoding::named().zip(values) {
            if let Some(value) = value {
                vmcs.set_raw(field, value >> (64 - field.width_bits())).unwrap();
            }
        }
        prop_assert_eq!(vmcs.to_string().parse(), Ok(vmcs));
    }

    #[test]
    fn an_error_names_a_line_of_the_text(noise in "\\PC{0,6}", at in 0..VERSION_1.len()) {
        let text = [&VERSION_1[..at], &noise, &VERSION_1[at..]].concat();
        if let Err(error) = text.parse::<MemoryVmcs>() {
            prop_assert!((1..=text.lines().count()).contains(&error.line()));
        }
    }
}
