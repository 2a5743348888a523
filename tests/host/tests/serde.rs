//! The `serde` feature, in a format for people and in one for a serial line.
//!
//! The JSON here is stored data: every later release must read it.

use rootmode::prelude::*;
use rootmode::vmcs::{Encoding, Interruptibility, MemoryVmcs};
use rootmode::vmx::check::Checker;
use serde_json::json;

const VMCS: &str = r#"{"guest::RIP":"0xffffffff81000001","exit::REASON":"0x80000021"}"#;
const CAPABILITIES: &str =
    r#"{"msrs":{"IA32_VMX_BASIC":"0xda040000000012"},"phys_width":39,"linear_width":null}"#;

fn error<T>(result: serde_json::Result<T>) -> String {
    result.err().expect("the text is wrong").to_string()
}

#[test]
fn a_vmcs_keeps_its_stored_form() {
    let vmcs: MemoryVmcs = serde_json::from_str(VMCS).unwrap();
    assert_eq!(vmcs.get(guest::RIP), Some(0xffff_ffff_8100_0001));
    assert_eq!(vmcs.read_raw(exit::REASON.encoding()), Ok(0x8000_0021));
    assert_eq!(vmcs.iter().count(), 2);
    assert_eq!(serde_json::to_string(&vmcs).unwrap(), VMCS);
}

#[test]
fn capabilities_keep_their_stored_form() {
    let caps: Capabilities = serde_json::from_str(CAPABILITIES).unwrap();
    assert_eq!(caps.basic().unwrap().revision(), 0x12);
    assert_eq!((caps.phys_width().unwrap().bits(), caps.linear_width()), (39, None));
    assert_eq!(caps.misc(), None);
    assert_eq!(serde_json::to_string(&caps).unwrap(), CAPABILITIES);
    assert_eq!(serde_json::from_str(r#"{"msrs":{}}"#).ok(), Some(Capabilities::unknown()));
}

#[test]
fn every_field_and_msr_comes_back_from_both_formats() {
    let mut vmcs = MemoryVmcs::new();
    for field in Encoding::named() {
        let value = (u64::MAX >> (64 - field.width_bits())) - u64::from(field.index());
        vmcs.set_raw(field, value).unwrap();
    }
    let record = |caps: Capabilities, msr| caps.with_msr(msr, u64::MAX - 1).unwrap();
    let both = (vmcs, Capabilities::addresses().fold(Capabilities::example(), record));

    let text = serde_json::to_vec(&both).unwrap();
    // A reader lends no strings.
    assert_eq!(serde_json::from_reader(&text[..]).ok().as_ref(), Some(&both));
    let mut buffer = [0; 16 << 10];
    let bytes = postcard::to_slice(&both, &mut buffer).unwrap();
    assert_eq!(postcard::from_bytes(bytes).as_ref(), Ok(&both));
}

#[test]
fn a_wrong_vmcs_is_refused_with_the_cause() {
    for (text, cause) in [
        (r#"{"guest::RIPE":"0x1"}"#, "knows no VMCS field `guest::RIPE`"),
        (r#"{"guest::RIP":1}"#, "the value of guest::RIP as a string"),
        (r#"{"guest::RIP":"12"}"#, "guest::RIP is not `0x` and hexadecimal digits"),
        (r#"{"guest::CS_SELECTOR":"0x10000"}"#, "guest::CS_SELECTOR holds only 16 bits"),
        (r#"{"guest::RIP":"0x1","0x681e":"0x2"}"#, "guest::RIP was given before"),
    ] {
        let error = error(serde_json::from_str::<MemoryVmcs>(text));
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn wrong_capabilities_are_refused_with_the_cause() {
    for (text, cause) in [
        (r#"{}"#, "missing field `msrs`"),
        (r#"{"msrs":{},"msrs":{}}"#, "duplicate field `msrs`"),
        (r#"{"msrs":{},"width":39}"#, "expected `msrs`, `phys_width` or `linear_width`"),
        (r#"{"msrs":{},"phys_width":64}"#, "`64`, expected a width from 32 to 52"),
        (r#"{"msrs":{},"linear_width":47}"#, "`47`, expected a width of 48 or 57"),
        (r#"{"msrs":{"IA32_EFER":"0x1"}}"#, "\"IA32_EFER\", expected the name of a VMX"),
        (r#"{"msrs":{"IA32_VMX_MISC":"0x+1"}}"#, "expected 64 bits as a string"),
        (r#"{"msrs":{"IA32_VMX_MISC":"0x1","IA32_VMX_MISC":"0x1"}}"#, "was given before"),
    ] {
        let error = error(serde_json::from_str::<Capabilities>(text));
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_report_has_its_documented_keys() {
    let vmcs = MemoryVmcs::new()
        .with(guest::RFLAGS, Rflags::RESET)
        .with(guest::INTERRUPTIBILITY, Interruptibility::BLOCKING_BY_STI);
    let report = Checker::new(&Capabilities::unknown()).check(&vmcs);
    let data = serde_json::to_value(&report).unwrap();

    assert_eq!(data["failure"], json!(null));
    let [violation] = &data["violations"].as_array().unwrap()[..] else { panic!("{data:#}") };
    assert_eq!(violation["rule"], "guest.interruptibility.sti-needs-if");
    assert_eq!(violation["stage"], "guest-state");
    assert_eq!(violation["section"], "Checks on Guest Non-Register State");
    assert_eq!(violation["condition"], json!(null));
    assert!(violation["requirement"].as_str().unwrap().contains("STI"));
    let flags = json!({ "name": "guest::RFLAGS", "value": "0x2", "offending_bits": "0x0" });
    let sti = json!({ "name": "guest::INTERRUPTIBILITY", "value": "0x1", "offending_bits": "0x1" });
    assert_eq!(violation["evidence"], json!([sti, flags]));
    let needs_rip = |open: &serde_json::Value| {
        open["rule"].is_string() && open["needs"].as_array().unwrap().contains(&json!("host::RIP"))
    };
    assert!(data["undecided"].as_array().unwrap().iter().any(needs_rip));

    // A compact format refuses a list whose length is not told first.
    assert!(postcard::to_slice(&report, &mut [0; 64 << 10]).is_ok());
}
