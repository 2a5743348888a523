//! The host's own debug store (SDM: "Setting Up the DS Save Area", "Setting Up the BTS Buffer").

use core::ptr::NonNull;

use rootmode_arch::memory::{MemoryRead, MemoryWrite, Unreachable};
use rootmode_arch::{LinearAddr, Rejected};
use rootmode_msr_defs::{DebugCtl, MsrWrite, ia32};

use super::area::{BTS, PEBS};
use super::layout::Area64;
use super::{
    BtsRecord, DrainError, DsArea, DsInfo, PEBS_DATA_CFG, PebsGroups, PebsRecord, PebsSetup,
};
use crate::error::{need, rule};
use crate::model::Design;
use crate::registers::Registers;
use crate::{Error, Rings};

/// The area and each buffer start at a cache line.
const ALIGNMENT: usize = 64;

/// What happens when the BTS buffer fills.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BtsMode {
    /// The oldest records are overwritten.
    Circular,
    /// The CPU interrupts after this many records. Leave room for a few more while it does.
    InterruptAfter(usize),
}

/// The buffers of a debug store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Default)]
pub struct DsConfig {
    bts: Option<(usize, BtsMode)>,
    pebs: Option<(usize, usize)>,
    groups: PebsGroups,
}

/// A buffer's place, as offsets from the area.
#[derive(Clone, Copy)]
struct Span {
    start: usize,
    end: usize,
    threshold: usize,
}

impl DsConfig {
    /// No buffers.
    pub const fn new() -> Self {
        Self { bts: None, pebs: None, groups: PebsGroups::empty() }
    }

    /// Adds a BTS buffer.
    #[must_use]
    pub const fn with_bts(self, records: usize, mode: BtsMode) -> Self {
        Self { bts: Some((records, mode)), ..self }
    }

    /// Adds a PEBS buffer, which interrupts after `interrupt_after` of its records.
    #[must_use]
    pub const fn with_pebs(self, records: usize, interrupt_after: usize) -> Self {
        Self { pebs: Some((records, interrupt_after)), ..self }
    }

    /// Chooses what adaptive PEBS records hold.
    #[must_use]
    pub const fn with_groups(self, groups: PebsGroups) -> Self {
        Self { groups, ..self }
    }

    /// How many bytes of memory it needs on a CPU, at any alignment.
    pub fn size(&self, info: &DsInfo) -> Result<usize, Error> {
        self.spans(info).map(|[_, pebs]| pebs.end.saturating_add(ALIGNMENT))
    }

    fn spans(&self, info: &DsInfo) -> Result<[Span; 2], Error> {
        const THRESHOLD: &str =
            "a buffer must interrupt after at least one record, and before it is full";
        need(self.bts.is_none() || info.has_bts(), "BTS")?;
        need(self.pebs.is_none() || info.pebs().is_some(), "PEBS in a known format")?;
        need(self.groups.is_empty() || info.has_pebs_groups(), "adaptive PEBS")?;
        let known = PebsGroups::NAMED.contains(self.groups) && self.groups.last_branch() < 32;
        rule(known, "a PEBS record holds only the named groups, and at most 32 branches")?;

        let (bts, bts_threshold) = match self.bts {
            None => (0, 1),
            Some((records, BtsMode::InterruptAfter(after))) => {
                rule((1..records).contains(&after), THRESHOLD).map(|()| (records, after))?
            }
            // A threshold that the index cannot reach.
            Some((records, BtsMode::Circular)) => {
                rule(records > 1, "a BTS buffer needs at least two records")
                    .map(|()| (records, records.saturating_add(1)))?
            }
        };
        rule(self.pebs.is_none_or(|(records, after)| (1..records).contains(&after)), THRESHOLD)?;
        let (pebs, pebs_threshold) = self.pebs.unwrap_or((0, 1));
        let pebs_size =
            info.pebs().and_then(|format| format.fixed_size()).unwrap_or(self.groups.record_size());
        let fits = info.model.design() != Design::Core2 || pebs.saturating_mul(pebs_size) <= 4096;
        rule(fits, "a PEBS buffer of more than 4 KiB can hang a Core 2")?;

        let span = |after: usize, size: usize, records: usize, threshold: usize| {
            let start = after.checked_next_multiple_of(ALIGNMENT)?;
            let at = |record: usize| start.checked_add(record.checked_mul(size)?);
            Some(Span { start, end: at(records)?, threshold: at(threshold)? })
        };
        let first =
            span(size_of::<Area64>(), info.own_form().bts_record_size(), bts, bts_threshold);
        let spans = first
            .and_then(|first| Some([first, span(first.end, pebs_size, pebs, pebs_threshold)?]));
        spans.ok_or(Error::Invalid("the buffers are larger than the address space"))
    }
}

