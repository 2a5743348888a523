//! The `.crate` files: packing them, checking what is in them, and standing in for a registry.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::user::{User, succeed};
use crate::cargo::{self, Package};

const LICENCES: [&str; 2] = ["LICENSE-APACHE", "LICENSE-MIT"];

fn check(package: &Package, folder: &Path) -> Result<()> {
    let read = |path: PathBuf| fs::read(&path).with_context(|| format!("no {}", path.display()));
    for licence in LICENCES {
        let is_whole = read(folder.join(licence))? == read(cargo::workspace().join(licence))?;
        ensure!(is_whole, "its {licence} is not the project's");
    }
    let title = format!("# {}\n", package.name);
    ensure!(
        read(folder.join("README.md"))?.starts_with(title.as_bytes()),
        "it has another's README"
    );
    for key in ["description", "license", "readme", "rust_version", "keywords", "categories"] {
        let value = &package.metadata[key];
        ensure!(!value.is_null() && *value != Value::Array(vec![]), "it has no {key}");
    }
    Ok(())
}

/// Unpacks every published crate, and makes the user's Cargo take them for the registry's. Returns the
/// folder of the command's package.
pub fn unpack_for(user: &User) -> Result<PathBuf> {
    let home = user.folder();
    // Installing the command and building a project compile every one of them.
    let pack = ["package", "--workspace", "--locked", "--allow-dirty", "--no-verify"];
    succeed(cargo::cargo().args(pack).arg("--target-dir").arg(home))?;

    let folder_of = |name: &str| format!("{name}-{}", env!("CARGO_PKG_VERSION"));
    let mut patches = String::from("[patch.crates-io]\n");
    for package in cargo::published()? {
        let (name, folder) = (&package.name, folder_of(&package.name));
        user.expect(&format!("tar -xf package/{folder}.crate"), "")?;
        check(&package, &home.join(&folder)).with_context(|| format!("the package {name}"))?;
        patches += &format!("{name} = {{ path = \"{folder}\" }}\n");
    }
    fs::create_dir(home.join(".cargo"))?;
    fs::write(home.join(".cargo/config.toml"), patches)?;
    Ok(home.join(folder_of("rootmode-cli")))
}
