//! The pages that extend EPT (SDM: "EPTP Switching", "Virtualization Exceptions",
//! "Page-Modification Logging").

use core::mem::offset_of;

use rootmode_arch::{Frame, GuestPhysAddr, HostPhysAddr, LinearAddr};
use rootmode_msr_defs::{VmFunctions, ia32};
use rootmode_vmcs_fields::qualification::EptViolation;
use rootmode_vmcs_fields::{
    AccessError, ControlSet, Eptp, ExitReason, Secondary, VmcsWrite, control, guest,
};
use static_assertions::const_assert_eq;

use super::{attachment, filled};
use crate::{Capabilities, Error};

/// The EPT pointers that the guest can switch among with VMFUNC leaf 0. Picking an empty entry
/// causes [`Exit::Vmfunc`](crate::Exit::Vmfunc).
#[derive(Debug)]
pub struct EptpList {
    frames: [Frame; 1],
}

attachment!(EptpList, Secondary::ENABLE_VM_FUNCTIONS.to_set(), [control::EPTP_LIST_ADDRESS], {
    const NEEDS: ControlSet = Secondary::ENABLE_EPT.to_set();

    fn check(caps: &Capabilities) -> Result<(), Error> {
        let msr = ia32::VMX_VMFUNC.address();
        match caps.vm_functions().ok_or(Error::UnknownCapability(msr))? {
            functions if functions.contains(VmFunctions::EPTP_SWITCHING) => Ok(()),
            _ => Err(Error::Unsupported { what: "EPTP switching", msr }),
        }
    }

    fn write_settings(list: Option<&Self>, vmcs: &mut impl VmcsWrite) -> Result<(), AccessError> {
        vmcs.update(control::VM_FUNCTIONS, |mut functions| {
            functions.set(VmFunctions::EPTP_SWITCHING, list.is_some());
            functions
        })
    }
});

impl EptpList {
    /// How many entries there are.
    pub const CAPACITY: u16 = 512;

    /// A list of empty entries.
    pub fn new(frame: Frame) -> Self {
        Self { frames: filled([frame], 0) }
    }

    /// Fills or empties an entry.
    ///
    /// # Safety
    ///
    /// As for [`set_ept`](crate::LoadedVcpu::set_ept), while the entry holds the pointer and for as
    /// long as a guest that picked it uses it.
    pub unsafe fn set(&mut self, index: u16, eptp: Option<Eptp>) -> Result<(), Error> {
        let [frame] = &mut self.frames;
        let entry = frame.bytes_mut().as_chunks_mut().0.get_mut(usize::from(index));
        *entry.ok_or(Error::BeyondEptpList(index))? = eptp.unwrap_or_default().bits().to_le_bytes();
        Ok(())
    }

    /// The pointer in an entry.
    pub fn get(&self, index: u16) -> Option<Eptp> {
        let [frame] = &self.frames;
        let entry = frame.bytes().as_chunks().0.get(usize::from(index))?;
        Some(Eptp::from_bits_retain(u64::from_le_bytes(*entry))).filter(|eptp| !eptp.is_empty())
    }
}

/// What the CPU writes when it raises a virtualization exception. Guests share this layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
#[non_exhaustive]
pub struct VeInformation {
    /// The exit that the exception replaces.
    pub reason: ExitReason,
    /// All ones. Until it is 0 again, EPT violations cause exits and no further exception.
    pub busy: u32,
    /// What the guest tried, and what EPT allows.
    pub access: EptViolation,
    /// The linear address of the access, if `access` says that it is valid.
    pub linear_address: LinearAddr,
    /// The guest-physical address of the access.
    pub physical_address: GuestPhysAddr,
    /// The entry of the [`EptpList`] that was in use.
    pub eptp_index: u16,
}

const_assert_eq!(offset_of!(VeInformation, busy), 4);
const_assert_eq!(offset_of!(VeInformation, physical_address), 24);
const_assert_eq!(offset_of!(VeInformation, eptp_index), 32);

/// The page that holds the [`VeInformation`]. Attaching it turns EPT violations on entries without
/// "suppress #VE" into exceptions in the guest. Map it for the guest, whose handler reads it.
#[derive(Debug)]
pub struct VePage {
    frames: [Frame; 1],
}

attachment!(VePage, Secondary::EPT_VIOLATION_VE.to_set(), [control::VE_INFORMATION_ADDRESS]);

impl VePage {
    /// A page that is ready for the first exception.
    pub fn new(frame: Frame) -> Self {
        Self { frames: filled([frame], 0) }
    }

    /// The page's address.
    pub fn address(&self) -> HostPhysAddr {
        let [frame] = &self.frames;
        frame.address()
    }

    /// The exception that the guest has not yet acknowledged. A guest that can write the page can
    /// forge this.
    pub fn pending(&self) -> Option<VeInformation> {
        let [frame] = &self.frames;
        // SAFETY: the page is ours and aligned, and any bytes are a `VeInformation`. The read is
        // volatile since a guest on another CPU may be writing.
        let information = unsafe { frame.as_ptr().cast::<VeInformation>().read_volatile() };
        (information.busy != 0).then_some(information)
    }

    /// Allows the next exception, as the guest's handler would.
    pub fn acknowledge(&mut self) {
        let [frame] = &self.frames;
        // SAFETY: the word lies within the page, which is ours. Volatile as in `pending`.
        unsafe {
            frame.as_ptr().byte_add(offset_of!(VeInformation, busy)).cast::<u32>().write_volatile(0)
        }
    }
}

/// The page-modification log: the CPU notes each guest page whose EPT dirty flag it sets. Read it
/// with [`drain_pml`](crate::LoadedVcpu::drain_pml). The EPT pointer must enable those flags.
#[derive(Debug)]
pub struct PmlLog {
    frames: [Frame; 1],
}

attachment!(PmlLog, Secondary::ENABLE_PML.to_set(), [control::PML_ADDRESS], {
    fn start(vmcs: &mut impl VmcsWrite) -> Result<(), AccessError> {
        vmcs.write(guest::PML_INDEX, Self::LAST)
    }
});

impl PmlLog {
    /// The index of an empty log. The CPU fills it from the end.
    pub(crate) const LAST: u16 = 511;

    /// An empty log.
    pub fn new(frame: Frame) -> Self {
        Self { frames: filled([frame], 0) }
    }

    /// The entries above `index`, oldest first. An index beyond the log means that it is full.
    pub(crate) fn entries(&self, index: u16) -> impl Iterator<Item = GuestPhysAddr> {
        let [frame] = &self.frames;
        let used = Self::LAST.checked_sub(index).map_or(usize::MAX, usize::from);
        let entries = frame.bytes().as_chunks().0.iter().rev().take(used);
        entries.map(|entry| GuestPhysAddr::new(u64::from_le_bytes(*entry)).page_base())
    }
}
