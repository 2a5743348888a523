//! The entries of an IDT (SDM: "IDT Descriptors", "64-Bit Mode IDT").

use crate::{PrivilegeLevel, SegmentType, Selector};

/// An interrupt gate or a trap gate, for 32-bit or for IA-32e mode.
///
/// ```
/// use rootmode_arch::{Gate, Selector};
///
/// let gate = Gate::interrupt(Selector::new(0x10), 0xffff_8000_1234_5678).with_stack(1).unwrap();
/// assert_eq!(gate.to_descriptor(), [0x1234_8e01_0010_5678, 0xffff_8000]);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Gate {
    kind: SegmentType,
    selector: Selector,
    offset: u64,
    dpl: PrivilegeLevel,
    stack: u8,
}

impl Gate {
    /// A gate to the handler at `offset` in the code segment `selector`, which starts with interrupts off.
    pub const fn interrupt(selector: Selector, offset: u64) -> Self {
        let (kind, dpl) = (SegmentType::INTERRUPT_GATE, PrivilegeLevel::Ring0);
        Self { kind, selector, offset, dpl, stack: 0 }
    }

    /// A gate that leaves interrupts as they are.
    pub const fn trap(selector: Selector, offset: u64) -> Self {
        Self { kind: SegmentType::TRAP_GATE, ..Self::interrupt(selector, offset) }
    }

    /// Opens the gate to INT instructions at this privilege level. At first it takes only ring 0's.
    #[must_use]
    pub const fn with_dpl(self, dpl: PrivilegeLevel) -> Self {
        Self { dpl, ..self }
    }

    /// In IA-32e mode, switches to this stack of the TSS's table: 1 to 7, or 0 for none.
    pub const fn with_stack(self, stack: u8) -> Option<Self> {
        if stack <= 7 { Some(Self { stack, ..self }) } else { None }
    }

    /// The sixteen bytes of the gate. Outside IA-32e mode it is the first half alone.
    pub const fn to_descriptor(self) -> [u64; 2] {
        const PRESENT: u8 = 0x80;
        let attributes = PRESENT | self.dpl.number() << 5 | self.kind.number();
        let ([a, b, c, d, ..], [low, high]) =
            (self.offset.to_le_bytes(), self.selector.bits().to_le_bytes());
        [u64::from_le_bytes([a, b, low, high, self.stack, attributes, c, d]), self.offset >> 32]
    }
}
