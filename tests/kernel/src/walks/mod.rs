//! The software walkers against the CPU: random tables, some broken on purpose, and random accesses.
//! The library says what will happen, then a guest makes the access.

mod ept;
mod paging;

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::string::String;
use core::fmt::Debug;

use anyhow::{Result, ensure};
use fastrand::Rng;
use harness::guest::CODE;
use harness::scenario::Scenario;
use rootmode::arch::PageFaultCode;
use rootmode::arch::memory::MemoryUpdate;
use rootmode::ept::{Access, EptFault, GuestFault};
use rootmode::prelude::*;
use rootmode::vmcs::qualification::EptViolation;
use rootmode_runtime::{guest_code, println};

use crate::support::emulator_fault;

#[rustfmt::skip]
pub const ALL: &[Scenario] = &[
    Scenario::quick("ept-walks", "The EPT walker predicts 10,000 random accesses", ept::run),
    Scenario::quick("page-walks", "Guest page walks predict 10,000 random accesses", paging::run),
];

const CASES: usize = 10_000;

/// What came of an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    /// It reached this address.
    Reached(HostPhysAddr),
    /// It completed, but not where it was expected to.
    Astray,
    PageFault(LinearAddr, PageFaultCode),
    Violation(GuestPhysAddr, EptViolation),
    Misconfiguration(GuestPhysAddr),
}

impl Outcome {
    fn predicted(result: Result<HostPhysAddr, GuestFault>) -> Result<Self> {
        Ok(match result {
            Ok(address) => Self::Reached(address),
            Err(GuestFault::PageFault { address, code }) => Self::PageFault(address, code),
            Err(GuestFault::Ept(EptFault::Violation(v))) => {
                Self::Violation(v.address, v.qualification)
            }
            Err(GuestFault::Ept(EptFault::Misconfiguration(m))) => {
                Self::Misconfiguration(m.address)
            }
            Err(other) => return Err(other.into()),
        })
    }
}

/// The guest's code, the same in 32- and 64-bit mode: a load from EBX, a store to it, a jump to it.
fn code() -> &'static [u8] {
    guest_code!(
        32,
        "mov eax, [ebx]",
        "vmcall",
        ".org 98b + 0x10",
        "mov [ebx], esi",
        "vmcall",
        ".org 98b + 0x20",
        "jmp ebx"
    )
}

fn entry_point(access: Access) -> u64 {
    match access {
        Access::Read => CODE,
        Access::Write => CODE + 0x10,
        _ => CODE + 0x20,
    }
}

/// Has the guest access `address`. A VMCALL waits at the one place where the access should arrive,
/// to be read, overwritten or executed; the rest of the memory that it can reach holds none.
fn attempt(
    vcpu: &mut RealVcpu<'_>,
    memory: &mut impl MemoryUpdate<HostPhysAddr>,
    (access, address): (Access, LinearAddr),
    expected: Outcome,
) -> Result<Outcome> {
    const STORED: u32 = 0x5707_ed00;
    let marker = u32::from_le_bytes(guest_code!(32, "vmcall", "hlt").try_into()?);
    let target = if let Outcome::Reached(target) = expected { Some(target) } else { None };
    target.map(|target| memory.write_u32(target, marker)).transpose()?;

    vcpu.write(guest::RIP, entry_point(access))?;
    let registers = vcpu.registers_mut();
    (registers.rax, registers.rbx, registers.rsi) = (0, address.as_u64(), STORED.into());
    let exit = vcpu.run()?;

    let left = target.map(|target| memory.read_u32(target)).transpose()?;
    target.map(|target| memory.write_u32(target, 0)).transpose()?;
    let arrived = match access {
        Access::Read => vcpu.registers().rax == u64::from(marker),
        Access::Write => left == Some(STORED),
        _ => vcpu.read(guest::RIP)? == address.as_u64(),
    };
    Ok(match exit {
        Exit::Vmcall => target.filter(|_| arrived).map_or(Outcome::Astray, Outcome::Reached),
        Exit::EptViolation(fault) => Outcome::Violation(fault.address, fault.access),
        Exit::EptMisconfiguration(address) => Outcome::Misconfiguration(address),
        Exit::Exception(event) if let Some((address, code)) = event.page_fault_info() => {
            Outcome::PageFault(address, code)
        }
        other => return Err(other.into()),
    })
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

/// `bits`, once in `times`.
fn sometimes(random: &mut Rng, times: u32, bits: u64) -> u64 {
    if random.u32(..times) == 0 { bits } else { 0 }
}

fn any_access(random: &mut Rng) -> Access {
    pick(random, &[Access::Read, Access::Write, Access::Fetch])
}

/// How often each kind of case came up.
#[derive(Default)]
struct Tally {
    kinds: BTreeMap<&'static str, usize>,
    emulator_faults: BTreeSet<&'static str>,
}

impl Tally {
    fn count(&mut self, kind: &'static str) {
        *self.kinds.entry(kind).or_default() += 1;
    }

    /// Fails unless the CPU did what the SDM says, or what one named fault of the emulator makes of it.
    fn compare<T: PartialEq + Debug>(
        &mut self,
        found: T,
        by_the_sdm: T,
        (in_bochs, fault): (T, &'static str),
    ) -> Result<()> {
        if found != by_the_sdm {
            ensure!(found == in_bochs, "the CPU gave {found:x?}, not {by_the_sdm:x?}");
            self.emulator_faults.insert(fault);
            self.count("emulator fault");
        }
        Ok(())
    }

    /// Prints the counts, and fails if the cases have missed one of the kinds in `wanted`.
    fn finish(self, wanted: &[&str]) -> Result<()> {
        let counts: String =
            self.kinds.iter().map(|(kind, count)| alloc::format!(" {kind}: {count};")).collect();
        println!("   {}", counts.trim_end_matches(';'));
        self.emulator_faults.into_iter().for_each(emulator_fault);
        for kind in wanted {
            ensure!(
                self.kinds.get(kind).is_some_and(|&count| count >= 25),
                "too few cases of `{kind}`"
            );
        }
        Ok(())
    }
}
