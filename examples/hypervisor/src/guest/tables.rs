//! The layout of the ready-made guest's memory, and the tables in it.

use anyhow::{Context, Result};
use rootmode::arch::{
    AccessRights, DescriptorTable, Gate, PAGE_SIZE, PrivilegeLevel, Segment, SegmentType, Selector,
};
use rootmode::prelude::*;
use rootmode_runtime::guest_code;

use super::{Mode, Ram};

/// The root of the page tables. Real and unpaged guests get four-level ones here, to switch to.
pub const TABLES: u64 = 0x1000;
/// The last-level page table, which maps all of the memory for user and supervisor.
pub const PAGE_TABLE: u64 = 0x4000;
/// The GDT.
pub const GDT: u64 = 0x5000;
/// The IDT, outside real mode.
pub const IDT: u64 = 0x6000;
const HANDLERS: u64 = 0x7000;
const HANDLER_BYTES: u64 = 16;
/// The guest's code.
pub const CODE: u64 = 0x8000;
/// Where a scenario's own handler goes.
pub(super) const OWN_HANDLER: u16 = 0xc000;
/// The top of the guest's stack.
pub const STACK: u64 = 0xf000;
/// From here to the end of the memory, everything is free.
pub const DATA: u64 = 0xf000;
/// 2 MiB from here on are in the 64-bit page tables of a guest with EPT, and not in its EPT.
pub const UNBACKED: u64 = Ram::BYTES;

/// A 32-bit code segment.
pub const CODE32: Selector = Selector::new(0x08);
/// A 64-bit code segment.
pub const CODE64: Selector = Selector::new(0x20);
/// A data segment for ring 3.
pub const USER_DATA: Selector = Selector::new(0x2b);
/// A 64-bit code segment for ring 3.
pub const USER_CODE64: Selector = Selector::new(0x33);
/// The TSS in TR.
pub const TSS: Selector = Selector::new(0x40);
/// A TSS that is not in use.
pub const OTHER_TSS: Selector = Selector::new(0x50);
/// An LDT that is not in use.
pub const LDT: Selector = Selector::new(0x60);

/// Present, writable, and open to user mode.
const OPEN: u64 = 7;
const LARGE: u64 = 0x80;

/// Writes the tables, and returns the state that uses them.
pub(super) fn build(ram: &mut Ram, mode: Mode) -> Result<GuestState> {
    let cr3 = page_tables(ram, mode)?;
    let mut state = match mode {
        Mode::Real => GuestState::real_mode(0, CODE as u16),
        Mode::Protected => GuestState::protected_mode(CODE as u32),
        Mode::Paged32 => GuestState::protected_mode(CODE as u32).with_paging(cr3, Cr4::empty()),
        Mode::Long => GuestState::long_mode(CODE, cr3),
    };
    descriptors(ram, &mut state)?;
    handlers(ram, mode)?;
    if mode != Mode::Real {
        let limit = mode.word_bytes() as u16 * 2 * 256 - 1;
        state.idtr = DescriptorTable { base: LinearAddr::new(IDT), limit };
    }
    Ok(state.with_stack(STACK))
}

fn page_tables(ram: &mut Ram, mode: Mode) -> Result<Cr3> {
    let entry_bytes = if mode == Mode::Paged32 { 4 } else { 8 };
    let mut link = |entry: u64, target: u64, flags: u64| {
        let value = ram.address(target).as_u64() | flags;
        ram.put(entry, &value.to_le_bytes()[..entry_bytes as usize])
    };
    for page in 0..Ram::BYTES / PAGE_SIZE {
        link(PAGE_TABLE + page * entry_bytes, page * PAGE_SIZE, OPEN)?;
    }
    if mode == Mode::Paged32 {
        link(TABLES, PAGE_TABLE, OPEN)?;
    } else {
        for table in (TABLES..PAGE_TABLE).step_by(PAGE_SIZE as usize) {
            link(table, table + PAGE_SIZE, OPEN)?;
        }
    }
    if mode != Mode::Paged32 && ram.address(0) == GuestPhysAddr::ZERO {
        ram.put(PAGE_TABLE - PAGE_SIZE + 8, &(UNBACKED | LARGE | OPEN).to_le_bytes())?;
    }
    Cr3::new(ram.address(TABLES)).context("the page tables are misaligned")
}

fn descriptors(ram: &mut Ram, state: &mut GuestState) -> Result<()> {
    let system = |selector, offset, kind| Segment {
        selector,
        base: LinearAddr::new(GDT + offset),
        limit: 0x67,
        access_rights: AccessRights::P.with_segment_type(kind),
    };
    state.tr = system(TSS, 0x800, SegmentType::TSS_BUSY);
    state.gdtr = DescriptorTable { base: LinearAddr::new(GDT), limit: 0x7f };
    // In rising order, since each writes sixteen bytes.
    for segment in [
        Segment::flat_code32(CODE32),
        Segment { selector: GuestState::CODE_SELECTOR, ..state.cs },
        Segment::flat_data(GuestState::DATA_SELECTOR),
        Segment::flat_code64(CODE64),
        Segment::flat_data(USER_DATA),
        Segment::flat_code64(USER_CODE64),
        state.tr,
        system(OTHER_TSS, 0x900, SegmentType::TSS_AVAILABLE),
        system(LDT, 0xa00, SegmentType::LDT),
    ] {
        let descriptor = segment.to_descriptor().context("a limit does not fit")?;
        let at = GDT + u64::from(segment.selector.table_offset());
        ram.put(at, descriptor.map(u64::to_le_bytes).as_flattened())?;
    }
    // The stack for events from ring 3.
    ram.put(state.tr.base.as_u64() + 4, &(STACK - 0x800).to_le_bytes())
}

/// Each handler calls the host, drops the error code, and returns.
fn handlers(ram: &mut Ram, mode: Mode) -> Result<()> {
    for number in 0..=u8::MAX {
        let handler = HANDLERS + u64::from(number) * HANDLER_BYTES;
        let code = match (mode, Vector::new(number).has_error_code()) {
            (Mode::Real, _) => guest_code!(16, "vmcall", "iret"),
            (Mode::Long, false) => guest_code!(64, "vmcall", "iretq"),
            (Mode::Long, true) => guest_code!(64, "vmcall", "add rsp, 8", "iretq"),
            (_, false) => guest_code!(32, "vmcall", "iretd"),
            (_, true) => guest_code!(32, "vmcall", "add esp, 4", "iretd"),
        };
        ram.put(handler, code)?;
        set_gate(ram, mode, Vector::new(number), handler as u16)?;
    }
    Ok(())
}

/// Sends a vector to the code at `handler`.
pub(super) fn set_gate(ram: &mut Ram, mode: Mode, vector: Vector, handler: u16) -> Result<()> {
    let gate = Gate::interrupt(GuestState::CODE_SELECTOR, handler.into());
    let [gate, _] = gate.with_dpl(PrivilegeLevel::Ring3).to_descriptor();
    let entry = u64::from(vector.number()) * mode.word_bytes() * 2;
    match mode {
        Mode::Real => ram.put(entry, &u32::from(handler).to_le_bytes()),
        _ => ram.put(IDT + entry, &gate.to_le_bytes()),
    }
}

/// The vector whose handler starts at `rip`.
pub(super) fn handler_at(rip: u64) -> Option<Vector> {
    let offset = rip.checked_sub(HANDLERS).filter(|offset| offset % HANDLER_BYTES == 0)?;
    Some(Vector::new((offset / HANDLER_BYTES).try_into().ok()?))
}
