//! Memory that the VMCS points to.

use std::collections::BTreeMap;

use proptest::prelude::*;
use rootmode_arch::{Frame, HostPhysAddr, Vector};
use rootmode_msr_defs::{MsrAddr, ia32};
use rootmode_vmcs_fields::*;
use rootmode_vmx::attachment::*;
use rootmode_vmx::{Capabilities, Error};

use crate::{frame, vcpu, vcpu_on};

const NOWHERE: HostPhysAddr = HostPhysAddr::new(!0);

#[test]
fn the_vmcs_points_only_at_what_the_vcpu_owns() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    let pointer = |vcpu: &crate::Vcpu| vcpu.read(control::MSR_BITMAP).unwrap();
    assert_eq!(pointer(&vcpu), NOWHERE);
    vcpu.attach(MsrBitmap::intercept_all(frame(0x1000))).unwrap();
    assert_eq!(
        (pointer(&vcpu).as_u64(), vcpu.controls().contains(Primary::USE_MSR_BITMAPS)),
        (0x1000, true)
    );

    // Swapping the bitmap out from under the VMCS is noticed before the next entry.
    *vcpu.attached_mut().unwrap() = MsrBitmap::intercept_all(frame(0x2000));
    vcpu.simulate_entry().unwrap();
    assert_eq!(pointer(&vcpu).as_u64(), 0x2000);

    let frames: Vec<Frame> = vcpu.detach::<MsrBitmap>().unwrap().into_frames().collect();
    assert_eq!((frames.len(), pointer(&vcpu)), (1, NOWHERE));
    assert!(!vcpu.controls().contains(Primary::USE_MSR_BITMAPS));
}

#[test]
fn a_refused_attachment_comes_back() {
    let mut vcpu = vcpu_on(Capabilities::example(), ControlSet::EMPTY);
    let before = vcpu.vmcs_mut().clone();
    let unsupported = vcpu.attach(PmlLog::new(frame(0x1000))).unwrap_err();
    assert_eq!(unsupported.value.into_frames().count(), 1);
    let far = vcpu.attach(IoBitmap::pass_all([frame(0), frame(1 << 39)])).unwrap_err();
    assert_eq!(far.error, Error::BadFrame(HostPhysAddr::new(1 << 39)));
    assert_eq!(*vcpu.vmcs_mut(), before);
}

#[test]
fn msrs_outside_the_bitmap_cannot_be_passed() {
    let mut bitmap = MsrBitmap::intercept_all(frame(0));
    for msr in [0x2000, 0x4000_0000, 0xbfff_ffff, 0xc000_2000].map(MsrAddr::new) {
        assert_eq!(bitmap.pass(msr, Direction::Read).err(), Some(NotInBitmap(msr)));
    }
    bitmap.pass(ia32::EFER, Direction::Write).unwrap();
    let page = bitmap.into_frames().next().unwrap();
    let cleared: Vec<_> =
        page.bytes().iter().enumerate().filter(|(_, byte)| **byte != 0xff).collect();
    assert_eq!(cleared, [(3072 + 0x10, &0xfe)]);
}

#[test]
fn interrupts_posted_outside_the_guest_reach_the_virtual_apic() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    let (page, vector) = (frame(0x2000), Vector::new(0xf2));
    let bytes = page.as_ptr().cast::<[u8; 64]>();
    let posted = PostedInterrupts::new(page, vector);
    let descriptor = posted.descriptor();
    vcpu.attach(VirtualApic::new(frame(0x1000))).unwrap();
    vcpu.attach(posted).unwrap();
    assert_eq!(vcpu.read(control::POSTED_INTERRUPT_VECTOR), Ok(vector.into()));
    assert!(vcpu.controls().contains(ExitControls::ACKNOWLEDGE_INTERRUPT));

    // Only the first needs a notification. The SDM has a bit for each vector, then the flag at bit 256.
    assert_eq!([0x31, 0xe0].map(|n| descriptor.post(Vector::new(n))), [true, false]);
    // SAFETY: the page is leaked, and nothing else runs.
    let seen = unsafe { bytes.read() };
    assert_eq!((seen[6], seen[28], seen[32]), (2, 1, 1));
    vcpu.simulate_entry().unwrap();
    let apic = vcpu.attached::<VirtualApic>().unwrap();
    assert_eq!(apic.register(qualification::ApicOffset::new(0x210).unwrap()), 1 << 17);
    assert_eq!(vcpu.read(guest::INTERRUPT_STATUS).unwrap().bits(), 0xe0);
    assert!(descriptor.post(Vector::new(0x31)));
    assert!(vcpu.detach::<VirtualApic>().is_err());
}

