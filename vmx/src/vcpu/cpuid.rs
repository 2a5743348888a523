//! The guest's view of CPUID: the CPU's, less what would not work in this guest.

use rootmode_arch::cpuid::{Cpuid, Feature, Leaf};
use rootmode_arch::{Cr4, Xcr0};
use rootmode_vmcs_fields::{
    AccessError, ControlSet, EntryControls as Entry, Secondary, Tertiary, VmcsRead, VmcsWrite,
    guest,
};

use super::LoadedVcpu;
use crate::Error;
use crate::controls::rules::set;

/// The leaves that hypervisors answer, and CPUs never do.
const HYPERVISOR_LEAVES: core::ops::RangeInclusive<u32> = 0x4000_0000..=0x4fff_ffff;
const XSAVE_LEAF: u32 = 0xd;
/// The two leaves that describe the performance counters.
const PERFMON_LEAF: u32 = 0xa;
const EXTENDED_PERFMON_LEAF: u32 = 0x23;
/// The leaves below 32 that the guest does not see as they are, one bit each.
const ADJUSTED_BASIC_LEAVES: u32 = 1 << 1 | 1 << 6 | 1 << 7 | 1 << PERFMON_LEAF | 1 << XSAVE_LEAF;

/// Features that need a control: without it the instruction raises #UD, or the state leaks.
const NEED_A_CONTROL: &[(Feature, ControlSet)] = &[
    (Feature::RDTSCP, set![Secondary::ENABLE_RDTSCP]),
    (Feature::RDPID, set![Secondary::ENABLE_RDTSCP]),
    (Feature::INVPCID, set![Secondary::ENABLE_INVPCID]),
    (Feature::XSAVES, set![Secondary::ENABLE_XSAVES]),
    (Feature::WAITPKG, set![Secondary::ENABLE_USER_WAIT_AND_PAUSE]),
    (Feature::PCONFIG, set![Secondary::ENABLE_PCONFIG]),
    (Feature::MSRLIST, set![Tertiary::ENABLE_MSR_LIST_INSTRUCTIONS]),
    (Feature::PBNDKB, set![Tertiary::ENABLE_PBNDKB]),
    (Feature::CET_SS, set![Entry::LOAD_CET_STATE]),
    (Feature::CET_IBT, set![Entry::LOAD_CET_STATE]),
    (Feature::PKS, set![Entry::LOAD_PKRS]),
    (Feature::FRED, set![Entry::LOAD_FRED]),
    (Feature::MPX, set![Entry::LOAD_BNDCFGS]),
    (Feature::PT, set![Entry::LOAD_RTIT_CTL]),
    (Feature::ARCH_LBR, set![Entry::LOAD_LBR_CTL]),
    (Feature::UINTR, set![Entry::LOAD_UINV]),
];

/// Features that need extended state to be switched, and the component that they need.
const NEED_A_COMPONENT: &[(Feature, Xcr0)] = &[
    (Feature::XSAVE, Xcr0::X87),
    (Feature::XSAVEOPT, Xcr0::X87),
    (Feature::XSAVEC, Xcr0::X87),
    (Feature::XSAVES, Xcr0::X87),
    (Feature::AVX, Xcr0::AVX),
    (Feature::MPX, Xcr0::BNDREGS),
    (Feature::PKU, Xcr0::PKRU),
];

/// Features that take more than this library virtualizes.
const NEVER_SHOWN: &[Feature] =
    &[Feature::VMX, Feature::SMX, Feature::SGX, Feature::KL, Feature::APX];

/// Features that are made of MSRs for which `emulate_rdmsr` raises #GP.
pub(super) const HIDDEN_AT_FIRST: &[Feature] =
    &[Feature::DS, Feature::DTES64, Feature::DS_CPL, Feature::PDCM, Feature::ARCH_PERFMON_EXT];

