//! Debian packages that are downloaded and unpacked, never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::packages;
use crate::process::output;

/// A folder that keeps unpacked packages between runs. Nothing about it needs root's rights.
#[derive(Clone, Debug)]
pub struct Downloads {
    folder: PathBuf,
}

impl Downloads {
    /// Uses `folder`, which is made when it is first needed.
    pub fn new(folder: impl Into<PathBuf>) -> Self {
        Self { folder: folder.into() }
    }

    /// The folder with the files of `package`; or, for each prefix in `through`, of the dependency
    /// whose name starts so. That leads from a meta-package to the current version.
    pub fn package(&self, package: &str, through: &[&str]) -> Result<PathBuf> {
        self.unpack(&[&[package], through].concat().join("+"), |lists| {
            let name = through
                .iter()
                .try_fold(package.into(), |name: String, prefix| dependency(lists, &name, prefix));
            Ok(vec![name?])
        })
    }

    /// The folder with the files of `package`, and of all that installing it would add.
    pub(crate) fn with_dependencies(&self, package: &str) -> Result<PathBuf> {
        self.unpack(package, |lists| {
            let arguments = ["install", "--simulate", "--no-install-recommends", package];
            let plan = output(apt("apt-get", lists).args(arguments))?;
            let names =
                plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
            Ok(names.map(String::from).collect())
        })
    }

    fn unpack(
        &self,
        name: &str,
        list: impl Fn(Lists<'_>) -> Result<Vec<String>>,
    ) -> Result<PathBuf> {
        let path = std::path::absolute(self.folder.join(name))?;
        let _turn = packages::APT.lock();
        if path.exists() {
            return Ok(path);
        }
        ensure!(
            packages::is_debian(),
            "{name} comes from Debian's packages, and this is not Debian"
        );
        fs::create_dir_all(&self.folder)
            .with_context(|| format!("cannot make {}", self.folder.display()))?;
        let attempt = |lists| {
            let names = list(lists)?;
            eprintln!("Downloading Debian packages: {}", names.join(" "));
            let work = tempfile::tempdir_in(&self.folder)?;
            output(apt("apt-get", lists).arg("download").args(names).current_dir(&work))?;
            let archives = fs::read_dir(&work)?.collect::<Result<Vec<_>, _>>()?;
            let files = work.path().join("files");
            for archive in archives {
                output(Command::new("dpkg").arg("-x").args([&archive.path(), &files]))?;
            }
            // Renamed into place, so that an interrupted run leaves no half. Another may have won.
            fs::rename(files, &path)
                .or_else(|error| if path.exists() { Ok(()) } else { Err(error) })?;
            anyhow::Ok(())
        };
        // The system's lists may be missing, or name a version that is gone.
        let own = path.with_file_name("apt-lists");
        attempt(None).or_else(|_| {
            fs::create_dir_all(own.join("partial"))?;
            eprintln!("Fetching Debian's package lists");
            let updated = output(apt("apt-get", Some(&own)).arg("update"));
            attempt(Some(&own)).or_else(|error| updated.and(Err(error)))
        })?;
        Ok(path)
    }

    pub(crate) fn kernel_package(&self) -> Result<PathBuf> {
        self.package("linux-image-cloud-amd64", &["linux-image-"])
    }

    /// Debian's cloud kernel, as a bzImage.
    pub fn kernel(&self) -> Result<Vec<u8>> {
        Ok(fs::read(entry(&self.kernel_package()?.join("boot"), "vmlinuz")?)?)
    }

    /// A statically linked BusyBox.
    pub fn busybox(&self) -> Result<Vec<u8>> {
        let files = self.package("busybox-static", &[])?;
        Ok(fs::read(files.join("bin/busybox"))
            .or_else(|_| fs::read(files.join("usr/bin/busybox")))?)
    }
}

/// A folder with apt's package lists, or `None` for the system's.
type Lists<'a> = Option<&'a Path>;

fn apt(program: &str, lists: Lists<'_>) -> Command {
    let mut command = Command::new(program);
    if let Some(folder) = lists {
        command.arg(format!("-oDir::State::Lists={}", folder.display()));
        command.args(["-oDir::Cache::pkgcache=", "-oDir::Cache::srcpkgcache="]);
    }
    command
}

/// The package, named from `prefix` on, that `package` depends on.
fn dependency(lists: Lists<'_>, package: &str, prefix: &str) -> Result<String> {
    let depends = output(apt("apt-cache", lists).args(["depends", package]))?;
    let mut names = depends.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
    let name = names.find(|name| name.starts_with(prefix));
    Ok(name.with_context(|| format!("apt does not know {package}"))?.into())
}

/// An entry of `folder` whose name starts with `prefix`.
pub(crate) fn entry(folder: &Path, prefix: &str) -> Result<PathBuf> {
    let mut entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let found = entries.find(|entry| entry.file_name().to_string_lossy().starts_with(prefix));
    Ok(found.with_context(|| format!("there is no {}/{prefix}*", folder.display()))?.path())
}
