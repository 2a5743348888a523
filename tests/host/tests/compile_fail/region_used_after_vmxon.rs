use rootmode::prelude::*;

fn mistake(cpu: Cpu, mut region: Frame) {
    let root = VmxRoot::enable(cpu, region).unwrap();
    std::mem::forget(root);
    region.bytes_mut().fill(0);
}

fn main() {}
