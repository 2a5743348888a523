//! The debug registers of the running CPU. While DR7.GD is set, each access raises #DB.

use core::arch::asm;

use rootmode_arch::{Cpu, LinearAddr};

use crate::{DebugRegisters, Dr6, Dr7};

/// Reads a debug register, in a function that has a `Cpu`.
macro_rules! read {
    ($register:literal) => {{
        let bits: u64;
        // SAFETY: the `Cpu` proves ring 0, and the instruction only reads a register.
        unsafe { asm!(concat!("mov {}, ", $register), out(reg) bits, options(nomem, nostack)) };
        bits
    }};
}

impl Dr6 {
    /// Reads the CPU's DR6.
    #[inline]
    pub fn read(_: Cpu) -> Self {
        Self::from_bits_retain(read!("dr6"))
    }

    /// Writes the CPU's DR6. It has no bits 63:32, and writing them would raise #GP, so they are left out.
    #[inline]
    pub fn write(self, _: Cpu) {
        let bits = self.bits() & u64::from(u32::MAX);
        // SAFETY: the `Cpu` proves ring 0, and DR6 only reports: it steers nothing.
        unsafe { asm!("mov dr6, {}", in(reg) bits, options(nomem, nostack)) };
    }
}

impl Dr7 {
    /// Reads the CPU's DR7.
    #[inline]
    pub fn read(_: Cpu) -> Self {
        Self::from_bits_retain(read!("dr7"))
    }

    /// Writes the CPU's DR7. A value with any of bits 63:32 set raises #GP.
    ///
    /// # Safety
    ///
    /// The running code has a #DB handler that can deal with what the value enables, wherever that
    /// strikes.
    #[inline]
    pub unsafe fn write(self, _: Cpu) {
        // SAFETY: by the contract. Without `nomem`, no watched access moves across it.
        unsafe { asm!("mov dr7, {}", in(reg) self.bits(), options(nostack)) };
    }
}

impl DebugRegisters {
    /// Reads the CPU's debug registers.
    #[inline]
    pub fn read(cpu: Cpu) -> Self {
        let addresses = [read!("dr0"), read!("dr1"), read!("dr2"), read!("dr3")];
        Self { addresses: addresses.map(LinearAddr::new), dr6: Dr6::read(cpu), dr7: Dr7::read(cpu) }
    }

    /// Writes the CPU's debug registers. No breakpoint is on while the addresses change.
    ///
    /// # Safety
    ///
    /// As for [`Dr7::write`].
    #[inline]
    pub unsafe fn write(&self, cpu: Cpu) {
        let [dr0, dr1, dr2, dr3] = self.addresses.map(LinearAddr::as_u64);
        // SAFETY: the reset value enables nothing, and with it the addresses have no effect.
        unsafe {
            Dr7::RESET.write(cpu);
            asm!(
                "mov dr0, {}", "mov dr1, {}", "mov dr2, {}", "mov dr3, {}",
                in(reg) dr0, in(reg) dr1, in(reg) dr2, in(reg) dr3,
                options(nomem, nostack),
            );
        }
        self.dr6.write(cpu);
        if self.dr7 != Dr7::RESET {
            // SAFETY: by the contract.
            unsafe { self.dr7.write(cpu) };
        }
    }
}
