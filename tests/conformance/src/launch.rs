//! Executing VMLAUNCH with any host state that VM entry accepts, and coming back.

use alloc::vec::Vec;
use core::arch::naked_asm;
use core::fmt;

use anyhow::Result;
use rootmode::prelude::*;
use rootmode::vmcs::{Encoding, ExitReason, Field, Group, Guarded};
use rootmode::vmx::{EntryFailure, VmFail, instructions};

use crate::case::Case;
use crate::pages::{LIST_ENTRIES, Page, Pages};

/// What VMLAUNCH did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Entered,
    Refused(EntryFailure),
}

impl Outcome {
    /// The name under which it is counted.
    pub fn name(self) -> &'static str {
        match self {
            Self::Entered => "entered",
            Self::Refused(EntryFailure::Instruction(_)) => "refused-controls-or-host",
            Self::Refused(EntryFailure::MsrLoading { .. }) => "refused-msr",
            Self::Refused(_) => "refused-guest",
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Entered => f.write_str("entered"),
            Self::Refused(failure) => failure.fmt(f),
        }
    }
}

/// Returns 0 if VMLAUNCH fails; and 1, by way of [`landing`], after an exit.
///
/// # Safety
///
/// As for [`Launcher::launch`].
#[unsafe(naked)]
unsafe extern "sysv64" fn enter() -> u64 {
    // No guest executes an instruction, so these registers are still there at the exit.
    naked_asm!(
        "mov r8, cr4",
        "mov r9, cr0",
        "mov r10, cr3",
        "mov r11, rsp",
        "vmlaunch",
        "xor eax, eax",
        "ret",
    )
}

/// Where an exit goes. It touches no memory until the control registers are back, so that the host
/// state may turn on shadow stacks or protection keys. The descriptor tables and segments stay as the
/// exit left them: 64-bit code that takes no event does not use them.
///
/// # Safety
///
/// Only an exit from [`enter`] comes here.
#[unsafe(naked)]
unsafe extern "sysv64" fn landing() {
    naked_asm!(
        "endbr64",
        "mov cr4, r8",
        "mov cr0, r9",
        "mov cr3, r10",
        "mov rsp, r11",
        "mov eax, 1",
        "ret",
    )
}

/// The value for `host::RIP`.
pub fn host_rip() -> LinearAddr {
    LinearAddr::new(landing as *const () as u64)
}

pub struct Launcher<'a> {
    vmcs: CurrentVmcs<'a>,
    region: HostPhysAddr,
    host_cr3: Cr3,
    fields: Vec<Encoding>,
}

const EXIT_LISTS: [(Field<u32, Guarded>, Field<HostPhysAddr, Guarded>); 2] = [
    (control::EXIT_MSR_STORE_COUNT, control::EXIT_MSR_STORE_ADDRESS),
    (control::EXIT_MSR_LOAD_COUNT, control::EXIT_MSR_LOAD_ADDRESS),
];

impl<'a> Launcher<'a> {
    pub fn new(cpu: Cpu, vmcs: CurrentVmcs<'a>, region: HostPhysAddr) -> Self {
        let writable = Encoding::named().filter(|field| field.group() != Group::Exit);
        let fields = writable.filter(|field| vmcs.read_raw(*field).is_ok()).collect();
        Self { vmcs, region, host_cr3: cpu.cr3(), fields }
    }

    /// The writable fields that the CPU has.
    pub fn fields(&self) -> &[Encoding] {
        &self.fields
    }

    pub fn vmcs(&self) -> &CurrentVmcs<'a> {
        &self.vmcs
    }

    pub fn install(&mut self, case: &Case, pages: &Pages) -> Result<()> {
        pages.install(&case.memory);
        for &field in &self.fields {
            // SAFETY: only `launch` enters the VMCS, and its contract covers the values.
            unsafe { self.vmcs.write_raw(field, case.vmcs.read_raw(field)?)? };
        }
        Ok(())
    }

    /// Whether the case has a stopper, and an exit from it would come back here.
    pub fn survives_exit(&self, case: &Case, pages: &Pages) -> bool {
        let harmless = |(count, address)| match case.get(count) {
            0 => true,
            count => count <= LIST_ENTRIES && case.get(address) == pages.address(Page::ExitList),
        };
        case.stopper.is_some()
            && case.get(host::RIP) == host_rip()
            && case.get(host::CR3).bits() & !0xfff == self.host_cr3.bits()
            && !case.get(host::CR4).contains(Cr4::LA57)
            && EXIT_LISTS.into_iter().all(harmless)
    }

    /// Takes back the mutations that [`survives_exit`](Self::survives_exit) objects to.
    pub fn make_survivable(&self, case: &mut Case, pages: &Pages) {
        case.set(host::RIP, host_rip());
        case.set(host::CR3, self.host_cr3);
        case.set(host::CR4, case.get(host::CR4) - Cr4::LA57);
        for (count, address) in EXIT_LISTS {
            case.set(count, case.get(count) % 4);
            case.set(address, pages.address(Page::ExitList));
        }
        case.set(control::ENTRY_MSR_LOAD_COUNT, case.get(control::ENTRY_MSR_LOAD_COUNT) % 4);
        case.set(control::ENTRY_MSR_LOAD_ADDRESS, pages.address(Page::EntryList));
    }

    /// Executes VMLAUNCH on what was installed, and leaves the VMCS ready for the next.
    ///
    /// # Safety
    ///
    /// VMLAUNCH itself fails; or the case [survives an exit](Self::survives_exit), and has its stopper
    /// or is caged.
    pub unsafe fn launch(&mut self) -> Result<Outcome> {
        // SAFETY: the contracts are the same.
        if unsafe { enter() } == 0 {
            let error = self.vmcs.read(exit::INSTRUCTION_ERROR)?;
            return Ok(Outcome::Refused(EntryFailure::Instruction(VmFail::Valid(error))));
        }
        let (reason, detail) =
            (self.vmcs.read(exit::REASON)?, self.vmcs.read(exit::QUALIFICATION)?);
        if reason.contains(ExitReason::ENTRY_FAILURE) {
            return Ok(Outcome::Refused(EntryFailure::of_exit(reason, detail)));
        }
        // SAFETY: the region is this VMCS's own, and is current again afterwards.
        unsafe {
            instructions::vmclear(self.region)?;
            instructions::vmptrld(self.region)?;
        }
        Ok(Outcome::Entered)
    }
}
