use rootmode::prelude::*;

fn mistake(mut vcpu: Vcpu, root: &mut VmxRoot) {
    let mut loaded = vcpu.load(root).unwrap();
    std::mem::forget(vcpu);
    loaded.run().unwrap();
}

fn main() {}
