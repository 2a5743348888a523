//! Why an access by a guest does not reach memory.

use core::fmt;

use rootmode_arch::memory::Unreachable;
use rootmode_arch::{Cr3, GuestPhysAddr, HostPhysAddr, LinearAddr, MemoryType, PageFaultCode};
use rootmode_vmcs_fields::Pdpte;
use rootmode_vmcs_fields::qualification::EptViolation;

use crate::{Entry, Level};

/// An access that the EPT does not allow (SDM: "EPT Violations").
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Violation {
    /// The address that was accessed.
    pub address: GuestPhysAddr,
    /// The exit qualification, with 0 in the bits that the SDM leaves undefined.
    pub qualification: EptViolation,
    /// The level of the entry that maps the page or is not present.
    pub level: Level,
    /// Whether that entry keeps the violation from becoming a #VE.
    pub suppress_ve: bool,
}

/// An entry that the CPU refuses to use (SDM: "EPT Misconfigurations").
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Misconfiguration {
    /// The address that was accessed.
    pub address: GuestPhysAddr,
    /// The entry's level.
    pub level: Level,
    /// Where the entry is.
    pub entry_address: HostPhysAddr,
    /// The entry.
    pub entry: Entry,
    /// The first thing that is wrong with it.
    pub cause: MisconfigurationCause,
}

/// What is wrong with a misconfigured entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MisconfigurationCause {
    /// It allows writes but not reads.
    WriteWithoutRead,
    /// It allows only fetches, on a CPU without execute-only pages.
    ExecuteOnly,
    /// It maps a page at a level where the CPU has none.
    PageSize,
    /// These bits of its address lie beyond the physical-address width.
    AddressTooWide(u64),
    /// It sets these reserved bits: the attributes of a page in a pointer to a table, or the low
    /// bits of a large page's address.
    ReservedBits(u64),
    /// It maps a page with a reserved memory type.
    MemoryType(MemoryType),
}

/// Why a guest-physical address was not translated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EptFault {
    /// The CPU would report an EPT violation.
    Violation(Violation),
    /// The CPU would report an EPT misconfiguration.
    Misconfiguration(Misconfiguration),
    /// A table or the page lies outside the host memory that was given.
    Unreachable(Unreachable<HostPhysAddr>),
    /// The entries for this address changed each time that a flag was to be set. Try again.
    Contended(GuestPhysAddr),
}

/// Why a linear address was not translated, or paging could not be set up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum GuestFault {
    /// The guest gets a #PF.
    PageFault {
        /// The value for CR2.
        address: LinearAddr,
        /// The error code.
        code: PageFaultCode,
    },
    /// The address is not canonical. The guest gets a #GP, or a #SS for a stack access.
    NonCanonical(LinearAddr),
    /// A present PDPTE sets a reserved bit. The instruction that loads it gets a #GP.
    InvalidPdpte(Pdpte),
    /// The value for CR3 sets a reserved bit. The MOV gets a #GP.
    InvalidCr3(Cr3),
    /// The page or one of the guest's tables could not be reached through the EPT.
    Ept(EptFault),
    /// One of the guest's tables lies outside the guest memory that was given.
    Unreachable(Unreachable<GuestPhysAddr>),
    /// The guest changed the entries for this address each time that a flag was to be set. Resume
    /// it, and it will repeat the access.
    Contended(LinearAddr),
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, qualification, level, .. } = self;
        write!(f, "EPT violation at guest-physical {address}, in its {level}: {qualification}")
    }
}

impl fmt::Display for Misconfiguration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { address, level, entry_address, entry, cause } = self;
        write!(f, "EPT misconfiguration at guest-physical {address}: ")?;
        write!(f, "the {level} {entry:#x} at {entry_address} {cause}")
    }
}

impl fmt::Display for MisconfigurationCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WriteWithoutRead => f.write_str("allows writes but not reads"),
            Self::ExecuteOnly => f.write_str("is execute-only, which the CPU does not support"),
            Self::PageSize => f.write_str("sets bit 7, but the CPU has no pages of that size"),
            Self::AddressTooWide(bits) => {
                write!(f, "sets address bits {bits:#x}, beyond the physical-address width")
            }
            Self::ReservedBits(bits) => write!(f, "sets the reserved bits {bits:#x}"),
            Self::MemoryType(reserved) => {
                write!(f, "has the reserved memory type {}", reserved.number())
            }
        }
    }
}

impl fmt::Display for EptFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Violation(violation) => violation.fmt(f),
            Self::Misconfiguration(misconfiguration) => misconfiguration.fmt(f),
            Self::Unreachable(unreachable) => write!(f, "in the host, {unreachable}"),
            Self::Contended(address) => {
                write!(f, "the EPT entries for guest-physical {address} keep changing")
            }
        }
    }
}

impl fmt::Display for GuestFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::PageFault { address, code } if code.is_empty() => {
                write!(f, "page fault at {address}: not present")
            }
            Self::PageFault { address, code } => write!(f, "page fault at {address}: {code}"),
            Self::NonCanonical(address) => write!(f, "linear address {address} is not canonical"),
            Self::InvalidPdpte(entry) => write!(f, "the PDPTE {entry:#x} sets a reserved bit"),
            Self::InvalidCr3(cr3) => write!(f, "the CR3 value {cr3:#x} sets a reserved bit"),
            Self::Ept(fault) => fault.fmt(f),
            Self::Unreachable(unreachable) => write!(f, "in the guest, {unreachable}"),
            Self::Contended(address) => {
                write!(f, "the guest's page-table entries for {address} keep changing")
            }
        }
    }
}

impl core::error::Error for EptFault {}
impl core::error::Error for GuestFault {}

impl From<Unreachable<HostPhysAddr>> for EptFault {
    fn from(unreachable: Unreachable<HostPhysAddr>) -> Self {
        Self::Unreachable(unreachable)
    }
}

impl From<EptFault> for GuestFault {
    fn from(fault: EptFault) -> Self {
        Self::Ept(fault)
    }
}

impl From<Unreachable<HostPhysAddr>> for GuestFault {
    fn from(unreachable: Unreachable<HostPhysAddr>) -> Self {
        Self::Ept(unreachable.into())
    }
}

impl From<Unreachable<GuestPhysAddr>> for GuestFault {
    fn from(unreachable: Unreachable<GuestPhysAddr>) -> Self {
        Self::Unreachable(unreachable)
    }
}
