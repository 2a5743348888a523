//! Changing a case: one field or several, to boundary values or by random bits.

use alloc::vec::Vec;

use fastrand::Rng;
use rootmode::arch::value::{Shape, Value};
use rootmode::arch::{PhysWidth, PrivilegeLevel};
use rootmode::msr::MsrAddr;
use rootmode::prelude::*;
use rootmode::vmcs::{ControlWord, Encoding, EventInfo};

use crate::case::{Case, MSRS};
use crate::pages::{Page, Pages};

/// MSRs that are harmless to load with any value, and those that cannot be loaded.
const LOADED_MSRS: &[MsrAddr] = &[
    ia32::SYSENTER_CS.address(),
    ia32::SYSENTER_ESP.address(),
    ia32::SYSENTER_EIP.address(),
    ia32::PAT.address(),
    ia32::EFER.address(),
    ia32::STAR.address(),
    ia32::LSTAR.address(),
    ia32::KERNEL_GS_BASE.address(),
    ia32::TSC_AUX.address(),
    ia32::FS_BASE.address(),
    ia32::GS_BASE.address(),
    ia32::SMM_MONITOR_CTL.address(),
    ia32::VMX_BASIC.address(),
    ia32::MTRRCAP.address(),
    MsrAddr::new(0x808),
];

/// Fields that many rules involve, and that are therefore picked more often.
const BUSY: &[Encoding] = &[
    guest::CR0.encoding(),
    guest::CR4.encoding(),
    guest::RFLAGS.encoding(),
    guest::CS_ACCESS_RIGHTS.encoding(),
    guest::SS_ACCESS_RIGHTS.encoding(),
    guest::INTERRUPTIBILITY.encoding(),
    guest::ACTIVITY_STATE.encoding(),
    guest::PENDING_DEBUG_EXCEPTIONS.encoding(),
    control::ENTRY_INTERRUPTION_INFO.encoding(),
    control::EPT_POINTER.encoding(),
];

pub struct Mutator {
    fields: Vec<Encoding>,
    boundaries: Vec<u64>,
    links: [u64; 3],
}

impl Mutator {
    pub fn new(caps: &Capabilities, pages: &Pages, present: &[Encoding]) -> Self {
        let is_busy =
            |field: &Encoding| BUSY.contains(field) || ControlWord::of_field(*field).is_some();
        let busy = present.iter().copied().filter(is_busy);
        let fields = present.iter().copied().chain(busy.flat_map(|field| [field; 4])).collect();

        let phys = caps.phys_width().unwrap_or(PhysWidth::MAX).bits();
        let edges = [0, 4, 8, 12, 16, 20, 31, 32, phys, 47, 48, 52, 56, 63].map(|bit| 1u64 << bit);
        let around = |edge: u64| {
            [edge, edge - 1, edge.wrapping_sub(16), edge.wrapping_sub(0x1000), !edge, !(edge - 1)]
        };
        let links = [pages.address(Page::Linked).as_u64(), pages.vmcs.as_u64(), u64::MAX];
        Self { fields, boundaries: edges.into_iter().flat_map(around).collect(), links }
    }

    pub fn mutate(&self, case: &mut Case, rng: &mut Rng) {
        for _ in 0..pick(rng, &[1, 1, 1, 1, 1, 2, 2, 2, 3, 6]) {
            match rng.u8(..32) {
                0 | 1 => Self::event(case, rng),
                2 | 3 => self.msr_entry(case, rng),
                4 => self.memory(case, rng),
                5 => Self::privilege_level(case, rng),
                6 => case.set(guest::VMCS_LINK_POINTER, HostPhysAddr::new(pick(rng, &self.links))),
                _ => self.field(case, pick(rng, &self.fields), rng),
            }
        }
    }

    fn value(&self, old: u64, bits: u32, rng: &mut Rng) -> u64 {
        let new = match rng.u8(..10) {
            0..=2 => old ^ 1 << rng.u32(..bits),
            3 | 4 => old ^ 1 << rng.u32(..bits.min(17)),
            5 => old ^ rng.u64(..) & rng.u64(..) & rng.u64(..),
            6 => rng.u64(..) >> rng.u32(..64),
            7 => rng.u64(..) % pick(rng, &[4, 18]),
            _ => pick(rng, &self.boundaries),
        };
        new & u64::MAX >> (64 - bits)
    }

    fn field(&self, case: &mut Case, field: Encoding, rng: &mut Rng) {
        let old = case.vmcs.read_raw(field).expect("the CPU has the field");
        let new = match field.info().map(|info| info.shape()) {
            // One flag or subfield.
            Some(Shape::Layout(parts)) if rng.bool() => {
                let part = parts[rng.usize(..parts.len())];
                old ^ (rng.u64(..) | u64::from(part.shape().is_none()) << part.low_bit())
                    & part.mask()
            }
            _ => self.value(old, field.width_bits(), rng),
        };
        case.vmcs.set_raw(field, new).expect("the value fits");
    }

    fn event(case: &mut Case, rng: &mut Rng) {
        let any = rng.u64(..34);
        let vector = pick(rng, &[0, 1, 2, 2, 8, 13, 14, 18, 21, 0x80, any, any, any]);
        let kind = pick(rng, &[0, 0, 1, 2, 2, 3, 3, 3, 4, 5, 6, 7]);
        let error_code = u64::from(rng.u8(..4) == 0);
        let event = EventInfo::from_raw(error_code << 11 | kind << 8 | vector) | EventInfo::VALID;
        case.set(control::ENTRY_INTERRUPTION_INFO, event);
    }

    fn msr_entry(&self, case: &mut Case, rng: &mut Rng) {
        let (at, msr) = (rng.usize(..MSRS), pick(rng, LOADED_MSRS));
        let usual = if msr == ia32::EFER.address() { case.get(guest::EFER).bits() } else { 0 };
        let reserved = if rng.u8(..16) == 0 { 1 << rng.u32(32..64) } else { 0 };
        let value = if rng.bool() { usual } else { self.value(usual, 64, rng) };
        case.memory.msrs[at] = [reserved | u64::from(msr.as_u32()), value];
        case.set(control::ENTRY_MSR_LOAD_COUNT, rng.u32(at as u32 + 1..=MSRS as u32));
    }

    fn memory(&self, case: &mut Case, rng: &mut Rng) {
        let memory = &mut case.memory;
        match rng.usize(..6) {
            4 => memory.virtual_tpr = rng.u32(..),
            5 => memory.link_header ^= 1 << pick(rng, &[0, 30, 31, 31]),
            index => memory.pdptes[index] = self.value(memory.pdptes[index], 64, rng),
        }
    }

    /// Moves some of the four places that hold the privilege level to a new one.
    fn privilege_level(case: &mut Case, rng: &mut Rng) {
        let level = pick(rng, &PrivilegeLevel::ALL);
        for field in [guest::CS_SELECTOR, guest::SS_SELECTOR] {
            if rng.u8(..4) != 0 {
                case.set(field, case.get(field).with_rpl(level));
            }
        }
        for field in [guest::CS_ACCESS_RIGHTS, guest::SS_ACCESS_RIGHTS] {
            if rng.u8(..4) != 0 {
                case.set(field, case.get(field).with_dpl(level));
            }
        }
    }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}
