//! How a branch is stored in the MSRs of an LBR stack (SDM: "LBR Stack").

use rootmode_arch::{LinearAddr, LinearWidth, codes};
use rootmode_msr_defs::{BranchType, LbrInfo};

use crate::counter::low_bits;

codes! {
    /// The format of a model-specific LBR stack, from IA32_PERF_CAPABILITIES.
    pub struct LbrFormat(u8): 6 {
        /// Two 32-bit addresses in one MSR.
        BITS32 = 0;
        /// Linear addresses.
        LINEAR = 1;
        /// Offsets in the code segment.
        OFFSET = 2;
        /// Offsets, with the prediction in the source's top bit.
        FLAGS = 3;
        /// The same, with two bits for transactions below it.
        FLAGS_TSX = 4;
        /// Offsets, with the flags and a cycle count in a third MSR.
        INFO = 5;
        /// Linear addresses, with the prediction in the source and a cycle count in the target.
        CYCLES = 6;
        /// Linear addresses, with the prediction and a cycle count in a third MSR.
        LINEAR_INFO = 7;
    }
}

const TSX: LbrInfo = LbrInfo::IN_TSX.union(LbrInfo::TSX_ABORT);

/// One recorded branch, interrupt or exception. What the CPU does not record is `None` or false.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Branch {
    /// Where it came from.
    pub from: LinearAddr,
    /// Where it went.
    pub to: LinearAddr,
    /// Whether it was mispredicted.
    pub mispredicted: Option<bool>,
    /// The cycles since the previous record.
    pub cycles: Option<u16>,
    /// What kind of branch it was.
    pub kind: Option<BranchType>,
    /// Whether it happened in a transaction.
    pub in_transaction: bool,
    /// Whether it was the abort of one.
    pub aborted: bool,
}

impl Branch {
    pub(super) const EMPTY: Self = Self::new(LinearAddr::ZERO, LinearAddr::ZERO);

    /// A branch of which only the addresses are known.
    pub const fn new(from: LinearAddr, to: LinearAddr) -> Self {
        Self {
            from,
            to,
            mispredicted: None,
            cycles: None,
            kind: None,
            in_transaction: false,
            aborted: false,
        }
    }

    /// Whether the entry was never written.
    pub(crate) fn is_empty(&self) -> bool {
        (self.from, self.to) == (LinearAddr::ZERO, LinearAddr::ZERO)
    }

    /// From the three words of Skylake or of architectural LBR. Only the latter marks its cycle count
    /// as valid, so the kind is trusted only beside that mark.
    pub(crate) fn with_info(from: u64, to: u64, info: LbrInfo, width: LinearWidth) -> Self {
        let address = |raw| LinearAddr::new(raw).sign_extended(width);
        let marked = info.contains(LbrInfo::CYCLES_VALID);
        Self {
            mispredicted: Some(info.contains(LbrInfo::MISPREDICTED)),
            cycles: (marked || info.cycles() != 0).then_some(info.cycles()),
            kind: (marked || info.branch_type() != BranchType::COND).then_some(info.branch_type()),
            in_transaction: info.contains(LbrInfo::IN_TSX),
            aborted: info.contains(LbrInfo::TSX_ABORT),
            ..Self::new(address(from), address(to))
        }
    }

    fn info(&self) -> LbrInfo {
        let mut info = LbrInfo::empty()
            .with_cycles(self.cycles.unwrap_or(0))
            .with_branch_type(self.kind.unwrap_or(BranchType::COND));
        info.set(LbrInfo::MISPREDICTED, self.mispredicted == Some(true));
        info.set(LbrInfo::CYCLES_VALID, self.cycles.is_some());
        info.set(LbrInfo::IN_TSX, self.in_transaction);
        info.set(LbrInfo::TSX_ABORT, self.aborted);
        info
    }
}

