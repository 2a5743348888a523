//! The number that VMREAD and VMWRITE take (SDM: "VMREAD, VMWRITE, and Encodings of VMCS Fields").

use core::fmt;

use rootmode_arch::choices;

use crate::{FieldInfo, table};

choices! {
    /// How wide a field is.
    pub enum Width: 2 {
        /// 16 bits.
        Bits16 = 0,
        /// 64 bits, with a high half that can be accessed alone.
        Bits64 = 1,
        /// 32 bits.
        Bits32 = 2,
        /// 64 bits on a 64-bit CPU, and 32 on others.
        Natural = 3,
    }
}

choices! {
    /// The part of the VMCS that a field belongs to.
    pub enum Group: 2 {
        /// The control fields.
        Control = 0,
        /// The exit-information fields.
        Exit = 1,
        /// The guest-state area.
        Guest = 2,
        /// The host-state area.
        Host = 3,
    }
}

/// Identifies a VMCS field, or the high half of one. Any number is a value, since a nested guest
/// can supply it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Encoding(u32);

impl Encoding {
    /// The encoding with this number.
    #[inline]
    pub const fn new(number: u32) -> Self {
        Self(number)
    }

    /// The number.
    #[inline]
    pub const fn as_u32(self) -> u32 {
        self.0
    }

    /// The width of the whole field.
    #[inline]
    pub const fn width(self) -> Width {
        Width::__from_raw(self.0 as u64 >> 13)
    }

    /// The part of the VMCS that the field belongs to.
    #[inline]
    pub const fn group(self) -> Group {
        Group::__from_raw(self.0 as u64 >> 10)
    }

    /// What tells fields of one width and group apart.
    #[inline]
    pub const fn index(self) -> u16 {
        (self.0 >> 1 & 0x1ff) as u16
    }

    /// Whether this accesses only the upper 32 bits of a field.
    #[inline]
    pub const fn is_high(self) -> bool {
        self.0 & 1 != 0
    }

    /// The encoding of the field's upper 32 bits. Only [`Width::Bits64`] fields have one.
    pub const fn high(self) -> Option<Self> {
        if matches!(self.width(), Width::Bits64) { Some(Self(self.0 | 1)) } else { None }
    }

    /// The encoding of the whole field.
    #[inline]
    pub const fn full(self) -> Self {
        Self(self.0 & !1)
    }

    /// How many bits an access with this encoding moves on a 64-bit CPU.
    #[inline]
    pub const fn width_bits(self) -> u32 {
        match self.width() {
            Width::Bits16 => u16::BITS,
            Width::Bits32 => u32::BITS,
            Width::Bits64 if self.is_high() => u32::BITS,
            Width::Bits64 | Width::Natural => u64::BITS,
        }
    }

    /// Whether `value` fits in an access with this encoding. VMWRITE drops the rest unasked.
    #[inline]
    pub const fn fits(self, value: u64) -> bool {
        value.unbounded_shr(self.width_bits()) == 0
    }

    /// Whether a CPU could have such a field: no reserved bit, and a high half only where there is one.
    #[inline]
    pub const fn is_well_formed(self) -> bool {
        self.0 & !0x6fff == 0 && (!self.is_high() || matches!(self.width(), Width::Bits64))
    }

    /// What the library knows about the field.
    pub fn info(self) -> Option<&'static FieldInfo> {
        table::INFO.get(table::slot(self)?)
    }

    /// The field's path in this crate, such as `guest::CR0`.
    pub fn name(self) -> Option<&'static str> {
        table::NAMES.get(table::slot(self)?).copied()
    }

    /// Every field that has a name, in the order of [`FieldInfo::all`].
    pub fn named() -> impl ExactSizeIterator<Item = Self> + Clone {
        table::ENCODINGS.iter().copied()
    }
}

/// Prints `guest::CR0`, `guest::PAT (high half)`, or `field 0x1234` for one without a name.
impl fmt::Display for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) if self.is_high() => write!(f, "{name} (high half)"),
            Some(name) => f.pad(name),
            None => write!(f, "field {:#06x}", self.0),
        }
    }
}

impl fmt::Debug for Encoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Encoding({self})")
    }
}
