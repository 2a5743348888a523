//! `rootmode boot --runner`.
//!
//! An image is built for the same target as its tests, and Cargo has one runner for each target. So
//! the runner gets both, each followed by arguments of its own.

use std::ffi::OsString;
use std::path::Path;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;

use crate::Arguments;
use crate::output::Output;

pub fn run(file: &Path, arguments: &[OsString], out: &mut Output<'_>) -> Result<ExitCode> {
    let is_option = file.as_os_str().as_encoded_bytes().starts_with(b"-");
    ensure!(!is_option, "--runner must be the last option: put {} before it", file.display());
    if rootmode_boot::is_host_program(file) {
        // A bare name would be looked up on the search path.
        let mut command = Command::new(Path::new(".").join(file));
        return replace_self(command.args(arguments))
            .with_context(|| format!("cannot run {}", file.display()));
    }

    // Without the word `--runner`, what follows it is an image with options, as for any boot.
    let mut words: Vec<_> = std::env::args_os().collect();
    let flag = words.len() - arguments.len() - 2;
    ensure!(words[flag] == "--runner", "give --runner once, with a space after it");
    words.remove(flag);
    let again = Arguments::parse_from(words);
    out.json = again.json;
    match &again.command {
        crate::Command::Boot(options) if options.runner.is_empty() => super::run(options, out),
        _ => bail!("give --runner once"),
    }
}

/// Leaves signals and the exit status to the program itself.
#[cfg(unix)]
fn replace_self(command: &mut Command) -> std::io::Result<ExitCode> {
    Err(std::os::unix::process::CommandExt::exec(command))
}

#[cfg(not(unix))]
fn replace_self(command: &mut Command) -> std::io::Result<ExitCode> {
    Ok(if command.status()?.success() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
