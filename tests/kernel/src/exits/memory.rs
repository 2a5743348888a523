//! Exits and exceptions from EPT, and the features that build on it.

use alloc::vec::Vec;

use anyhow::{Context, Result, bail};
use harness::check_eq;
use harness::guest::{DATA, Ram, Running, UNBACKED};
use harness::scenario::Machine;
use rootmode::arch::PAGE_SIZE;
use rootmode::ept::{Invept, InveptScope};
use rootmode::prelude::*;
use rootmode::vmcs::BasicExitReason;
use rootmode::vmcs::qualification::{EptViolation, SppEvent};
use rootmode::vmx::attachment::{EptpList, PmlLog, VePage};
use rootmode_runtime::{Frames, guest_code};

use crate::support::{emulator_fault, long_mode, next, provoke, tests, verified};

tests![
    ept_violation,
    ept_misconfiguration,
    sub_page_miss,
    page_modification_log,
    eptp_switching,
    virtualization_exception
];

fn ept_violation(machine: &mut Machine) -> Result<()> {
    use EptViolation as V;
    let cases = [
        (guest_code!(64, "mov al, [rbx]"), UNBACKED + 5, V::READ),
        (guest_code!(64, "mov [rbx], al"), DATA + 6, V::WRITE | V::READABLE),
        (guest_code!(64, "jmp rbx"), DATA, V::FETCH | V::READABLE),
    ];
    cases.into_iter().try_for_each(|(code, address, access)| {
        long_mode(machine, Secondary::ENABLE_EPT, code, |guest| {
            guest.protect(DATA, Permissions::R)?;
            guest.vcpu.registers_mut().rbx = address;
            let Exit::EptViolation(fault) = next(guest)? else { bail!("the access did not exit") };
            // The bits that describe the guest's own page tables are not on every CPU.
            let basic = fault.access - (V::USER_PAGE | V::WRITABLE_PAGE | V::EXECUTE_DISABLE_PAGE);
            check_eq!(
                (fault.address.as_u64(), basic),
                (address, access | V::LINEAR_ADDRESS_VALID | V::FINAL_ACCESS)
            );
            check_eq!(guest.vcpu.read(exit::GUEST_LINEAR_ADDRESS)?.as_u64(), address);
            verified(BasicExitReason::EPT_VIOLATION);
            Ok(())
        })
    })
}

/// Flips bits in the last-level EPT entry of `DATA`, to make one that the library refuses to build.
fn corrupt_entry(guest: &mut Running<'_>, bits: u64) -> Result<()> {
    guest.protect(DATA, Permissions::R)?;
    let mut table = guest.tables()?.eptp().root().as_u64() as *mut u64;
    // SAFETY: the tables are mapped to themselves, and `DATA` is under the first entry of the upper three.
    unsafe {
        for _ in 0..3 {
            table = (table.read() & 0xffff_f000) as *mut u64;
        }
        *table.add((DATA / PAGE_SIZE) as usize) ^= bits;
    }
    Ok(guest.vcpu.invept(InveptScope::AllContexts)?)
}

fn ept_misconfiguration(machine: &mut Machine) -> Result<()> {
    long_mode(
        machine,
        Secondary::ENABLE_EPT,
        guest_code!(64, "mov al, [{at} + 9]"; at = DATA),
        |guest| {
            // From read without write to write without read.
            corrupt_entry(guest, 3)?;
            provoke(guest, Exit::EptMisconfiguration(GuestPhysAddr::new(DATA + 9)))?;
            corrupt_entry(guest, 0)
        },
    )
}

fn sub_page_miss(machine: &mut Machine) -> Result<()> {
    let code = guest_code!(64, "mov [{at} + 9], al"; at = DATA);
    long_mode(machine, Secondary::SUB_PAGE_WRITE_PERMISSIONS, code, |guest| {
        corrupt_entry(guest, 1 << 61)?;
        let empty_table = guest.ram.host_address(DATA + PAGE_SIZE);
        // SAFETY: the CPU only reads the table, and the guest's memory outlives the guest.
        unsafe { guest.vcpu.write_unchecked(control::SPP_TABLE_POINTER, empty_table)? };
        provoke(guest, Exit::Spp(GuestPhysAddr::new(DATA + 9), SppEvent::MISS))
    })
}

