//! What the typed API refuses, and what it says.

use rootmode_arch::{FramePool, GuestPhysAddr, MemoryType, Page, PhysWidth};
use rootmode_ept::{Attributes, Ept, EptConfig, EptError, Permissions};
use rootmode_msr_defs::EptVpidCap;
use rootmode_vmcs_fields::EptLevels;

use crate::support::*;

#[test]
fn settings_that_the_cpu_lacks_are_named() {
    let without = |missing| EptConfig::new(HASWELL.difference(missing), PhysWidth::PAE);
    let message = |config| Ept::new(Frames::default(), config).unwrap_err().to_string();
    assert_eq!(
        message(config(39).with_levels(EptLevels::FIVE)),
        "the CPU lacks WALK_5_LEVELS (IA32_VMX_EPT_VPID_CAP bit 7 is 0)"
    );
    assert_eq!(
        message(without(EptVpidCap::ACCESSED_DIRTY).with_accessed_dirty(true)),
        "the CPU lacks ACCESSED_DIRTY (IA32_VMX_EPT_VPID_CAP bit 21 is 0)"
    );
    assert_eq!(
        message(without(EptVpidCap::INVEPT_SINGLE_CONTEXT | EptVpidCap::INVEPT_ALL_CONTEXTS)),
        "the CPU lacks INVEPT_SINGLE_CONTEXT (IA32_VMX_EPT_VPID_CAP bit 25 is 0) \
         and INVEPT_ALL_CONTEXTS (IA32_VMX_EPT_VPID_CAP bit 26 is 0)"
    );
    assert!(message(without(HASWELL)).contains("WALK_4_LEVELS"));
    assert!(message(config(39).with_levels(EptLevels::new(2).unwrap())).contains("reserved"));
}

#[test]
fn no_misconfigured_entry_can_be_made() {
    let config = EptConfig::new(HASWELL.difference(EptVpidCap::EXECUTE_ONLY), PhysWidth::PAE);
    let mut ept = new_ept(config);
    ept.map(guest(0, KIB4), host(0), Attributes::RAM).unwrap().ignore();
    let before = ept.allocator().snapshot();
    let page = || guest(0, KIB4);

    let execute_only = EptError::Unsupported(EptVpidCap::EXECUTE_ONLY);
    for (permissions, error) in [
        (Permissions::X, execute_only),
        (Permissions::R | Permissions::USER_X, EptError::ModeBasedExecuteOff),
    ] {
        let attributes = Attributes::RAM.with_permissions(permissions);
        assert_eq!(ept.protect(page(), permissions), Err(error));
        assert_eq!(ept.set_attributes(page(), attributes), Err(error));
        assert_eq!(ept.remap(page(), host(0), attributes), Err(error));
    }
    for memory_type in [2, 3, 7].map(|number| MemoryType::new(number).unwrap()) {
        let error = Err(EptError::ReservedMemoryType(memory_type));
        assert_eq!(ept.set_memory_type(page(), memory_type), error);
        assert_eq!(
            ept.remap(page(), host(0), Attributes::RAM.with_memory_type(memory_type)),
            error
        );
    }
    for start in [64 * GIB - KIB4, u64::MAX - 0xfff].map(host) {
        let error = Err(EptError::HostOutOfRange { start, limit: host(64 * GIB) });
        assert_eq!(ept.remap(guest(0, 2 * KIB4), start, Attributes::RAM), error);
    }
    for start in [64 * GIB, 0x800].map(host) {
        assert!(ept.remap(page(), start, Attributes::RAM).is_err());
    }
    for start in [1 << 48, 0x800] {
        assert!(ept.protect(guest(start, KIB4), Permissions::R).is_err());
    }
    assert_eq!(ept.allocator().snapshot(), before);
}

#[test]
fn bad_ranges_are_named() {
    let mut ept = new_ept(config(36));
    let mut message =
        |range, to| ept.map(range, host(to), Attributes::RAM).unwrap_err().to_string();
    assert_eq!(
        message(guest(0, 0x800), 0),
        "guest-physical address 0x800 is not a multiple of 4 KiB"
    );
    assert_eq!(message(guest(0, KIB4), 1), "host-physical address 0x1 is not a multiple of 4 KiB");
    assert_eq!(
        message(GuestPhysAddr::new(KIB4)..GuestPhysAddr::ZERO, 0),
        "the guest range 0x1000..0x0 ends before it starts"
    );
    assert_eq!(
        message(GuestPhysAddr::new(u64::MAX).page(), 0),
        "the guest range ends at 0xffffffffffffffff, but this EPT ends at 0x1000000000"
    );
    assert_eq!(ept.take_dirty(guest(0, KIB4), drop), Err(EptError::AccessedDirtyOff));
}

#[test]
fn a_frame_that_no_entry_can_point_to_is_given_back() {
    // SAFETY: no real CPU gets these frames.
    let pool = unsafe { FramePool::new(vec![Page::ZERO; 4].leak(), host(64 * GIB - 2 * KIB4)) };
    let mut ept = Ept::new(pool, config(36)).unwrap();
    let error = Err(EptError::UnusableFrame(host(64 * GIB)));
    assert_eq!(ept.map(guest(0, KIB4), host(0), Attributes::RAM), error);
    assert_eq!(ept.allocator().available(), 3);
}

#[test]
#[ignore = "needs ROOTMODE_REFERENCE_DIR"]
fn every_recorded_cpu_with_ept_gets_one_within_its_capabilities() {
    let mut count = 0;
    for row in reference_table("cpus/vmx-capabilities.tsv") {
        let Some(bits) = row.get("0x48c").and_then(|cell| hex(cell)) else { continue };
        if bits & 0xc0 == 0 {
            continue;
        }
        let config = EptConfig::new(EptVpidCap::from_bits_retain(bits), PhysWidth::PAE)
            .with_executable_large_pages(true);
        let mut ept = Ept::new(Frames::default(), config).expect(&row["cpu"]);
        ept.map(guest(0, GIB), host(0), Attributes::RAM).unwrap().ignore();
        let expected = [KIB4, MIB2, KIB4, GIB][(bits >> 16 & 3) as usize];
        assert_eq!(ept.translate(GuestPhysAddr::ZERO).unwrap().page_size().bytes(), expected);
        count += 1;
    }
    assert!(count > 100, "only {count} CPUs");
}
