//! The `rootmode` command. The logs in `logs/` are made up, each around a known mistake.

mod boot;
mod caps;
mod decode;
mod event;
mod explain;
mod new;
mod pasting;
mod reference;
mod registers;

use std::path::Path;

use serde_json::Value;

const KVM: &str = include_str!("../logs/kvm.txt");
const XEN: &str = include_str!("../logs/xen.txt");
const XEN_OLD: &str = include_str!("../logs/xen-old.txt");
const QEMU: &str = include_str!("../logs/qemu.txt");
const QEMU_32: &str = include_str!("../logs/qemu-32.txt");
const OWN: &str = include_str!("../logs/rootmode.txt");
const LOGS: [&str; 6] = [KVM, XEN, XEN_OLD, QEMU, QEMU_32, OWN];

struct Ran {
    status: i32,
    out: String,
    error: String,
}

impl Ran {
    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{}{}", self.out, self.error))
    }

    /// The command must have refused, with each of these in its message.
    #[track_caller]
    fn refused(&self, texts: &[&str]) {
        assert_eq!(self.status, 2, "{}", self.out);
        assert!(texts.iter().all(|text| self.error.contains(text)), "{}", self.error);
    }
}

/// Runs the command in `tests/`, with the words of `arguments` and this standard input.
fn run(arguments: &str, input: impl Into<Vec<u8>>) -> Ran {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests");
    run_in(folder.as_ref(), &arguments.split_whitespace().collect::<Vec<_>>(), input)
}

fn run_in(folder: &Path, arguments: &[&str], input: impl Into<Vec<u8>>) -> Ran {
    let output = assert_cmd::Command::new(env!("CARGO_BIN_EXE_rootmode"))
        .current_dir(folder)
        .env_remove("CLICOLOR_FORCE")
        .args(arguments)
        .write_stdin(input)
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran {
        status: output.status.code().unwrap(),
        out: text(output.stdout),
        error: text(output.stderr),
    }
}

/// The reports for a log, without starting a process.
fn reports(log: impl AsRef<[u8]>) -> Vec<Value> {
    let json = rootmode_cli::explain_bytes(log.as_ref(), true).unwrap();
    serde_json::from_slice::<Value>(&json).unwrap()["reports"].as_array().unwrap().clone()
}

/// The rules that a report names, with `?` after a conditional one.
fn rules(report: &Value) -> Vec<String> {
    let rule = |violation: &Value| {
        let mark = if violation["condition"].is_null() { "" } else { "?" };
        format!("{}{mark}", violation["rule"].as_str().unwrap())
    };
    report["violations"].as_array().unwrap().iter().map(rule).collect()
}
