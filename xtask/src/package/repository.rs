//! A git repository with the checkout's files as they are now, committed or not.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::Result;
use tempfile::TempDir;

use super::user::succeed;
use crate::cargo;

pub struct Repository(TempDir);

impl Repository {
    pub fn snapshot(parent: &Path) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("snapshot").rand_bytes(12).tempdir_in(parent);
        let repository = Self(folder?);
        succeed(repository.git().args(["init", "--bare"]))?;
        for arguments in [&["add", "--all"][..], &["commit", "--message", "Snapshot"]] {
            let mut git = repository.git();
            succeed(git.env("GIT_WORK_TREE", cargo::workspace()).args(arguments))?;
        }
        Ok(repository)
    }

    /// Git without anyone's settings, and without the variables that a hook would have.
    fn git(&self) -> Command {
        let mut git = Command::new("git");
        git.env_clear().env("PATH", env::var_os("PATH").unwrap_or_default());
        git.env("GIT_CONFIG_NOSYSTEM", "1").env("GIT_DIR", self.0.path());
        git.args(["-c", "user.name=xtask", "-c", "user.email=xtask@example.org"]);
        git.current_dir(cargo::workspace());
        git
    }

    pub fn url(&self) -> String {
        format!("file://{}", self.0.path().display())
    }

    pub fn commit(&self) -> Result<String> {
        Ok(succeed(self.git().args(["rev-parse", "HEAD"]))?.trim().into())
    }
}

/// Cargo keeps copies of every repository under its name, and would gain some with each run.
impl Drop for Repository {
    fn drop(&mut self) {
        let default = || Some(env::home_dir()?.join(".cargo"));
        let home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(default);
        let (Some(home), Some(name)) = (home, self.0.path().file_name()) else { return };
        let prefix = format!("{}-", name.display());
        let folders = ["git/db", "git/checkouts"].map(|folder| fs::read_dir(home.join(folder)));
        for copy in folders.into_iter().flatten().flatten().flatten() {
            if copy.file_name().to_string_lossy().starts_with(&prefix) {
                let _ = fs::remove_dir_all(copy.path());
            }
        }
    }
}
