//! Events and skipped instructions.

use rootmode_arch::{LinearAddr, PageFaultCode, Rflags, Vector};
use rootmode_msr_defs::DebugCtl;
use rootmode_vmcs_fields::*;
use rootmode_vmx::{Event, Exit, GuestState};

use crate::{Vcpu, vcpu};

fn exception(vector: Vector) -> Event {
    Event::exception(vector, 0)
        .unwrap_or(Event::page_fault(LinearAddr::new(0x123), PageFaultCode::empty()))
}

fn delivered(vcpu: &mut Vcpu) -> Option<Vector> {
    vcpu.simulate_entry().unwrap().event.map(|event| event.vector())
}

fn exception_exit(vcpu: &mut Vcpu, info: u32, qualification: u64) -> Event {
    vcpu.vmcs_mut().set(exit::INTERRUPTION_INFO, EventInfo::from_bits_retain(info));
    match vcpu.simulate_exit(BasicExitReason::EXCEPTION_OR_NMI, qualification, 1) {
        Ok(Some(Exit::Exception(event))) => event,
        other => panic!("{other:?}"),
    }
}

#[test]
fn exceptions_merge_by_the_sdms_table() {
    use Vector as V;
    // The first exception by row; the second is #UD, #GP, #PF, #CP or #VE by column.
    for (first, results) in [
        (V::UD, [Some(V::UD), Some(V::GP), Some(V::PF), Some(V::CP), Some(V::VE)]),
        (V::NP, [Some(V::UD), Some(V::DF), Some(V::PF), Some(V::DF), Some(V::VE)]),
        (V::CP, [Some(V::UD), Some(V::DF), Some(V::PF), Some(V::DF), Some(V::VE)]),
        (V::PF, [Some(V::UD), Some(V::DF), Some(V::DF), Some(V::DF), Some(V::DF)]),
        (V::DF, [Some(V::UD), None, None, None, None]),
    ] {
        for (second, expected) in [V::UD, V::GP, V::PF, V::CP, V::VE].into_iter().zip(results) {
            let mut vcpu = vcpu(ControlSet::EMPTY);
            vcpu.inject(exception(first)).unwrap();
            vcpu.inject(exception(second)).unwrap();
            let entry = vcpu.simulate_entry().unwrap();
            assert_eq!(entry.event.map(|event| event.vector()), expected, "{first} {second}");
            assert_eq!(entry.exit, expected.is_none().then_some(Exit::TripleFault));
        }
    }
}

#[test]
fn int_13_is_not_a_general_protection_fault() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    vcpu.inject(Event::software_interrupt(Vector::GP, rootmode_vmx::InstructionLength::TWO))
        .unwrap();
    assert_eq!(vcpu.read(control::ENTRY_INTERRUPTION_INFO).unwrap().bits(), 0x8000_040d);
    vcpu.inject(Event::GENERAL_PROTECTION).unwrap();
    assert_eq!(vcpu.read(control::ENTRY_INTERRUPTION_INFO).unwrap().bits(), 0x8000_0b0d);
}

#[test]
fn an_interrupted_control_protection_fault_comes_back_with_its_error_code() {
    let mut vcpu = vcpu(EntryControls::LOAD_FRED);
    // Bit 12 is undefined in this field, and VM entry refuses it. Bit 13 marks a nested exception.
    vcpu.vmcs_mut().set(exit::IDT_VECTORING_INFO, EventInfo::from_bits_retain(0x8000_3b15));
    vcpu.vmcs_mut().set(exit::IDT_VECTORING_ERROR_CODE, 3);
    vcpu.vmcs_mut().set(exit::ORIGINAL_EVENT_DATA, 0x77);
    vcpu.simulate_exit(BasicExitReason::EPT_MISCONFIGURATION, 0, 0).unwrap();
    assert_eq!(vcpu.read(control::ENTRY_INTERRUPTION_INFO).unwrap().bits(), 0x8000_2b15);
    assert_eq!(
        (vcpu.read(control::ENTRY_ERROR_CODE), vcpu.read(control::INJECTED_EVENT_DATA)),
        (Ok(3), Ok(0x77))
    );
}

