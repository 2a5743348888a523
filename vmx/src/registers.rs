//! The guest's registers that the VMCS has no fields for.

use core::mem::offset_of;

use rootmode_arch::{Gpr, LinearAddr, Mxcsr};
use static_assertions::const_assert_eq;

/// The guest's general-purpose registers and CR2. RSP is in the VMCS, as `guest::RSP`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Default)]
#[repr(C)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each field is the register of its name")]
pub struct Registers {
    pub rax: u64,
    pub rcx: u64,
    pub rdx: u64,
    pub rbx: u64,
    pub rbp: u64,
    pub rsi: u64,
    pub rdi: u64,
    pub r8: u64,
    pub r9: u64,
    pub r10: u64,
    pub r11: u64,
    pub r12: u64,
    pub r13: u64,
    pub r14: u64,
    pub r15: u64,
    pub cr2: LinearAddr,
}

impl Registers {
    /// A register by its number; `None` for one that is kept elsewhere, as RSP is in the VMCS.
    /// [`LoadedVcpu::gpr`](crate::LoadedVcpu::gpr) and its setter reach them all.
    #[inline]
    pub const fn get_mut(&mut self, register: Gpr) -> Option<&mut u64> {
        Some(match register {
            Gpr::Rax => &mut self.rax,
            Gpr::Rcx => &mut self.rcx,
            Gpr::Rdx => &mut self.rdx,
            Gpr::Rbx => &mut self.rbx,
            Gpr::Rbp => &mut self.rbp,
            Gpr::Rsi => &mut self.rsi,
            Gpr::Rdi => &mut self.rdi,
            Gpr::R8 => &mut self.r8,
            Gpr::R9 => &mut self.r9,
            Gpr::R10 => &mut self.r10,
            Gpr::R11 => &mut self.r11,
            Gpr::R12 => &mut self.r12,
            Gpr::R13 => &mut self.r13,
            Gpr::R14 => &mut self.r14,
            Gpr::R15 => &mut self.r15,
            _ => return None,
        })
    }

    /// A register by its number; `None` for one that is kept elsewhere, as RSP is in the VMCS.
    /// [`LoadedVcpu::gpr`](crate::LoadedVcpu::gpr) and its setter reach them all.
    #[inline]
    pub fn get(&self, register: Gpr) -> Option<u64> {
        { *self }.get_mut(register).copied()
    }

    /// The 64-bit operand of WRMSR and XSETBV: EDX and EAX together.
    #[inline]
    pub const fn edx_eax(&self) -> u64 {
        self.rdx << 32 | self.rax & 0xffff_ffff
    }

    /// Sets EDX and EAX as RDMSR and RDTSC do, clearing the upper halves.
    #[inline]
    pub const fn set_edx_eax(&mut self, value: u64) {
        (self.rdx, self.rax) = (value >> 32, value & 0xffff_ffff);
    }
}

/// The guest's x87 and SSE registers, in the format of FXSAVE.
#[derive(Clone, Debug, PartialEq, Eq)]
#[repr(C, align(16))]
pub struct FpuState {
    /// The x87 control word.
    pub control_word: u16,
    /// The x87 status word.
    pub status_word: u16,
    /// One bit for each x87 register that is in use.
    pub tags: u8,
    last_instruction: [u8; 19],
    /// MXCSR.
    pub mxcsr: Mxcsr,
    /// Must stay 0, or FXRSTOR faults in the host.
    mxcsr_high: u16,
    mxcsr_mask: u32,
    /// ST0 to ST7, or MM0 to MM7, in the low 80 bits.
    pub st: [u128; 8],
    /// XMM0 to XMM15.
    pub xmm: [u128; 16],
    unused: [u128; 6],
}

const_assert_eq!(size_of::<FpuState>(), 512);
const_assert_eq!(offset_of!(FpuState, mxcsr), 24);
const_assert_eq!(offset_of!(FpuState, st), 32);
const_assert_eq!(offset_of!(FpuState, xmm), 160);

impl FpuState {
    /// Empty registers and masked exceptions, as after FNINIT and reset.
    pub const INITIAL: Self = Self {
        control_word: 0x37f,
        status_word: 0,
        tags: 0,
        last_instruction: [0; 19],
        mxcsr: Mxcsr::RESET,
        mxcsr_high: 0,
        mxcsr_mask: 0,
        st: [0; 8],
        xmm: [0; 16],
        unused: [0; 6],
    };
}

impl Default for FpuState {
    fn default() -> Self {
        Self::INITIAL
    }
}
