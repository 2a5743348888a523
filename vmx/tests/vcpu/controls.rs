//! Changing controls and control registers.

use rootmode_arch::memory::Window;
use rootmode_arch::{Cr0, Cr3, Cr4, GuestPhysAddr, HostPhysAddr, Segment, Selector};
use rootmode_msr_defs::{Efer, Emulated, ia32};
use rootmode_vmcs_fields::*;
use rootmode_vmx::{Capabilities, Error, GuestState, Outcome};

use crate::{vcpu, vcpu_on};

const DONE: Result<Outcome, Error> = Ok(Outcome::Done(()));
const FAULT: Result<Outcome, Error> = Ok(Outcome::GENERAL_PROTECTION);
const NO_MEMORY: Window<GuestPhysAddr, [u8; 0]> = Window::new(GuestPhysAddr::ZERO, []);

#[test]
fn a_refused_change_changes_nothing() {
    let mut vcpu = vcpu_on(Capabilities::example(), ControlSet::EMPTY);
    let before = vcpu.vmcs_mut().clone();
    let five_levels = Eptp::new(HostPhysAddr::ZERO, EptLevels::FIVE).unwrap();
    let refusals = [
        vcpu.enable(Primary::HLT_EXITING.to_set() | Secondary::ENABLE_PML),
        // SAFETY: no CPU sees this VMCS.
        unsafe { vcpu.disable_ept() },
        vcpu.enable(Secondary::VIRTUALIZE_APIC_ACCESSES | Secondary::VIRTUALIZE_X2APIC_MODE),
        vcpu.set_tsc(0, 0, TscMultiplier::from_ratio(2, 1).unwrap()),
        vcpu.set_cr3_targets(&[Cr3::empty(); 5]),
        // SAFETY: no CPU sees this VMCS.
        unsafe { vcpu.set_ept(five_levels) },
    ];
    let texts = refusals.map(|result| result.unwrap_err().to_string());
    let causes = [
        "ENABLE_PML",
        "UNRESTRICTED_GUEST needs",
        "together with",
        "TSC_SCALING",
        "only 4",
        "five-level",
    ];
    texts.iter().zip(causes).for_each(|(text, cause)| assert!(text.contains(cause), "{text}"));
    assert_eq!(*vcpu.vmcs_mut(), before);
}

#[test]
fn changing_an_entry_control_keeps_the_mode_that_the_guest_chose() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    vcpu.enable(EntryControls::LOAD_PERF_GLOBAL_CTRL).unwrap();
    assert!(vcpu.efer().unwrap().contains(Efer::LMA));
    assert!(
        vcpu.read(control::EXIT_CONTROLS).unwrap().contains(ExitControls::LOAD_PERF_GLOBAL_CTRL)
    );
}

#[test]
fn clearing_pg_leaves_ia32e_mode_in_efer_and_in_the_controls() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    let unpaged = vcpu.cr0().unwrap() - Cr0::PG;
    assert_eq!(vcpu.set_cr0(unpaged, &NO_MEMORY), FAULT);
    vcpu.write_segment(rootmode_arch::SegmentRegister::Cs, Segment::flat_code32(Selector::new(8)))
        .unwrap();
    assert_eq!(vcpu.set_cr0(unpaged, &NO_MEMORY), DONE);
    assert_eq!(vcpu.read(guest::EFER), Ok(Efer::LME));
    assert!(!vcpu.read(control::ENTRY_CONTROLS).unwrap().contains(EntryControls::IA32E_MODE_GUEST));
    assert!(vcpu.simulate_entry().unwrap().flushed_tlb);
}

#[test]
fn the_no_flush_bit_spares_the_tlb_and_does_not_reach_the_vmcs() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    let cr3 = Cr3::from_bits_retain(0x5001);
    assert_eq!(vcpu.set_cr3(cr3 | Cr3::NO_FLUSH, &NO_MEMORY), FAULT);
    assert_eq!(vcpu.set_cr4(vcpu.cr4().unwrap() | Cr4::PCIDE, &NO_MEMORY), DONE);
    vcpu.simulate_entry().unwrap();
    for (value, flushes) in [(cr3 | Cr3::NO_FLUSH, false), (cr3, true)] {
        assert_eq!(vcpu.set_cr3(value, &NO_MEMORY), DONE);
        assert_eq!(
            (vcpu.read(guest::CR3), vcpu.simulate_entry().unwrap().flushed_tlb),
            (Ok(cr3), flushes)
        );
    }
}

