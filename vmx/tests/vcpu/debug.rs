//! The switching of the debug registers: what each entry loads and intercepts.

use rootmode_arch::cpuid::{Feature, MemoryCpuid};
use rootmode_arch::{Gpr, LinearAddr, Rflags, Vector};
use rootmode_debugregs::{Access, *};
use rootmode_vmcs_fields::qualification::DrAccess;
use rootmode_vmcs_fields::*;
use rootmode_vmx::DebugSwitching::{self, Eager, Lazy};
use rootmode_vmx::{Error, Event, Exit};

use crate::{Vcpu, vcpu};

fn switched(switching: DebugSwitching) -> Vcpu {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    let cpu = MemoryCpuid::new().with_features(&[Feature::RTM]).unwrap();
    vcpu.switch_debug_registers(&cpu, switching).unwrap();
    vcpu
}

/// Whether the next entry loads the guest's registers, and whether MOV DR and #DB then exit.
fn entry(vcpu: &mut Vcpu) -> [bool; 3] {
    let loads = vcpu.simulate_entry().unwrap().debug_registers.is_some();
    let movs = vcpu.read(control::PRIMARY_CONTROLS).unwrap().contains(Primary::MOV_DR_EXITING);
    [loads, movs, vcpu.read(control::EXCEPTION_BITMAP).unwrap().contains(ExceptionBitmap::DB)]
}

fn mov_to(vcpu: &mut Vcpu, register: DebugRegister, value: u64) -> Option<Exit> {
    vcpu.registers_mut().rax = value;
    let access = DrAccess::empty().with_register(register).with_gpr(Gpr::Rax);
    vcpu.simulate_exit(BasicExitReason::DR_ACCESS, access.bits(), 3).unwrap()
}

fn debug_exit(vcpu: &mut Vcpu, cause: DebugCause) -> Option<Exit> {
    let info = EventInfo::new(EventKind::HARDWARE_EXCEPTION, Vector::DB);
    vcpu.vmcs_mut().set(exit::INTERRUPTION_INFO, info);
    vcpu.simulate_exit(BasicExitReason::EXCEPTION_OR_NMI, cause.bits(), 0).unwrap()
}

fn hook(address: u64) -> Breakpoint {
    Breakpoint::execute(LinearAddr::new(address))
}

#[test]
fn lazy_switching_loads_from_a_mov_to_the_next_exit_and_while_a_breakpoint_is_on() {
    let mut vcpu = switched(Lazy);
    assert_eq!(entry(&mut vcpu), [false, true, true]);
    assert_eq!(mov_to(&mut vcpu, DebugRegister::Dr0, 0x1234), None);
    assert_eq!(entry(&mut vcpu), [true, false, true]);
    assert_eq!(entry(&mut vcpu), [false, true, true]);
    vcpu.write(guest::DR7, Dr7::RESET | Dr7::L0).unwrap();
    assert_eq!([entry(&mut vcpu), entry(&mut vcpu)], [[true, true, true]; 2]);
    assert_eq!(vcpu.debug_registers().unwrap().addresses[0], LinearAddr::new(0x1234));
}

#[test]
fn eager_switching_intercepts_only_while_it_hides_a_breakpoint() {
    let mut vcpu = switched(Eager);
    assert_eq!(entry(&mut vcpu), [true, false, false]);
    let hidden = vcpu.add_hidden_breakpoints([hook(0x1000)]).unwrap();
    assert_eq!(entry(&mut vcpu), [true, true, true]);
    vcpu.write(control::EXCEPTION_BITMAP, ExceptionBitmap::empty()).unwrap();
    assert_eq!(entry(&mut vcpu), [true, true, true]);
    vcpu.remove_hidden_breakpoints(hidden);
    assert_eq!(entry(&mut vcpu), [true, false, false]);
}

#[test]
fn exits_are_reported_only_if_the_user_asked_for_them() {
    let (mut vcpu, step) = (switched(Lazy), Event::debug(DebugCause::SINGLE_STEP.into()));
    entry(&mut vcpu);
    assert_eq!(debug_exit(&mut vcpu, DebugCause::SINGLE_STEP), None);
    assert_eq!(vcpu.simulate_entry().unwrap().event.unwrap().vector(), Vector::DB);
    assert_eq!(vcpu.debug_registers().unwrap().dr6.bits(), 0xffff_4ff0);

    vcpu.intercept_exceptions(ExceptionBitmap::DB).unwrap();
    vcpu.enable(Primary::MOV_DR_EXITING).unwrap();
    entry(&mut vcpu);
    assert_eq!(debug_exit(&mut vcpu, DebugCause::SINGLE_STEP), Some(Exit::Exception(step)));
    assert!(matches!(mov_to(&mut vcpu, DebugRegister::Dr0, 0), Some(Exit::Dr(_))));
}

