//! Bitmaps choose which ports and MSRs cause exits. The rest run at full speed.

use anyhow::{Result, bail};
use harness::check_eq;
use harness::guest::{Mode, defaults, with_guest};
use harness::scenario::Machine;
use rootmode::prelude::*;
use rootmode::vmx::attachment::{Direction, IoBitmap, MsrBitmap};
use rootmode_runtime::{Frames, guest_code};

/// The POST-code port, which is harmless to pass through, and one that the host plays.
const PASSED: u16 = 0x80;
const PLAYED: u16 = 0xc000;

pub fn run(machine: &mut Machine) -> Result<()> {
    let code = guest_code!(64,
        "out {passed}, al",
        "mov dx, {played}", "in ax, dx", "mov ebx, eax",
        "mov ecx, {fs_base}", "mov eax, 0x1234", "xor edx, edx", "wrmsr",
        "rdmsr",
        "hlt";
        passed = PASSED, played = PLAYED, fs_base = ia32::FS_BASE.address().as_u32(),
    );
    with_guest(machine, Mode::Long, code, defaults, |guest| {
        let mut ports = IoBitmap::intercept_all([Frames.take()?, Frames.take()?]);
        ports.pass(PASSED..=PASSED);
        guest.vcpu.attach(ports)?;

        // The VMCS switches the base of FS, so the guest can have the real MSR.
        let mut msrs = MsrBitmap::intercept_all(Frames.take()?);
        msrs.pass(ia32::FS_BASE, Direction::Write)?;
        guest.vcpu.attach(msrs)?;

        match guest.vcpu.run()? {
            Exit::Io(io) if io.port() == PLAYED && io.is_in() => {
                guest.vcpu.complete_in(io, 0xbeef)?
            }
            other => bail!("the first exit should be the IN, and is {other}"),
        }
        guest.expect(Exit::Rdmsr(ia32::FS_BASE.address()))?;
        guest.vcpu.registers_mut().rax = 0;
        guest.vcpu.emulate_rdmsr(ia32::FS_BASE.address())?;
        guest.expect(Exit::Hlt)?;
        check_eq!((guest.vcpu.registers().rbx, guest.vcpu.registers().rax), (0xbeef, 0x1234));
        Ok(())
    })
}
