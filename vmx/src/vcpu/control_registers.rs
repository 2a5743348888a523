//! The guest's writes to CR0, CR3, CR4, CR8 and EFER
//! (SDM: "MOV—Move to/from Control Registers", "Guest/Host Masks and Read Shadows for CR0 and CR4").

use rootmode_arch::memory::MemoryRead;
use rootmode_arch::value::Value;
use rootmode_arch::{CpuMode, Cr0, Cr3, Cr4, GuestPhysAddr, PhysWidth, SegmentType};
use rootmode_msr_defs::{Efer, ia32};
use rootmode_vmcs_fields::qualification::{ControlRegister, CrAccess, CrAccessKind};
use rootmode_vmcs_fields::{
    AccessError, ExitControls, Field, Guarded, Pdpte, PriorityClass, ReadWrite, Secondary,
    VmcsRead, VmcsWrite, control, guest,
};

use super::LoadedVcpu;
use crate::{Error, FixedBits, Outcome};

/// VM entry and exit leave these bits of CR0 alone, so a guest that owned them would switch the
/// host's caches off.
const CACHING: Cr0 = Cr0::CD.union(Cr0::NW);

/// These bits of CR4 let a guest use registers that are the host's, unless they are switched.
const NEED_SWITCHING: Cr4 = Cr4::OSXSAVE
    .union(Cr4::PKE)
    .union(Cr4::PKS)
    .union(Cr4::CET)
    .union(Cr4::KL)
    .union(Cr4::UINTR)
    .union(Cr4::FRED);

/// The three fields that make up the guest's view of CR0 or CR4.
#[derive(Clone, Copy)]
struct Shadowed<T> {
    actual: Field<T, ReadWrite>,
    mask: Field<T, Guarded>,
    shadow: Field<T, ReadWrite>,
}

const CR0: Shadowed<Cr0> =
    Shadowed { actual: guest::CR0, mask: control::CR0_MASK, shadow: control::CR0_SHADOW };
const CR4: Shadowed<Cr4> =
    Shadowed { actual: guest::CR4, mask: control::CR4_MASK, shadow: control::CR4_SHADOW };

impl<T: Value> Shadowed<T> {
    fn view(self, vmcs: &impl VmcsRead) -> Result<T, AccessError> {
        let mask = vmcs.read(self.mask)?.to_raw();
        let (actual, shadow) = (vmcs.read(self.actual)?, vmcs.read(self.shadow)?);
        Ok(T::from_raw(actual.to_raw() & !mask | shadow.to_raw() & mask))
    }

    /// Hands `released` to the guest and takes `taken`, without changing what the guest sees.
    fn change_owner(
        self,
        vmcs: &mut impl VmcsWrite,
        released: T,
        taken: T,
    ) -> Result<(), AccessError> {
        vmcs.write(self.shadow, self.view(vmcs)?)?;
        let mask = vmcs.read(self.mask)?.to_raw() & !released.to_raw() | taken.to_raw();
        // SAFETY: `refresh_masks` takes every bit that the guest must not own.
        unsafe { vmcs.write_unchecked(self.mask, T::from_raw(mask)) }
    }
}

