//! What the firmware's ACPI tables say: the CPUs, and the register that powers the machine off.

use core::fmt;
use core::ptr::NonNull;

use acpi::fadt::Fadt;
use acpi::madt::{Madt, MadtEntry};
use acpi::{AcpiHandler, AcpiTables, PhysicalMapping};

use crate::apic::{ApicId, Pin};

/// In a CPU's entry of the MADT: it can be started.
const ENABLED: u32 = 1;
/// In place of a CPU's number: all of them, in an entry for xAPICs and in one for x2APICs.
const EVERY_CPU: u8 = 0xff;
const EVERY_X2APIC: u32 = u32::MAX;

/// The host's memory is mapped to itself.
#[derive(Clone)]
struct Identity;

impl AcpiHandler for Identity {
    unsafe fn map_physical_region<T>(
        &self,
        address: usize,
        size: usize,
    ) -> PhysicalMapping<Self, T> {
        let pointer = NonNull::new(address as *mut T).expect("no ACPI table is at address 0");
        // SAFETY: the pointer is the address, for as long as the host runs.
        unsafe { PhysicalMapping::new(address, pointer, size, size, Self) }
    }

    fn unmap_physical_region<T>(_: &PhysicalMapping<Self, T>) {}
}

/// The tables are missing or damaged.
#[derive(Debug)]
pub struct AcpiError(acpi::AcpiError);

impl fmt::Display for AcpiError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            acpi::AcpiError::NoValidRsdp => f.write_str(
                "the BIOS's areas have no pointer to ACPI tables; under UEFI, GRUB's `acpi` command \
                 puts one there",
            ),
            other => write!(f, "the ACPI tables are unusable: {other:?}"),
        }
    }
}

impl core::error::Error for AcpiError {}

/// A CPU that the firmware lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Processor {
    /// Its APIC.
    pub id: ApicId,
    /// The pin of that APIC on which NMIs arrive.
    pub nmi: Pin,
}

fn tables() -> Result<AcpiTables<Identity>, AcpiError> {
    // SAFETY: the BIOS's areas can be read.
    unsafe { AcpiTables::search_for_rsdp_bios(Identity) }.map_err(AcpiError)
}

/// Calls `each` with every CPU that can be started, this one included.
pub fn processors(mut each: impl FnMut(Processor)) -> Result<(), AcpiError> {
    let madt = tables()?.find_table::<Madt>().map_err(AcpiError)?;
    let nmi_pin = |number: u32| {
        let line = madt.get().entries().find_map(|entry| match entry {
            MadtEntry::LocalApicNmi(nmi) => (nmi.processor_id == EVERY_CPU
                || u32::from(nmi.processor_id) == number)
                .then_some(nmi.nmi_line),
            MadtEntry::X2ApicNmi(nmi) => {
                [number, EVERY_X2APIC].contains(&{ nmi.processor_uid }).then_some(nmi.nmi_line)
            }
            _ => None,
        });
        if line == Some(0) { Pin::Lint0 } else { Pin::Lint1 }
    };
    let enabled = || {
        let cpus = madt.get().entries().filter_map(|entry| match entry {
            MadtEntry::LocalApic(cpu) => {
                Some((cpu.apic_id.into(), cpu.processor_id.into(), cpu.flags))
            }
            MadtEntry::LocalX2Apic(cpu) => Some((cpu.x2apic_id, cpu.processor_uid, cpu.flags)),
            _ => None,
        });
        cpus.filter(|(.., flags)| flags & ENABLED != 0)
    };
    for (index, (id, number, _)) in enabled().enumerate() {
        // A CPU may have an entry of each kind.
        if enabled().take(index).all(|(earlier, ..)| earlier != id) {
            each(Processor { id: ApicId::new(id), nmi: nmi_pin(number) });
        }
    }
    Ok(())
}

/// The first of the two I/O ports of the PM1a control register.
pub fn power_control_port() -> Result<u16, AcpiError> {
    let block = tables()?.find_table::<Fadt>().and_then(|fadt| fadt.pm1a_control_block());
    Ok(block.map_err(AcpiError)?.address as u16)
}
