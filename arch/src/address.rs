//! The three address spaces that a hypervisor deals with, and how wide they are.

use core::fmt;
use core::ops::Range;

use crate::PAGE_SIZE;
use crate::value::{Shape, Value};

mod sealed {
    pub trait Sealed {}
}

/// One of [`HostPhysAddr`], [`GuestPhysAddr`] and [`LinearAddr`].
pub trait Address: Value + Ord + fmt::Display + sealed::Sealed {}

/// Declares an address type. Any 64 bits make one, since guests and VMCS dumps supply them;
/// whether an address is usable is a question for [`PhysWidth`] and [`LinearWidth`].
macro_rules! address {
    ($(#[$attr:meta])* $name:ident) => {
        $(#[$attr])*
        ///
        /// It has no `+`, which could panic on a guest's value: use `checked_add` or `wrapping_add`.
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
        #[repr(transparent)]
        pub struct $name(u64);

        impl $name {
            /// Address 0.
            pub const ZERO: Self = Self(0);

            /// The address with this number.
            #[inline]
            pub const fn new(address: u64) -> Self {
                Self(address)
            }

            /// The address as a number.
            #[inline]
            pub const fn as_u64(self) -> u64 {
                self.0
            }

            /// The address `bytes` further on, unless that passes 2⁶⁴.
            #[inline]
            pub const fn checked_add(self, bytes: u64) -> Option<Self> {
                match self.0.checked_add(bytes) {
                    Some(sum) => Some(Self(sum)),
                    None => None,
                }
            }

            /// The address `bytes` further on, modulo 2⁶⁴.
            #[inline]
            #[must_use]
            pub const fn wrapping_add(self, bytes: u64) -> Self {
                Self(self.0.wrapping_add(bytes))
            }

            /// How far the address lies above `base`, unless it lies below.
            #[inline]
            pub const fn offset_from(self, base: Self) -> Option<u64> {
                self.0.checked_sub(base.0)
            }

            /// Whether the address is a multiple of `alignment`.
            #[inline]
            pub const fn is_aligned(self, alignment: u64) -> bool {
                self.0.is_multiple_of(alignment)
            }

            /// The start of the 4 KiB page that holds the address.
            #[inline]
            #[must_use]
            pub const fn page_base(self) -> Self {
                Self(self.0 & !(PAGE_SIZE - 1))
            }

            /// The `bytes` bytes that start here. The end stops at 2⁶⁴ − 1.
            #[inline]
            pub const fn span(self, bytes: u64) -> Range<Self> {
                self..Self(self.0.saturating_add(bytes))
            }

            /// The 4 KiB page that holds the address.
            #[inline]
            pub const fn page(self) -> Range<Self> {
                self.page_base().span(PAGE_SIZE)
            }

            /// The address's offset in its 4 KiB page.
            #[inline]
            pub const fn page_offset(self) -> u64 {
                self.0 & (PAGE_SIZE - 1)
            }
        }

        impl sealed::Sealed for $name {}
        impl Address for $name {}

        impl Value for $name {
            const BITS: u32 = 64;
            const SHAPE: Shape = Shape::Number;

            #[inline]
            fn from_raw(raw: u64) -> Self {
                Self(raw)
            }

            #[inline]
            fn to_raw(self) -> u64 {
                self.0
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, concat!(stringify!($name), "({:#x})"), self.0)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:#x}", self.0)
            }
        }

        impl fmt::UpperHex for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::UpperHex::fmt(&self.0, f)
            }
        }

        impl fmt::LowerHex for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::LowerHex::fmt(&self.0, f)
            }
        }
    };
}

address! {
    /// An address on the machine's memory bus: what EPT translates to.
    HostPhysAddr
}

address! {
    /// What a guest takes for a physical address: what EPT translates from.
    GuestPhysAddr
}

address! {
    /// An address after segmentation and before paging, in the host or in a guest.
    LinearAddr
}

/// How many bits a physical address has (MAXPHYADDR).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PhysWidth(u8);

impl PhysWidth {
    /// The narrowest width that a CPU can have.
    pub const MIN: Self = Self(32);
    /// The width of a CPU that has PAE and does not report one.
    pub const PAE: Self = Self(36);
    /// The widest that the architecture allows.
    pub const MAX: Self = Self(52);

    /// The width, if `bits` is from 32 to 52.
    pub const fn new(bits: u8) -> Option<Self> {
        if bits >= Self::MIN.0 && bits <= Self::MAX.0 { Some(Self(bits)) } else { None }
    }

    /// The number of bits.
    pub const fn bits(self) -> u8 {
        self.0
    }

    /// The size of the address space in bytes.
    pub const fn size(self) -> u64 {
        1 << self.0
    }

    /// The bits that an address may have set.
    pub const fn mask(self) -> u64 {
        !(u64::MAX << self.0)
    }

    /// Whether `address` sets no bit beyond the width.
    pub fn contains(self, address: impl Address) -> bool {
        address.to_raw() >> self.0 == 0
    }
}

/// How many bits of a linear address take part in translation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum LinearWidth {
    /// Four-level paging.
    Bits48,
    /// Five-level paging.
    Bits57,
}

impl LinearWidth {
    /// The width, if `bits` is 48 or 57.
    pub const fn new(bits: u8) -> Option<Self> {
        match bits {
            48 => Some(Self::Bits48),
            57 => Some(Self::Bits57),
            _ => None,
        }
    }

    /// The number of bits.
    pub const fn bits(self) -> u8 {
        match self {
            Self::Bits48 => 48,
            Self::Bits57 => 57,
        }
    }
}

impl LinearAddr {
    /// Whether the bits above `width` all repeat the highest bit within it.
    #[inline]
    pub const fn is_canonical(self, width: LinearWidth) -> bool {
        self.sign_extended(width).0 == self.0
    }

    /// The canonical address with the same low `width` bits.
    #[inline]
    #[must_use]
    pub const fn sign_extended(self, width: LinearWidth) -> Self {
        let unused = 64u8.wrapping_sub(width.bits());
        Self(((self.0 << unused) as i64 >> unused) as u64)
    }
}