/// Runs `test` with another EPT, which maps the guest's memory as `map` says.
fn with_ept(
    guest: &mut Running<'_>,
    config: EptConfig,
    test: impl FnOnce(&mut Running<'_>, &mut Ept<Frames>) -> Result<()>,
) -> Result<()> {
    let mut ept = Ept::new(Frames, config.with_largest_page(rootmode::arch::PageSize::Size4KiB))?;
    ept.map(GuestPhysAddr::ZERO.span(Ram::BYTES), guest.ram.host_address(0), Attributes::RAM)?
        .ignore();
    let result = test(guest, &mut ept);
    ept.invalidation().invalidate(&guest.vcpu)?;
    // SAFETY: the guest does not run again.
    unsafe { ept.destroy() };
    result
}

fn page_modification_log(machine: &mut Machine) -> Result<()> {
    const PAGES: u64 = 600;
    let code = guest_code!(64, "2: mov [rbx + 7], al", "add rbx, 4096", "loop 2b", "hlt");
    long_mode(machine, Secondary::ENABLE_PML, code, |guest| {
        let config = guest.vcpu.capabilities().ept_config().with_accessed_dirty(true);
        with_ept(guest, config, |guest, ept| {
            // More pages than the log holds, all backed by the same frame.
            let page = |index| GuestPhysAddr::new(0x10_0000 + index * PAGE_SIZE);
            for index in 0..PAGES {
                ept.remap(page(index).page(), guest.ram.host_address(DATA), Attributes::RAM)?
                    .ignore();
            }
            // SAFETY: the tables map the guest's memory, and outlive its runs.
            unsafe { guest.vcpu.set_ept(ept.eptp())? };
            guest.vcpu.attach(PmlLog::new(Frames.take()?))?;
            (guest.vcpu.registers_mut().rbx, guest.vcpu.registers_mut().rcx) =
                (page(0).as_u64(), PAGES);

            let mut logged = Vec::new();
            provoke(guest, Exit::PmlFull)?;
            guest.vcpu.drain_pml(|address| logged.push(address))?;
            check_eq!(logged.len(), 512);
            guest.expect(Exit::Hlt)?;
            guest.vcpu.drain_pml(|address| logged.push(address))?;
            // The guest's page tables are logged too: with these flags, walking them counts as writing.
            logged.retain(|address| *address >= page(0));
            check_eq!(logged, (0..PAGES).map(page).collect::<Vec<_>>());
            Ok(())
        })
    })
}

fn eptp_switching(machine: &mut Machine) -> Result<()> {
    let code = guest_code!(64,
        "mov bl, [{at}]", "mov ecx, 1", "vmfunc", "mov dl, [{at}]", "mov ecx, 2", "vmfunc"; at = DATA);
    long_mode(machine, Secondary::ENABLE_EPT | Secondary::ENABLE_VM_FUNCTIONS, code, |guest| {
        with_ept(guest, guest.vcpu.capabilities().ept_config(), |guest, other| {
            guest.ram.put(DATA, &[0xaa])?;
            guest.ram.put(DATA + PAGE_SIZE, &[0xbb])?;
            let elsewhere = guest.ram.host_address(DATA + PAGE_SIZE);
            other.remap(GuestPhysAddr::new(DATA).page(), elsewhere, Attributes::RAM)?.ignore();
            let mut list = EptpList::new(Frames.take()?);
            // SAFETY: the tables map the guest's memory, and outlive its runs.
            unsafe { list.set(1, Some(other.eptp()))? };
            guest.vcpu.attach(list)?;

            // The second VMFUNC picks an empty entry.
            provoke(guest, Exit::Vmfunc)?;
            let registers = guest.vcpu.registers();
            check_eq!((registers.rbx, registers.rdx, registers.rcx), (0xaa, 0xbb, 2));
            check_eq!(guest.vcpu.read(control::EPT_POINTER)?, other.eptp());
            Ok(())
        })
    })
}

fn virtualization_exception(machine: &mut Machine) -> Result<()> {
    let code = guest_code!(64, "mov [{at} + 3], al"; at = DATA);
    long_mode(machine, Secondary::EPT_VIOLATION_VE, code, |guest| {
        guest.protect(DATA, Permissions::R)?;
        guest.vcpu.attach(VePage::new(Frames.take()?))?;
        guest.vcpu.write(control::EPTP_INDEX, 7)?;
        check_eq!(guest.expect_handler()?.vector, Vector::VE);
        let information =
            guest.vcpu.attached::<VePage>()?.pending().context("the page is empty")?;
        check_eq!(information.reason.basic(), BasicExitReason::EPT_VIOLATION);
        check_eq!(
            (information.physical_address.as_u64(), information.linear_address.as_u64()),
            (DATA + 3, DATA + 3)
        );
        check_eq!(information.access & EptViolation::WRITE, EptViolation::WRITE);
        match information.eptp_index {
            7 => {}
            // What the last VMFUNC chose, if there was one.
            0 | 1 => emulator_fault("VM entry does not load the EPTP index"),
            other => bail!("the EPTP index is {other}"),
        }

        // While the page is busy the access exits, and afterwards it is an exception again.
        anyhow::ensure!(matches!(next(guest)?, Exit::EptViolation(_)));
        guest.vcpu.attached_mut::<VePage>()?.acknowledge();
        check_eq!(guest.expect_handler()?.vector, Vector::VE);
        Ok(())
    })
}
