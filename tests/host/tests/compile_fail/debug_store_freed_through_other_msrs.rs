use rootmode::prelude::*;
use rootmode::pmu::ds::DebugStore;

fn mistake(store: DebugStore, not_the_cpu: &mut impl MsrWrite) {
    store.uninstall(not_the_cpu).unwrap();
}

fn main() {}
