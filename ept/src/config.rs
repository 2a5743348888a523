//! What the CPU's EPT can do, and which of it one EPT uses.

use core::ops::Range;

use rootmode_arch::{GuestPhysAddr, MemoryType, PageSize, PhysWidth};
use rootmode_msr_defs::EptVpidCap;
use rootmode_vmcs_fields::EptLevels;

use crate::{Entry, EptError, Level, Permissions};

/// The settings of an [`Ept`](crate::Ept), which checks them against the capabilities when it is made.
///
/// ```
/// use rootmode_arch::PhysWidth;
/// use rootmode_ept::EptConfig;
/// use rootmode_msr_defs::EptVpidCap;
///
/// let haswell = EptVpidCap::from_bits_retain(0xf01_0633_4141);
/// let config = EptConfig::new(haswell, PhysWidth::new(39).unwrap()).with_accessed_dirty(true);
/// assert_eq!(config.address_space().end.as_u64(), 512 << 30);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EptConfig {
    pub(crate) capabilities: EptVpidCap,
    pub(crate) width: PhysWidth,
    pub(crate) levels: EptLevels,
    /// The highest level at which pages are mapped.
    pub(crate) largest: Level,
    pub(crate) accessed_dirty: bool,
    pub(crate) mode_based_execute: bool,
    /// `None` until the user chooses.
    pub(crate) executable_large_pages: Option<bool>,
    /// What an entry that maps nothing holds.
    pub(crate) vacant: Entry,
}

impl EptConfig {
    /// The largest pages that the CPU has, and four levels unless the width needs five and the CPU
    /// has them. Every other option is off.
    pub const fn new(capabilities: EptVpidCap, width: PhysWidth) -> Self {
        let five = capabilities.contains(EptVpidCap::WALK_5_LEVELS)
            && (width.size() > Level::Pml4.table_span()
                || !capabilities.contains(EptVpidCap::WALK_4_LEVELS));
        Self {
            capabilities,
            width,
            levels: if five { EptLevels::FIVE } else { EptLevels::FOUR },
            largest: Level::Pt,
            accessed_dirty: false,
            mode_based_execute: false,
            executable_large_pages: None,
            vacant: Entry::empty(),
        }
        .with_largest_page(PageSize::Size1GiB)
    }

    /// For an EPT that no CPU walks: the map of a guest's memory under
    /// [shadow paging](crate::VirtualTlb), or in a test.
    pub const fn software(width: PhysWidth) -> Self {
        Self::new(EptVpidCap::NAMED, width).with_executable_large_pages(true)
    }

    /// Sets the number of levels.
    #[must_use]
    pub const fn with_levels(self, levels: EptLevels) -> Self {
        Self { levels, ..self }
    }

    /// Uses no page larger than `limit`, nor any that the CPU lacks.
    #[must_use]
    pub const fn with_largest_page(self, limit: PageSize) -> Self {
        // A 1 GiB page splits into 2 MiB pages, so it needs both.
        let largest = if limit.bytes() < Level::Pd.span() || !self.has(EptVpidCap::PAGES_2MB) {
            Level::Pt
        } else if limit.bytes() < Level::Pdpt.span() || !self.has(EptVpidCap::PAGES_1GB) {
            Level::Pd
        } else {
            Level::Pdpt
        };
        Self { largest, ..self }
    }

    /// Has the CPU set accessed and dirty flags. It then treats its reads of the guest's page
    /// tables as writes.
    #[must_use]
    pub const fn with_accessed_dirty(self, accessed_dirty: bool) -> Self {
        Self { accessed_dirty, ..self }
    }

    /// States whether guests run with the "mode-based execute control for EPT" control. If they
    /// do, their user pages need [`Permissions::USER_X`].
    #[must_use]
    pub const fn with_mode_based_execute(self, mode_based_execute: bool) -> Self {
        Self { mode_based_execute, ..self }
    }

