//! Interrupts through the virtual APIC (SDM: "APIC Virtualization and Virtual Interrupts").

use rootmode_arch::Vector;
use rootmode_msr_defs::MsrAddr;
use rootmode_vmcs_fields::qualification::ApicOffset;
use rootmode_vmcs_fields::{Secondary, VmcsWrite, control, guest};

use super::{LoadedVcpu, Work};
use crate::Error;
use crate::attachment::{Direction, MsrBitmap, PostedInterrupts, VirtualApic};

/// The virtual APIC.
impl<V: VmcsWrite> LoadedVcpu<'_, V> {
    /// Makes an interrupt pending in the attached [`VirtualApic`], and turns virtual-interrupt
    /// delivery on. The CPU delivers it when the guest's flags and priorities allow, without an exit.
    ///
    /// Vectors below 16 are never delivered, as on a real APIC.
    pub fn request_virtual_interrupt(&mut self, vector: Vector) -> Result<(), Error> {
        self.attached::<VirtualApic>()?;
        self.enable(Secondary::VIRTUAL_INTERRUPT_DELIVERY)?;
        self.attached_in_place::<VirtualApic>()?.request(vector);
        Ok(self.update(guest::INTERRUPT_STATUS, |status| {
            status.with_requesting(status.requesting().max(vector))
        })?)
    }

    /// Chooses whether the guest's EOI of `vector` causes an exit, as a level-triggered one must.
    pub fn intercept_eoi(&mut self, vector: Vector, intercept: bool) -> Result<(), Error> {
        self.check_supported(Secondary::VIRTUAL_INTERRUPT_DELIVERY)?;
        let field = match vector.number() >> 6 {
            0 => control::EOI_EXIT_BITMAP0,
            1 => control::EOI_EXIT_BITMAP1,
            2 => control::EOI_EXIT_BITMAP2,
            _ => control::EOI_EXIT_BITMAP3,
        };
        let bit = vector.number() & 63;
        Ok(self.update(field, |bits| bits & !(1 << bit) | u64::from(intercept) << bit)?)
    }

    /// Serves the guest's x2APIC MSRs from the attached [`VirtualApic`], as far as the controls allow.
    ///
    /// It turns "virtualize x2APIC mode" on, and opens the attached [`MsrBitmap`] for exactly the
    /// accesses that the CPU then virtualizes; any other would reach the real APIC. Turn
    /// APIC-register virtualization and virtual-interrupt delivery on first to have more of them, and
    /// intercept the MSRs again before you turn any of the three off.
    pub fn virtualize_x2apic(&mut self) -> Result<(), Error> {
        self.attached::<VirtualApic>()?;
        self.attached::<MsrBitmap>()?;
        self.enable(Secondary::VIRTUALIZE_X2APIC_MODE)?;
        let reads = self.controls().contains(Secondary::APIC_REGISTER_VIRTUALIZATION);
        let delivery = self.controls().contains(Secondary::VIRTUAL_INTERRUPT_DELIVERY);
        let bitmap = self.attached_in_place::<MsrBitmap>()?;
        for (index, msr) in (0u16..).zip(MsrAddr::x2apic()) {
            let (read, write) = match ApicOffset::new(index << 4) {
                Some(ApicOffset::TPR) => (true, true),
                Some(ApicOffset::EOI | ApicOffset::SELF_IPI) => (false, delivery),
                // The x2APIC has neither of the first two, and the page cannot count down.
                Some(ApicOffset::DFR | ApicOffset::ICR_HIGH | ApicOffset::TIMER_CURRENT_COUNT)
                | None => (false, false),
                // A read of a register that does not exist has to raise #GP.
                Some(offset) => (
                    reads
                        && (offset.name().is_some()
                            || (ApicOffset::ISR..ApicOffset::ESR).contains(&offset)),
                    false,
                ),
            };
            bitmap.set(msr, Direction::Read, !read);
            bitmap.set(msr, Direction::Write, !write);
        }
        Ok(())
    }

    /// Moves interrupts that were posted while the guest was not running into the virtual APIC.
    pub(super) fn collect_posted_interrupts(&mut self) -> Result<(), Error> {
        let Ok(posted) = self.attached::<PostedInterrupts>() else {
            self.context.work -= Work::POSTED;
            return Ok(());
        };
        let descriptor = posted.descriptor();
        self.attached::<VirtualApic>()?;
        descriptor.take().try_for_each(|vector| self.request_virtual_interrupt(vector))
    }
}
