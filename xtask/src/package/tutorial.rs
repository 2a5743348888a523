//! Does what `docs/tutorial.md` says.
//!
//! A `rust` block follows the words ``In `FILE`, add above `TEXT`:``, where one line of the file has
//! that text. A `console` block has commands after `$ `, each with parts of its output; it must
//! succeed, unless `$ echo $?` shows another status. Other blocks are left to the reader.

use std::fs;

use anyhow::{Context, Result, bail, ensure};

use super::user::User;
use crate::cargo;

fn edit(user: &User, prose: &str, code: &str) -> Result<()> {
    let instruction = prose.trim_end().strip_suffix("`:").and_then(|text| text.rsplit_once("In `"));
    let instruction = instruction.and_then(|(_, text)| text.split_once("`, add above `"));
    let (file, anchor) = instruction.context("the words before it do not say where it goes")?;
    let path = user.folder().join(file);
    let mut text = fs::read_to_string(&path)?;
    let places: Vec<_> = text.match_indices(anchor).map(|(at, _)| at).collect();
    let [place] = places[..] else { bail!("{file} has `{anchor}` {} times", places.len()) };
    text.insert_str(text[..place].rfind('\n').map_or(0, |end| end + 1), code);
    Ok(fs::write(path, text)?)
}

fn type_in(user: &mut User, listing: &str) -> Result<()> {
    let listing = format!("\n{listing}");
    let mut commands = listing.split("\n$ ").skip(1).peekable();
    while let Some(command) = commands.next() {
        let (line, output) = command.split_once('\n').unwrap_or((command, ""));
        let shown = commands.next_if(|next| next.starts_with("echo $?\n"));
        let status = shown.and_then(|echo| echo.lines().nth(1)).unwrap_or("0").parse()?;
        match line.strip_prefix("cd ") {
            Some(folder) => *user = user.within(folder),
            None => {
                let ran = user.type_in(line)?;
                ran.check(status, output.lines())?;
                ensure!(!ran.output.contains("--> src/"), "there is a warning:\n{}", ran.output);
            }
        }
    }
    Ok(())
}

/// Returns the user as the tutorial leaves them: in the project.
pub fn follow(user: &User) -> Result<User> {
    let page = fs::read_to_string(cargo::workspace().join("docs/tutorial.md"))?;
    let (parts, mut user): (Vec<_>, _) = (page.split("```").collect(), user.clone());
    for [prose, block] in parts.as_chunks().0 {
        match block.split_once('\n') {
            Some(("rust", code)) => edit(&user, prose, code),
            Some(("console", listing)) => type_in(&mut user, listing),
            _ => Ok(()),
        }
        .with_context(|| format!("at the block\n{block}"))?;
    }
    user.expect("cargo fmt --check", "")?;
    Ok(user)
}
