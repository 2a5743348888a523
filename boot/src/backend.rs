//! Any of the machines.

use std::io::Write;
use std::time::Duration;

use anyhow::Result;

use crate::{BackendKind, Bochs, Image, Nested, Qemu, Run};

/// A machine with VMX. [`Machine::find`](crate::Machine::find) chooses one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Backend {
    /// An emulated CPU.
    Bochs(Bochs),
    /// This computer's CPU, through KVM.
    Qemu(Qemu),
    /// KVM on an emulated CPU.
    Nested(Nested),
}

/// The same setting of whichever machine the image sees.
macro_rules! setting {
    ($backend:expr, $name:ident) => {
        match $backend {
            Backend::Bochs(Bochs { $name, .. })
            | Backend::Qemu(Qemu { $name, .. })
            | Backend::Nested(Nested { $name, .. }) => $name,
        }
    };
}

impl Backend {
    /// Which one it is.
    pub fn kind(&self) -> BackendKind {
        match self {
            Self::Bochs(_) => BackendKind::Bochs,
            Self::Qemu(_) => BackendKind::Qemu,
            Self::Nested(_) => BackendKind::Nested,
        }
    }

    /// Sets how many CPUs the image sees.
    pub fn set_cpus(&mut self, count: u8) {
        *setting!(self, cpus) = count;
    }

    /// Sets how much memory the image sees.
    pub fn set_memory_mib(&mut self, mib: u32) {
        *setting!(self, memory_mib) = mib;
    }

    /// Sets how long a run may take, in real time.
    pub fn set_time_limit(&mut self, limit: Duration) {
        *setting!(self, time_limit) = limit;
    }

    /// Boots an image, and copies its serial output to `serial` as it arrives.
    pub fn run(&self, image: &Image, serial: &mut dyn Write) -> Result<Run> {
        match self {
            Self::Bochs(bochs) => bochs.run(image, serial),
            Self::Qemu(qemu) => qemu.run(image, serial),
            Self::Nested(nested) => nested.run(image, serial),
        }
    }
}