#[test]
fn a_hidden_breakpoint_is_in_the_cpu_and_not_in_the_guests_view() {
    let mut vcpu = switched(Lazy);
    let hidden = vcpu.add_hidden_breakpoints([hook(0x1000)]).unwrap();
    let loaded = vcpu.simulate_entry().unwrap().debug_registers.unwrap();
    assert!(loaded.breakpoints().eq([(Slot::Dr3, hook(0x1000))]));
    assert_eq!(vcpu.debug_registers(), Ok(DebugRegisters::RESET));

    // With B1, which a CPU may set for a slot that is off.
    vcpu.write(guest::INTERRUPTIBILITY, Interruptibility::BLOCKING_BY_STI).unwrap();
    let exit = debug_exit(&mut vcpu, DebugCause::B3 | DebugCause::B1);
    assert_eq!(exit, Some(Exit::Breakpoint(hidden)));
    assert!(vcpu.read(guest::RFLAGS).unwrap().contains(Rflags::RF));
    assert_eq!(vcpu.read(guest::INTERRUPTIBILITY), Ok(Interruptibility::BLOCKING_BY_STI));
    assert_eq!(vcpu.simulate_entry().unwrap().event, None);
    assert_eq!(vcpu.debug_registers(), Ok(DebugRegisters::RESET));
}

#[test]
fn a_hook_that_comes_with_the_guests_step_waits_for_the_guests_handler() {
    let mut vcpu = switched(Lazy);
    vcpu.add_hidden_breakpoints([hook(0x1000)]).unwrap();
    entry(&mut vcpu);
    assert_eq!(debug_exit(&mut vcpu, DebugCause::B3 | DebugCause::SINGLE_STEP), None);
    assert!(!vcpu.read(guest::RFLAGS).unwrap().contains(Rflags::RF));
    entry(&mut vcpu);
    assert_eq!(vcpu.debug_registers().unwrap().dr6.bits(), 0xffff_4ff0);
}

#[test]
fn a_due_hidden_trap_holds_interrupts_back_and_stays_out_of_the_pending_field() {
    let (mut vcpu, at) = (switched(Lazy), LinearAddr::new(0x2000));
    vcpu.add_hidden_breakpoints([Breakpoint::write(at, BreakLength::One).unwrap()]).unwrap();
    vcpu.update(guest::RFLAGS, |flags| flags | Rflags::IF).unwrap();
    vcpu.trap_on_access(Access::Write(at, 1)).unwrap();
    vcpu.inject(Event::interrupt(Vector::new(0x40))).unwrap();
    assert_eq!(vcpu.simulate_entry().unwrap().event, None);
    assert_eq!(vcpu.read(guest::PENDING_DEBUG_EXCEPTIONS), Ok(PendingDebug::empty()));
}

#[test]
fn dr6_has_the_rtm_flag_only_for_a_guest_that_sees_rtm() {
    let mut vcpu = switched(Lazy);
    for expected in [0xfffe_0ff0, 0xffff_0ff0] {
        entry(&mut vcpu);
        entry(&mut vcpu);
        mov_to(&mut vcpu, DebugRegister::Dr6, 0);
        assert_eq!(vcpu.debug_registers().unwrap().dr6.bits(), expected);
        vcpu.hide(Feature::RTM).unwrap();
    }
}

#[test]
fn init_resets_the_guests_registers_and_keeps_the_hidden_breakpoints() {
    let mut vcpu = switched(Lazy);
    vcpu.add_hidden_breakpoints([hook(0x1000)]).unwrap();
    entry(&mut vcpu);
    mov_to(&mut vcpu, DebugRegister::Dr2, 0x55);
    vcpu.init(rootmode_msr_defs::Signature::from_bits_retain(0x306c3)).unwrap();
    assert_eq!(vcpu.debug_registers(), Ok(DebugRegisters::RESET));
    assert_eq!(vcpu.hidden_breakpoints().count(), 1);
}

#[test]
fn stepping_in_a_shadow_keeps_the_pending_step_that_entry_demands() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    vcpu.write(guest::INTERRUPTIBILITY, Interruptibility::BLOCKING_BY_MOV_SS).unwrap();
    let none = PendingDebug::empty();
    for (stepping, pending) in [
        (Stepping::Instructions, PendingDebug::BS),
        (Stepping::Branches, none),
        (Stepping::Off, none),
    ] {
        vcpu.set_stepping(stepping).unwrap();
        assert_eq!(vcpu.stepping(), Ok(stepping));
        assert_eq!(vcpu.read(guest::PENDING_DEBUG_EXCEPTIONS), Ok(pending));
    }
}

#[test]
fn a_refused_change_changes_nothing() {
    let shared = vcpu(ControlSet::EMPTY).add_hidden_breakpoints([hook(0)]);
    assert_eq!(shared, Err(Error::SharedDebugRegisters));

    let mut vcpu = switched(Eager);
    let io = Breakpoint::io(0x80, BreakLength::One).unwrap();
    let no_slot = BreakpointError::NoSlot { free: 4 };
    assert_eq!(vcpu.add_hidden_breakpoints((0..5).map(hook)), Err(no_slot.into()));
    let needs_de = BreakpointError::NeedsDebugExtensions;
    assert_eq!(vcpu.add_hidden_breakpoints([hook(0), io]), Err(needs_de.into()));
    let wide = DebugRegisters { dr6: Dr6::from_bits_retain(1 << 32), ..DebugRegisters::RESET };
    assert_eq!(vcpu.set_debug_registers(&wide), Err(MovFault::UpperHalf.into()));
    assert_eq!(vcpu.simulate_entry().unwrap().debug_registers, Some(DebugRegisters::RESET));
}
