//! The code that executes VMX instructions.

mod host;
pub mod instructions;
mod root;
mod run;
mod switch;
mod vcpu;
mod vmcs;

pub use root::VmxRoot;
pub use vcpu::{ParkedVcpu, RealVcpu, Vcpu};
pub use vmcs::{ActiveVmcs, CurrentVmcs, Vmcs};
