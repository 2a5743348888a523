//! Someone at a shell, in a folder of their own, with the `rootmode` command that they installed.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, ensure};

#[derive(Clone)]
pub struct User {
    home: PathBuf,
    folder: PathBuf,
    /// Shared between users, so that other people's crates are built once.
    target: PathBuf,
}

/// What a command did.
pub struct Ran {
    pub status: Option<i32>,
    /// Its standard error, and then its standard output.
    pub output: String,
}

impl User {
    pub fn new(home: PathBuf, target: &Path) -> Result<Self> {
        fs::create_dir(&home)?;
        Ok(Self { folder: home.clone(), home, target: target.into() })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The same user after `cd`.
    pub fn within(&self, folder: &str) -> Self {
        Self { folder: self.folder.join(folder), ..self.clone() }
    }

    pub fn command(&self, program: &str) -> Command {
        let mut path = self.home.join("bin:").into_os_string();
        path.push(env::var_os("PATH").unwrap_or_default());
        let mut command = Command::new(program);
        command.current_dir(&self.folder).stdin(Stdio::null()).env("PATH", path);
        command.env("CARGO_TARGET_DIR", &self.target).env("CARGO_TERM_COLOR", "never");
        // Both only cost time here.
        command.env("CARGO_INCREMENTAL", "0").env("CARGO_PROFILE_DEV_DEBUG", "false");
        command
    }

    /// `cargo install`, still without its source.
    pub fn install(&self) -> Command {
        let mut command = self.command("cargo");
        command.args(["install", "--debug", "--root"]).arg(&self.home);
        command
    }

    /// Runs a line of plain words.
    pub fn type_in(&self, line: &str) -> Result<Ran> {
        let mut words = line.split_whitespace();
        run(self.command(words.next().context("the command is empty")?).args(words))
    }

    /// The line must succeed, and print `text`.
    pub fn expect(&self, line: &str, text: &str) -> Result<()> {
        self.type_in(line)?.check(0, [text]).with_context(|| format!("`{line}`"))
    }
}

impl Ran {
    /// The status must be this, and the output must have these texts in this order.
    pub fn check<'a>(&self, status: i32, texts: impl IntoIterator<Item = &'a str>) -> Result<()> {
        let Self { status: actual, output } = self;
        ensure!(*actual == Some(status), "the status is {actual:?}, not {status}:\n{output}");
        texts.into_iter().try_fold(output.as_str(), |rest, text| {
            let found = rest.split_once(text).map(|(_, after)| after);
            found.with_context(|| format!("{text:?} is missing from:\n{output}"))
        })?;
        Ok(())
    }
}

fn run(command: &mut Command) -> Result<Ran> {
    let ran = command.output().with_context(|| format!("cannot run {command:?}"))?;
    let output = String::from_utf8_lossy(&[ran.stderr, ran.stdout].concat()).into_owned();
    Ok(Ran { status: ran.status.code(), output })
}

/// Runs a command, and returns what it printed.
pub fn succeed(command: &mut Command) -> Result<String> {
    let ran = run(command)?;
    ran.check(0, []).with_context(|| format!("{command:?}"))?;
    Ok(ran.output)
}