/// Inside a shadow, VM entry wants the pending BS flag to equal TF, which the handler may yet change.
#[test]
fn a_debug_exit_leaves_no_shadow_that_the_next_entry_could_refuse() {
    for shadow in [Interruptibility::BLOCKING_BY_STI, Interruptibility::BLOCKING_BY_MOV_SS] {
        let mut vcpu = vcpu(ControlSet::EMPTY);
        vcpu.write(guest::RFLAGS, Rflags::RESET | Rflags::TF | Rflags::IF).unwrap();
        vcpu.write(guest::INTERRUPTIBILITY, shadow | Interruptibility::BLOCKING_BY_NMI).unwrap();
        exception_exit(&mut vcpu, 0x8000_0301, 0x4000);
        assert_eq!(vcpu.read(guest::INTERRUPTIBILITY), Ok(Interruptibility::BLOCKING_BY_NMI));
        assert_eq!(vcpu.read(guest::PENDING_DEBUG_EXCEPTIONS), Ok(PendingDebug::empty()));
    }
}

#[test]
fn a_debug_exception_ends_branch_stepping_and_recording() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    vcpu.write(guest::DEBUGCTL, DebugCtl::LBR | DebugCtl::BTF | DebugCtl::TR).unwrap();
    vcpu.inject(Event::debug(qualification::DebugException::BS)).unwrap();
    assert_eq!(vcpu.read(guest::DEBUGCTL), Ok(DebugCtl::TR));
}

#[test]
fn an_msr_list_exit_names_an_msr_only_if_the_bitmap_caused_it() {
    let msr = rootmode_msr_defs::MsrAddr::new(0x10);
    for (controls, raw, expected) in
        [(Primary::empty(), 0, None), (Primary::USE_MSR_BITMAPS, 0x10, Some(msr))]
    {
        let exit = vcpu(controls).simulate_exit(BasicExitReason::RDMSRLIST, raw, 4);
        assert_eq!(exit, Ok(Some(Exit::Rdmsrlist(expected))));
    }
}

#[test]
fn nmis_are_blocked_again_only_if_the_iret_restarts() {
    let blocked = |controls: PinBased, info, reflect| {
        let mut vcpu = vcpu(controls);
        vcpu.disable(PinBased::VIRTUAL_NMIS - controls).unwrap();
        let fault = exception_exit(&mut vcpu, info, 0);
        if reflect {
            vcpu.inject(fault).unwrap();
        }
        vcpu.read(guest::INTERRUPTIBILITY) == Ok(Interruptibility::BLOCKING_BY_NMI)
    };
    assert!(blocked(PinBased::VIRTUAL_NMIS, 0x8000_1b0e, false));
    assert!(blocked(PinBased::empty(), 0x8000_1b0e, false));
    assert!(!blocked(PinBased::VIRTUAL_NMIS, 0x8000_1b0e, true));
    // The flag is undefined for a double fault, and with NMI exiting alone.
    assert!(!blocked(PinBased::VIRTUAL_NMIS, 0x8000_1b08, false));
    assert!(!blocked(PinBased::NMI_EXITING, 0x8000_1b0e, false));
}

#[test]
fn a_window_is_open_exactly_while_events_wait() {
    let mut vcpu = vcpu(PinBased::VIRTUAL_NMIS);
    let both = Primary::INTERRUPT_WINDOW_EXITING | Primary::NMI_WINDOW_EXITING;
    let windows = |vcpu: &Vcpu| vcpu.read(control::PRIMARY_CONTROLS).unwrap() & both;
    vcpu.write(guest::RFLAGS, Rflags::RESET | Rflags::IF).unwrap();
    for event in [
        Event::interrupt(Vector::new(0x20)),
        Event::NMI,
        Event::interrupt(Vector::new(0xff)),
        Event::INVALID_OPCODE,
    ] {
        vcpu.inject(event).unwrap();
    }
    let interrupt = Primary::INTERRUPT_WINDOW_EXITING;
    for (vector, open) in [(6, both), (2, interrupt), (0xff, interrupt), (0x20, Primary::empty())] {
        assert_eq!((delivered(&mut vcpu), windows(&vcpu)), (Some(Vector::new(vector)), open));
        assert_eq!(vcpu.simulate_exit(BasicExitReason::INTERRUPT_WINDOW, 0, 0), Ok(None));
    }
    assert!(!vcpu.controls().intersects(both));
}

#[test]
fn a_guest_that_waits_for_a_sipi_takes_no_event_until_it_starts() {
    let mut vcpu = vcpu(PinBased::VIRTUAL_NMIS);
    vcpu.inject(Event::interrupt(Vector::new(0x20))).unwrap();
    vcpu.init(rootmode_msr_defs::Signature::from_bits_retain(0x600)).unwrap();
    assert_eq!((vcpu.queued_interrupt(), vcpu.registers().rdx), (None, 0x600));
    vcpu.inject(Event::NMI).unwrap();
    assert_eq!(delivered(&mut vcpu), None);
    assert_eq!(
        (vcpu.start_up(Vector::new(0x9a)), vcpu.start_up(Vector::new(1))),
        (Ok(true), Ok(false))
    );
    assert_eq!(vcpu.read(guest::CS_BASE), Ok(LinearAddr::new(0x9_a000)));
    assert!(!vcpu.read(control::ENTRY_CONTROLS).unwrap().contains(EntryControls::IA32E_MODE_GUEST));
    assert_eq!(delivered(&mut vcpu), Some(Vector::NMI));
}

