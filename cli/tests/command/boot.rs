//! `rootmode boot`, as far as it needs no emulator. `cargo xtask package` has the rest.

use std::fs;

use crate::{Ran, run, run_in};

/// Runs the command beside `kernel`, an image of one instruction.
fn boot(arguments: &str) -> Ran {
    let header = [0x1bad_b002, 0x1_0000, 0xe451_4ffe, 0x10_0000, 0x10_0000, 0, 0, 0x10_0020, 0xf4];
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("kernel"), header.map(u32::to_le_bytes).concat()).unwrap();
    let arguments: Vec<_> = ["boot"].into_iter().chain(arguments.split(' ')).collect();
    run_in(folder.path(), &arguments, "")
}

#[test]
fn what_is_no_image_is_refused_by_name() {
    run("boot logs/kvm.txt", "").refused(&["logs/kvm.txt", "no Multiboot header"]);
    run("boot logs", "").refused(&["logs", "not a regular file"]);
    run("boot nothing", "").refused(&["cannot read nothing"]);
    boot("kernel --module gone=x=1").refused(&["cannot read gone:"]);
}

#[test]
fn settings_that_the_backend_lacks_are_refused() {
    boot("kernel --backend qemu --cpu tigerlake").refused(&["a CPU model is for Bochs"]);
    boot("kernel --backend qemu --ips 5000000").refused(&["--ips is for"]);
    boot("kernel --backend vbox").refused(&["bochs, qemu, nested"]);
}

#[test]
fn the_runner_takes_options_after_an_image_and_lets_them_win() {
    boot("--backend bochs --runner kernel --backend qemu --cpu x").refused(&["is for Bochs"]);
    boot("--runner --cpu x kernel").refused(&["--runner must be the last option"]);
    boot("--runner kernel --runner kernel").refused(&["--runner"]);
}

#[test]
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
fn only_the_runner_runs_a_program_and_gives_it_every_argument() {
    let script = r#"echo "$@"; exit 7"#;
    let arguments = ["boot", "--runner", "/bin/sh", "-c", script, "sh", "--help", "--", "--json"];
    let ran = run_in(".".as_ref(), &arguments, "");
    assert_eq!((ran.status, &*ran.out), (7, "--help -- --json\n"), "{}", ran.error);
    run("boot /bin/sh", "").refused(&["a program for an operating system"]);
}