/// A bit of CR4 is reserved when all of its features are hidden.
const CR4_FEATURES: &[(Cr4, &[Feature])] = &[
    (Cr4::VME.union(Cr4::PVI), &[Feature::VME]),
    (Cr4::DE, &[Feature::DE]),
    (Cr4::PSE, &[Feature::PSE]),
    (Cr4::PAE, &[Feature::PAE]),
    (Cr4::MCE, &[Feature::MCE]),
    (Cr4::PGE, &[Feature::PGE]),
    (Cr4::UMIP, &[Feature::UMIP]),
    (Cr4::LA57, &[Feature::LA57]),
    (Cr4::VMXE, &[Feature::VMX]),
    (Cr4::SMXE, &[Feature::SMX]),
    (Cr4::FSGSBASE, &[Feature::FSGSBASE]),
    (Cr4::PCIDE, &[Feature::PCID]),
    (Cr4::OSXSAVE, &[Feature::XSAVE]),
    (Cr4::KL, &[Feature::KL]),
    (Cr4::SMEP, &[Feature::SMEP]),
    (Cr4::SMAP, &[Feature::SMAP]),
    (Cr4::PKE, &[Feature::PKU]),
    (Cr4::CET, &[Feature::CET_SS, Feature::CET_IBT]),
    (Cr4::PKS, &[Feature::PKS]),
    (Cr4::UINTR, &[Feature::UINTR]),
    (Cr4::LASS, &[Feature::LASS]),
    (Cr4::LAM_SUP, &[Feature::LAM]),
    (Cr4::FRED, &[Feature::FRED]),
];

/// A set of features, kept as a mask for each leaf that has any.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FeatureMask([Leaf; 8]);

impl FeatureMask {
    #[inline]
    fn index(leaf: u32, subleaf: u32) -> usize {
        match (leaf, subleaf) {
            (1, _) => 0,
            (7, 0) => 1,
            (7, 1) => 2,
            (XSAVE_LEAF, 1) => 3,
            (0x8000_0001, _) => 4,
            (6, _) => 5,
            (7, 2) => 6,
            (0x8000_0007, _) => 7,
            _ => usize::MAX,
        }
    }

    #[inline]
    fn of_leaf(&self, leaf: u32, subleaf: u32) -> Leaf {
        self.0.get(Self::index(leaf, subleaf)).copied().unwrap_or_default()
    }

    pub fn insert(&mut self, feature: Feature) {
        self.set(feature, true);
    }

    fn set(&mut self, feature: Feature, on: bool) {
        if let Some(mask) = self.0.get_mut(Self::index(feature.leaf(), feature.subleaf())) {
            feature.set(mask, on);
        }
    }

    #[inline]
    fn contains(&self, feature: Feature) -> bool {
        feature.is_set(self.of_leaf(feature.leaf(), feature.subleaf()))
    }
}

