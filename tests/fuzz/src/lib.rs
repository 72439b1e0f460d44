//! What each parser must do with any input. A `check` panics where it does not.

pub mod options;
pub mod script;
pub mod trace;

use std::{env, fs};

use anyhow::{Context, Result, ensure};

/// What a parser made of an input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It gave a result.
    Accepted,
    /// It gave an error.
    Refused,
}

/// Runs `check` on each file that the command line names.
pub fn check_arguments(check: fn(&[u8]) -> Verdict) -> Result<()> {
    ensure!(env::args_os().len() > 1, "name the files to check; to fuzz, see docs/testing.md");
    for path in env::args_os().skip(1) {
        let input = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        println!("{}: {:?}", path.display(), check(&input));
    }
    Ok(())
}

/// A message must say something, and hold nothing that a terminal would obey.
#[track_caller]
fn assert_printable(message: &str) {
    assert!(!message.is_empty() && !message.contains(char::is_control), "{message:?}");
}
