//! What is missing is unknown, never 0.

use std::cell::RefCell;
use std::collections::BTreeSet;

use proptest::prelude::*;
use rootmode_vmcs_fields::qualification::GuestStateFailure;
use rootmode_vmcs_fields::{AccessError, Encoding, EntryControls, MemoryVmcs, VmcsRead, guest};
use rootmode_vmx::check::{Checker, Need, Rule, Verdict};
use rootmode_vmx::{Capabilities, EntryFailure};

use crate::machine::{Machine, findings};
use crate::rules::cases;

const GUEST_STATE: EntryFailure = EntryFailure::GuestState(GuestStateFailure::UNSPECIFIED);

#[test]
fn an_empty_vmcs_breaks_no_rule_and_each_undecided_rule_says_what_it_needs() {
    let report = Machine::blank().check();
    assert!(!report.has_violations());
    assert_eq!(report.undecided().count(), Rule::all().len() - 1, "all but msr-load.refused");
    for undecided in report.undecided() {
        assert!(undecided.needs().next().is_some(), "{}", undecided.rule());
    }
}

#[test]
fn a_valid_state_without_capabilities_is_not_accused() {
    let report = Machine::valid().with("ept guest::CR3=80_0000_0000").without_caps().check();
    assert_eq!(findings(&report), [""; 0]);
    let cr3 = report.undecided().find(|undecided| undecided.rule().id() == "guest.cr3");
    assert_eq!(cr3.unwrap().needs().collect::<Vec<_>>(), [Need::PhysWidth]);
}

#[test]
fn a_value_that_only_an_unknown_could_excuse_is_a_conditional_violation() {
    let check = |changes| findings(&Machine::blank().with(changes).check());
    assert_eq!(
        check("guest::DR7=1_0000_0400"),
        ["guest.dr7 if EntryControls::LOAD_DEBUG_CONTROLS is 1"]
    );
    assert_eq!(
        check("guest::GDTR_BASE=1f_0000_0000_0200"),
        ["guest.descriptor-table.base if the CPU has 48-bit linear addresses, not 57-bit"]
    );
    assert_eq!(check("guest::GDTR_BASE=100_0000_0000_0000"), ["guest.descriptor-table.base"]);
    let usual = "if the CPU is like every known one in this";
    assert_eq!(check("pin=9"), [format!("control.execution.required {usual}")]);
    assert_eq!(check("guest::CR4=20"), [format!("guest.cr4.required {usual}")]);
    assert_eq!(check("link=0").len(), 1);
}

#[test]
fn an_ordinary_value_is_not_accused_for_what_is_not_shown() {
    // IF = 0 would be wrong with an injected interrupt, and these segments outside virtual-8086 mode.
    for changes in ["guest::RFLAGS=2", "CS=f3 SS=f3", "control::VPID=0", "guest::CR0=30", "TR=83"] {
        assert!(!Machine::blank().with(changes).check().has_violations(), "{changes}");
    }
}

#[test]
fn the_state_proves_the_linear_width() {
    let wide = Machine::blank().with("host::GS_BASE=ff3c_22c2_bf88_0000");
    assert!(wide.check().has_violations());
    assert!(!wide.clone().with("host::CR4=3020").check().has_violations());
    assert!(!wide.clone().with("cap:489=3fff").check().has_violations());
    assert_eq!(findings(&wide.clone().with("cap:489=2fff").check()), ["host.base.canonical"]);

    // A CPU that got as far as the guest state has accepted the host's addresses.
    let late = Machine { failure: Some(GUEST_STATE), ..wide };
    assert!(!late.with("guest::GDTR_BASE=1f_0000_0000_0200").check().has_violations());
}

#[test]
fn a_later_failure_settles_doubts_about_earlier_stages_but_hides_no_certain_violation() {
    let mut machine = Machine::valid().with("event=8000_030d").without_caps();
    assert_eq!(findings(&machine.check()).len(), 1);
    machine.failure = Some(GUEST_STATE);
    assert_eq!(findings(&machine.check()), [""; 0]);
    assert!(machine.check().undecided().all(|open| open.rule().id().starts_with("guest")));
    assert_eq!(findings(&machine.with("host::CS_SELECTOR=0").check()), ["host.selector.null"]);
}

