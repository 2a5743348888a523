use rootmode::prelude::*;

fn mistake(mut vcpu: Vcpu, mut root: VmxRoot) {
    let mut loaded = vcpu.load(&mut root).unwrap();
    let _region = root.disable().unwrap();
    loaded.run().unwrap();
}

fn main() {}
