//! The control fields: what the guest may do, and what entries and exits do.

use rootmode_arch::{Cr0, Cr3, Cr4, GuestPhysAddr, HostPhysAddr, PageFaultCode, Xss};
use rootmode_msr_defs::{SpecCtrl, VmFunctions};

use super::fields;
use crate::{
    EntryControls, Eptp, EventInfo, ExceptionBitmap, ExitControls, PinBased, Primary, Secondary,
    SecondaryExitControls, Tertiary, TprThreshold, TscMultiplier, VectorField, Vpid,
};

fields! {
    "control";
    /// The tag on this guest's TLB entries.
    VPID: Vpid, ReadWrite = 0x0000, if Secondary::ENABLE_VPID;
    /// The host vector that announces posted interrupts.
    POSTED_INTERRUPT_VECTOR: VectorField, ReadWrite = 0x0002,
        if PinBased::PROCESS_POSTED_INTERRUPTS;
    /// The current entry of the EPTP list, as #VE reports it.
    EPTP_INDEX: u16, ReadWrite = 0x0004, if Secondary::EPT_VIOLATION_VE;
    /// How many leading 1 bits put a linear address under HLAT.
    HLAT_PREFIX_SIZE: u16, ReadWrite = 0x0006, if Tertiary::ENABLE_HLAT;
    /// The index of the PID-pointer table's last entry.
    LAST_PID_POINTER_INDEX: u16, Guarded = 0x0008, if Tertiary::IPI_VIRTUALIZATION;
    /// The vector of the virtual APIC timer.
    VIRTUAL_TIMER_VECTOR: VectorField, ReadWrite = 0x000a, if Tertiary::APIC_TIMER_VIRTUALIZATION;
    /// The bitmap for ports 0 to 0x7fff.
    IO_BITMAP_A: HostPhysAddr, Guarded = 0x2000;
    /// The bitmap for ports 0x8000 to 0xffff.
    IO_BITMAP_B: HostPhysAddr, Guarded = 0x2002;
    /// The bitmap of MSRs that cause exits.
    MSR_BITMAP: HostPhysAddr, Guarded = 0x2004, if Primary::USE_MSR_BITMAPS;
    /// The list of guest MSRs that an exit saves.
    EXIT_MSR_STORE_ADDRESS: HostPhysAddr, Guarded = 0x2006;
    /// The list of host MSRs that an exit loads.
    EXIT_MSR_LOAD_ADDRESS: HostPhysAddr, Guarded = 0x2008;
    /// The list of guest MSRs that an entry loads.
    ENTRY_MSR_LOAD_ADDRESS: HostPhysAddr, Guarded = 0x200a;
    /// The VMCS that a return from SMM goes to.
    EXECUTIVE_VMCS_POINTER: HostPhysAddr, Guarded = 0x200c;
    /// The page-modification log.
    PML_ADDRESS: HostPhysAddr, Guarded = 0x200e, if Secondary::ENABLE_PML;
    /// What is added to the TSC when the guest reads it.
    TSC_OFFSET: i64, ReadWrite = 0x2010;
    /// The page that holds the virtual APIC's registers.
    VIRTUAL_APIC_ADDRESS: HostPhysAddr, Guarded = 0x2012, if Primary::USE_TPR_SHADOW;
    /// The page whose accesses count as accesses to the APIC.
    APIC_ACCESS_ADDRESS: HostPhysAddr, Guarded = 0x2014, if Secondary::VIRTUALIZE_APIC_ACCESSES;
    /// Where interrupts are posted.
    POSTED_INTERRUPT_DESCRIPTOR: HostPhysAddr, Guarded = 0x2016,
        if PinBased::PROCESS_POSTED_INTERRUPTS;
    /// The VM functions that the guest may call.
    VM_FUNCTIONS: VmFunctions, ReadWrite = 0x2018, if Secondary::ENABLE_VM_FUNCTIONS;
    /// The root of the EPT.
    EPT_POINTER: Eptp, Guarded = 0x201a, if Secondary::ENABLE_EPT;
    /// Which of vectors 0 to 63 cause an exit on EOI.
    EOI_EXIT_BITMAP0: u64, ReadWrite = 0x201c, if Secondary::VIRTUAL_INTERRUPT_DELIVERY;
    /// Which of vectors 64 to 127 cause an exit on EOI.
    EOI_EXIT_BITMAP1: u64, ReadWrite = 0x201e, if Secondary::VIRTUAL_INTERRUPT_DELIVERY;
    /// Which of vectors 128 to 191 cause an exit on EOI.
    EOI_EXIT_BITMAP2: u64, ReadWrite = 0x2020, if Secondary::VIRTUAL_INTERRUPT_DELIVERY;
    /// Which of vectors 192 to 255 cause an exit on EOI.
    EOI_EXIT_BITMAP3: u64, ReadWrite = 0x2022, if Secondary::VIRTUAL_INTERRUPT_DELIVERY;
    /// The EPT pointers that the guest may switch to.
    EPTP_LIST_ADDRESS: HostPhysAddr, Guarded = 0x2024, when VmFunction(VmFunctions::EPTP_SWITCHING);
    /// The bitmap of fields whose VMREAD causes an exit.
    VMREAD_BITMAP: HostPhysAddr, Guarded = 0x2026, if Secondary::VMCS_SHADOWING;
    /// The bitmap of fields whose VMWRITE causes an exit.
    VMWRITE_BITMAP: HostPhysAddr, Guarded = 0x2028, if Secondary::VMCS_SHADOWING;
    /// Where the CPU describes a virtualization exception.
    VE_INFORMATION_ADDRESS: HostPhysAddr, Guarded = 0x202a, if Secondary::EPT_VIOLATION_VE;
    /// The components for which XSAVES and XRSTORS cause exits. Any other is the host's too.
    XSS_EXITING_BITMAP: Xss, Guarded = 0x202c, if Secondary::ENABLE_XSAVES;
    /// The ENCLS leaves that cause exits; bit 63 stands for all from 63 on.
    ENCLS_EXITING_BITMAP: u64, ReadWrite = 0x202e, if Secondary::ENABLE_ENCLS_EXITING;
    /// The root of the sub-page permission table.
    SPP_TABLE_POINTER: HostPhysAddr, Guarded = 0x2030, if Secondary::SUB_PAGE_WRITE_PERMISSIONS;
    /// What the TSC is multiplied by when the guest reads it.
    TSC_MULTIPLIER: TscMultiplier, ReadWrite = 0x2032, if Secondary::USE_TSC_SCALING;
    /// The tertiary processor-based VM-execution controls.
    TERTIARY_CONTROLS: Tertiary, Guarded = 0x2034, if Primary::ACTIVATE_TERTIARY_CONTROLS;
    /// The ENCLV leaves that cause exits; bit 63 stands for all from 63 on.
    ENCLV_EXITING_BITMAP: u64, ReadWrite = 0x2036, if Secondary::ENABLE_ENCLV_EXITING;
    /// The directory for PASIDs with bit 19 clear.
    LOW_PASID_DIRECTORY: HostPhysAddr, Guarded = 0x2038, if Secondary::PASID_TRANSLATION;
    /// The directory for PASIDs with bit 19 set.
    HIGH_PASID_DIRECTORY: HostPhysAddr, Guarded = 0x203a, if Secondary::PASID_TRANSLATION;
    /// The root of the EPT for a SEAM guest's shared memory.
    SHARED_EPT_POINTER: HostPhysAddr, Guarded = 0x203c, when Seam;
    /// The PCONFIG leaves that cause exits; bit 63 stands for all from 63 on.
    PCONFIG_EXITING_BITMAP: u64, ReadWrite = 0x203e, if Secondary::ENABLE_PCONFIG;
    /// The root of the HLAT page tables, with PWT and PCD as in CR3.
    HLAT_POINTER: GuestPhysAddr, ReadWrite = 0x2040, if Tertiary::ENABLE_HLAT;
    /// The table of posted-interrupt descriptors, by APIC ID.
    PID_POINTER_TABLE: HostPhysAddr, Guarded = 0x2042, if Tertiary::IPI_VIRTUALIZATION;
    /// The secondary VM-exit controls.
    SECONDARY_EXIT_CONTROLS: SecondaryExitControls, Guarded = 0x2044,
        if ExitControls::ACTIVATE_SECONDARY_CONTROLS;
    /// The bits of IA32_SPEC_CTRL that the guest cannot change.
    SPEC_CTRL_MASK: SpecCtrl, ReadWrite = 0x204a, if Tertiary::VIRTUALIZE_SPEC_CTRL;
    /// What the guest reads from IA32_SPEC_CTRL.
    SPEC_CTRL_SHADOW: SpecCtrl, ReadWrite = 0x204c, if Tertiary::VIRTUALIZE_SPEC_CTRL;
    /// What the guest reads from IA32_TSC_DEADLINE.
    GUEST_DEADLINE_SHADOW: u64, ReadWrite = 0x204e, if Tertiary::APIC_TIMER_VIRTUALIZATION;
    /// The event data that FRED pushes for the injected event.
    INJECTED_EVENT_DATA: u64, ReadWrite = 0x2052, if EntryControls::LOAD_FRED;
    /// The pin-based VM-execution controls.
    PIN_BASED_CONTROLS: PinBased, Guarded = 0x4000;
    /// The primary processor-based VM-execution controls.
    PRIMARY_CONTROLS: Primary, Guarded = 0x4002;
    /// The exceptions that cause exits.
    EXCEPTION_BITMAP: ExceptionBitmap, ReadWrite = 0x4004;
    /// The bits of a page fault's error code that are compared.
    PAGE_FAULT_MASK: PageFaultCode, ReadWrite = 0x4006;
    /// What they are compared with. A mismatch inverts the bitmap's choice.
    PAGE_FAULT_MATCH: PageFaultCode, ReadWrite = 0x4008;
    /// How many CR3-target values apply.
    CR3_TARGET_COUNT: u32, ReadWrite = 0x400a;
    /// The primary VM-exit controls.
    EXIT_CONTROLS: ExitControls, Guarded = 0x400c;
    /// The length of the exit store list.
    EXIT_MSR_STORE_COUNT: u32, Guarded = 0x400e;
    /// The length of the exit load list.
    EXIT_MSR_LOAD_COUNT: u32, Guarded = 0x4010;
    /// The VM-entry controls.
    ENTRY_CONTROLS: EntryControls, Guarded = 0x4012;
    /// The length of the entry load list.
    ENTRY_MSR_LOAD_COUNT: u32, Guarded = 0x4014;
    /// The event that the next entry injects.
    ENTRY_INTERRUPTION_INFO: EventInfo, ReadWrite = 0x4016;
    /// The error code of the injected event.
    ENTRY_ERROR_CODE: u32, ReadWrite = 0x4018;
    /// The length of the instruction that raised the injected event.
    ENTRY_INSTRUCTION_LENGTH: u32, ReadWrite = 0x401a;
    /// The task priority below which the guest exits.
    TPR_THRESHOLD: TprThreshold, ReadWrite = 0x401c, if Primary::USE_TPR_SHADOW;
    /// The secondary processor-based VM-execution controls.
    SECONDARY_CONTROLS: Secondary, Guarded = 0x401e, if Primary::ACTIVATE_SECONDARY_CONTROLS;
    /// The most TSC ticks between two PAUSEs of one loop.
    PLE_GAP: u32, ReadWrite = 0x4020, if Secondary::PAUSE_LOOP_EXITING;
    /// The most TSC ticks that a PAUSE loop may last.
    PLE_WINDOW: u32, ReadWrite = 0x4022, if Secondary::PAUSE_LOOP_EXITING;
    /// The most crystal-clock ticks without an instruction boundary.
    INSTRUCTION_TIMEOUT: u32, ReadWrite = 0x4024, if Secondary::INSTRUCTION_TIMEOUT;
    /// The encryption key of a SEAM guest's private memory.
    SEAM_GUEST_KEY_ID: u32, Guarded = 0x4026, when Seam;
    /// The bits of CR0 that the host owns. A guest that owns CD turns the host's caches off.
    CR0_MASK: Cr0, Guarded = 0x6000;
    /// The bits of CR4 that the host owns. They keep a guest from state that is not switched.
    CR4_MASK: Cr4, Guarded = 0x6002;
    /// What the guest reads in the host's bits of CR0.
    CR0_SHADOW: Cr0, ReadWrite = 0x6004;
    /// What the guest reads in the host's bits of CR4.
    CR4_SHADOW: Cr4, ReadWrite = 0x6006;
    /// A value that the guest may load into CR3 without an exit.
    CR3_TARGET0: Cr3, ReadWrite = 0x6008, when Cr3Targets(1);
    /// A value that the guest may load into CR3 without an exit.
    CR3_TARGET1: Cr3, ReadWrite = 0x600a, when Cr3Targets(2);
    /// A value that the guest may load into CR3 without an exit.
    CR3_TARGET2: Cr3, ReadWrite = 0x600c, when Cr3Targets(3);
    /// A value that the guest may load into CR3 without an exit.
    CR3_TARGET3: Cr3, ReadWrite = 0x600e, when Cr3Targets(4);
}