#[test]
fn known_controls_stand_in_for_a_missing_word_only() {
    let caps = Capabilities::unknown();
    let checker = Checker::new(&caps).with_known_controls(EntryControls::IA32E_MODE_GUEST, true);
    let short_tss = Machine::blank().with("TR=83");
    assert_eq!(findings(&checker.check(&short_tss.vmcs)), ["guest.tr.type"]);
    assert!(!checker.check(&short_tss.with("entry=11ff").vmcs).has_violations());
}

#[test]
fn a_return_from_smm_compares_the_link_pointer_with_the_executive_vmcs() {
    let machine = Machine::valid().with("smm=1 link=9000 mem:9000=12 pin=0");
    assert!(!machine.check().has_violations());
    let report = machine.with("control::EXECUTIVE_VMCS_POINTER=9000").check();
    assert_eq!(findings(&report), ["guest.link-pointer.self"]);
}

#[test]
fn a_huge_msr_list_ends_and_is_undecided() {
    let machine = Machine::valid().with("list control::ENTRY_MSR_LOAD_COUNT=ffff_ffff");
    assert_eq!(
        machine.check().verdict(Rule::by_id("msr-load.x2apic").unwrap()),
        Verdict::Undecided
    );
}

struct Counting<'a>(&'a MemoryVmcs, RefCell<BTreeSet<Encoding>>);

impl VmcsRead for Counting<'_> {
    fn read_raw(&self, field: Encoding) -> Result<u64, AccessError> {
        assert!(self.1.borrow_mut().insert(field), "{field} was read twice");
        self.0.read_raw(field)
    }
}

#[test]
fn a_check_reads_each_field_at_most_once_and_none_whose_control_is_off() {
    let reads = |machine: &Machine| {
        let counting = Counting(&machine.vmcs, RefCell::default());
        machine.check_through(&counting).to_string();
        counting.1.into_inner()
    };
    for case in cases() {
        assert!(reads(&case.broken).contains(&guest::CR0.encoding()));
    }
    assert!(reads(&Machine::blank()).contains(&guest::PKRS.encoding()));
    assert!(!reads(&Machine::valid()).contains(&guest::PKRS.encoding()));
}

/// Forgetting things may leave a rule open, but never turns a pass into a failure or the reverse.
#[test]
fn knowing_less_never_changes_an_answer() {
    let cases = cases();
    let masks = prop::collection::vec(prop::bool::weighted(0.2), 300);
    proptest!(ProptestConfig::with_cases(300), |(at in 0..cases.len(), valid: bool, forget in masks)| {
        let whole = if valid { &cases[at].valid } else { &cases[at].broken };
        let mut forget = forget.into_iter();
        let mut part = whole.clone();
        for field in Encoding::named().filter(|_| forget.next().unwrap()) {
            part.vmcs.unset(field);
        }
        // The made-up CPU's other facts would contradict these, and SMM is not a matter of knowing.
        let kept = ["linear", "smm", "reported-entry", "cap:480"];
        part.others.retain(|key, _| key.starts_with("mem:") || kept.contains(&&**key) || !forget.next().unwrap());
        let (whole, part) = (whole.check(), part.check());
        for rule in Rule::all() {
            let (all, some) = (whole.verdict(rule), part.verdict(rule));
            let open = matches!(some, Verdict::Undecided | Verdict::Conditional);
            // These two name a fault that another rule would name if more were known.
            let moved = rule.id() == "msr-load.refused" || rule.id() == "guest.rip.64-bit";
            prop_assert!(some == all || open || moved, "{}: {rule} {all:?} {some:?}", cases[at].line);
        }
        for violation in part.violations().filter(|violation| violation.condition().is_some()) {
            prop_assert!(!violation.condition().unwrap().to_string().is_empty());
            prop_assert!(violation.needs().next().is_some(), "{violation}");
        }
        for undecided in part.undecided() {
            prop_assert!(undecided.needs().next().is_some(), "{}", undecided.rule());
        }
    });
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn no_value_makes_the_checker_panic(values in prop::collection::vec(any::<(u64, u8)>(), 256)) {
        let mut machine = Machine::valid();
        for (field, (value, kind)) in Encoding::named().zip(values) {
            let value = [value, u64::MAX, value & 0xf_fff0, value << 12][usize::from(kind & 3)];
            machine.vmcs.set_raw(field, value & u64::MAX >> (64 - field.width_bits())).unwrap();
        }
        for report in [machine.check(), machine.without_caps().check()] {
            prop_assert!(report.has_violations());
            prop_assert!(report.to_string().contains("SDM: "));
        }
    }
}
