//! An interrupt or exception on its way to a guest.

use core::fmt;

use rootmode_arch::{ExceptionClass, LinearAddr, PageFaultCode, Vector};
use rootmode_ept::GuestFault;
use rootmode_vmcs_fields::qualification::DebugException;
use rootmode_vmcs_fields::{EventInfo, EventKind};

/// An event with everything that delivering it takes: kind, error code, instruction length, and the
/// address or cause that goes to CR2 or DR6.
///
/// Hand one to [`inject`](crate::LoadedVcpu::inject). One that comes with
/// [`Exit::Exception`](crate::Exit::Exception) can be handed straight back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Event {
    pub(crate) info: EventInfo,
    pub(crate) error_code: u32,
    pub(crate) length: u32,
    /// The address of a page fault, or the cause of a debug exception.
    pub(crate) data: u64,
}

impl Event {
    /// A non-maskable interrupt.
    pub const NMI: Self = Self::new(EventKind::NMI, Vector::NMI);
    /// #UD.
    pub const INVALID_OPCODE: Self = Self::hardware(Vector::UD, 0);
    /// #GP with error code 0.
    pub const GENERAL_PROTECTION: Self = Self::hardware(Vector::GP, 0);
    /// #SS with error code 0.
    pub const STACK_FAULT: Self = Self::hardware(Vector::SS, 0);
    /// #DF.
    pub const DOUBLE_FAULT: Self = Self::hardware(Vector::DF, 0);

    const fn new(kind: EventKind, vector: Vector) -> Self {
        Self { info: EventInfo::new(kind, vector), error_code: 0, length: 0, data: 0 }
    }

    const fn hardware(vector: Vector, error_code: u32) -> Self {
        let mut event = Self::new(EventKind::HARDWARE_EXCEPTION, vector);
        if vector.has_error_code() {
            (event.info, event.error_code) = (event.info.union(EventInfo::ERROR_CODE), error_code);
        }
        event
    }

    /// An external interrupt.
    pub const fn interrupt(vector: Vector) -> Self {
        Self::new(EventKind::EXTERNAL_INTERRUPT, vector)
    }

    /// An exception that the CPU raises by itself.
    ///
    /// Returns `None` if the vector is not such an exception's, or if it has no error code and
    /// `error_code` is not 0. #PF, #DB, #BP and #OF need more, and have constructors of their own.
    pub const fn exception(vector: Vector, error_code: u16) -> Option<Self> {
        let special =
            matches!(vector, Vector::NMI | Vector::PF | Vector::DB | Vector::BP | Vector::OF);
        if special || !vector.is_exception() || error_code != 0 && !vector.has_error_code() {
            return None;
        }
        Some(Self::hardware(vector, error_code as u32))
    }

    /// A page fault. Injecting it sets the guest's CR2.
    pub const fn page_fault(address: LinearAddr, code: PageFaultCode) -> Self {
        Self { data: address.as_u64(), ..Self::hardware(Vector::PF, code.bits()) }
    }

    /// The exception that the guest gets for this fault, or `None` if the fault is for the host to deal
    /// with. A stack access that is not canonical needs [`STACK_FAULT`](Self::STACK_FAULT) instead.
    pub const fn of_fault(fault: GuestFault) -> Option<Self> {
        match fault {
            GuestFault::PageFault { address, code } => Some(Self::page_fault(address, code)),
            GuestFault::NonCanonical(_)
            | GuestFault::InvalidPdpte(_)
            | GuestFault::InvalidCr3(_) => Some(Self::GENERAL_PROTECTION),
            _ => None,
        }
    }

    /// A debug exception. Injecting it updates DR6 and clears DR7.GD and DEBUGCTL's LBR and BTF.
    pub const fn debug(cause: DebugException) -> Self {
        Self { data: cause.bits(), ..Self::hardware(Vector::DB, 0) }
    }

    /// What an `INT n` at the guest's RIP would raise. The handler returns to RIP + `length`.
    pub const fn software_interrupt(vector: Vector, length: InstructionLength) -> Self {
        Self { length: length.0 as u32, ..Self::new(EventKind::SOFTWARE_INTERRUPT, vector) }
    }

    /// What an INT3 at the guest's RIP would raise.
    pub const fn breakpoint(length: InstructionLength) -> Self {
        Self { length: length.0 as u32, ..Self::new(EventKind::SOFTWARE_EXCEPTION, Vector::BP) }
    }

