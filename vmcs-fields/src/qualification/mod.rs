//! The layouts of the exit qualification (SDM: "Basic VM-Exit Information").
//!
//! Each is a plain layout that decodes any bits and builds them again.
//!
//! ```
//! use rootmode_vmcs_fields::qualification::{IoAccess, IoSize};
//!
//! let io = IoAccess::from_bits_retain(0x03f8_0008);
//! assert!(io.is_in());
//! assert_eq!(io, IoAccess::IN.with_port(0x3f8).with_size(IoSize::BYTE));
//! ```

mod entry;
mod event;
mod io;
mod memory;
mod register;

use core::fmt;

pub use entry::GuestStateFailure;
pub use event::{DebugException, InstructionTimeout, TaskSwitch, TaskSwitchSource};
pub use io::{IoAccess, IoSize, Pasid};
pub use memory::{ApicAccess, ApicAccessKind, ApicOffset, EptViolation, PmlFull, SppEvent};
pub use register::{ControlRegister, CrAccess, CrAccessKind, DrAccess};
use rootmode_arch::value::Value;
use rootmode_arch::{LinearAddr, Vector};
use rootmode_msr_defs::MsrAddr;

use crate::{AccessError, BasicExitReason as Reason, EventInfo, EventKind, VmcsRead, exit};

/// An exit qualification in the layout that its exit reason gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Qualification {
    /// The cause of a debug exception.
    Debug(DebugException),
    /// The address of a page fault, or the operand of INVLPG.
    LinearAddress(LinearAddr),
    /// The vector of a start-up IPI or of a virtualized EOI.
    Vector(Vector),
    /// A task switch.
    TaskSwitch(TaskSwitch),
    /// The displacement of a memory operand; see [`instruction`](crate::instruction).
    Displacement(i64),
    /// An access to a control register.
    Cr(CrAccess),
    /// An access to a debug register.
    Dr(DrAccess),
    /// An I/O instruction.
    Io(IoAccess),
    /// MWAIT.
    #[non_exhaustive]
    Mwait {
        /// Whether MONITOR had armed the address-range monitor.
        armed: bool,
    },
    /// WBINVD or WBNOINVD.
    #[non_exhaustive]
    Wbinvd {
        /// Whether it was WBNOINVD.
        keeps_lines: bool,
    },
    /// WRMSR or WRMSRNS.
    #[non_exhaustive]
    Wrmsr {
        /// Whether it was WRMSRNS.
        non_serializing: bool,
    },
    /// The MSR of a list, user or immediate form of RDMSR or WRMSR.
    Msr(MsrAddr),
    /// An access to the APIC-access page.
    ApicAccess(ApicAccess),
    /// The register of the virtual-APIC page that was written.
    ApicWrite(ApicOffset),
    /// An EPT violation.
    EptViolation(EptViolation),
    /// A full page-modification log.
    PmlFull(PmlFull),
    /// A sub-page permission event.
    Spp(SppEvent),
    /// The PASID that ENQCMD or ENQCMDS could not translate.
    Pasid(Pasid),
    /// An instruction timeout.
    InstructionTimeout(InstructionTimeout),
    /// An entry that failed on the guest state.
    GuestState(GuestStateFailure),
    /// The entry of the MSR-load list that failed, counted from 1.
    MsrListEntry(u64),
    /// The exit has no qualification that the library knows, or a number has reserved bits set.
    /// A later release may decode it, so test [`encode`](Self::encode)'s number instead of this case.
    Other(u64),
}

impl Qualification {
    /// Reads and decodes the qualification of the last exit.
    pub fn read(vmcs: &impl VmcsRead) -> Result<Self, AccessError> {
        let reason = vmcs.read(exit::REASON)?.basic();
        let raw = vmcs.read(exit::QUALIFICATION)?;
        Ok(match reason {
            Reason::EXCEPTION_OR_NMI => Self::of_event(vmcs.read(exit::INTERRUPTION_INFO)?, raw),
            _ => Self::decode(reason, raw),
        })
    }

    /// Decodes the qualification of an exit that an exception or NMI caused.
    pub fn of_event(event: EventInfo, raw: u64) -> Self {
        match (event.kind(), event.vector()) {
            (
                EventKind::HARDWARE_EXCEPTION | EventKind::PRIVILEGED_SOFTWARE_EXCEPTION,
                Vector::DB,
            ) => Self::Debug(Value::from_raw(raw)),
            (EventKind::HARDWARE_EXCEPTION, Vector::PF) => {
                Self::LinearAddress(LinearAddr::new(raw))
            }
            _ => Self::Other(raw),
        }
    }

