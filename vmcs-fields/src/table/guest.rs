//! The guest-state fields: what VM entry loads and VM exit saves.

use rootmode_arch::{AccessRights, Cr0, Cr3, Cr4, HostPhysAddr, LinearAddr, Rflags, Selector};
use rootmode_debugregs::Dr7;
use rootmode_msr_defs::{
    Bndcfgs, CetControl, DebugCtl, Efer, FredConfig, LbrCtl, Pat, PerfGlobalCtrl, RtitCtl, SpecCtrl,
};

use super::fields;
use crate::{
    ActivityState, EntryControls, ExitControls, InterruptStatus, Interruptibility, Pdpte,
    PendingDebug, PinBased, Secondary, SecondaryExitControls, Tertiary, VectorField,
};

fields! {
    "guest";
    /// The selector in ES.
    ES_SELECTOR: Selector, ReadWrite = 0x0800;
    /// The selector in CS.
    CS_SELECTOR: Selector, ReadWrite = 0x0802;
    /// The selector in SS.
    SS_SELECTOR: Selector, ReadWrite = 0x0804;
    /// The selector in DS.
    DS_SELECTOR: Selector, ReadWrite = 0x0806;
    /// The selector in FS.
    FS_SELECTOR: Selector, ReadWrite = 0x0808;
    /// The selector in GS.
    GS_SELECTOR: Selector, ReadWrite = 0x080a;
    /// The selector in LDTR.
    LDTR_SELECTOR: Selector, ReadWrite = 0x080c;
    /// The selector in TR.
    TR_SELECTOR: Selector, ReadWrite = 0x080e;
    /// The virtual APIC's highest pending and in-service vectors.
    INTERRUPT_STATUS: InterruptStatus, ReadWrite = 0x0810, if Secondary::VIRTUAL_INTERRUPT_DELIVERY;
    /// The log entry that is written next. It counts down from 511.
    PML_INDEX: u16, ReadWrite = 0x0812, if Secondary::ENABLE_PML;
    /// The user-interrupt notification vector.
    UINV: VectorField, ReadWrite = 0x0814, if EntryControls::LOAD_UINV | ExitControls::CLEAR_UINV;
    /// The shadow VMCS, or all ones for none.
    VMCS_LINK_POINTER: HostPhysAddr, Guarded = 0x2800;
    /// IA32_DEBUGCTL.
    DEBUGCTL: DebugCtl, ReadWrite = 0x2802;
    /// IA32_PAT.
    PAT: Pat, ReadWrite = 0x2804, if EntryControls::LOAD_PAT | ExitControls::SAVE_PAT;
    /// IA32_EFER.
    EFER: Efer, ReadWrite = 0x2806, if EntryControls::LOAD_EFER | ExitControls::SAVE_EFER;
    /// IA32_PERF_GLOBAL_CTRL.
    PERF_GLOBAL_CTRL: PerfGlobalCtrl, ReadWrite = 0x2808,
        if EntryControls::LOAD_PERF_GLOBAL_CTRL | ExitControls::SAVE_PERF_GLOBAL_CTRL;
    /// Top-level entry 0 of PAE paging, used with EPT.
    PDPTE0: Pdpte, ReadWrite = 0x280a, if Secondary::ENABLE_EPT;
    /// Top-level entry 1 of PAE paging, used with EPT.
    PDPTE1: Pdpte, ReadWrite = 0x280c, if Secondary::ENABLE_EPT;
    /// Top-level entry 2 of PAE paging, used with EPT.
    PDPTE2: Pdpte, ReadWrite = 0x280e, if Secondary::ENABLE_EPT;
    /// Top-level entry 3 of PAE paging, used with EPT.
    PDPTE3: Pdpte, ReadWrite = 0x2810, if Secondary::ENABLE_EPT;
    /// IA32_BNDCFGS.
    BNDCFGS: Bndcfgs, ReadWrite = 0x2812,
        if EntryControls::LOAD_BNDCFGS | ExitControls::CLEAR_BNDCFGS;
    /// IA32_RTIT_CTL. A trace can go to host-physical memory.
    RTIT_CTL: RtitCtl, Guarded = 0x2814,
        if EntryControls::LOAD_RTIT_CTL | ExitControls::CLEAR_RTIT_CTL;
    /// IA32_LBR_CTL.
    LBR_CTL: LbrCtl, ReadWrite = 0x2816,
        if EntryControls::LOAD_LBR_CTL | ExitControls::CLEAR_LBR_CTL;
    /// IA32_PKRS.
    PKRS: u64, ReadWrite = 0x2818, if EntryControls::LOAD_PKRS;
    /// IA32_FRED_CONFIG.
    FRED_CONFIG: FredConfig, ReadWrite = 0x281a,
        if EntryControls::LOAD_FRED | SecondaryExitControls::SAVE_FRED;
    /// IA32_FRED_RSP1.
    FRED_RSP1: LinearAddr, ReadWrite = 0x281c,
        if EntryControls::LOAD_FRED | SecondaryExitControls::SAVE_FRED;
    /// IA32_FRED_RSP2.
    FRED_RSP2: LinearAddr, ReadWrite = 0x281e,
        if EntryControls::LOAD_FRED | SecondaryExitControls::SAVE_FRED;
    /// IA32_FRED_RSP3.
    FRED_RSP3: LinearAddr, ReadWrite = 0x2820,
        if EntryControls::LOAD_FRED | SecondaryExitControls::SAVE_FRED;
    /// IA32_FRED_STKLVLS.
    FRED_STKLVLS: u64, ReadWrite = 0x2822,
        if EntryControls::LOAD_FRED | SecondaryExitControls::SAVE_FRED;
    /// IA32_FRED_SSP1.
    FRED_SSP1: LinearAddr, ReadWrite = 0x2824,
        if EntryControls::LOAD_FRED | SecondaryExitControls::SAVE_FRED;
    /// IA32_FRED_SSP2.
    FRED_SSP2: LinearAddr, ReadWrite = 0x2826,
        if EntryControls::LOAD_FRED | SecondaryExitControls::SAVE_FRED;
    /// IA32_FRED_SSP3.
    FRED_SSP3: LinearAddr, ReadWrite = 0x2828,
        if EntryControls::LOAD_FRED | SecondaryExitControls::SAVE_FRED;
    /// IA32_SPEC_CTRL.
    SPEC_CTRL: SpecCtrl, ReadWrite = 0x282e, if EntryControls::LOAD_SPEC_CTRL;
    /// The host TSC value at which the virtual APIC timer fires.
    DEADLINE: u64, ReadWrite = 0x2830, if Tertiary::APIC_TIMER_VIRTUALIZATION;
    /// The limit of ES, in bytes.
    ES_LIMIT: u32, ReadWrite = 0x4800;
    /// The limit of CS, in bytes.
    CS_LIMIT: u32, ReadWrite = 0x4802;
    /// The limit of SS, in bytes.
    SS_LIMIT: u32, ReadWrite = 0x4804;
    /// The limit of DS, in bytes.
    DS_LIMIT: u32, ReadWrite = 0x4806;
    /// The limit of FS, in bytes.
    FS_LIMIT: u32, ReadWrite = 0x4808;
    /// The limit of GS, in bytes.
    GS_LIMIT: u32, ReadWrite = 0x480a;
    /// The limit of LDTR, in bytes.
    LDTR_LIMIT: u32, ReadWrite = 0x480c;
    /// The limit of TR, in bytes.
    TR_LIMIT: u32, ReadWrite = 0x480e;
    /// The limit of GDTR, in bytes.
    GDTR_LIMIT: u32, ReadWrite = 0x4810;
    /// The limit of IDTR, in bytes.
    IDTR_LIMIT: u32, ReadWrite = 0x4812;
    /// The attributes of ES.
    ES_ACCESS_RIGHTS: AccessRights, ReadWrite = 0x4814;
    /// The attributes of CS.
    CS_ACCESS_RIGHTS: AccessRights, ReadWrite = 0x4816;
    /// The attributes of SS.
    SS_ACCESS_RIGHTS: AccessRights, ReadWrite = 0x4818;
    /// The attributes of DS.
    DS_ACCESS_RIGHTS: AccessRights, ReadWrite = 0x481a;
    /// The attributes of FS.
    FS_ACCESS_RIGHTS: AccessRights, ReadWrite = 0x481c;
    /// The attributes of GS.
    GS_ACCESS_RIGHTS: AccessRights, ReadWrite = 0x481e;
    /// The attributes of LDTR.
    LDTR_ACCESS_RIGHTS: AccessRights, ReadWrite = 0x4820;
    /// The attributes of TR.
    TR_ACCESS_RIGHTS: AccessRights, ReadWrite = 0x4822;
    /// What keeps the guest from taking events.
    INTERRUPTIBILITY: Interruptibility, ReadWrite = 0x4824;
    /// Whether the guest is running, halted or waiting.
    ACTIVITY_STATE: ActivityState, ReadWrite = 0x4826;
    /// The base of SMRAM, for the dual-monitor treatment.
    SMBASE: u32, Guarded = 0x4828;
    /// The low half of IA32_SYSENTER_CS.
    SYSENTER_CS: u32, ReadWrite = 0x482a;
    /// What the preemption timer starts from at the next entry.
    PREEMPTION_TIMER: u32, ReadWrite = 0x482e, if PinBased::ACTIVATE_PREEMPTION_TIMER;
    /// CR0 as the CPU uses it, which the read shadow may hide.
    CR0: Cr0, ReadWrite = 0x6800;
    /// CR3.
    CR3: Cr3, ReadWrite = 0x6802;
    /// CR4 as the CPU uses it, which the read shadow may hide.
    CR4: Cr4, ReadWrite = 0x6804;
    /// The base of ES.
    ES_BASE: LinearAddr, ReadWrite = 0x6806;
    /// The base of CS.
    CS_BASE: LinearAddr, ReadWrite = 0x6808;
    /// The base of SS.
    SS_BASE: LinearAddr, ReadWrite = 0x680a;
    /// The base of DS.
    DS_BASE: LinearAddr, ReadWrite = 0x680c;
    /// The base of FS.
    FS_BASE: LinearAddr, ReadWrite = 0x680e;
    /// The base of GS.
    GS_BASE: LinearAddr, ReadWrite = 0x6810;
    /// The base of LDTR.
    LDTR_BASE: LinearAddr, ReadWrite = 0x6812;
    /// The base of TR.
    TR_BASE: LinearAddr, ReadWrite = 0x6814;
    /// The base of GDTR.
    GDTR_BASE: LinearAddr, ReadWrite = 0x6816;
    /// The base of IDTR.
    IDTR_BASE: LinearAddr, ReadWrite = 0x6818;
    /// DR7.
    DR7: Dr7, ReadWrite = 0x681a;
    /// The stack pointer.
    RSP: u64, ReadWrite = 0x681c;
    /// The instruction pointer.
    RIP: u64, ReadWrite = 0x681e;
    /// RFLAGS.
    RFLAGS: Rflags, ReadWrite = 0x6820;
    /// Debug traps that are due.
    PENDING_DEBUG_EXCEPTIONS: PendingDebug, ReadWrite = 0x6822;
    /// IA32_SYSENTER_ESP.
    SYSENTER_ESP: LinearAddr, ReadWrite = 0x6824;
    /// IA32_SYSENTER_EIP.
    SYSENTER_EIP: LinearAddr, ReadWrite = 0x6826;
    /// IA32_S_CET.
    S_CET: CetControl, ReadWrite = 0x6828, if EntryControls::LOAD_CET_STATE;
    /// The shadow-stack pointer.
    SSP: LinearAddr, ReadWrite = 0x682a, if EntryControls::LOAD_CET_STATE;
    /// IA32_INTERRUPT_SSP_TABLE_ADDR.
    INTERRUPT_SSP_TABLE_ADDR: LinearAddr, ReadWrite = 0x682c, if EntryControls::LOAD_CET_STATE;
}
