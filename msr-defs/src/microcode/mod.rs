//! Microcode updates (SDM: "Microcode Update Facilities", and "Microcode Update Facility" in
//! "Virtualization of System Resources").
//!
//! A host [parses](Update::parse_all) Intel's file, takes the [newest](Update::newest) update for its
//! [`Processor`], and [loads](Update::load) it on each core.
//!
//! A guest must never load one itself: an update in VMX non-root operation has undefined results.
//! Intercept its writes to IA32_BIOS_UPDT_TRIG, [copy](Update::copy_from_guest) the update out of its
//! memory, and then either load the copy or only [show](GuestMicrocode) the guest the new revision.

mod error;
mod load;
mod update;

pub use error::MicrocodeError;
pub use load::{GuestMicrocode, Processor, revision};
pub use update::{Date, Revision, Target, Update};