    /// What an INTO at the guest's RIP would raise.
    pub const fn overflow(length: InstructionLength) -> Self {
        Self { length: length.0 as u32, ..Self::new(EventKind::SOFTWARE_EXCEPTION, Vector::OF) }
    }

    /// What an INT1 at the guest's RIP would raise.
    pub const fn int1(length: InstructionLength) -> Self {
        let event = Self::new(EventKind::PRIVILEGED_SOFTWARE_EXCEPTION, Vector::DB);
        Self { length: length.0 as u32, ..event }
    }

    /// The vector.
    pub const fn vector(&self) -> Vector {
        self.info.vector()
    }

    /// How the event arose.
    pub const fn kind(&self) -> EventKind {
        self.info.kind()
    }

    /// The error code, if the event has one.
    pub const fn error_code(&self) -> Option<u32> {
        if self.info.contains(EventInfo::ERROR_CODE) { Some(self.error_code) } else { None }
    }

    /// The length of the instruction that raised the event, if one did.
    pub const fn instruction_length(&self) -> Option<InstructionLength> {
        let has_length = self.info.needs_instruction_length() && self.length <= u8::MAX as u32;
        if has_length { InstructionLength::new(self.length as u8) } else { None }
    }

    /// The address and error code of a page fault.
    pub fn page_fault_info(&self) -> Option<(LinearAddr, PageFaultCode)> {
        let code = PageFaultCode::from_bits_retain(self.error_code);
        self.is_hardware(Vector::PF).then_some((LinearAddr::new(self.data), code))
    }

    /// The cause of a debug exception.
    pub fn debug_cause(&self) -> Option<DebugException> {
        let int1 = self.kind() == EventKind::PRIVILEGED_SOFTWARE_EXCEPTION;
        (int1 || self.is_hardware(Vector::DB))
            .then_some(DebugException::from_bits_retain(self.data))
    }

    fn is_hardware(&self, vector: Vector) -> bool {
        self.kind() == EventKind::HARDWARE_EXCEPTION && self.vector() == vector
    }

    /// What is delivered when this exception arises while `first` is being delivered: itself, a
    /// double fault, or `None` for a triple fault.
    #[must_use]
    pub fn after(self, first: EventInfo) -> Option<Self> {
        use ExceptionClass::*;
        let class = |info: EventInfo| match info.kind() {
            EventKind::HARDWARE_EXCEPTION if info.contains(EventInfo::VALID) => {
                info.vector().class()
            }
            _ => Benign,
        };
        match (class(first), class(self.info)) {
            (DoubleFault, Contributory | PageFault | DoubleFault) => None,
            (Contributory, Contributory) | (PageFault, Contributory | PageFault) => {
                Some(Self::DOUBLE_FAULT)
            }
            _ => Some(self),
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind() {
            EventKind::NMI => f.write_str("NMI")?,
            EventKind::EXTERNAL_INTERRUPT => write!(f, "interrupt {:#x}", self.vector().number())?,
            EventKind::SOFTWARE_INTERRUPT => write!(f, "INT {:#x}", self.vector().number())?,
            EventKind::OTHER => write!(f, "other event {}", self.vector().number())?,
            _ => write!(f, "#{}", self.vector())?,
        }
        if let Some(code) = self.error_code() {
            write!(f, "({code:#x})")?;
        }
        self.page_fault_info().map_or(Ok(()), |(address, _)| write!(f, " at {address}"))
    }
}

/// The length of an instruction: from 1 to 15 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InstructionLength(u8);

impl InstructionLength {
    /// One byte, as INT3 has.
    pub const ONE: Self = Self(1);
    /// Two bytes, as `INT n` has.
    pub const TWO: Self = Self(2);

    /// The length, if an instruction can have it.
    pub const fn new(bytes: u8) -> Option<Self> {
        if matches!(bytes, 1..=15) { Some(Self(bytes)) } else { None }
    }

    /// The number of bytes.
    pub const fn bytes(self) -> u8 {
        self.0
    }
}

/// How the emulation of a guest's operation ended. A fault is the guest's doing, not an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "a fault has to be injected: pass this to `complete`"]
pub enum Outcome<T = ()> {
    /// The operation took effect.
    Done(T),
    /// A CPU would have raised this exception. Nothing was changed.
    Fault(Event),
}

impl<T> Outcome<T> {
    /// #GP(0), the usual answer to an illegal value.
    pub const GENERAL_PROTECTION: Self = Self::Fault(Event::GENERAL_PROTECTION);
}