/// Converts between branches and the source, target and information MSRs of one CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Codec {
    pub format: LbrFormat,
    /// The bits of [`LbrInfo`] that the CPU records, wherever it keeps them.
    pub recorded: LbrInfo,
    /// `None` on a CPU without 64-bit mode.
    pub width: Option<LinearWidth>,
}

impl Codec {
    /// For a model-specific stack.
    pub fn new(format: LbrFormat, has_tsx: bool, width: Option<LinearWidth>) -> Self {
        let tsx = if has_tsx { TSX } else { LbrInfo::empty() };
        let recorded = match format {
            LbrFormat::FLAGS => LbrInfo::MISPREDICTED,
            LbrFormat::FLAGS_TSX => LbrInfo::MISPREDICTED | tsx,
            LbrFormat::INFO => (LbrInfo::MISPREDICTED | tsx).with_cycles(!0),
            LbrFormat::CYCLES | LbrFormat::LINEAR_INFO => LbrInfo::MISPREDICTED.with_cycles(!0),
            _ => LbrInfo::empty(),
        };
        Self { format, recorded, width }
    }

    /// How many MSRs an entry has.
    pub fn words(&self) -> usize {
        match self.format {
            LbrFormat::BITS32 => 1,
            LbrFormat::INFO | LbrFormat::LINEAR_INFO => 3,
            _ => 2,
        }
    }

    /// An address without the flags above it, in the form that WRMSR accepts.
    pub fn address(&self, raw: u64) -> LinearAddr {
        self.width.map_or(LinearAddr::new(raw & low_bits(32)), |width| {
            LinearAddr::new(raw).sign_extended(width)
        })
    }

    /// The flags that the source holds in place of its top bits. They lie as in [`LbrInfo`].
    fn in_source(&self) -> u64 {
        if self.words() == 2 { (self.recorded & (LbrInfo::MISPREDICTED | TSX)).bits() } else { 0 }
    }

    pub fn decode(&self, [from, to, info]: [u64; 3]) -> Branch {
        let (from, to, info) = match self.format {
            LbrFormat::BITS32 => (from & low_bits(32), from >> 32, 0),
            LbrFormat::CYCLES => (from, to, from & self.in_source() | to >> 48),
            _ => (from, to, from & self.in_source() | info),
        };
        let info = LbrInfo::from_bits_retain(info) & self.recorded;
        let has = |bits: LbrInfo| self.recorded.intersects(bits);
        let timed = self.recorded.cycles() != 0
            && (!has(LbrInfo::CYCLES_VALID) || info.contains(LbrInfo::CYCLES_VALID));
        Branch {
            from: self.address(from),
            to: self.address(to),
            mispredicted: has(LbrInfo::MISPREDICTED)
                .then_some(info.contains(LbrInfo::MISPREDICTED)),
            cycles: timed.then_some(info.cycles()),
            kind: (self.recorded.branch_type() != BranchType::COND).then_some(info.branch_type()),
            in_transaction: info.contains(LbrInfo::IN_TSX),
            aborted: info.contains(LbrInfo::TSX_ABORT),
        }
    }

    /// Values that WRMSR accepts, whatever the branch holds.
    ///
    /// A Haswell without TSX records zeros in bits 62:61 of the source, yet refuses them on a write
    /// unless they repeat the sign. Starting from the sign-extended address gets that right.
    pub fn encode(&self, branch: &Branch) -> [u64; 3] {
        let [from, to] =
            [branch.from, branch.to].map(|address| self.address(address.as_u64()).as_u64());
        let info = branch.info() & self.recorded;
        let from = from & !self.in_source() | info.bits() & self.in_source();
        match self.format {
            LbrFormat::BITS32 => [to << 32 | from & low_bits(32), 0, 0],
            LbrFormat::CYCLES => [from, u64::from(info.cycles()) << 48 | to & low_bits(48), 0],
            _ => [from, to, info.bits()],
        }
    }
}
