//! Takes the project out of its checkout, as others get it.

use std::path::Path;
use std::process::Command;

use crate::{output_of, repo};

/// Cargo in `folder`, with the words of `arguments`.
pub fn cargo(folder: &Path, arguments: &str) -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(folder).args(arguments.split(' '));
    cargo
}

/// Commits the checkout, as it is now, to a new repository.
pub fn snapshot(repository: &Path) {
    output_of(Command::new("git").args(["init", "--bare"]).arg(repository));
    for step in ["add --all", "commit --no-verify --no-gpg-sign --message snapshot"] {
        let mut git = Command::new("git");
        git.current_dir(repo("")).env("GIT_INDEX_FILE", repository.join("index"));
        git.args(["-c", "user.name=test", "-c", "user.email=test", "--work-tree=.", "--git-dir"]);
        output_of(git.arg(repository).args(step.split(' ')));
    }
}
