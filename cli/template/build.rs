//! Links the binary as a Multiboot image, with the script and the flags of `rootmode-runtime`.

fn main() {
    let flags = std::env::var("DEP_ROOTMODE_RUNTIME_LINK_ARGS");
    for flag in flags.expect("rootmode-runtime is a dependency").split(' ') {
        println!("cargo::rustc-link-arg-bins={flag}");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
