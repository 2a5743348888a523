use rootmode::prelude::*;
use rootmode::vmx::attachment::Attachment;

fn mistake<T: Attachment>(lists: &T, vcpu: &mut RealVcpu<'_>) {
    T::write_settings(Some(lists), vcpu).unwrap();
}

fn main() {}
