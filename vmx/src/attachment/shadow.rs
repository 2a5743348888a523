//! A VMCS that a guest reads and writes without exits (SDM: "VMCS Shadowing").

use rootmode_arch::Frame;
use rootmode_vmcs_fields::{Encoding, Secondary, VmcsWrite, control, guest};

use super::bitmap::set_bit;
use super::{Direction, NOWHERE, filled};
use crate::hardware::{CurrentVmcs, instructions};
use crate::{Error, LoadedVcpu, Rejected, Vmcs, VmxRoot};

/// A shadow VMCS, and the bitmaps that choose which of its fields the guest may access.
///
/// The CPU caches a shadow VMCS as it does any other, so this is attached by
/// [`attach_shadow`](LoadedVcpu::attach_shadow), which only a virtual CPU on a real CPU has.
#[derive(Debug)]
pub struct ShadowVmcs {
    pub(crate) vmcs: Vmcs,
    /// For VMREAD, and for VMWRITE.
    bitmaps: [Frame; 2],
}

impl ShadowVmcs {
    /// A shadow VMCS of which every access causes an exit.
    pub fn new(root: &VmxRoot, frames: [Frame; 3]) -> Result<Self, Rejected<[Frame; 3]>> {
        let caps = root.capabilities();
        let bad_frame = frames.iter().map(Frame::address).find(|a| !caps.can_address(*a));
        let unsupported = Secondary::VMCS_SHADOWING.to_set().iter().find_map(|control| {
            crate::ControlProblem::of_setting(caps, control, Default::default(), Default::default())
        });
        if let Some(error) = unsupported.map(Error::from).or(bad_frame.map(Error::BadFrame)) {
            return Err(Rejected { value: frames, error });
        }
        let [region, read, write] = frames;
        match Vmcs::with_header(root, region, true) {
            Ok(vmcs) => Ok(Self { vmcs, bitmaps: filled([read, write], !0) }),
            Err(Rejected { value, error }) => Err(Rejected { value: [value, read, write], error }),
        }
    }

    /// Lets the guest access a field without an exit. An encoding with a bit above 14 always causes one.
    pub fn pass(&mut self, field: impl Into<Encoding>, direction: Direction) -> &mut Self {
        self.set(field.into(), direction, false)
    }

    /// Makes an access to a field cause an exit.
    pub fn intercept(&mut self, field: impl Into<Encoding>, direction: Direction) -> &mut Self {
        self.set(field.into(), direction, true)
    }

    fn set(&mut self, field: Encoding, direction: Direction, intercept: bool) -> &mut Self {
        let index = field.as_u32() as usize;
        if index < 0x8000 && direction != Direction::Write {
            set_bit(&mut self.bitmaps, index, intercept);
        }
        if index < 0x8000 && direction != Direction::Read {
            set_bit(&mut self.bitmaps, 0x8000 | index, intercept);
        }
        self
    }

    /// Takes it apart.
    pub fn into_frames(self) -> [Frame; 3] {
        let [read, write] = self.bitmaps;
        [self.vmcs.into_frame(), read, write]
    }

    /// Points a VMCS at a shadow, or at none. The caller keeps the shadow while it does.
    fn install(shadow: Option<&Self>, vmcs: &mut impl VmcsWrite) -> Result<(), Error> {
        let [link, read, write] =
            shadow.map_or([NOWHERE; 3], |Self { vmcs, bitmaps: [read, write] }| {
                [vmcs.address(), read.address(), write.address()]
            });
        // SAFETY: the frames are owned by the virtual CPU, or VM entry does not use the addresses.
        unsafe {
            vmcs.write_unchecked(control::VMREAD_BITMAP, read)?;
            vmcs.write_unchecked(control::VMWRITE_BITMAP, write)?;
            Ok(vmcs.write_unchecked(guest::VMCS_LINK_POINTER, link)?)
        }
    }
}

/// Only on a real CPU: VMCS shadowing.
impl LoadedVcpu<'_, CurrentVmcs<'_>> {
    /// Turns VMCS shadowing on, with this shadow.
    pub fn attach_shadow(&mut self, shadow: ShadowVmcs) -> Result<(), Rejected<ShadowVmcs>> {
        let attached = match self.context.shadow {
            Some(_) => Err(Error::AlreadyAttached("ShadowVmcs")),
            None => self.enable(Secondary::VMCS_SHADOWING),
        };
        match attached.and_then(|()| ShadowVmcs::install(Some(&shadow), self)) {
            Ok(()) => self.context.shadow = Some(shadow),
            Err(error) => return Err(Rejected { value: shadow, error }),
        }
        Ok(())
    }

    /// Turns VMCS shadowing off, and gives the shadow back with all that the guest wrote to it.
    pub fn detach_shadow(&mut self) -> Result<ShadowVmcs, Error> {
        self.context.shadow.as_ref().ok_or(Error::NotAttached("ShadowVmcs"))?.vmcs.clear()?;
        self.disable(Secondary::VMCS_SHADOWING)?;
        ShadowVmcs::install(None, self)?;
        self.context.shadow.take().ok_or(Error::NotAttached("ShadowVmcs"))
    }

    /// Makes the attached shadow the current VMCS while `access` runs.
    pub fn with_shadow<R>(
        &mut self,
        access: impl FnOnce(&mut CurrentVmcs<'_>) -> R,
    ) -> Result<R, Error> {
        /// Makes the virtual CPU's own VMCS current again, even if `access` unwinds.
        struct Reload(rootmode_arch::HostPhysAddr);

        impl Drop for Reload {
            fn drop(&mut self) {
                // SAFETY: this VMCS was current a moment ago. For the same reason, this cannot fail.
                let _ = unsafe { instructions::vmptrld(self.0) };
            }
        }

        let shadow = self.context.shadow.as_ref().ok_or(Error::NotAttached("ShadowVmcs"))?;
        // SAFETY: `self` proves VMX root operation.
        let _reload = Reload(unsafe { instructions::vmptrst() }.unwrap_or(NOWHERE));
        // SAFETY: the region is a VMCS that the virtual CPU owns and that no other CPU has. `self` is
        // borrowed, so nothing takes the shadow for the virtual CPU's own VMCS.
        unsafe { instructions::vmptrld(shadow.vmcs.address())? };
        let result = access(&mut self.vmcs);
        // The CPU may keep a current VMCS in another form than a linked one.
        shadow.vmcs.clear()?;
        Ok(result)
    }
}
