//! Random guest page tables, in 32-bit, PAE and 4-level paging, under EPT.
//!
//! The guest's code keeps the root's first entry. Another leads through a chain of tables that is
//! rewritten for each case, and that EPT sometimes protects.

use alloc::format;
use alloc::vec::Vec;

use anyhow::{Context, Result};
use fastrand::Rng;
use harness::guest::{CODE, Mode, Ram, Running, with_guest};
use harness::scenario::Machine;
use rootmode::arch::cpuid::Feature;
use rootmode::arch::{Cpu, LinearWidth, PAGE_SIZE, PageFaultCode, Segment, Selector};
use rootmode::ept::{GuestMemory, Paging, PagingFeatures, PagingMode, Privilege};
use rootmode::msr::{Efer, EptVpidCap};
use rootmode::prelude::*;
use rootmode::vmcs::qualification::EptViolation;
use rootmode::vmcs::{ExceptionBitmap, Pdpte};
use rootmode_runtime::guest_code;

use super::{CASES, Outcome, Tally, any_access, attempt, code, pick, sometimes};

/// The root, followed by the tables that map the code.
const ROOT: u64 = 0x2_0000;
/// The chain's tables, below the root.
const CHAIN: u64 = 0x3_0000;
/// Where the guest loads PKRU.
const LOAD_PKRU: u64 = CODE + 0x100;
const LARGE: u64 = 0x80;

pub fn run(machine: &mut Machine) -> Result<()> {
    let cpu = machine.root.cpu();
    let (mut tally, mut random) = (Tally::default(), Rng::with_seed(1));
    let has_flags = machine
        .root
        .capabilities()
        .ept_vpid()
        .is_some_and(|c| c.contains(EptVpidCap::ACCESSED_DIRTY));
    for accessed_dirty in [false, has_flags] {
        with_guest(
            machine,
            Mode::Long,
            code(),
            |c| c.require(Secondary::ENABLE_EPT),
            |guest| {
                let config = guest
                    .vcpu
                    .capabilities()
                    .ept_config()
                    .with_executable_large_pages(true)
                    .with_accessed_dirty(accessed_dirty);
                guest.replace_ept(config)?;
                guest.ram.put(
                    LOAD_PKRU,
                    guest_code!(32, "xor ecx, ecx", "xor edx, edx", "wrpkru", "vmcall"),
                )?;
                guest.vcpu.intercept_exceptions(ExceptionBitmap::PF)?;
                let mut test = Test {
                    cpu: Features::of(cpu),
                    accessed_dirty,
                    random: &mut random,
                    tally: &mut tally,
                };
                (0..CASES / 2)
                    .try_for_each(|case| test.case(guest).with_context(|| format!("case {case}")))
            },
        )?;
    }
    tally.finish(&[
        "reached",
        "absent",
        "denied",
        "reserved bit",
        "violation at the page",
        "violation at a table",
    ])
}

/// What CPUID says, asked once.
struct Features {
    paging: PagingFeatures,
    width: u8,
    cr4: Cr4,
}

impl Features {
    fn of(cpu: Cpu) -> Self {
        let optional =
            [(Feature::SMEP, Cr4::SMEP), (Feature::SMAP, Cr4::SMAP), (Feature::PKU, Cr4::PKE)];
        let cr4 = optional
            .into_iter()
            .filter(|&(feature, _)| cpu.has(feature))
            .map(|(_, bit)| bit)
            .collect::<Cr4>();
        Self {
            paging: PagingFeatures::read(&cpu),
            width: cpu.phys_width().bits(),
            cr4: cr4 | Cr4::PSE,
        }
    }
}

/// The shape of a mode's tables.
#[derive(Clone, Copy)]
struct Format {
    mode: PagingMode,
    /// The lowest address bit of each level's index, from the root down. PAE's PDPTEs are not counted.
    shifts: &'static [u32],
    entry_bytes: u64,
}

const FORMATS: [Format; 3] = [
    Format { mode: PagingMode::Bits32, shifts: &[22, 12], entry_bytes: 4 },
    Format { mode: PagingMode::Pae, shifts: &[21, 12], entry_bytes: 8 },
    Format { mode: PagingMode::FourLevel, shifts: &[39, 30, 21, 12], entry_bytes: 8 },
];

impl Format {
    fn slot(self, table: u64, shift: u32, linear: u64) -> u64 {
        table + (linear >> shift) * self.entry_bytes % PAGE_SIZE
    }

    fn put(self, ram: &mut Ram, entries: &[(u64, u64)]) -> Result<()> {
        entries.iter().try_for_each(|(slot, entry)| {
            ram.put(*slot, &entry.to_le_bytes()[..self.entry_bytes as usize])
        })
    }

    fn get(self, ram: &Ram, entries: &[(u64, u64)]) -> Result<Vec<u64>> {
        entries.iter().map(|(slot, _)| ram.get(*slot, self.entry_bytes)).collect()
    }