#[test]
fn cet_needs_write_protection() {
    let mut vcpu = vcpu(EntryControls::LOAD_CET_STATE);
    let (cr0, cr4) = (vcpu.cr0().unwrap(), vcpu.cr4().unwrap());
    assert_eq!(
        (vcpu.set_cr4(cr4 | Cr4::CET, &NO_MEMORY), vcpu.set_cr0(cr0 - Cr0::WP, &NO_MEMORY)),
        (DONE, FAULT)
    );
    assert_eq!(
        (vcpu.set_cr4(cr4, &NO_MEMORY), vcpu.set_cr0(cr0 - Cr0::WP, &NO_MEMORY)),
        (DONE, DONE)
    );
    assert_eq!(vcpu.set_cr4(cr4 | Cr4::CET, &NO_MEMORY), FAULT);
}

#[test]
fn pdptes_outside_the_guests_memory_are_an_error_that_changes_nothing() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    vcpu.set_state(&GuestState::protected_mode(0).with_paging(Cr3::empty(), Cr4::empty())).unwrap();
    let before = vcpu.vmcs_mut().clone();
    assert!(matches!(vcpu.set_cr4(Cr4::PAE, &NO_MEMORY), Err(Error::GuestMemory(_))));
    assert_eq!(*vcpu.vmcs_mut(), before);
}

#[test]
fn a_restricted_guest_cannot_leave_paging() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    vcpu.disable(Secondary::UNRESTRICTED_GUEST).unwrap();
    assert!(vcpu.read(control::CR0_MASK).unwrap().contains(Cr0::PE | Cr0::PG));
    assert_eq!(vcpu.set_state(&GuestState::reset()), Err(Error::NeedsUnrestrictedGuest));
}

#[test]
fn the_preemption_timer_rounds_up_to_the_cpus_unit() {
    // This CPU's timer ticks once in 32 TSC ticks.
    let mut vcpu = vcpu_on(Capabilities::example(), ControlSet::EMPTY);
    assert_eq!(vcpu.capabilities().msr(ia32::VMX_MISC).unwrap().preemption_timer_shift(), 5);
    for (ticks, units) in [(0, 0), (1, 1), (64, 2), (65, 3), (u64::MAX, u32::MAX)] {
        vcpu.start_preemption_timer(ticks).unwrap();
        assert_eq!(vcpu.read(guest::PREEMPTION_TIMER), Ok(units));
    }
}

#[test]
fn nmi_exiting_brings_virtual_nmis() {
    let mut later = vcpu(ControlSet::EMPTY);
    later.enable(PinBased::NMI_EXITING).unwrap();
    for vcpu in [vcpu(PinBased::NMI_EXITING), later] {
        assert!(vcpu.controls().contains(PinBased::VIRTUAL_NMIS));
    }
}

#[test]
fn machine_checks_exit_whatever_the_guest_does_to_cr4() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    vcpu.intercept_exceptions(ExceptionBitmap::UD).unwrap();
    assert_eq!(vcpu.read(control::EXCEPTION_BITMAP), Ok(ExceptionBitmap::UD | ExceptionBitmap::MC));
    assert_eq!(vcpu.set_cr4(Cr4::PAE, &NO_MEMORY), DONE);
    assert_eq!(
        (vcpu.cr4(), vcpu.read(guest::CR4)),
        (Ok(Cr4::PAE), Ok(Cr4::PAE | Cr4::MCE | Cr4::VMXE))
    );
}

#[test]
fn a_state_cannot_turn_on_what_is_not_switched() {
    let mut state = GuestState::long_mode(0, Cr3::empty());
    state.cr4 |= Cr4::OSXSAVE | Cr4::PKE;
    assert_eq!(
        vcpu(ControlSet::EMPTY).set_state(&state),
        Err(Error::HiddenFeature(Cr4::OSXSAVE | Cr4::PKE))
    );
}

#[test]
fn the_msrs_of_an_offered_feature_are_kept_and_checked() {
    let mut vcpu =
        vcpu(EntryControls::LOAD_FRED | EntryControls::LOAD_PKRS | EntryControls::LOAD_CET_STATE);
    assert!(vcpu.controls().contains(SecondaryExitControls::SAVE_FRED));
    for (msr, good, bad) in [
        (ia32::FRED_RSP1.address(), 0x1040, 0x1008),
        (ia32::FRED_CONFIG.address(), 0x1001, 0x1004),
        (ia32::PKRS.address(), 0xffff_ffff, 1 << 32),
        (ia32::S_CET.address(), 4, 0x40),
        (ia32::INTERRUPT_SSP_TABLE_ADDR.address(), 0x1000, 1 << 60),
    ] {
        let outcomes = [good, bad].map(|value| vcpu.set_msr(msr, value).unwrap());
        assert_eq!(
            (outcomes, vcpu.msr(msr)),
            ([Emulated::Done(()), Emulated::Fault], Ok(Some(good))),
            "{msr}"
        );
    }
    assert_eq!(vcpu.msr(ia32::BNDCFGS.address()), Ok(None));
}
