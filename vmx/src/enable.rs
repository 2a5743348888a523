//! Deciding whether VMX can be turned on (SDM: "Enabling and Entering VMX Operation").

use core::fmt;

use rootmode_arch::cpuid::Cpuid;
use rootmode_arch::{Cr0, Cr4, HostPhysAddr};
use rootmode_msr_defs::{FeatureControl, MsrRead, ia32};

use crate::{Capabilities, CapabilityError, VmFail};

/// Why VMX cannot be turned on. Each message says what to do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EnableError {
    /// The CPU has no VMX, or its MSRs cannot be read.
    Capabilities(CapabilityError),
    /// Firmware locked IA32_FEATURE_CONTROL with VMX off.
    DisabledByFirmware,
    /// Firmware allows VMX only after a measured launch.
    OnlyInsideSmx,
    /// These bits of CR0 would have to change, and changing them is not harmless.
    Cr0(Cr0),
    /// These bits of CR4 would have to change, and changing them is not harmless.
    Cr4(Cr4),
    /// The VMXON region is misaligned, or lies beyond what the CPU's VMX can address.
    BadFrame(HostPhysAddr),
    /// The CPU is in VMX operation already.
    AlreadyEnabled,
    /// VMXON failed.
    Vmxon(VmFail),
}

impl fmt::Display for EnableError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Capabilities(error) => error.fmt(f),
            Self::DisabledByFirmware => f.write_str(
                "VMX is disabled by firmware (IA32_FEATURE_CONTROL is locked): turn on Intel \
                 Virtualization Technology in the firmware setup, then power the machine off and on",
            ),
            Self::OnlyInsideSmx => f.write_str(
                "firmware allows VMX only in SMX operation (IA32_FEATURE_CONTROL bit 2 is 0): turn \
                 off Intel TXT in the firmware setup",
            ),
            Self::Cr0(bits) => write!(f, "VMX operation needs the host to flip {bits} in CR0 first"),
            Self::Cr4(bits) => write!(f, "VMX operation needs the host to flip {bits} in CR4 first"),
            Self::BadFrame(address) => {
                write!(f, "the frame at {address} is misaligned or beyond what VMX can address")
            }
            Self::AlreadyEnabled => {
                f.write_str("this CPU is in VMX operation already: stop the other hypervisor")
            }
            Self::Vmxon(fail) => write!(f, "VMXON failed: {fail}"),
        }
    }
}

impl core::error::Error for EnableError {}

impl From<CapabilityError> for EnableError {
    fn from(error: CapabilityError) -> Self {
        Self::Capabilities(error)
    }
}

/// What must be written before VMXON. `VmxRoot::enable` makes one and carries it out; make one
/// yourself to learn whether that would work, without changing anything.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct EnablePlan {
    /// The CPU's capabilities.
    pub capabilities: Capabilities,
    /// The new IA32_FEATURE_CONTROL, if firmware left it unlocked. Writing it locks it until reset.
    pub feature_control: Option<FeatureControl>,
    /// The new CR0: the old one with NE.
    pub cr0: Cr0,
    /// The new CR4: the old one with VMXE, and with OSFXSR, which switching XMM registers needs.
    pub cr4: Cr4,
}

impl EnablePlan {
    /// Examines a CPU whose control registers hold `cr0` and `cr4`.
    pub fn new(
        cpu: &impl Cpuid,
        msrs: &impl MsrRead,
        cr0: Cr0,
        cr4: Cr4,
    ) -> Result<Self, EnableError> {
        let capabilities = Capabilities::read(cpu, msrs)?;
        let firmware = msrs.read_msr(ia32::FEATURE_CONTROL).map_err(CapabilityError::Msr)?;
        let wanted = FeatureControl::LOCKED | FeatureControl::VMX_OUTSIDE_SMX;
        if firmware & wanted == FeatureControl::LOCKED {
            return Err(match firmware.contains(FeatureControl::VMX_INSIDE_SMX) {
                true => EnableError::OnlyInsideSmx,
                false => EnableError::DisabledByFirmware,
            });
        }
        let feature_control = (!firmware.contains(wanted)).then_some(firmware | wanted);

        let (cr0, cr4) = (cr0 | Cr0::NE, cr4 | Cr4::VMXE | Cr4::OSFXSR);
        let wrong_cr0 = capabilities.cr0_fixed().map_or(cr0, |fixed| fixed.apply(cr0)) ^ cr0;
        let wrong_cr4 = capabilities.cr4_fixed().map_or(cr4, |fixed| fixed.apply(cr4)) ^ cr4;
        if !wrong_cr0.is_empty() {
            return Err(EnableError::Cr0(wrong_cr0));
        }
        if !wrong_cr4.is_empty() {
            return Err(EnableError::Cr4(wrong_cr4));
        }
        Ok(Self { capabilities, feature_control, cr0, cr4 })
    }
}