/// Memory that the CPU writes behind the compiler's back.
#[derive(Debug)]
struct Shared(NonNull<[u8]>);

impl Shared {
    fn start(&self) -> LinearAddr {
        LinearAddr::new(self.0.cast::<u8>().as_ptr().expose_provenance() as u64)
    }

    /// A pointer to each of `length` bytes from `address`.
    fn bytes(
        &self,
        address: LinearAddr,
        length: usize,
    ) -> Result<impl Iterator<Item = *mut u8>, Unreachable<LinearAddr>> {
        let first =
            address.offset_from(self.start()).and_then(|offset| usize::try_from(offset).ok());
        let range = first.and_then(|first| Some(first..first.checked_add(length)?));
        let range = range
            .filter(|range| range.end <= self.0.len())
            .ok_or(Unreachable::new(address, length))?;
        let start = self.0.cast::<u8>().as_ptr();
        Ok(range.map(move |offset| start.wrapping_add(offset)))
    }
}

impl MemoryRead<LinearAddr> for Shared {
    fn read_bytes(
        &self,
        address: LinearAddr,
        buffer: &mut [u8],
    ) -> Result<(), Unreachable<LinearAddr>> {
        for (from, to) in self.bytes(address, buffer.len())?.zip(buffer) {
            // SAFETY: the pointer lies within the memory, which the store owns.
            *to = unsafe { from.read_volatile() };
        }
        Ok(())
    }
}

impl MemoryWrite<LinearAddr> for Shared {
    fn write_bytes(
        &mut self,
        address: LinearAddr,
        bytes: &[u8],
    ) -> Result<(), Unreachable<LinearAddr>> {
        for (to, from) in self.bytes(address, bytes.len())?.zip(bytes) {
            // SAFETY: the pointer lies within the memory, which the store owns.
            unsafe { to.write_volatile(*from) };
        }
        Ok(())
    }
}

/// The debug store of one CPU, and the owner of its memory.
///
/// The memory comes back from [`uninstall`](Self::uninstall), when the CPU has finished with it.
/// Dropping or forgetting the store leaks it, so safe code cannot free what the CPU writes to.
#[derive(Debug)]
#[must_use = "a dropped debug store stays installed, and its memory is leaked"]
pub struct DebugStore {
    info: DsInfo,
    config: DsConfig,
    memory: Shared,
    area: DsArea,
    /// The bits of IA32_PEBS_ENABLE that are on for this store.
    sampling: u64,
}

