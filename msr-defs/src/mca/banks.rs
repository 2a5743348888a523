//! The error-reporting banks (SDM: "Error-Reporting Register Banks").

use core::fmt;
use core::ops::Range;

use rootmode_arch::{HostPhysAddr, PhysWidth};

use super::{AddressMode, McCtl2, McMisc, McStatus, McgCap, Recovery};
use crate::{Msr, MsrError, MsrRead, MsrWrite, ReadWrite, ia32};

/// One bank, by its place among the MSRs. The P6 and its successors up to Core 2 name the fourth
/// "MC4" and the fifth "MC3"; here they are 3 and 4, as in Linux's logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bank(u8);

/// What a bank has logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The bank.
    pub bank: Bank,
    /// Its status.
    pub status: McStatus,
    /// Its address register, if the status says that it is valid.
    pub address: Option<u64>,
    /// Its miscellaneous register, if the status says that it is valid.
    pub misc: Option<McMisc>,
}

/// The banks of a CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Banks(McgCap);

/// A method that gives a bank's MSR of an array.
macro_rules! register {
    ($(#[$doc:meta])+ $name:ident: $ty:ty = $array:ident) => {
        $(#[$doc])+
        pub const fn $name(self) -> Msr<$ty, ReadWrite> {
            ia32::$array.wrapping(self.0)
        }
    };
}

impl Bank {
    /// The bank with this number, if the architecture has addresses for it: 0 to 31.
    pub const fn new(number: u8) -> Option<Self> {
        if (number as usize) < ia32::MC_STATUS.len() { Some(Self(number)) } else { None }
    }

    /// The bank's number.
    pub const fn number(self) -> u8 {
        self.0
    }

    register! {
        /// Its `IA32_MCi_CTL`.
        control: u64 = MC_CTL
    }
    register! {
        /// Its `IA32_MCi_CTL2`, which needs [`McgCap::CMCI`].
        control2: McCtl2 = MC_CTL2
    }
    register! {
        /// Its `IA32_MCi_STATUS`.
        status: McStatus = MC_STATUS
    }

    /// The error that the bank holds, if any. The other two registers are read only if the status
    /// vouches for them, since they need not exist.
    pub fn read(self, msrs: &impl MsrRead) -> Result<Option<Record>, MsrError> {
        let status = msrs.read_msr(self.status())?;
        if !status.contains(McStatus::VAL) {
            return Ok(None);
        }
        let address = || msrs.read_msr(ia32::MC_ADDR.wrapping(self.0));
        let misc = || msrs.read_msr(ia32::MC_MISC.wrapping(self.0));
        Ok(Some(Record {
            bank: self,
            status,
            address: status.contains(McStatus::ADDRV).then(address).transpose()?,
            misc: status.contains(McStatus::MISCV).then(misc).transpose()?,
        }))
    }

    /// Empties the bank, so that it can log the next error.
    pub fn clear(self, msrs: &mut impl MsrWrite) -> Result<(), MsrError> {
        // SAFETY: the status only reports.
        unsafe { msrs.write_msr(self.status(), McStatus::empty()) }
    }
}

impl Banks {
    /// The banks that IA32_MCG_CAP reports.
    pub const fn new(capabilities: McgCap) -> Self {
        Self(capabilities)
    }

    /// The banks of a CPU that has [`Feature::MCA`](rootmode_arch::cpuid::Feature::MCA).
    pub fn read(msrs: &impl MsrRead) -> Result<Self, MsrError> {
        msrs.read_msr(ia32::MCG_CAP).map(Self)
    }

    /// IA32_MCG_CAP.
    pub const fn capabilities(self) -> McgCap {
        self.0
    }

    /// Each bank. A count above 32 is cut off there: the next addresses belong to VMX.
    pub fn iter(self) -> impl Iterator<Item = Bank> + Clone {
        (0..self.0.banks()).map_while(Bank::new)
    }

    /// The errors that the banks hold.
    pub fn records(self, msrs: &impl MsrRead) -> impl Iterator<Item = Result<Record, MsrError>> {
        self.iter().filter_map(|bank| bank.read(msrs).transpose())
    }

    /// What can go on after a machine check, by IA32_MCG_STATUS and every bank.
    pub fn recovery(self, msrs: &impl MsrRead) -> Result<Recovery, MsrError> {
        let global = msrs.read_msr(ia32::MCG_STATUS)?;
        self.iter().try_fold(Recovery::after(McStatus::empty(), global, self.0), |worst, bank| {
            Ok(worst.max(Recovery::after(msrs.read_msr(bank.status())?, global, self.0)))
        })
    }
}

impl Record {
    /// A record from a log, with neither an address nor a miscellaneous register yet.
    pub const fn new(bank: Bank, status: McStatus) -> Self {
        Self { bank, status, address: None, misc: None }
    }

    /// The physical memory that the error lies in, if the record tells. On a CPU that encrypts memory,
    /// the upper bits may hold a key's number.
    pub fn physical_range(&self, capabilities: McgCap) -> Option<Range<HostPhysAddr>> {
        let misc = self.misc.filter(|_| capabilities.contains(McgCap::SOFTWARE_RECOVERY))?;
        let size = 1u64.checked_shl(misc.lowest_valid_bit().into())?;
        let start = self.address? & PhysWidth::MAX.mask() & size.wrapping_neg();
        let end = start.checked_add(size).filter(|end| *end <= PhysWidth::MAX.size())?;
        (misc.address_mode() == AddressMode::PHYSICAL)
            .then(|| HostPhysAddr::new(start)..HostPhysAddr::new(end))
    }
}

/// Prints `bank 8: corrected memory read error on an unspecified channel, at 0x4a9f3b1c0`.
impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let un = if self.status.contains(McStatus::UC) { "un" } else { "" };
        write!(f, "bank {}: {un}corrected {}", self.bank.0, self.status.code())?;
        self.address.map_or(Ok(()), |address| write!(f, ", at {address:#x}"))
    }
}