#[test]
fn forbidden_msrs_and_a_full_list_are_refused() {
    let mut lists = MsrLists::new([frame(0), frame(0x1000)]);
    let (x2apic, extra) = (MsrAddr::new(0x808), MsrAddr::new(0x5000));
    // SAFETY: no CPU sees the lists.
    unsafe {
        assert!(
            lists.load_on_entry(ia32::FS_BASE, 0).is_err()
                && lists.store_on_exit(ia32::SMBASE).is_err()
        );
        assert_eq!(lists.switch(x2apic, 0, 0), Err(MsrListError::NotAllowed(x2apic)));
        (0..256).for_each(|n| lists.load_on_exit(MsrAddr::new(0x1000 + n), 1).unwrap());
        assert_eq!(lists.switch(extra, 0, 0), Err(MsrListError::Full(extra)));
        lists.switch(MsrAddr::new(0x1000), 2, 3).unwrap();
    }
    assert_eq!((lists.guest_value(extra), lists.host_value(MsrAddr::new(0x1000))), (None, Some(3)));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    /// What the CPU would read through the VMCS's pointers and counts is what was asked for.
    #[test]
    fn msr_lists_hold_what_was_asked(steps in prop::collection::vec((0..5usize, 0..6u32, any::<u64>()), 0..40)) {
        let frames = [frame(0), frame(0x1000)];
        let pages = frames.each_ref().map(|frame| frame.as_ptr().cast::<[u64; 2]>());
        let mut vcpu = vcpu(ControlSet::EMPTY);
        vcpu.attach(MsrLists::new(frames)).unwrap();
        let [mut loaded, mut stored, mut hosts] = [const { BTreeMap::new() }; 3];
        for (operation, number, value) in steps {
            let (lists, msr) = (vcpu.attached_mut::<MsrLists>().unwrap(), MsrAddr::new(number));
            // SAFETY: no CPU sees the lists.
            unsafe {
                match operation {
                    0 => lists.load_on_entry(msr, value).unwrap(),
                    1 => lists.store_on_exit(msr).unwrap(),
                    2 => lists.load_on_exit(msr, value).unwrap(),
                    3 => lists.switch(msr, value, value).unwrap(),
                    _ => lists.remove(msr),
                }
            }
            for (index, model) in [&mut loaded, &mut stored, &mut hosts].into_iter().enumerate() {
                match operation {
                    4 => drop(model.remove(&u64::from(number))),
                    _ if operation == 3 || operation == index => drop(model.insert(number.into(), value)),
                    _ => {}
                }
            }
        }
        vcpu.simulate_entry().unwrap();
        let list = |address, count| -> Vec<(u64, u64)> {
            let start = vcpu.read::<HostPhysAddr, _>(address).unwrap().as_u64() as usize;
            // SAFETY: the address is in one of the two leaked pages.
            let entry = |index| unsafe { pages[start >> 12].add(start % 4096 / 16 + index).read().into() };
            let mut entries: Vec<_> = (0..vcpu.read::<u32, _>(count).unwrap() as usize).map(entry).collect();
            entries.sort();
            entries
        };
        prop_assert_eq!(list(control::ENTRY_MSR_LOAD_ADDRESS, control::ENTRY_MSR_LOAD_COUNT), Vec::from_iter(loaded));
        prop_assert_eq!(list(control::EXIT_MSR_LOAD_ADDRESS, control::EXIT_MSR_LOAD_COUNT), Vec::from_iter(hosts));
        let addresses = list(control::EXIT_MSR_STORE_ADDRESS, control::EXIT_MSR_STORE_COUNT).into_iter().map(|e| e.0);
        prop_assert_eq!(addresses.collect::<Vec<_>>(), Vec::from_iter(stored.into_keys()));
    }
}

#[test]
fn a_new_log_starts_empty() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    vcpu.write(guest::PML_INDEX, 500).unwrap();
    vcpu.attach(PmlLog::new(frame(0))).unwrap();
    vcpu.drain_pml(|page| panic!("{page} was logged")).unwrap();
    assert_eq!(vcpu.read(guest::PML_INDEX), Ok(511));
}

#[test]
fn an_eptp_list_turns_ept_on_and_leaves_it_on() {
    let mut vcpu = vcpu(ControlSet::EMPTY);
    vcpu.disable(Secondary::UNRESTRICTED_GUEST).unwrap();
    // SAFETY: no CPU sees this VMCS.
    unsafe { vcpu.disable_ept() }.unwrap();
    vcpu.attach(EptpList::new(frame(0))).unwrap();
    vcpu.detach::<EptpList>().unwrap();
    assert_eq!(vcpu.controls().secondary(), Secondary::ENABLE_EPT);
}

#[test]
fn only_x2apic_accesses_that_the_cpu_virtualizes_are_passed() {
    let mut vcpu =
        vcpu(Secondary::APIC_REGISTER_VIRTUALIZATION | Secondary::VIRTUAL_INTERRUPT_DELIVERY);
    vcpu.attach(VirtualApic::new(frame(0))).unwrap();
    vcpu.attach(MsrBitmap::intercept_writes(frame(0x1000))).unwrap();
    vcpu.virtualize_x2apic().unwrap();
    let bitmap = vcpu.attached::<MsrBitmap>().unwrap();
    let passed = |access| {
        Vec::from_iter(
            MsrAddr::x2apic()
                .filter(|msr| !bitmap.intercepts(*msr, access))
                .map(|msr| msr.as_u32() & 0xff),
        )
    };
    let readable = [2, 3, 8, 0xa, 0xd]
        .into_iter()
        .chain(0xf..=0x28)
        .chain([0x30])
        .chain(0x32..=0x38)
        .chain([0x3e]);
    assert_eq!(
        (passed(Direction::Read), passed(Direction::Write)),
        (readable.collect(), vec![8, 0xb, 0x3f])
    );
}