impl DebugStore {
    /// Lays the area and its buffers out in `memory`, and points IA32_DS_AREA at it.
    ///
    /// # Safety
    ///
    /// - `info` describes this CPU, every later call is given the same MSRs, and nothing else uses
    ///   BTS, PEBS or IA32_DS_AREA.
    /// - In every address space in which the CPU records, `memory` is mapped at its address: present,
    ///   writable, accessed and dirty. A guest is such an address space, unless VM entry stops the
    ///   recording.
    /// - The local APIC's performance entry is masked or has a handler.
    pub unsafe fn install(
        info: DsInfo,
        config: DsConfig,
        memory: &'static mut [u8],
        msrs: &mut impl MsrWrite,
    ) -> Result<Self, Rejected<&'static mut [u8], Error>> {
        let room = |size| {
            rule(memory.len() >= size, "the memory is smaller than `DsConfig::size` asks for")
        };
        let spans = match config.size(&info).and_then(room).and_then(|()| config.spans(&info)) {
            Ok(spans) => spans,
            Err(error) => return Err(Rejected { value: memory, error }),
        };
        memory.fill(0);
        let (limit, memory) = (memory.len() as u64, Shared(memory.into()));
        let address = LinearAddr::new(memory.start().as_u64().next_multiple_of(ALIGNMENT as u64));
        let area = DsArea::new(address, info.own_form(), limit);
        let mut store = Self { info, config, memory, area, sampling: 0 };
        match store.set_up(msrs, spans) {
            Ok(()) => Ok(store),
            // SAFETY: writing IA32_DS_AREA comes last, so the CPU has not seen the memory.
            Err(error) => Err(Rejected { value: unsafe { store.memory.0.as_mut() }, error }),
        }
    }

    fn set_up(&mut self, msrs: &mut impl MsrWrite, spans: [Span; 2]) -> Result<(), Error> {
        for (first, Span { start, end, threshold }) in [BTS, PEBS].into_iter().zip(spans) {
            for (position, offset) in (first..).zip([start, start, end, threshold]) {
                let value = self.area.address().wrapping_add(offset as u64);
                self.area.set(&mut self.memory, position, value).map_err(outside)?;
            }
        }
        let mut registers = self.registers(msrs);
        self.stop_all(&mut registers)?;
        if self.config.pebs.is_some() && self.info.has_pebs_groups() {
            registers.write(PEBS_DATA_CFG, self.config.groups.bits())?;
        }
        Ok(registers.write(ia32::DS_AREA, self.area.address().as_u64())?)
    }

    /// The address in IA32_DS_AREA.
    pub const fn address(&self) -> LinearAddr {
        self.area.address()
    }

    /// Starts storing branches. A VM exit stops it, by clearing IA32_DEBUGCTL.
    pub fn start_bts(&mut self, msrs: &mut impl MsrWrite, rings: Rings) -> Result<(), Error> {
        let (_, mode) =
            self.config.bts.ok_or(Error::Invalid("the debug store has no BTS buffer"))?;
        need(rings == Rings::All || self.info.has_ring_filter(), "BTS for chosen rings (DS-CPL)")?;
        let mut control = DebugCtl::TR | DebugCtl::BTS;
        control.set(DebugCtl::BTINT, mode != BtsMode::Circular);
        control.set(DebugCtl::BTS_OFF_OS, !rings.kernel());
        control.set(DebugCtl::BTS_OFF_USR, !rings.user());
        self.registers(msrs).update(
            ia32::DEBUGCTL,
            self.bts_bits(Self::BTS_BITS),
            self.bts_bits(control),
        )?;
        Ok(())
    }

    /// Stops storing branches.
    #[inline]
    pub fn stop_bts(&mut self, msrs: &mut impl MsrWrite) -> Result<(), Error> {
        self.registers(msrs).update(ia32::DEBUGCTL, self.bts_bits(Self::BTS_BITS), 0)?;
        Ok(())
    }

    /// Has a schedule's precise events write records. Call it while their counters are stopped.
    pub fn start_pebs(&mut self, msrs: &mut impl MsrWrite, setup: &PebsSetup) -> Result<(), Error> {
        rule(self.config.pebs.is_some(), "the debug store has no PEBS buffer")?;
        self.stop_pebs(msrs)?;
        let first_fixed = if self.info.capabilities.pebs_format() < 5 { 8 } else { 32 };
        for (counter, value) in setup.resets.iter().flatten() {
            let slot =
                counter.index().wrapping_add(if counter.is_fixed() { first_fixed } else { 0 });
            self.memory.write_u64(self.area.reset_value(slot), *value).map_err(outside)?;
        }
        self.registers(msrs).update(ia32::PEBS_ENABLE, 0, setup.enable())?;
        self.sampling = setup.enable();
        Ok(())
    }

    /// Stops the writing of PEBS records. Call it while their counters are stopped.
    pub fn stop_pebs(&mut self, msrs: &mut impl MsrWrite) -> Result<(), Error> {
        if self.sampling != 0 {
            self.registers(msrs).update(ia32::PEBS_ENABLE, self.sampling, 0)?;
            self.sampling = 0;
        }
        Ok(())
    }

    /// Passes each stored branch to `each`, oldest first, and empties the buffer. BTS pauses meanwhile.
    pub fn drain_bts(
        &mut self,
        msrs: &mut impl MsrWrite,
        each: impl FnMut(BtsRecord),
    ) -> Result<usize, DrainError> {
        let (mut registers, bits) = (self.registers(msrs), self.bts_bits(Self::BTS_BITS));
        let old = registers.update(ia32::DEBUGCTL, bits, 0).map_err(pmu)?;
        let drained = self.area.drain_bts(&mut self.memory, each);
        registers.update(ia32::DEBUGCTL, 0, old & bits).map_err(pmu)?;
        drained
    }

    /// Passes each PEBS record to `each`, oldest first, and empties the buffer. PEBS pauses meanwhile.
    /// Call it while the counters are stopped, as they are in `Session::handle_interrupt`.
    pub fn drain_pebs(
        &mut self,
        msrs: &mut impl MsrWrite,
        each: impl FnMut(PebsRecord<'_>),
    ) -> Result<usize, DrainError> {
        let Some(format) = self.info.pebs() else { return Ok(0) };
        let mut registers = self.registers(msrs);
        let old = registers.update(ia32::PEBS_ENABLE, self.sampling, 0).map_err(pmu)?;
        let drained = self.area.drain_pebs(&mut self.memory, format, each);
        registers.write(ia32::PEBS_ENABLE, old).map_err(pmu)?;
        drained
    }

    /// Stops BTS and PEBS, clears IA32_DS_AREA, and gives the memory back. Stop the counters first.
    ///
    /// # Safety
    ///
    /// `msrs` are those that the store was installed in, and no VM exit starts BTS or PEBS again.
    #[allow(
        clippy::result_large_err,
        reason = "it gives the store back, and there is no allocator"
    )]
    pub unsafe fn uninstall(
        mut self,
        msrs: &mut impl MsrWrite,
    ) -> Result<&'static mut [u8], Rejected<Self, Error>> {
        let mut registers = self.registers(msrs);
        match self.stop_all(&mut registers).and_then(|()| Ok(registers.write(ia32::DS_AREA, 0)?)) {
            // SAFETY: the store had the only reference, and the CPU no longer has the address.
            Ok(()) => Ok(unsafe { self.memory.0.as_mut() }),
            Err(error) => Err(Rejected { value: self, error }),
        }
    }

    const BTS_BITS: DebugCtl = DebugCtl::TR
        .union(DebugCtl::BTS)
        .union(DebugCtl::BTINT)
        .union(DebugCtl::BTS_OFF_OS)
        .union(DebugCtl::BTS_OFF_USR);

    /// NetBurst's MSR_DEBUGCTLA has the same five bits, four places lower.
    fn bts_bits(&self, control: DebugCtl) -> u64 {
        control.bits() >> if self.info.model.design() == Design::NetBurst { 4 } else { 0 }
    }

    fn stop_all(&self, registers: &mut Registers<'_, impl MsrWrite>) -> Result<(), Error> {
        registers.update(ia32::DEBUGCTL, self.bts_bits(Self::BTS_BITS), 0)?;
        if self.info.pebs().is_some() {
            // NetBurst keeps its replay tagging in the lower bits.
            let tagging =
                if self.info.model.design() == Design::NetBurst { (1 << 25) - 1 } else { 0 };
            registers.update(ia32::PEBS_ENABLE, !tagging, 0)?;
        }
        Ok(())
    }

    fn registers<'a, M: MsrWrite>(&self, msrs: &'a mut M) -> Registers<'a, M> {
        // SAFETY: by the contract of `install`; the only memory that they name is the store's.
        unsafe { Registers::new(msrs) }
    }
}

fn outside(_: Unreachable<LinearAddr>) -> Error {
    Error::Invalid("a field of the debug store lies outside its memory")
}

fn pmu(error: rootmode_msr_defs::MsrError) -> DrainError {
    DrainError::Pmu(error.into())
}
