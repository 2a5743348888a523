//! The guest's view of CPUID.

use rootmode_arch::cpuid::{Cpuid, Feature, Leaf, MemoryCpuid};
use rootmode_arch::{Cr4, Xcr0};
use rootmode_msr_defs::Emulated;
use rootmode_vmcs_fields::*;
use rootmode_vmx::{Outcome, xsave_buffer_size};

use crate::{Vcpu, vcpu};

/// Every feature, and x87, SSE, AVX and PKRU with the sizes and offsets of real CPUs.
fn host() -> MemoryCpuid {
    let leaves = [(0, [0x207, 0xa88, 0xa88, 0]), (2, [0x100, 0x240, 0, 0]), (9, [8, 0xa80, 0, 0])];
    let add = |cpu: MemoryCpuid, (index, [eax, ebx, ecx, edx]): (u32, [u32; 4])| {
        cpu.with(0xd, index, Leaf { eax, ebx, ecx, edx }).unwrap()
    };
    leaves.into_iter().fold(MemoryCpuid::new(), add).with_features(Feature::NAMED).unwrap()
}

fn sees(vcpu: &mut Vcpu, feature: Feature) -> bool {
    let registers = vcpu.registers_mut();
    (registers.rax, registers.rcx) = (feature.leaf().into(), feature.subleaf().into());
    vcpu.emulate_cpuid(&host()).unwrap();
    let r = vcpu.registers();
    feature.is_set(Leaf {
        eax: r.rax as u32,
        ebx: r.rbx as u32,
        ecx: r.rcx as u32,
        edx: r.rdx as u32,
    })
}

fn with_xsave(mut vcpu: Vcpu) -> Vcpu {
    let buffer = vec![0; xsave_buffer_size(&host()).unwrap()].leak();
    vcpu.simulate_xsave(&host(), host().supported_xcr0(), buffer).unwrap();
    vcpu
}

#[test]
fn an_instruction_is_offered_only_with_its_control() {
    for (feature, control) in [
        (Feature::RDTSCP, Secondary::ENABLE_RDTSCP),
        (Feature::RDPID, Secondary::ENABLE_RDTSCP),
        (Feature::INVPCID, Secondary::ENABLE_INVPCID),
        (Feature::XSAVES, Secondary::ENABLE_XSAVES),
        (Feature::WAITPKG, Secondary::ENABLE_USER_WAIT_AND_PAUSE),
    ] {
        let mut vcpu = with_xsave(vcpu(control));
        assert!(sees(&mut vcpu, feature), "{feature}");
        vcpu.disable(control).unwrap();
        assert!(!sees(&mut vcpu, feature), "{feature}");
    }
}

#[test]
fn every_feature_can_be_hidden() {
    let mut vcpu = with_xsave(vcpu(ControlSet::EMPTY));
    for &feature in Feature::NAMED {
        vcpu.hide(feature).unwrap();
        assert!(!sees(&mut vcpu, feature), "{feature}");
    }
}

#[test]
fn a_feature_is_shown_again_only_if_the_guest_can_have_it() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    for (feature, possible) in [(Feature::SMEP, true), (Feature::VMX, false), (Feature::AVX, false)]
    {
        vcpu.hide(feature).unwrap();
        vcpu.show(feature).unwrap();
        assert_eq!(sees(&mut vcpu, feature), possible, "{feature}");
    }
}

#[test]
fn a_guest_is_not_told_of_counters_whose_msrs_would_fault() {
    let full = Leaf { eax: 0x0730_0404, ebx: 1, ecx: 1, edx: 0x603 };
    let cpu = host().with(0xa, 0, full).unwrap().with(0x23, 0, full).unwrap();
    let mut vcpu = vcpu(ControlSet::EMPTY);
    for leaf in [0xa, 0x23] {
        (vcpu.registers_mut().rax, vcpu.registers_mut().rcx) = (leaf, 0);
        vcpu.emulate_cpuid(&cpu).unwrap();
        assert_eq!((vcpu.registers().rax, vcpu.registers().rdx), (0, 0), "{leaf:#x}");
    }
    assert_eq!([Feature::DS, Feature::PDCM].map(|feature| sees(&mut vcpu, feature)), [false; 2]);
    vcpu.show(Feature::DS).unwrap();
    assert!(sees(&mut vcpu, Feature::DS));
}

#[test]
fn the_os_flags_and_the_sizes_follow_the_guest() {
    let mut vcpu = with_xsave(vcpu(ControlSet::EMPTY));
    let flags = |vcpu: &mut Vcpu| [sees(vcpu, Feature::OSXSAVE), sees(vcpu, Feature::OSPKE)];
    let sizes = |vcpu: &Vcpu| [0, 1].map(|index| vcpu.cpuid(&host(), 0xd, index).unwrap().ebx);
    assert_eq!((flags(&mut vcpu), sizes(&vcpu)), ([false; 2], [576; 2]));
    vcpu.update(guest::CR4, |cr4| cr4 | Cr4::OSXSAVE | Cr4::PKE).unwrap();
    assert_eq!(vcpu.set_xcr0(Xcr0::from_bits_retain(0x207)), Ok(Outcome::Done(())));
    assert_eq!((flags(&mut vcpu), sizes(&vcpu)), ([true; 2], [0xa88, 576 + 0x100 + 8]));
}

#[test]
fn an_outer_hypervisors_leaves_do_not_show_through() {
    let kvm = host().with(0x4000_0001, 0, Leaf { eax: !0, ..Leaf::default() }).unwrap();
    let vcpu = vcpu(ControlSet::EMPTY);
    assert_eq!(vcpu.cpuid(&kvm, 0x4000_0001, 0), Ok(Leaf::default()));
    assert_eq!(vcpu.cpuid(&kvm, 0x4000_0000, 0).unwrap().ebx.to_le_bytes(), *b"root");
}

#[test]
fn supervisor_state_and_apx_are_out_of_the_guests_reach() {
    let mut vcpu = vcpu(Secondary::ENABLE_XSAVES);
    let buffer = vec![0xff; xsave_buffer_size(&host()).unwrap()].leak();
    vcpu.simulate_xsave(&host(), host().supported_xcr0() | Xcr0::APX, buffer).unwrap();
    assert_eq!(vcpu.extended_state(), Some(&[0; 0xac0][..]));
    assert_eq!(vcpu.set_xcr0(Xcr0::X87 | Xcr0::APX), Ok(Outcome::GENERAL_PROTECTION));
    assert_eq!(
        (sees(&mut vcpu, Feature::APX), vcpu.cpuid(&host(), 0xd, 0).unwrap().eax),
        (false, 0x207)
    );

    assert_eq!(vcpu.read(control::XSS_EXITING_BITMAP).unwrap().bits(), !0);
    let outcomes = [0, 0x100]
        .map(|value| vcpu.set_msr(rootmode_msr_defs::ia32::XSS.address(), value).unwrap());
    assert_eq!(outcomes, [Emulated::Done(()), Emulated::Fault]);
}
