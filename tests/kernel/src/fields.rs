//! The field tables and the in-memory VMCS, against the CPU's own VMCS.

use alloc::string::ToString;
use alloc::vec::Vec;

use anyhow::{Result, ensure};
use harness::check_eq;
use harness::guest::CODE;
use harness::scenario::Machine;
use rootmode::prelude::*;
use rootmode::vmcs::{AccessError, Encoding, Group, MemoryVmcs};
use rootmode::vmx::attachment::{Direction, ShadowVmcs};
use rootmode::vmx::{Support, Vmcs};
use rootmode_runtime::{Frames, guest_code};

use crate::support::{PLAIN, long_mode, next, tests};

tests![
    fields_exist_as_the_capabilities_say,
    fields_have_their_widths,
    snapshots_restore_and_parse,
    vmcs_shadowing
];

/// VMREAD of all 32768 encodings.
fn fields_exist_as_the_capabilities_say(machine: &mut Machine) -> Result<()> {
    long_mode(machine, PLAIN, &[], |guest| {
        let mut wrong = Vec::new();
        for field in (0..0x8000).map(Encoding::new) {
            let (caps, exists) = (guest.vcpu.capabilities(), guest.vcpu.read_raw(field).is_ok());
            // A field that the library has no name for must not exist on these CPUs.
            let expected = field.name().is_some() && caps.has_field(field) == Support::Yes;
            if exists != expected {
                wrong.push(alloc::format!(
                    "{field} {}",
                    if exists { "exists" } else { "is missing" }
                ));
            }
        }
        ensure!(wrong.is_empty(), "{}", wrong.join(", "));
        Ok(())
    })
}

/// The hardware VMCS and the in-memory one must answer the same writes and reads alike.
fn fields_have_their_widths(machine: &mut Machine) -> Result<()> {
    let root = &mut machine.root;
    let mut vmcs = Vmcs::new(root, Frames.take()?)?.activate(root);
    let (mut real, mut model) = (vmcs.load(root)?, MemoryVmcs::new());
    let present: Vec<_> = Encoding::named().filter(|field| real.read_raw(*field).is_ok()).collect();
    for field in present.into_iter().filter(|field| field.group() != Group::Exit) {
        // Access rights keep only their defined bits.
        let pattern =
            if field.name().is_some_and(|name| name.ends_with("RIGHTS")) { 0x1_f0ff } else { !0 };
        let widest = pattern & !0u64 >> (64 - field.width_bits());
        for (field, value) in
            [Some((field, widest)), Some((field, !0)), field.high().map(|high| (high, 5))]
                .into_iter()
                .flatten()
        {
            // SAFETY: this VMCS is never entered.
            let written = unsafe { (real.write_raw(field, value), model.write_raw(field, value)) };
            check_eq!(
                (field, written.0, real.read_raw(field.full())),
                (field, written.1, model.read_raw(field.full()))
            );
        }
    }
    let absent = Encoding::new(0x2c7e);
    check_eq!(real.read_raw(absent), Err(AccessError::Unsupported(absent)));
    let frame = vmcs.clear(root).map_err(Error::from)?.into_frame();
    // SAFETY: it came from there.
    unsafe { Frames.free(frame) };
    Ok(())
}

fn snapshots_restore_and_parse(machine: &mut Machine) -> Result<()> {
    long_mode(machine, PLAIN, guest_code!(64, "push rax", "vmcall", "pop rax", "hlt"), |guest| {
        guest.expect(Exit::Vmcall)?;
        let snapshot = MemoryVmcs::capture(&guest.vcpu)?;
        check_eq!(snapshot.to_string().parse::<MemoryVmcs>()?, snapshot);
        check_eq!(snapshot.get(control::TERTIARY_CONTROLS), None);

        guest.vcpu.skip_instruction()?;
        guest.expect(Exit::Hlt)?;
        let later = MemoryVmcs::capture(&guest.vcpu)?;
        let changed = snapshot
            .differences(&later)
            .map(|change| change.field)
            .filter(|field| field.group() == Group::Guest);
        check_eq!(changed.collect::<Vec<_>>(), [guest::RSP.encoding(), guest::RIP.encoding()]);

        // SAFETY: the snapshot is of this virtual CPU, and all that it points to is still there.
        unsafe { snapshot.restore(&mut guest.vcpu)? };
        check_eq!((next(guest)?, guest.rip()?), (Exit::Vmcall, CODE + 1));
        Ok(())
    })
}

fn vmcs_shadowing(machine: &mut Machine) -> Result<()> {
    let code = guest_code!(64,
        "mov edx, {rip}", "vmread rbx, rdx", "inc rbx", "vmwrite rdx, rbx",
        "mov edx, {rsp}", "vmread rcx, rdx", "vmwrite rdx, rbx";
        rip = guest::RIP.encoding().as_u32(), rsp = guest::RSP.encoding().as_u32(),
    );
    long_mode(machine, Secondary::VMCS_SHADOWING, code, |guest| {
        let mut shadow =
            ShadowVmcs::new(guest.vcpu.root(), [Frames.take()?, Frames.take()?, Frames.take()?])?;
        shadow.pass(guest::RIP, Direction::ReadWrite).pass(guest::RSP, Direction::ReadWrite);
        shadow.intercept(guest::RSP, Direction::Write);
        guest.vcpu.attach_shadow(shadow)?;
        guest.vcpu.with_shadow(|shadow| {
            shadow.write(guest::RIP, 41).and(shadow.write(guest::RSP, 7))
        })??;
        guest.expect(Exit::Vmwrite)?;
        let written = guest.vcpu.with_shadow(|shadow| shadow.read(guest::RIP))??;
        check_eq!((written, guest.vcpu.registers().rcx), (42, 7));

        // Without the shadow, the same VMREAD exits.
        guest.vcpu.detach_shadow()?;
        guest.vcpu.write(guest::RIP, CODE)?;
        guest.expect(Exit::Vmread)
    })
}
