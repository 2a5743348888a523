//! The `.crate` files: packing them, checking what is in them, and standing in for a registry.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::user::{User, succeed};
use crate::cargo::{self, Package};

const LICENCES: [&str; 2] = ["LICENSE-APACHE", "LICENSE-MIT"];

/// Every file that a source under `folder` includes must be in the package at `root`. A build alone
/// would not tell for tests and for docs behind a `cfg`.
fn check_includes(root: &Path, folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            check_includes(root, &path)?;
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let text = fs::read_to_string(&path)?;
            let calls = ["include!(\"", "include_str!(\"", "include_bytes!(\"", "#[path = \""];
            for rest in calls.into_iter().flat_map(|call| text.split(call).skip(1)) {
                let file = rest.split('"').next().unwrap_or_default();
                let is_inside =
                    folder.join(file).canonicalize().is_ok_and(|at| at.starts_with(root));
                ensure!(is_inside, "{} needs {file}, which is not in it", path.display());
            }
        }
    }
    Ok(())
}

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
    check_includes(folder, folder)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_include_from_outside_the_package_is_found() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap().join("package");
        fs::create_dir_all(root.join("src")).unwrap();
        fs::write(root.join("README.md"), "").unwrap();
        fs::write(root.join("../README.md"), "").unwrap();
        for (file, is_inside) in [("../README.md", true), ("../../README.md", false)] {
            fs::write(root.join("src/lib.rs"), format!("#![doc = include_str!({file:?})]"))
                .unwrap();
            assert_eq!(check_includes(&root, &root).is_ok(), is_inside, "{file}");
        }
    }
}