/// CPUID.
impl<V: VmcsWrite> LoadedVcpu<'_, V> {
    /// Finishes an [`Exit::Cpuid`](crate::Exit::Cpuid) with the answer of [`cpuid`](Self::cpuid).
    #[inline(always)]
    pub fn emulate_cpuid(&mut self, cpu: &impl Cpuid) -> Result<(), Error> {
        let (leaf, subleaf) = (self.registers().rax as u32, self.registers().rcx as u32);
        if leaf < u32::BITS && ADJUSTED_BASIC_LEAVES >> leaf & 1 == 0 {
            Ok(self.complete_cpuid(cpu.cpuid(leaf, subleaf))?)
        } else {
            Ok(self.emulate_adjusted_leaf(cpu, leaf, subleaf)?)
        }
    }

    #[inline(never)]
    fn emulate_adjusted_leaf(
        &mut self,
        cpu: &impl Cpuid,
        leaf: u32,
        subleaf: u32,
    ) -> Result<(), Error> {
        self.complete_cpuid(self.cpuid(cpu, leaf, subleaf)?)
    }

    /// Finishes an [`Exit::Cpuid`](crate::Exit::Cpuid) with an answer of your own.
    #[inline(always)]
    pub fn complete_cpuid(&mut self, answer: Leaf) -> Result<(), Error> {
        let registers = self.registers_mut();
        (registers.rax, registers.rbx) = (answer.eax.into(), answer.ebx.into());
        (registers.rcx, registers.rdx) = (answer.ecx.into(), answer.edx.into());
        self.skip_instruction()
    }

    /// What `cpu` answers, made true for this guest:
    ///
    /// - A feature is hidden if its control is off, its state is not switched, or you
    ///   [hid](Self::hide) it. VMX, SMX, SGX, Key Locker and APX always are.
    /// - There are no performance counters: leaves 0AH and 23H are empty, and the debug store and
    ///   IA32_PERF_CAPABILITIES are hidden until you [show](Self::show) them. See
    ///   [`offer_pmu`](Self::offer_pmu).
    /// - OSXSAVE, OSPKE and the XSAVE sizes follow the guest's CR4 and XCR0, not the host's. No
    ///   supervisor state component is offered.
    /// - The hypervisor flag is set, and leaf 4000_0000H has the signature `rootmode`.
    ///
    /// A feature that the library does not know passes through, and a later release may hide it.
    #[inline]
    pub fn cpuid(&self, cpu: &impl Cpuid, leaf: u32, subleaf: u32) -> Result<Leaf, Error> {
        let mut answer = cpu.cpuid(leaf, subleaf);
        if leaf == 1 {
            self.remove_hidden(&mut answer, 1, 0);
            Feature::HYPERVISOR.set(&mut answer, !self.is_hidden(Feature::HYPERVISOR));
            Feature::OSXSAVE.set(&mut answer, self.has_enabled(Cr4::OSXSAVE)?);
        } else if matches!(leaf, PERFMON_LEAF | EXTENDED_PERFMON_LEAF) {
            answer = Leaf::default();
        } else if matches!(leaf, 6 | 7 | XSAVE_LEAF | 0x8000_0001 | 0x8000_0007)
            || HYPERVISOR_LEAVES.contains(&leaf)
        {
            answer = self.adjust_rare_leaf(cpu, leaf, subleaf, answer)?;
        }
        Ok(answer)
    }

    #[inline(never)]
    fn adjust_rare_leaf(
        &self,
        cpu: &impl Cpuid,
        leaf: u32,
        subleaf: u32,
        mut answer: Leaf,
    ) -> Result<Leaf, Error> {
        self.remove_hidden(&mut answer, leaf, subleaf);
        if Feature::OSPKE.is_reported_by(leaf, subleaf) {
            Feature::OSPKE.set(&mut answer, self.has_enabled(Cr4::PKE)?);
        } else if leaf == XSAVE_LEAF {
            answer = self.xsave_leaf(cpu, subleaf, answer);
        } else if leaf == *HYPERVISOR_LEAVES.start() && !self.is_hidden(Feature::HYPERVISOR) {
            let [ebx, ecx] = [*b"root", *b"mode"].map(u32::from_le_bytes);
            answer = Leaf { eax: leaf, ebx, ecx, edx: 0 };
        } else if HYPERVISOR_LEAVES.contains(&leaf) {
            answer = Leaf::default();
        }
        Ok(answer)
    }

    #[inline]
    fn remove_hidden(&self, answer: &mut Leaf, leaf: u32, subleaf: u32) {
        let mask = self.context.hidden.of_leaf(leaf, subleaf);
        answer.eax &= !mask.eax;
        answer.ebx &= !mask.ebx;
        answer.ecx &= !mask.ecx;
        answer.edx &= !mask.edx;
    }

    /// Whether the guest has set a bit of CR4 that is never shadowed. One that it may not set costs
    /// no VMREAD.
    #[inline]
    fn has_enabled(&self, bit: Cr4) -> Result<bool, AccessError> {
        Ok(!self.context.cr4_denied.contains(bit) && self.read(guest::CR4)?.contains(bit))
    }

    /// Hides a feature from the guest's CPUID, and makes its bits of CR4 and EFER reserved.
    /// Instructions that no such bit guards still work for a guest that tries them.
    pub fn hide(&mut self, feature: Feature) -> Result<(), Error> {
        self.context.hidden_by_user.insert(feature);
        self.refresh_view()
    }

    /// Undoes [`hide`](Self::hide), or shows a feature of the PMU. One that the guest cannot have stays
    /// [hidden](Self::is_hidden).
    pub fn show(&mut self, feature: Feature) -> Result<(), Error> {
        self.context.hidden_by_user.set(feature, false);
        self.refresh_view()
    }

    /// Whether the guest's CPUID lacks a feature even if the CPU has it.
    #[inline]
    pub fn is_hidden(&self, feature: Feature) -> bool {
        self.context.hidden.contains(feature)
    }

    /// Works out again what is hidden, after a change of the controls or of what is switched.
    pub(crate) fn refresh_view(&mut self) -> Result<(), Error> {
        let (controls, components) = (self.controls(), self.context.switch.host_xcr0);
        let no_control = NEED_A_CONTROL.iter().filter(|need| !controls.contains(need.1));
        let no_state = NEED_A_COMPONENT.iter().filter(|need| !components.contains(need.1));
        let mut hidden = self.context.hidden_by_user;
        no_control.for_each(|need| hidden.insert(need.0));
        no_state.for_each(|need| hidden.insert(need.0));
        NEVER_SHOWN.iter().for_each(|feature| hidden.insert(*feature));

        let reserved = CR4_FEATURES.iter().filter(|bit| bit.1.iter().all(|f| hidden.contains(*f)));
        self.context.cr4_denied =
            reserved.map(|bit| bit.0).collect::<Cr4>() | !self.cr4_fixed()?.may_be_one;
        self.context.hidden = hidden;
        self.refresh_masks()
    }
}
