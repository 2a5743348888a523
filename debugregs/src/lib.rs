//! The x86 debug registers: breakpoints, the causes of debug exceptions, and MOV DR (SDM: "Debug
//! Registers").
//!
//! ```
//! use rootmode_arch::Cr4;
//! use rootmode_debugregs::*;
//!
//! // Watch a six-byte variable for writes.
//! let mut registers = DebugRegisters::RESET;
//! let parts = Breakpoint::cover(BreakCondition::Write, 0x1002, 6)?;
//! let watch = registers.allocate_all(parts, Cr4::empty())?;
//! assert_eq!((watch, registers.dr7.bits()), (Slots::DR0 | Slots::DR1, 0xd5_040a));
//!
//! // In the handler of #DB.
//! let cause = DebugCause::from(Dr6::from_bits_retain(0xffff_0ff2));
//! assert!(cause.slots().intersects(watch));
//! assert_eq!(cause.class(registers.dr7), Some(DebugClass::Trap));
//! # Ok::<(), BreakpointError>(())
//! ```
//!
//! Switching the registers between a host and its guests is a method of `rootmode-vmx`'s virtual CPU.

#![no_std]
#![cfg_attr(not(test), deny(clippy::arithmetic_side_effects, clippy::indexing_slicing))]
#![cfg_attr(not(test), deny(clippy::expect_used, clippy::panic, clippy::unwrap_used))]
#![cfg_attr(not(test), deny(clippy::string_slice, clippy::todo, clippy::unimplemented))]
#![cfg_attr(not(test), deny(clippy::unreachable))]

mod breakpoint;
mod cause;
mod dr6;
mod dr7;
#[cfg(target_arch = "x86_64")]
mod hardware;
mod mov;
mod registers;
mod slot;
mod stepping;

pub use breakpoint::{Access, Breakpoint, BreakpointError};
pub use cause::{DebugCause, DebugClass, DebugReason};
pub use dr6::Dr6;
pub use dr7::{BreakCondition, BreakLength, Dr7};
pub use mov::{DebugFeatures, DebugRegister, MovContext, MovFault};
pub use registers::DebugRegisters;
pub use slot::{Slot, Slots};
pub use stepping::Stepping;
