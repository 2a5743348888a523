use rootmode::prelude::*;

fn mistake(vcpu: &mut RealVcpu<'_>) {
    let _ = vcpu.write(control::CR0_MASK, Cr0::NE);
    let _ = vcpu.write(control::CR4_MASK, Cr4::VMXE);
}

fn main() {}
