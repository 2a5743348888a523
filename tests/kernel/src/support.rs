//! What the tests share.

use anyhow::Result;
use harness::guest::{Mode, Running, with_guest};
use harness::scenario::Machine;
use rootmode::prelude::*;
use rootmode::vmcs::{BasicExitReason, ControlSet};
use rootmode_runtime::println;

/// Declares a module's tests: each is a function of the same name, with `-` for `_`.
macro_rules! tests {
    ($($name:ident),+ $(,)?) => {
        pub const ALL: &[harness::scenario::Scenario] = &[$(harness::scenario::Scenario::quick(
            $crate::support::tests!(@name $name),
            module_path!(),
            $name,
        )),+];
    };
    (@name $name:ident) => {{
        const BYTES: [u8; stringify!($name).len()] = $crate::support::dashed(stringify!($name));
        match core::str::from_utf8(&BYTES) {
            Ok(name) => name,
            Err(_) => unreachable!(),
        }
    }};
}

pub(crate) use tests;

pub const fn dashed<const N: usize>(name: &str) -> [u8; N] {
    let (mut bytes, mut index) = ([0; N], 0);
    while index < N {
        bytes[index] = if name.as_bytes()[index] == b'_' { b'-' } else { name.as_bytes()[index] };
        index += 1;
    }
    bytes
}

/// No control beyond the harness's own.
pub const PLAIN: ControlSet = ControlSet::EMPTY;

/// Runs a test on a 64-bit guest that has `controls`.
pub fn long_mode(
    machine: &mut Machine,
    controls: impl Into<ControlSet>,
    code: &[u8],
    test: impl FnOnce(&mut Running<'_>) -> Result<()>,
) -> Result<()> {
    in_mode(machine, Mode::Long, controls, code, test)
}

/// Runs a test on a guest that has `controls`.
pub fn in_mode(
    machine: &mut Machine,
    mode: Mode,
    controls: impl Into<ControlSet>,
    code: &[u8],
    test: impl FnOnce(&mut Running<'_>) -> Result<()>,
) -> Result<()> {
    // Through `dyn`, so that the harness is compiled once.
    let (controls, mut test) = (controls.into(), Some(test));
    run(machine, mode, controls, code, &mut |guest| test.take().expect("it runs once")(guest))
}

#[inline(never)]
fn run(
    machine: &mut Machine,
    mode: Mode,
    controls: ControlSet,
    code: &[u8],
    test: &mut dyn FnMut(&mut Running<'_>) -> Result<()>,
) -> Result<()> {
    with_guest(machine, mode, code, |builder| builder.require(controls), test)
}

/// Runs the guest to its next exit.
#[inline(never)]
pub fn next(guest: &mut Running<'_>) -> Result<Exit> {
    Ok(guest.vcpu.run()?)
}

/// Tells `cargo xtask test` that an exit was provoked and found right. It compares the reasons from
/// all models with the table in the docs.
pub fn verified(reason: BasicExitReason) {
    println!("exit-reason {reason}");
}

/// Expects an exit, and counts its reason as verified.
pub fn provoke(guest: &mut Running<'_>, exit: Exit) -> Result<()> {
    guest.expect(exit)?;
    verified(exit.reason());
    Ok(())
}

/// Names a way in which Bochs 2.7 departs from the SDM, when a test meets it.
pub fn emulator_fault(what: &str) {
    println!("emulator-fault {what}");
}

/// Unblocks NMIs, real and virtual. Bochs's VM entry can block them and never unblocks them, so one
/// guest inherits the blocking of the last; only an IRET ends it.
pub fn unblock_nmis(machine: &mut Machine) -> Result<()> {
    [PLAIN, PinBased::VIRTUAL_NMIS.into()].into_iter().try_for_each(|controls| {
        long_mode(machine, controls, rootmode_runtime::guest_code!(64, "int3", "hlt"), |guest| {
            guest.expect_handler()?;
            guest.expect(Exit::Hlt)
        })
    })
}

/// Sets bits of the guest's CR4, even those for state that it then shares with the host.
///
/// # Safety
///
/// The guest leaves that state as it found it.
pub unsafe fn share_cr4(guest: &mut Running<'_>, bits: Cr4) -> Result<()> {
    let mask = guest.vcpu.read(control::CR4_MASK)?;
    // SAFETY: by the contract.
    unsafe { guest.vcpu.write_unchecked(control::CR4_MASK, mask - bits)? };
    Ok(guest.vcpu.update(guest::CR4, |cr4| cr4 | bits)?)
}
