//! What a CPU must forget after an edit (SDM: "Guidelines for Use of the INVEPT Instruction").

use rootmode_vmcs_fields::Eptp;

/// The operands of INVEPT.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum InveptScope {
    /// What was cached from one EPT.
    SingleContext(Eptp),
    /// What was cached from any EPT.
    AllContexts,
}

impl InveptScope {
    /// The INVEPT type, for the register operand.
    #[inline]
    pub const fn kind(self) -> u64 {
        match self {
            Self::SingleContext(_) => 1,
            Self::AllContexts => 2,
        }
    }

    /// The INVEPT descriptor, for the memory operand.
    #[inline]
    pub const fn descriptor(self) -> [u64; 2] {
        match self {
            Self::SingleContext(eptp) => [eptp.bits(), 0],
            Self::AllContexts => [0, 0],
        }
    }
}

/// Something that can execute INVEPT on the CPU that the caller runs on.
pub trait Invept {
    /// Why the instruction failed.
    type Error;

    /// Executes INVEPT.
    fn invept(&self, scope: InveptScope) -> Result<(), Self::Error>;
}

impl<C: Invept + ?Sized> Invept for &C {
    type Error = C::Error;

    #[inline]
    fn invept(&self, scope: InveptScope) -> Result<(), Self::Error> {
        C::invept(self, scope)
    }
}

impl<C: Invept + ?Sized> Invept for &mut C {
    type Error = C::Error;

    #[inline]
    fn invept(&self, scope: InveptScope) -> Result<(), Self::Error> {
        C::invept(self, scope)
    }
}

/// What a stale translation can do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Staleness {
    /// Nothing that a CPU caches has changed.
    None,
    /// It allows too little, and causes one needless violation.
    Harmless,
    /// It allows too much, or leads to the wrong place.
    Harmful,
}

/// What an edit leaves to do: CPUs may go on using the old translations until they
/// [`invalidate`](Self::invalidate).
///
/// It is plain data. Copy it to every CPU that has run a guest on the EPT, and have each carry it
/// out before it next enters one. It covers only its own edit: one that finds its work already done
/// has nothing to invalidate, even if the edit that did the work is still owed its invalidation.
///
/// Dropping it unused is a warning:
///
/// ```compile_fail
/// #![deny(unused_must_use)]
/// # use {rootmode_arch::*, rootmode_ept::*};
/// fn hide(ept: &mut Ept<FramePool>, at: GuestPhysAddr) -> Result<(), EptError> {
///     ept.unmap(at.page())?;
///     Ok(())
/// }
/// ```
///
/// ```
/// #![deny(unused_must_use)]
/// # use {rootmode_arch::*, rootmode_ept::*};
/// fn hide(ept: &mut Ept<FramePool>, at: GuestPhysAddr) -> Result<Invalidation, EptError> {
///     ept.unmap(at.page())
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "CPUs keep the old translations until `invalidate` is called"]
pub struct Invalidation {
    pub(crate) staleness: Staleness,
    /// Whether INVEPT can and may be limited to `eptp`.
    pub(crate) single_context: bool,
    pub(crate) eptp: Eptp,
    /// How many times that EPT had unlinked tables, in all its life, after the edit.
    pub(crate) retired: u64,
}

impl Invalidation {
    /// Nothing to do: the start for [`merge`](Self::merge).
    pub const NONE: Self =
        Self { staleness: Staleness::None, single_context: true, eptp: Eptp::empty(), retired: 0 };

    /// The INVEPT to execute, or `None` if nothing that a CPU caches has changed, as after mapping
    /// what was unmapped.
    #[inline]
    pub const fn scope(self) -> Option<InveptScope> {
        match self.staleness {
            Staleness::None => None,
            _ if self.single_context => Some(InveptScope::SingleContext(self.eptp)),
            _ => Some(InveptScope::AllContexts),
        }
    }

    /// Whether a guest could do something wrong until the invalidation.
    ///
    /// An edit that only adds permissions has a [`scope`](Self::scope) but is not required: a CPU
    /// that skips it may report one more violation for an access that is now allowed.
    #[inline]
    pub const fn is_required(self) -> bool {
        matches!(self.staleness, Staleness::Harmful)
    }

    /// One invalidation that does the work of both. For two different EPTs it covers all contexts,
    /// and lets [`Ept::reclaim`](crate::Ept::reclaim) free tables of the first only.
    #[inline]
    pub fn merge(self, other: Self) -> Self {
        match (self.staleness, other.staleness) {
            (_, Staleness::None) => self,
            (Staleness::None, _) => other,
            (ours, theirs) => {
                let same = self.eptp == other.eptp;
                Self {
                    staleness: ours.max(theirs),
                    single_context: same && self.single_context && other.single_context,
                    eptp: self.eptp,
                    retired: if same { self.retired.max(other.retired) } else { self.retired },
                }
            }
        }
    }

    /// Executes INVEPT on this CPU, if there is a [`scope`](Self::scope).
    #[inline]
    pub fn invalidate<C: Invept + ?Sized>(self, cpu: &C) -> Result<(), C::Error> {
        self.scope().map_or(Ok(()), |scope| cpu.invept(scope))
    }

    /// Does nothing, which is right while no CPU has used the EPT.
    #[inline]
    pub const fn ignore(self) {}
}

impl FromIterator<Self> for Invalidation {
    fn from_iter<I: IntoIterator<Item = Self>>(all: I) -> Self {
        all.into_iter().fold(Self::NONE, Self::merge)
    }
}
