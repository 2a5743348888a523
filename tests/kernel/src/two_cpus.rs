//! What takes a second CPU, or leaves the emulator unfit for other tests.

use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Result, ensure};
use harness::check_eq;
use harness::guest::{CODE, Mode};
use harness::scenario::{Machine, Scenario};
use rootmode::arch::{CpuMode, SegmentRegister};
use rootmode::prelude::*;
use rootmode::vmcs::ActivityState;
use rootmode_runtime::apic::{Apic, Ipi};
use rootmode_runtime::guest_code;

use crate::support::{emulator_fault, in_mode, provoke};

pub const ALL: &[Scenario] = &[
    Scenario::on_request("init-and-sipi", "Needs two CPUs", init_and_sipi),
    Scenario::on_request(
        "init-signal",
        "Needs a machine of its own",
        crate::exits::events::init_signal,
    ),
];

fn init_and_sipi(machine: &mut Machine) -> Result<()> {
    static RECEIVED: AtomicBool = AtomicBool::new(false);
    let (cpu, vector) = (machine.root.cpu(), Vector::new((CODE >> 12) as u8));
    let (me, other) = (Apic::enable(cpu).id(), machine.second_cpu()?);
    in_mode(
        machine,
        Mode::Long,
        Secondary::UNRESTRICTED_GUEST,
        guest_code!(16, "mov ebx, edx", "hlt"),
        |guest| {
            ensure!(!guest.vcpu.start_up(vector)?, "a running guest took a start-up IPI");
            guest.vcpu.init(rootmode::msr::Signature::from_bits_retain(0x306c3))?;
            // A start-up IPI is lost unless it finds the guest waiting, so they keep coming.
            let sender = other.spawn(move |root| {
                while !RECEIVED.load(SeqCst) {
                    // SAFETY: a CPU in VMX operation ignores it or exits.
                    unsafe { Apic::enable(root.cpu()).send(me, Ipi::StartUp(vector)) };
                }
            });
            let result = provoke(guest, Exit::Sipi(vector));
            RECEIVED.store(true, SeqCst);
            sender.join();
            result?;

            if guest.vcpu.read(guest::ACTIVITY_STATE)? != ActivityState::WAIT_FOR_SIPI {
                emulator_fault("the exit for a start-up IPI saves the activity state as active");
                guest.vcpu.set_activity(ActivityState::WAIT_FOR_SIPI)?;
            }
            ensure!(guest.vcpu.start_up(vector)?);
            guest.expect(Exit::Hlt)?;
            let cs = guest.vcpu.read_segment(SegmentRegister::Cs)?;
            check_eq!(
                (guest.vcpu.mode()?, cs.selector.bits(), guest.vcpu.registers().rbx),
                (CpuMode::Real, 0x800, 0x306c3)
            );
            Ok(())
        },
    )
}
