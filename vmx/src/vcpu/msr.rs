//! The guest's RDMSR and WRMSR, for the MSRs whose guest values live in the VMCS.

use rootmode_arch::LinearWidth;
use rootmode_arch::cpuid::Feature;
use rootmode_arch::value::Value;
use rootmode_msr_defs::{CpuProfile, DebugCtl, Efer, Emulated, MsrAddr, WriteCheck, ia32};
use rootmode_vmcs_fields::{Encoding, EntryControls as Entry, VmcsRead, VmcsWrite, guest};

use super::LoadedVcpu;
use crate::{Error, Outcome};

macro_rules! kept {
    ($($control:expr => $($name:ident),+;)*) => {
        &[$($((ia32::$name.address(), guest::$name.encoding(), $control),)+)*]
    };
}

/// The MSRs that have a field, and the control without which the field is not the guest's value.
const KEPT: &[(MsrAddr, Encoding, Entry)] = kept! {
    Entry::empty() => FS_BASE, GS_BASE, SYSENTER_CS, SYSENTER_ESP, SYSENTER_EIP;
    Entry::LOAD_DEBUG_CONTROLS => DEBUGCTL;
    Entry::LOAD_PAT => PAT;
    Entry::LOAD_BNDCFGS => BNDCFGS;
    Entry::LOAD_CET_STATE => S_CET, INTERRUPT_SSP_TABLE_ADDR;
    Entry::LOAD_PKRS => PKRS;
    Entry::LOAD_FRED =>
        FRED_CONFIG, FRED_RSP1, FRED_RSP2, FRED_RSP3, FRED_STKLVLS, FRED_SSP1, FRED_SSP2, FRED_SSP3;
};

const DEBUGCTL: MsrAddr = ia32::DEBUGCTL.address();
const EFER: MsrAddr = ia32::EFER.address();
const XSS: MsrAddr = ia32::XSS.address();

/// MSRs.
impl<V: VmcsWrite> LoadedVcpu<'_, V> {
    fn field_of(&self, msr: MsrAddr) -> Option<Encoding> {
        let (_, field, control) = KEPT.iter().find(|entry| entry.0 == msr)?;
        self.controls().entry().contains(*control).then_some(*field)
    }

    /// The guest's value of an MSR that the virtual CPU keeps, or `None` for any other.
    ///
    /// It keeps EFER, the bases of FS and GS and the three SYSENTER MSRs; DEBUGCTL, PAT, BNDCFGS, PKRS
    /// and those of CET and FRED that VM entry loads, if its controls do; and an IA32_XSS that is always
    /// 0, if the guest has XSAVES.
    pub fn msr(&self, msr: MsrAddr) -> Result<Option<u64>, Error> {
        match msr {
            EFER => Ok(Some(self.efer()?.bits())),
            XSS if !self.is_hidden(Feature::XSAVES) => Ok(Some(0)),
            _ => Ok(self.field_of(msr).map(|field| self.read_raw(field)).transpose()?),
        }
    }

    /// Does what WRMSR does to an MSR that [`msr`](Self::msr) knows.
    ///
    /// Of DEBUGCTL the guest may set LBR and BTF. Its other bits would have the CPU write through the
    /// host's debug store, or do not exist on every CPU.
    pub fn set_msr(&mut self, msr: MsrAddr, value: u64) -> Result<Emulated, Error> {
        let field = self.field_of(msr);
        let valid = match msr {
            EFER => self.set_efer(Efer::from_raw(value))? == Outcome::Done(()),
            XSS if !self.is_hidden(Feature::XSAVES) => value == 0,
            _ if field.is_none() => return Ok(Emulated::Other),
            DEBUGCTL => (DebugCtl::LBR | DebugCtl::BTF).contains(DebugCtl::from_raw(value)),
            _ => {
                let width = self.caps.linear_width().unwrap_or(LinearWidth::Bits48);
                let cpu = CpuProfile::unknown().with_linear_width(width);
                !matches!(cpu.check_value(msr, value), WriteCheck::Faults(_))
            }
        };
        if let Some(field) = field.filter(|_| valid) {
            // The upper half of IA32_SYSENTER_CS is unused, and has no place in the VMCS.
            let value = if field.fits(value) { value } else { value & 0xffff_ffff };
            // SAFETY: these fields are guest state, and none is guarded.
            unsafe { self.write_raw(field, value)? };
        }
        Ok(if valid { Emulated::Done(()) } else { Emulated::Fault })
    }

    /// Finishes an [`Exit::Rdmsr`](crate::Exit::Rdmsr). An MSR that [`msr`](Self::msr) does not know
    /// raises #GP, so match those that you emulate first.
    pub fn emulate_rdmsr(&mut self, msr: MsrAddr) -> Result<(), Error> {
        match self.msr(msr)? {
            Some(value) => Ok(self.complete_rdmsr(value)?),
            None => Ok(self.complete(Outcome::GENERAL_PROTECTION)?),
        }
    }

    /// Finishes an [`Exit::Rdmsr`](crate::Exit::Rdmsr) with a value of your own.
    pub fn complete_rdmsr(&mut self, value: u64) -> Result<(), Error> {
        self.registers_mut().set_edx_eax(value);
        self.skip_instruction()
    }

    /// Finishes an [`Exit::Wrmsr`](crate::Exit::Wrmsr). An MSR that [`msr`](Self::msr) does not know
    /// raises #GP, so match those that you emulate first.
    pub fn emulate_wrmsr(&mut self, msr: MsrAddr, value: u64) -> Result<(), Error> {
        match self.set_msr(msr, value)? {
            Emulated::Done(()) => Ok(self.skip_instruction()?),
            Emulated::Fault | Emulated::Other => Ok(self.complete(Outcome::GENERAL_PROTECTION)?),
        }
    }
}