#[test]
fn skipping_wraps_at_4_gib_only_outside_64_bit_mode_and_clears_rf() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    let long = vcpu.state().unwrap();
    for (mut state, rip, expected) in [
        (long, 0xffff_ffff, 0x1_0000_0001),
        (long, !0, 1),
        (GuestState::protected_mode(0), 0xffff_ffff, 1),
    ] {
        (state.rip, state.rflags) = (rip, Rflags::RESET | Rflags::RF);
        vcpu.set_state(&state).unwrap();
        vcpu.simulate_exit(BasicExitReason::CPUID, 0, 2).unwrap();
        vcpu.skip_instruction().unwrap();
        assert_eq!(
            (vcpu.read(guest::RIP), vcpu.read(guest::RFLAGS)),
            (Ok(expected), Ok(Rflags::RESET))
        );
    }
}

#[test]
fn every_named_reason_has_a_variant_and_any_other_is_kept() {
    use BasicExitReason as R;
    let mut vcpu = vcpu(Primary::INTERRUPT_WINDOW_EXITING | Primary::NMI_WINDOW_EXITING);
    vcpu.vmcs_mut().set(exit::INTERRUPTION_INFO, EventInfo::new(EventKind::NMI, Vector::NMI));
    let failures = [R::INVALID_GUEST_STATE, R::MSR_LOADING, R::MACHINE_CHECK];
    for reason in (0..=300).map(R::new).filter(|reason| !failures.contains(reason)) {
        let exit = vcpu.simulate_exit(reason, 0, 1).unwrap().unwrap();
        assert_eq!(
            (exit.reason(), format!("{exit:?}").starts_with("Other(")),
            (reason, reason.name().is_none())
        );
    }
    for reason in failures.map(|basic| ExitReason::ENTRY_FAILURE.with_basic(basic)) {
        assert!(matches!(vcpu.simulate_exit(reason, 0, 0), Err(rootmode_vmx::Error::Entry(_))));
    }
}

#[test]
fn an_msr_instruction_with_an_operand_names_its_register() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    // R9 in bits 6:3.
    vcpu.vmcs_mut()
        .set(exit::INSTRUCTION_INFO, instruction::InstructionInfo::from_bits_retain(0x48));
    let exit = vcpu.simulate_exit(BasicExitReason::RDMSR_IMMEDIATE, 0x1b, 9);
    let Ok(Some(Exit::RdmsrImmediate(operands))) = exit else { panic!("{exit:?}") };
    assert_eq!((operands.msr.as_u32(), operands.register), (0x1b, rootmode_arch::Gpr::R9));
}

#[test]
fn an_exit_is_not_made_up_without_its_information() {
    let caps = rootmode_vmx::Capabilities::example();
    let controls = rootmode_vmx::Controls::builder(&caps).build().unwrap();
    let mut vcpu = rootmode_vmx::MemoryVcpu::new(caps, &controls).unwrap();
    let mut vcpu = vcpu.load();
    let missing = AccessError::Unset(exit::GUEST_PHYSICAL_ADDRESS.encoding());
    assert_eq!(vcpu.simulate_exit(BasicExitReason::EPT_VIOLATION, 2, 0), Err(missing.into()));

    let address = rootmode_arch::GuestPhysAddr::new(0x4038);
    let exit = vcpu.simulate_ept_violation(address, qualification::EptViolation::WRITE);
    let error = rootmode_vmx::Error::from(exit.unwrap().unwrap()).to_string();
    assert!(error.ends_with("(EPT_VIOLATION): WRITE at 0x4038"), "{error}");

    let fault = Event::page_fault(LinearAddr::new(0x1234), PageFaultCode::WRITE);
    assert_eq!(vcpu.simulate_exception(fault), Ok(Some(Exit::Exception(fault))));
}

#[test]
fn the_vmx_instructions_are_reasons_19_to_27_with_invept_and_invvpid() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    let is_vmx = |number: &u16| {
        let exit = vcpu.simulate_exit(BasicExitReason::new(*number), 0, 3);
        exit.is_ok_and(|exit| exit.is_some_and(|exit| exit.is_vmx_instruction()))
    };
    assert!((0..100).filter(is_vmx).eq((19..=27).chain([50, 53])));
}
