use rootmode::prelude::*;
use rootmode::msr::RtitCtl;

fn mistake(vcpu: &mut RealVcpu<'_>) {
    let _ = vcpu.write(guest::RTIT_CTL, RtitCtl::TRACE_EN);
}

fn main() {}
