//! RDMSR and WRMSR on the running CPU.

use core::arch::asm;

use rootmode_arch::Cpu;

use crate::{MsrAddr, MsrError, MsrRead, MsrWrite};

/// It never returns an error: an MSR that the CPU lacks raises #GP in the host. So do not pass it an
/// address that a guest chose.
impl MsrRead for Cpu {
    #[inline]
    fn read_msr_raw(&self, address: MsrAddr) -> Result<u64, MsrError> {
        let (low, high): (u32, u32);
        // SAFETY: `self` proves ring 0. RDMSR touches no memory; at worst it raises #GP.
        unsafe {
            asm!(
                "rdmsr",
                in("ecx") address.as_u32(), out("eax") low, out("edx") high,
                options(nomem, nostack, preserves_flags),
            );
        }
        Ok(u64::from(high) << 32 | u64::from(low))
    }
}

impl MsrWrite for Cpu {
    #[inline]
    unsafe fn write_msr_raw(&mut self, address: MsrAddr, value: u64) -> Result<(), MsrError> {
        // SAFETY: `self` proves ring 0, and the caller answers for the effect.
        unsafe {
            asm!(
                "wrmsr",
                in("ecx") address.as_u32(), in("eax") value as u32, in("edx") (value >> 32) as u32,
                options(nostack, preserves_flags),
            );
        }
        Ok(())
    }
}
