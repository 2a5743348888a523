//! From a user's wishes to a backend.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::{Backend, Bochs, Downloads, Nested, Qemu, packages};

/// Which [`Backend`]. It displays as its name in lower case, and is parsed from that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BackendKind {
    /// [`Bochs`].
    Bochs,
    /// [`Qemu`].
    Qemu,
    /// [`Nested`].
    Nested,
}

impl BackendKind {
    /// Every kind.
    pub const ALL: &[Self] = &[Self::Bochs, Self::Qemu, Self::Nested];

    /// Its name on a command line.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Bochs => "bochs",
            Self::Qemu => "qemu",
            Self::Nested => "nested",
        }
    }
}

impl fmt::Display for BackendKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for BackendKind {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> Result<Self> {
        let names: Vec<_> = Self::ALL.iter().map(|kind| kind.name()).collect();
        let kind = Self::ALL.iter().copied().find(|kind| kind.name() == name);
        kind.with_context(|| format!("the backends are {}", names.join(", ")))
    }
}

/// What is wanted of a machine. Whatever is `None` is left to the backend.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Machine {
    /// The backend. Without one it is QEMU where nested VMX is usable, and Bochs elsewhere.
    pub backend: Option<BackendKind>,
    /// Bochs's CPU model. It rules QEMU out.
    pub model: Option<String>,
    /// How many CPUs the image sees.
    pub cpus: Option<u8>,
    /// How much memory the image sees, in MiB.
    pub memory_mib: Option<u32>,
    /// How long a run may take, in real time.
    pub time_limit: Option<Duration>,
}

impl Machine {
    /// Finds the backend and sets it up. If none was named, it gives `tell` a line that says which
    /// it took and why.
    pub fn find(&self, downloads: &Downloads, tell: impl FnOnce(&str)) -> Result<Backend> {
        let mut backend = match self.backend {
            Some(BackendKind::Bochs) => Backend::Bochs(Bochs::find()?),
            Some(BackendKind::Qemu) if self.model.is_some() => {
                bail!("a CPU model is for Bochs: QEMU runs on this computer's own CPU")
            }
            Some(BackendKind::Qemu) => Backend::Qemu(Qemu::find(downloads)?),
            Some(BackendKind::Nested) => {
                if packages::is_debian() {
                    packages::require(packages::NESTED)?;
                }
                Backend::Nested(Nested::find(downloads)?)
            }
            None => self.choose(downloads, tell)?,
        };
        if let (
            Backend::Bochs(Bochs { model, .. }) | Backend::Nested(Nested { model, .. }),
            Some(wanted),
        ) = (&mut backend, &self.model)
        {
            model.clone_from(wanted);
        }
        if let Some(count) = self.cpus {
            backend.set_cpus(count);
        }
        if let Some(mib) = self.memory_mib {
            backend.set_memory_mib(mib);
        }
        if let Some(limit) = self.time_limit {
            backend.set_time_limit(limit);
        }
        Ok(backend)
    }

    fn choose(&self, downloads: &Downloads, tell: impl FnOnce(&str)) -> Result<Backend> {
        let qemu = || {
            anyhow::ensure!(self.model.is_none(), "a CPU model was asked for");
            Qemu::probe()?;
            Qemu::find(downloads)
        };
        match qemu() {
            Ok(qemu) => {
                tell("Using QEMU: KVM offers nested VMX here.");
                Ok(Backend::Qemu(qemu))
            }
            Err(cause) => {
                tell(&format!("Using Bochs, not QEMU: {cause}."));
                Ok(Backend::Bochs(Bochs::find()?))
            }
        }
    }
}