    /// The entries that map the code, as a user page or not.
    fn code_entries(self, user: bool) -> Vec<(u64, u64)> {
        let tables = (ROOT..).step_by(PAGE_SIZE as usize);
        let entry = |(table, &shift)| {
            let target = if shift == 12 { CODE } else { table + PAGE_SIZE };
            (self.slot(table, shift, CODE), target | 0x63 | u64::from(user) << 2)
        };
        tables.zip(self.shifts).map(entry).collect()
    }
}

struct Test<'a> {
    cpu: Features,
    accessed_dirty: bool,
    random: &'a mut Rng,
    tally: &'a mut Tally,
}

impl Test<'_> {
    fn state(&mut self, format: Format, user: bool) -> GuestState {
        let random = &mut *self.random;
        let (cr3, rpl) = (Cr3::from_bits_retain(ROOT), if user { 3 } else { 0 });
        let mut state = match format.mode {
            PagingMode::FourLevel => GuestState::long_mode(CODE, cr3),
            PagingMode::Pae => GuestState::protected_mode(0).with_paging(cr3, Cr4::PAE),
            _ => GuestState::protected_mode(0).with_paging(cr3, Cr4::empty()),
        }
        .with_data(Segment::flat_data(Selector::new(0x18 | rpl)));
        let flat_code = if format.mode == PagingMode::FourLevel {
            Segment::flat_code64
        } else {
            Segment::flat_code32
        };
        state.cs = flat_code(Selector::new(0x10 | rpl));
        state.cr0.set(Cr0::WP, random.bool());
        state.cr4 |= self.cpu.cr4 & Cr4::from_bits_retain(random.u64(..));
        state.efer.set(Efer::NXE, random.u32(..4) != 0);
        state.rflags.set(Rflags::AC, random.bool());
        state.pdptes = [1, 1, 0, 0x19].map(|flags| Pdpte::from_bits_retain(ROOT | flags));
        state
    }

    /// An address that does not use the code's entry of the root. Its low bits are usually an
    /// address in the upper half of the guest's memory, which a large page at 0 then leads to.
    fn address(&mut self, format: Format) -> LinearAddr {
        let random = &mut *self.random;
        let top = format.shifts[0];
        let mut address = random.u64(1..PAGE_SIZE / format.entry_bytes) << top
            | random.u64(Ram::BYTES / 2..Ram::BYTES) & !3;
        let middle = random.u64(..) & ((1 << top) - 1) & !(Ram::BYTES - 1);
        address |= sometimes(random, 4, middle);
        if format.mode == PagingMode::Pae {
            address |= pick(random, &[0, 0, 1, 1, 2, 3, 3]) << 30;
        }
        LinearAddr::new(address).sign_extended(LinearWidth::Bits48)
    }

    /// A chain for `linear`: where its entries go, and what they hold. It ends at its first page.
    fn chain(&mut self, format: Format, cr4: Cr4, linear: u64) -> Vec<(u64, u64)> {
        let (random, mut table, mut chain) = (&mut *self.random, ROOT, Vec::new());
        for (&shift, next) in format.shifts.iter().zip((CHAIN..).step_by(PAGE_SIZE as usize)) {
            let large = shift > 12 && random.u32(..if shift == 39 { 30 } else { 4 }) == 0;
            // Without CR4.PSE, 32-bit paging ignores the bit.
            let is_page =
                shift == 12 || large && (format.entry_bytes == 8 || cr4.contains(Cr4::PSE));
            let mut entry = match shift {
                12 => random.u64(256..512) << 12 | sometimes(random, 2, LARGE),
                _ if is_page => LARGE | sometimes(random, 2, 1 << 12),
                _ => next | if large { LARGE } else { 0 },
            };
            // Present, writable and user are mostly set; the other low flags are set at random.
            entry |=
                7 ^ sometimes(random, 24, 1) ^ sometimes(random, 6, 2) ^ sometimes(random, 6, 4);
            entry |= random.u64(..) & 0xf78 | sometimes(random, 10, 1 << 63);
            let high = random.u64(..) & 0x7ff << 52;
            entry |= sometimes(random, if format.mode == PagingMode::Pae { 24 } else { 1 }, high);
            // An address bit: one that leaves the guest's memory, misaligns a page or is reserved.
            let lowest = if is_page && shift > 12 { 13 } else { 21 };
            let bit =
                1 << random.u8(lowest..(format.entry_bytes as u8 * 8).min(self.cpu.width + 6));
            chain.push((format.slot(table, shift, linear), entry | sometimes(random, 10, bit)));
            if is_page {
                break;
            }
            table = next;
        }
        chain
    }

    fn case(&mut self, guest: &mut Running<'_>) -> Result<()> {
        let (format, user) = (pick(self.random, &FORMATS), self.random.bool());
        let (state, linear) = (self.state(format, user), self.address(format));
        let (chain, access) =
            (self.chain(format, state.cr4, linear.as_u64()), any_access(self.random));
        let code = format.code_entries(user);
        format.put(guest.ram, &code)?;
        // The vCPU keeps keys from a guest whose PKRU it does not switch.
        let mut without_keys = state;
        without_keys.cr4 -= Cr4::PKE;
        guest.vcpu.set_state(&without_keys)?;
        // SAFETY: this guest clears PKRU before the case ends.
        unsafe { crate::support::share_cr4(guest, state.cr4 & Cr4::PKE)? };

        // A fault of Bochs 2.7: it applies keys by the mode of the access, not of the page. So keys
        // deny something only to user-mode accesses to user pages. Key 0 stays open for the code.
        let user_page = chain.iter().all(|(_, entry)| entry & 4 != 0);
        let pkru =
            if user && user_page { self.random.u32(..) & self.random.u32(..) & !3 } else { 0 };
        load_pkru(guest, state.cr4, pkru)?;
        let guarded = CHAIN + self.random.u64(..3) * PAGE_SIZE;
        let guard = pick(self.random, &[Permissions::NONE, Permissions::R]);
        let guard = (self.random.u32(..8) == 0).then_some(guard);
        guard.map(|permissions| guest.protect(guarded, permissions)).transpose()?;

        let paging =
            Paging::read(&guest.vcpu, state.efer, self.cpu.paging)?.with_protection_keys(pkru, 0);
        let privilege = Privilege::new(guest.vcpu.cpl()?, state.rflags);
        let predict = |guest: &mut Running<'_>| -> Result<_> {
            format.put(guest.ram, &chain)?;
            let mut memory =
                GuestMemory::new(guest.ept.as_deref().context("no EPT")?, guest.ram.in_host());
            let result = memory.translate(&paging, linear, access, privilege);
            Ok((
                Outcome::predicted(result.map(|page| page.host.address()))?,
                format.get(guest.ram, &chain)?,
            ))
        };
        let by_the_sdm = predict(guest)?;
        self.tally.count(kind(by_the_sdm.0));
        // Two faults of Bochs 2.7, both where the CPU writes to a table that EPT protects.
        let table_write = EptViolation::READ | EptViolation::WRITE;
        let in_bochs = match by_the_sdm.clone() {
            (Outcome::Violation(at, why), entries)
                if why.contains(table_write) && self.accessed_dirty =>
            {
                (
                    (Outcome::Violation(at, why - EptViolation::READ), entries),
                    "with EPT dirty flags, a violation at a page table is not reported as a read",
                )
            }
            (Outcome::Violation(_, why), _) if why.contains(table_write) => {
                guest.protect(guarded, Permissions::RW)?;
                let unprotected = predict(guest)?;
                guest.protect(guarded, Permissions::R)?;
                (
                    unprotected,
                    "accessed and dirty flags are set in page tables that EPT makes read-only",
                )
            }
            same => (same, ""),
        };

        format.put(guest.ram, &chain)?;
        guest.vcpu.flush_tlb();
        let outcome =
            attempt(&mut guest.vcpu, &mut guest.ram.in_host(), (access, linear), in_bochs.0.0)?;
        let found = (outcome, format.get(guest.ram, &chain)?);
        self.tally.compare(found, by_the_sdm, in_bochs).with_context(|| {
            format!("{access:?} by {privilege:?} at {linear} through {chain:x?} with {paging:x?}")
        })?;

        load_pkru(guest, state.cr4, 0)?;
        for (slot, _) in chain.iter().chain(&code) {
            format.put(guest.ram, &[(*slot, 0)])?;
        }
        guard.map(|_| guest.protect(guarded, Permissions::RWX)).transpose()?;
        Ok(())
    }
}

/// Has the guest load PKRU, if it has one. No VMCS field holds it.
fn load_pkru(guest: &mut Running<'_>, cr4: Cr4, pkru: u32) -> Result<()> {
    if !cr4.contains(Cr4::PKE) {
        return Ok(());
    }
    guest.vcpu.write(guest::RIP, LOAD_PKRU)?;
    guest.vcpu.registers_mut().rax = pkru.into();
    guest.expect(Exit::Vmcall)
}

fn kind(outcome: Outcome) -> &'static str {
    match outcome {
        Outcome::PageFault(_, code) if code.contains(PageFaultCode::RESERVED_BIT) => "reserved bit",
        Outcome::PageFault(_, code) if code.contains(PageFaultCode::PROTECTION_KEY) => "key",
        Outcome::PageFault(_, code) if code.contains(PageFaultCode::PRESENT) => "denied",
        Outcome::PageFault(..) => "absent",
        Outcome::Violation(_, q) if q.contains(EptViolation::FINAL_ACCESS) => {
            "violation at the page"
        }
        Outcome::Violation(..) => "violation at a table",
        _ => "reached",
    }
}
