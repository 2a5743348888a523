//! Every VMCS field with its value type, every VM-exit layout, and a VMCS in ordinary memory.
//!
//! A [`Field`] knows what it holds and who may write it. The same [`VmcsRead`] and [`VmcsWrite`]
//! calls work on a [`MemoryVmcs`] and, through `rootmode-vmx`, on the CPU's current VMCS. This crate
//! executes no VMX instruction, and builds for any target.
//!
//! ```
//! use rootmode_arch::Cr0;
//! use rootmode_vmcs_fields::{AccessError, MemoryVmcs, VmcsRead, VmcsWrite, guest};
//!
//! fn enable_paging(vmcs: &mut impl VmcsWrite) -> Result<(), AccessError> {
//!     vmcs.update(guest::CR0, |cr0| cr0 | Cr0::PG)
//! }
//!
//! let mut vmcs = MemoryVmcs::new().with(guest::CR0, Cr0::PE | Cr0::NE);
//! enable_paging(&mut vmcs)?;
//! assert_eq!(vmcs.read(guest::CR0)?.to_string(), "PE | NE | PG");
//! # Ok::<(), AccessError>(())
//! ```

#![no_std]
#![cfg_attr(not(test), deny(clippy::arithmetic_side_effects, clippy::indexing_slicing))]
#![cfg_attr(not(test), deny(clippy::expect_used, clippy::panic, clippy::unwrap_used))]
#![cfg_attr(not(test), deny(clippy::string_slice, clippy::todo, clippy::unimplemented))]
#![cfg_attr(not(test), deny(clippy::unreachable))]

mod access;
mod control_set;
mod control_words;
mod debug_cause;
mod encoding;
mod event;
mod failure;
mod field;
pub mod instruction;
mod memory;
pub mod qualification;
mod reason;
mod segment;
#[cfg(feature = "serde")]
mod serde;
mod table;
pub mod text;
mod translation;
mod tsc;

pub use access::{AccessError, VmcsRead, VmcsWrite};
pub use control_set::{Control, ControlSet, ControlWord};
pub use control_words::{
    EntryControls, ExitControls, PinBased, Primary, Secondary, SecondaryExitControls, Tertiary,
};
pub use encoding::{Encoding, Group, Width};
pub use event::{
    ActivityState, EventInfo, EventKind, ExceptionBitmap, InterruptStatus, Interruptibility,
    PendingDebug, PriorityClass, TprThreshold, VectorField,
};
pub use failure::{AbortCode, InstructionError};
pub use field::{Access, Field, FieldInfo, Guarded, Presence, ReadOnly, ReadWrite, Writable};
pub use memory::{Difference, MemoryVmcs};
pub use reason::{BasicExitReason, ExitReason};
pub use segment::SegmentFields;
pub use table::{control, exit, guest, host};
pub use translation::{EptLevels, Eptp, Pdpte, Vpid};
pub use tsc::TscMultiplier;
