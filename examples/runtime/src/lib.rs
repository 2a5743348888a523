//! From a Multiboot loader to Rust in ring 0, on the stock `x86_64-unknown-linux-gnu` target.
//!
//! It sets up paging (the first 4 GiB, mapped to themselves), a GDT, a TSS, an IDT, the serial port,
//! the screen, a heap and frames.
//!
//! **It is a starting point for a hypervisor, not a kernel.** All its memory is writable and
//! executable, and it has no scheduler and no IOMMU. The `rootmode` libraries do not depend on it:
//! when you outgrow it, copy it or bring your own kernel.
//!
//! ```no_run
//! #![no_std]
//! #![no_main]
//!
//! rootmode_runtime::entry!(main);
//!
//! fn main(boot: rootmode_runtime::Boot) -> Result<(), &'static str> {
//!     rootmode_runtime::println!("CR4 is {}", boot.cpu().cr4());
//!     Ok(())
//! }
//! ```
//!
//! # Building an image
//!
//! `rootmode new` makes a project with all of this. The profile needs `panic = "abort"`, and the
//! binary `test = false`. Cargo lets no dependency set link flags, so the package's `build.rs` passes
//! on those of this crate, which bring its linker script:
//!
//! ```no_run
//! for flag in std::env::var("DEP_ROOTMODE_RUNTIME_LINK_ARGS").unwrap().split(' ') {
//!     println!("cargo::rustc-link-arg-bins={flag}");
//! }
//! ```
//!
//! The target's code uses SSE and the red zone, so SSE is on before the first Rust call, and every
//! interrupt has a stack of its own.

#![no_std]

pub mod acpi;
pub mod apic;
mod boot;
mod entry;
mod guest_code;
pub mod memory;
mod paging;
mod screen;
pub mod serial;
pub mod smp;
mod tables;
pub mod trap;

use core::fmt::Display;

pub use boot::{Boot, Module, Region};
#[doc(hidden)]
pub use entry::support as __private;
pub use memory::Frames;
use rootmode_arch::cpuid::{Cpuid, Feature};
use rootmode_arch::{Cpu, Cr4};

/// Turns on every state component that the CPU has, so that guests can be given them.
fn enable_all_state(cpu: Cpu) {
    if cpu.has(Feature::XSAVE) {
        // SAFETY: the CPU has XSAVE and these components, and more state harms no running code.
        unsafe {
            cpu.set_cr4(cpu.cr4() | Cr4::OSXSAVE);
            cpu.set_xcr0(cpu.supported_xcr0());
        }
    }
}

/// Ends the machine: status 0 is success. The emulator's driver takes the status from the last line
/// on the serial port. On a real machine, this prints that line and halts.
pub fn exit(status: u8) -> ! {
    // SAFETY: this function does not return.
    unsafe { serial::take_over() };
    serial::finish_line();
    println!("rootmode: exit status {status}");
    serial::drain();
    // SAFETY: Bochs ends at this word on this port, and real machines have nothing there.
    unsafe {
        x86::irq::disable();
        b"Shutdown".iter().for_each(|byte| x86::io::outb(0x8900, *byte));
        loop {
            x86::halt();
        }
    }
}

/// Prints why the machine cannot go on, and ends it with status 1.
pub fn fail(reason: impl Display) -> ! {
    // SAFETY: this function does not return.
    unsafe { serial::take_over() };
    serial::finish_line();
    println!("{reason:#}");
    exit(1)
}
