//! Each refusal to enable VMX says what to do.

use rootmode_arch::cpuid::MemoryCpuid;
use rootmode_arch::{Cr0, Cr4};
use rootmode_vmx::{EnableError, EnablePlan};

use crate::cpus::{PENRYN, Recorded};

const CR0: Cr0 = Cr0::PE.union(Cr0::PG);

fn plan(feature_control: u64, cr0: Cr0, cr4: Cr4) -> Result<EnablePlan, EnableError> {
    let cpu = Recorded::new(PENRYN).with(0x3a, feature_control);
    EnablePlan::new(&cpu, &cpu, cr0, cr4)
}

#[test]
fn an_unlocked_feature_control_is_set_and_locked_with_its_other_bits() {
    let written = |value| plan(value, CR0, Cr4::PAE).unwrap().feature_control.map(|msr| msr.bits());
    assert_eq!([0, 4, 0x10_0002, 5].map(written), [Some(5), Some(5), Some(0x10_0007), None]);
}

#[test]
fn harmless_bits_are_added_and_others_are_left_to_the_host() {
    let ready = plan(5, CR0, Cr4::PAE).unwrap();
    assert_eq!((ready.cr0.bits(), ready.cr4.bits()), (0x8000_0021, 0x2220));
    assert_eq!(plan(5, Cr0::PE, Cr4::PAE), Err(EnableError::Cr0(Cr0::PG)));
    let error = plan(5, CR0, Cr4::PAE | Cr4::SMAP).unwrap_err();
    assert_eq!(error.to_string(), "VMX operation needs the host to flip SMAP in CR4 first");
}

#[test]
fn firmware_refusals_say_what_to_change() {
    let text = |value| plan(value, CR0, Cr4::PAE).unwrap_err().to_string();
    assert!(text(1).contains("disabled by firmware") && text(1).contains("firmware setup"));
    assert!(text(3).contains("turn off Intel TXT"));
}

#[test]
fn without_vmx_no_msr_is_touched() {
    let cpu = Recorded { cpuid: MemoryCpuid::new(), ..Recorded::new(PENRYN) };
    assert!(
        EnablePlan::new(&cpu, &cpu, CR0, Cr4::PAE).unwrap_err().to_string().contains("has no VMX")
    );
    assert!(cpu.reads.borrow().is_empty());
}