    /// Decodes the qualification of any other exit. [`encode`](Self::encode) gives `raw` back.
    pub fn decode(reason: Reason, raw: u64) -> Self {
        let decoded = match reason {
            Reason::SIPI | Reason::VIRTUALIZED_EOI => Self::Vector(Value::from_raw(raw)),
            Reason::TASK_SWITCH => Self::TaskSwitch(Value::from_raw(raw)),
            Reason::INVLPG => Self::LinearAddress(Value::from_raw(raw)),
            Reason::CR_ACCESS => Self::Cr(Value::from_raw(raw)),
            Reason::DR_ACCESS => Self::Dr(Value::from_raw(raw)),
            Reason::IO_INSTRUCTION | Reason::IO_SMI => Self::Io(Value::from_raw(raw)),
            Reason::MWAIT => Self::Mwait { armed: raw != 0 },
            Reason::WBINVD => Self::Wbinvd { keeps_lines: raw != 0 },
            Reason::WRMSR => Self::Wrmsr { non_serializing: raw != 0 },
            Reason::RDMSRLIST
            | Reason::WRMSRLIST
            | Reason::URDMSR
            | Reason::UWRMSR
            | Reason::RDMSR_IMMEDIATE
            | Reason::WRMSRNS_IMMEDIATE => Self::Msr(MsrAddr::new(raw as u32)),
            Reason::APIC_ACCESS => Self::ApicAccess(Value::from_raw(raw)),
            Reason::APIC_WRITE => Self::ApicWrite(Value::from_raw(raw)),
            Reason::EPT_VIOLATION => Self::EptViolation(Value::from_raw(raw)),
            Reason::PML_FULL => Self::PmlFull(Value::from_raw(raw)),
            Reason::SPP_EVENT => Self::Spp(Value::from_raw(raw)),
            Reason::ENQCMD_PASID_FAILURE | Reason::ENQCMDS_PASID_FAILURE => {
                Self::Pasid(Value::from_raw(raw))
            }
            Reason::INSTRUCTION_TIMEOUT => Self::InstructionTimeout(Value::from_raw(raw)),
            Reason::INVALID_GUEST_STATE => Self::GuestState(Value::from_raw(raw)),
            Reason::MSR_LOADING => Self::MsrListEntry(raw),
            _ if crate::instruction::has_displacement(reason) => Self::Displacement(raw as i64),
            _ => Self::Other(raw),
        };
        if decoded.encode() == raw { decoded } else { Self::Other(raw) }
    }

    /// The value of the qualification field.
    pub fn encode(self) -> u64 {
        match self {
            Self::Debug(value) => value.to_raw(),
            Self::LinearAddress(value) => value.to_raw(),
            Self::Vector(value) => value.to_raw(),
            Self::TaskSwitch(value) => value.to_raw(),
            Self::Displacement(value) => value.to_raw(),
            Self::Cr(value) => value.to_raw(),
            Self::Dr(value) => value.to_raw(),
            Self::Io(value) => value.to_raw(),
            Self::Mwait { armed: flag }
            | Self::Wbinvd { keeps_lines: flag }
            | Self::Wrmsr { non_serializing: flag } => flag.into(),
            Self::Msr(value) => value.as_u32().into(),
            Self::ApicAccess(value) => value.to_raw(),
            Self::ApicWrite(value) => value.to_raw(),
            Self::EptViolation(value) => value.to_raw(),
            Self::PmlFull(value) => value.to_raw(),
            Self::Spp(value) => value.to_raw(),
            Self::Pasid(value) => value.to_raw(),
            Self::InstructionTimeout(value) => value.to_raw(),
            Self::GuestState(value) => value.to_raw(),
            Self::MsrListEntry(value) | Self::Other(value) => value,
        }
    }
}

impl fmt::Display for Qualification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let either = |flag, yes, no| if flag { yes } else { no };
        match *self {
            Self::Debug(value) => value.fmt(f),
            Self::LinearAddress(value) => write!(f, "linear address {value}"),
            Self::Vector(value) => write!(f, "vector {:#x}", value.number()),
            Self::TaskSwitch(value) => value.fmt(f),
            Self::Displacement(value) => {
                write!(f, "displacement {}{:#x}", either(value < 0, "-", ""), value.unsigned_abs())
            }
            Self::Cr(value) => value.fmt(f),
            Self::Dr(value) => value.fmt(f),
            Self::Io(value) => value.fmt(f),
            Self::Mwait { armed } => f.write_str(either(armed, "armed", "not armed")),
            Self::Wbinvd { keeps_lines } => f.write_str(either(keeps_lines, "WBNOINVD", "WBINVD")),
            Self::Wrmsr { non_serializing } => {
                f.write_str(either(non_serializing, "WRMSRNS", "WRMSR"))
            }
            Self::Msr(value) => value.fmt(f),
            Self::ApicAccess(value) => value.fmt(f),
            Self::ApicWrite(value) => write!(f, "APIC register {value}"),
            Self::EptViolation(value) => value.fmt(f),
            Self::PmlFull(value) => value.fmt(f),
            Self::Spp(value) => value.fmt(f),
            Self::Pasid(value) => value.fmt(f),
            Self::InstructionTimeout(value) => value.fmt(f),
            Self::GuestState(value) => value.fmt(f),
            Self::MsrListEntry(value) => write!(f, "entry {value} of the MSR-load list"),
            Self::Other(value) => write!(f, "{value:#x}"),
        }
    }
}