    /// Chooses whether a large page can be executable. On a CPU with the iTLB-multihit erratum
    /// (CVE-2018-12207) a guest can use one to stop the machine; a CPU that is free of it sets
    /// `IF_PSCHANGE_MC_NO` in IA32_ARCH_CAPABILITIES.
    ///
    /// | choice | executable memory | [`Ept::identity`](crate::Ept::identity) |
    /// | --- | --- | --- |
    /// | none | gets 4 KiB pages | as with `true`: its guest has the machine anyway |
    /// | `true` | gets the largest pages | has executable large pages |
    /// | `false` | gets 4 KiB pages | has large pages without execute permission |
    #[must_use]
    pub const fn with_executable_large_pages(self, allowed: bool) -> Self {
        Self { executable_large_pages: Some(allowed), ..self }
    }

    /// Keeps accesses to unmapped memory VM exits when the "EPT-violation #VE" control is on.
    #[must_use]
    pub const fn with_suppress_ve_when_unmapped(self, suppress: bool) -> Self {
        Self { vacant: if suppress { Entry::SUPPRESS_VE } else { Entry::empty() }, ..self }
    }

    /// The guest-physical addresses that can be mapped: all of the physical width that the levels
    /// reach.
    pub const fn address_space(&self) -> Range<GuestPhysAddr> {
        let reach = self.root_level().table_span();
        GuestPhysAddr::ZERO.span(if reach < self.width.size() { reach } else { self.width.size() })
    }

    /// The size of the largest pages that are used.
    pub const fn largest_page(&self) -> PageSize {
        match self.largest.page_size() {
            Some(size) => size,
            None => PageSize::Size4KiB,
        }
    }

    /// Every permission that a page can have with these settings.
    pub const fn all_permissions(&self) -> Permissions {
        let user = if self.mode_based_execute { Permissions::USER_X } else { Permissions::NONE };
        Permissions::RWX.union(user)
    }

    #[inline]
    pub(crate) const fn has(&self, capability: EptVpidCap) -> bool {
        self.capabilities.intersects(capability)
    }

    #[inline]
    pub(crate) const fn root_level(&self) -> Level {
        if matches!(self.levels, EptLevels::FIVE) { Level::Pml5 } else { Level::Pml4 }
    }

    #[inline]
    fn require(&self, any: EptVpidCap) -> Result<(), EptError> {
        if self.has(any) { Ok(()) } else { Err(EptError::Unsupported(any)) }
    }

    pub(crate) fn check(&self) -> Result<(), EptError> {
        self.require(match Level::root_of(self.levels) {
            Some(Level::Pml5) => EptVpidCap::WALK_5_LEVELS,
            Some(_) => EptVpidCap::WALK_4_LEVELS,
            None => return Err(EptError::ReservedLevels(self.levels)),
        })?;
        // Frames are write-back memory, and the CPU must see the tables as the host writes them.
        self.require(EptVpidCap::TABLES_WB)?;
        self.require(EptVpidCap::INVEPT)?;
        self.require(EptVpidCap::INVEPT_SINGLE_CONTEXT | EptVpidCap::INVEPT_ALL_CONTEXTS)?;
        if self.accessed_dirty { self.require(EptVpidCap::ACCESSED_DIRTY) } else { Ok(()) }
    }

    #[inline]
    pub(crate) fn check_permissions(&self, permissions: Permissions) -> Result<(), EptError> {
        if permissions.contains(Permissions::USER_X) && !self.mode_based_execute {
            Err(EptError::ModeBasedExecuteOff)
        } else if permissions.contains(Permissions::R) || permissions == Permissions::NONE {
            Ok(())
        } else {
            self.require(EptVpidCap::EXECUTE_ONLY)
        }
    }

    #[inline]
    pub(crate) fn check_memory_type(memory_type: MemoryType) -> Result<(), EptError> {
        let valid = memory_type.is_valid_for_ranges();
        if valid { Ok(()) } else { Err(EptError::ReservedMemoryType(memory_type)) }
    }

    /// Whether `page` may be one entry at `level`.
    #[inline]
    pub(crate) fn fits(&self, page: Entry, level: Level) -> bool {
        level == Level::Pt
            || level <= self.largest
                && page.address().as_u64() & level.offset_mask() == 0
                && (self.executable_large_pages == Some(true)
                    || !page.intersects(Entry::ANY_EXECUTE))
    }
}