/// Control registers and EFER.
impl<V: VmcsWrite> LoadedVcpu<'_, V> {
    /// CR0 as the guest sees it. `guest::CR0` is what the CPU uses.
    pub fn cr0(&self) -> Result<Cr0, Error> {
        Ok(CR0.view(self)?)
    }

    /// CR4 as the guest sees it. `guest::CR4` is what the CPU uses.
    pub fn cr4(&self) -> Result<Cr4, Error> {
        Ok(CR4.view(self)?)
    }

    /// The guest's EFER.
    ///
    /// Without the controls that switch EFER, the guest really runs with the host's SCE and NXE, and
    /// this is the value that it was last given.
    pub fn efer(&self) -> Result<Efer, Error> {
        let saved = self.controls().contains(ExitControls::SAVE_EFER);
        let mut efer = if saved { self.read(guest::EFER)? } else { self.context.efer };
        efer.set(Efer::LMA, self.is_ia32e()?);
        Ok(efer)
    }

    /// The guest's CR8, as [`emulate_cr`](Self::emulate_cr) keeps it when the CR8
    /// exiting controls are on.
    pub fn task_priority(&self) -> PriorityClass {
        self.context.task_priority.unwrap_or(PriorityClass::LOWEST)
    }

    /// Makes changes to these bits of CR0 and CR4 cause exits, in place of those of the last call.
    ///
    /// Some bits always do: those that VMX pins, CR0.CD, CR0.NW, CR4.MCE, and the CR4 bits of features
    /// that the guest's CPUID does not show.
    pub fn intercept_cr_bits(&mut self, cr0: Cr0, cr4: Cr4) -> Result<(), Error> {
        self.context.watched = (cr0, cr4);
        self.refresh_masks()
    }

    /// Whether this CR4 would hand the guest the host's registers. A bit that the CPU lacks only fails
    /// the entry, and one that is not in the mask was handed over by an unsafe write.
    #[inline]
    pub(super) fn opens_host_state(&self, cr4: Cr4) -> Result<bool, AccessError> {
        let unswitched = cr4 & NEED_SWITCHING & self.context.cr4_denied;
        if unswitched.is_empty() {
            return Ok(false);
        }
        let possible = self.caps.cr4_fixed().map_or(Cr4::all(), |fixed| fixed.may_be_one);
        Ok(self.read(control::CR4_MASK)?.intersects(unswitched & possible))
    }

    /// Brings the guest/host masks in line with the controls and the hidden features.
    pub(super) fn refresh_masks(&mut self) -> Result<(), Error> {
        let (watched_cr0, watched_cr4) = self.context.watched;
        let cr0 = self.cr0_fixed()?.pinned() | CACHING | watched_cr0;
        let cr4 = self.cr4_fixed()?.pinned() | self.context.cr4_denied | watched_cr4;
        let (old_cr0, old_cr4) = core::mem::replace(&mut self.context.owned, (cr0, cr4));
        if (old_cr0, old_cr4) != (cr0, cr4) {
            CR0.change_owner(self, old_cr0, cr0)?;
            CR4.change_owner(self, old_cr4, cr4)?;
        }
        Ok(())
    }

    fn cr0_fixed(&self) -> Result<FixedBits<Cr0>, Error> {
        let unknown = Error::UnknownCapability(ia32::VMX_CR0_FIXED0.address());
        let mut fixed = self.caps.cr0_fixed().ok_or(unknown)?;
        if self.controls().contains(Secondary::UNRESTRICTED_GUEST) {
            fixed.must_be_one -= Cr0::PE | Cr0::PG;
        }
        Ok(fixed)
    }

    pub(super) fn cr4_fixed(&self) -> Result<FixedBits<Cr4>, Error> {
        let unknown = Error::UnknownCapability(ia32::VMX_CR4_FIXED0.address());
        let mut fixed = self.caps.cr4_fixed().ok_or(unknown)?;
        // Without it, a machine check in the guest would shut the CPU down.
        fixed.must_be_one |= Cr4::MCE;
        Ok(fixed)
    }

    /// Gives the guest this CR0, and the CPU the same with the bits that VMX needs.
    pub(super) fn store_cr0(&mut self, cr0: Cr0) -> Result<(), Error> {
        self.write(guest::CR0, (cr0 | self.cr0_fixed()?.must_be_one) - CACHING)?;
        Ok(self.write(control::CR0_SHADOW, cr0)?)
    }

    /// Gives the guest this CR4, and the CPU the same with the bits that VMX needs.
    pub(super) fn store_cr4(&mut self, cr4: Cr4) -> Result<(), Error> {
        self.write(guest::CR4, cr4 | self.cr4_fixed()?.must_be_one)?;
        Ok(self.write(control::CR4_SHADOW, cr4)?)
    }

    /// Finishes an [`Exit::Cr`](crate::Exit::Cr): MOV to or from a control register, CLTS or LMSW.
    ///
    /// `memory` is read only to load the PDPTEs of a guest with PAE paging.
    pub fn emulate_cr(
        &mut self,
        access: CrAccess,
        memory: &impl MemoryRead<GuestPhysAddr>,
    ) -> Result<(), Error> {
        let width = if self.mode()? == CpuMode::Long { u64::MAX } else { u32::MAX.into() };
        let outcome = match access.kind() {
            CrAccessKind::MovTo => {
                self.mov_to_cr(access.register(), self.gpr(access.gpr())? & width, memory)?
            }
            CrAccessKind::MovFrom => match self.mov_from_cr(access.register())? {
                Some(value) => Outcome::Done(self.set_gpr(access.gpr(), value & width)?),
                None => Outcome::Fault(crate::Event::INVALID_OPCODE),
            },
            CrAccessKind::Clts => self.set_cr0(self.cr0()? - Cr0::TS, memory)?,
            CrAccessKind::Lmsw => {
                // It loads four bits, and cannot clear PE.
                let loaded = Cr0::from_bits_retain(u64::from(access.lmsw_source()) & 0xf);
                self.set_cr0((self.cr0()? - (Cr0::MP | Cr0::EM | Cr0::TS)) | loaded, memory)?
            }
        };
        self.complete(outcome)
    }

    fn mov_from_cr(&self, register: ControlRegister) -> Result<Option<u64>, Error> {
        Ok(Some(match register {
            ControlRegister::CR0 => self.cr0()?.bits(),
            ControlRegister::CR3 => self.read(guest::CR3)?.bits(),
            ControlRegister::CR4 => self.cr4()?.bits(),
            ControlRegister::CR8 => self.task_priority().to_raw(),
            _ => return Ok(None),
        }))
    }

    fn mov_to_cr(
        &mut self,
        register: ControlRegister,
        value: u64,
        memory: &impl MemoryRead<GuestPhysAddr>,
    ) -> Result<Outcome, Error> {
        match register {
            ControlRegister::CR0 => self.set_cr0(Cr0::from_raw(value), memory),
            ControlRegister::CR3 => self.set_cr3(Cr3::from_raw(value), memory),
            ControlRegister::CR4 => self.set_cr4(Cr4::from_raw(value), memory),
            ControlRegister::CR8 if value > 15 => Ok(Outcome::GENERAL_PROTECTION),
            ControlRegister::CR8 => {
                self.context.task_priority = Some(PriorityClass::from_raw(value));
                Ok(Outcome::Done(()))
            }
            _ => Ok(Outcome::Fault(crate::Event::INVALID_OPCODE)),
        }
    }

    /// Does what MOV to CR0 does, entering and leaving IA-32e mode included.
    pub fn set_cr0(
        &mut self,
        value: Cr0,
        memory: &impl MemoryRead<GuestPhysAddr>,
    ) -> Result<Outcome, Error> {
        // Reserved bits in the low half are ignored, and ET cannot be cleared.
        let new = value & Cr0::NAMED | Cr0::ET;
        let (old, cr4, mut efer) = (self.cr0()?, self.cr4()?, self.efer()?);
        let (changed, paging) = (old ^ new, new.contains(Cr0::PG));
        let enters_ia32e = changed.contains(Cr0::PG) && paging && efer.contains(Efer::LME);
        let stops_paging = changed.contains(Cr0::PG) && !paging;
        let cs_is_64_bit =
            self.read(guest::CS_ACCESS_RIGHTS)?.contains(rootmode_arch::AccessRights::L);
        let tss_is_16_bit =
            self.read(guest::TR_ACCESS_RIGHTS)?.segment_type() == SegmentType::TSS16_BUSY;

        if value.bits() >> 32 != 0
            || paging && !new.contains(Cr0::PE)
            || new & CACHING == Cr0::NW
            || cr4.contains(Cr4::CET) && !new.contains(Cr0::WP)
            || enters_ia32e && (!cr4.contains(Cr4::PAE) || cs_is_64_bit || tss_is_16_bit)
            || stops_paging
                && (cr4.contains(Cr4::PCIDE) || efer.contains(Efer::LMA) && cs_is_64_bit)
        {
            return Ok(Outcome::GENERAL_PROTECTION);
        }
        self.check_runnable(new)?;
        efer.set(Efer::LMA, paging && efer.contains(Efer::LME));
        if changed.intersects(Cr0::PG | CACHING)
            && uses_pdptes(new, cr4, efer)
            && !self.load_pdptes(self.read(guest::CR3)?, memory)?
        {
            return Ok(Outcome::GENERAL_PROTECTION);
        }
        self.store_cr0(new)?;
        if changed.contains(Cr0::PG) {
            self.store_efer(efer)?;
            self.flush_tlb();
        }
        Ok(Outcome::Done(()))
    }

    /// Does what MOV to CR3 does. Without EPT the value is used as a host-physical address.
    pub fn set_cr3(
        &mut self,
        mut value: Cr3,
        memory: &impl MemoryRead<GuestPhysAddr>,
    ) -> Result<Outcome, Error> {
        let (cr4, efer) = (self.cr4()?, self.efer()?);
        let keeps_tlb = cr4.contains(Cr4::PCIDE) && value.contains(Cr3::NO_FLUSH);
        if keeps_tlb {
            value -= Cr3::NO_FLUSH;
        }
        let mut allowed = Cr3::from_raw(self.phys_width().mask());
        if !self.context.cr4_denied.contains(Cr4::LAM_SUP) {
            allowed |= Cr3::LAM_U48 | Cr3::LAM_U57;
        }
        if !allowed.contains(value)
            || uses_pdptes(self.cr0()?, cr4, efer) && !self.load_pdptes(value, memory)?
        {
            return Ok(Outcome::GENERAL_PROTECTION);
        }
        self.write(guest::CR3, value)?;
        if !keeps_tlb {
            self.flush_tlb();
        }
        Ok(Outcome::Done(()))
    }

    /// Does what MOV to CR4 does. The bits of features that the guest's CPUID does not show are
    /// reserved; VMXE is one.
    pub fn set_cr4(
        &mut self,
        new: Cr4,
        memory: &impl MemoryRead<GuestPhysAddr>,
    ) -> Result<Outcome, Error> {
        const RELOADS_PDPTES: Cr4 = Cr4::PAE.union(Cr4::PGE).union(Cr4::PSE).union(Cr4::SMEP);
        let (old, cr0, efer) = (self.cr4()?, self.cr0()?, self.efer()?);
        let (changed, added, cr3) = (old ^ new, new - old, self.read(guest::CR3)?);
        let wrong_mode = match efer.contains(Efer::LMA) {
            true => !new.contains(Cr4::PAE) || changed.contains(Cr4::LA57),
            false => new.intersects(Cr4::PCIDE | Cr4::FRED),
        };
        if wrong_mode
            || added.intersects(self.context.cr4_denied)
            || added.contains(Cr4::PCIDE) && cr3.pcid() != 0
            || new.contains(Cr4::CET) && !cr0.contains(Cr0::WP)
            || changed.intersects(RELOADS_PDPTES)
                && uses_pdptes(cr0, new, efer)
                && !self.load_pdptes(cr3, memory)?
        {
            return Ok(Outcome::GENERAL_PROTECTION);
        }
        self.store_cr4(new)?;
        if changed.intersects(RELOADS_PDPTES | Cr4::PCIDE | Cr4::PKE | Cr4::PKS) {
            self.flush_tlb();
        }
        Ok(Outcome::Done(()))
    }

    /// Does what WRMSR to IA32_EFER does.
    pub fn set_efer(&mut self, value: Efer) -> Result<Outcome, Error> {
        use rootmode_arch::cpuid::Feature;
        let old = self.efer()?;
        let new = (value - Efer::LMA) | old & Efer::LMA;
        let mut allowed = Efer::NAMED;
        allowed.set(Efer::NXE, !self.is_hidden(Feature::NX));
        allowed.set(Efer::LME, !self.is_hidden(Feature::LONG_MODE));
        if !(allowed | old).contains(new)
            || (old ^ new).contains(Efer::LME) && self.cr0()?.contains(Cr0::PG)
        {
            return Ok(Outcome::GENERAL_PROTECTION);
        }
        self.store_efer(new)?;
        if (old ^ new).contains(Efer::NXE) {
            self.flush_tlb();
        }
        Ok(Outcome::Done(()))
    }

    fn phys_width(&self) -> PhysWidth {
        self.caps.phys_width().unwrap_or(PhysWidth::MAX)
    }

    /// Loads the PDPTEs that `cr3` points at. Returns false, and loads none, if one is invalid.
    fn load_pdptes(
        &mut self,
        cr3: Cr3,
        memory: &impl MemoryRead<GuestPhysAddr>,
    ) -> Result<bool, Error> {
        let mut bytes = [[0; 8]; 4];
        memory
            .read_bytes(GuestPhysAddr::new(cr3.bits() & 0xffff_ffe0), bytes.as_flattened_mut())?;
        let entries = bytes.map(|entry| Pdpte::from_raw(u64::from_le_bytes(entry)));
        let valid = entries.iter().all(|entry| entry.is_valid(self.phys_width()));
        if valid {
            self.store_pdptes(entries)?;
        }
        Ok(valid)
    }
}

/// Whether these registers select PAE paging.
fn uses_pdptes(cr0: Cr0, cr4: Cr4, efer: Efer) -> bool {
    cr0.contains(Cr0::PG) && cr4.contains(Cr4::PAE) && !efer.contains(Efer::LMA)
}
