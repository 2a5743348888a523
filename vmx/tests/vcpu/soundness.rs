//! Safe calls that would hurt the host, and that only a check at run time can stop.

#![forbid(unsafe_code)]

use std::cell::Cell;

use rootmode_arch::cpuid::{Cpuid, Leaf};
use rootmode_arch::{Cr4, Xcr0};
use rootmode_vmcs_fields::*;
use rootmode_vmx::Error;
use rootmode_vmx::attachment::IoBitmap;

use crate::{frame, vcpu};

/// Gives this size for an XSAVE area once, and then 0.
struct Fickle(Cell<usize>);

impl Cpuid for Fickle {
    fn cpuid(&self, _: u32, _: u32) -> Leaf {
        Leaf::default()
    }

    fn xsave_area_size(&self) -> Option<usize> {
        Some(self.0.replace(0))
    }
}

#[test]
fn a_cpuid_that_changes_its_answer_gets_no_area_beyond_the_buffer() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    let refusal = vcpu.simulate_xsave(&Fickle(Cell::new(4096)), Xcr0::X87, vec![0; 64].leak());
    assert_eq!(refusal.unwrap_err().error, Error::XsaveBufferTooSmall { needed: 2 * 4096 + 64 });
}

#[test]
fn cr4_opens_extended_state_only_once_that_is_switched() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    let old = vcpu.read(guest::CR4).unwrap();
    let refusal = AccessError::Unswitched(guest::CR4.encoding());
    assert_eq!(vcpu.write(guest::CR4, old | Cr4::OSXSAVE), Err(refusal));
    assert_eq!(vcpu.read(guest::CR4), Ok(old));

    vcpu.simulate_xsave(&Fickle(Cell::new(576)), Xcr0::X87, vec![0; 2048].leak()).unwrap();
    assert_eq!(vcpu.write(guest::CR4, old | Cr4::OSXSAVE), Ok(()));
}

#[test]
fn ept_cannot_be_turned_off() {
    let mut vcpu = vcpu(Secondary::ENABLE_EPT);
    assert_eq!(vcpu.disable(Secondary::ENABLE_EPT), Err(Error::ConfinedByEpt));
    assert!(vcpu.disable(Primary::ACTIVATE_SECONDARY_CONTROLS).is_err());
    assert!(ControlSet::read(&vcpu).unwrap().contains(Secondary::ENABLE_EPT));
}

#[test]
fn detaching_the_io_bitmap_opens_no_port() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    vcpu.attach(IoBitmap::intercept_all([frame(0x1000), frame(0x2000)])).unwrap();
    vcpu.detach::<IoBitmap>().unwrap();
    assert!(ControlSet::read(&vcpu).unwrap().contains(Primary::UNCONDITIONAL_IO_EXITING));
}

#[test]
fn turning_pconfig_on_does_not_hand_over_the_machines_keys() {
    let vcpu = vcpu(Secondary::ENABLE_PCONFIG);
    assert_eq!(vcpu.read(control::PCONFIG_EXITING_BITMAP), Ok(u64::MAX));
}
