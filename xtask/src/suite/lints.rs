//! The format, clippy, rustdoc and the linters of other languages, with every warning an error.

use std::process::Command;

use anyhow::Result;
use slub_tools::debian::{self, Dependencies};
use slub_tools::freestanding::{Recipe, TARGET, Variant};

use super::step::{cargo, run, step, timed};
use crate::bench::footprint;
use crate::{minimal, targets, workspace};

/// The `links` names of the C peers' libraries.
const C_LIBRARIES: [&str; 2] = ["jemalloc", "mimalloc"];

/// TypeScript checks JavaScript against the types in its comments.
const TSC: &str = "npx --yes --package typescript@5.9.3 tsc --allowJs --checkJs --noEmit --strict \
    --skipLibCheck --target es2023";

/// What a plain build of the workspace compiles.
pub fn workspace() -> Result<()> {
    step("format", cargo("fmt --all --check"))?;
    clippy("the workspace", cargo("clippy --workspace --all-targets"))
}

/// What needs flags or features of its own.
pub fn other_builds() -> Result<()> {
    let bare_metal = |recipe: Recipe| recipe.command(workspace::cargo(), "clippy");
    clippy("the kernel", bare_metal(Variant::Plain.recipe()))?;
    // In the plain kernel's profile, the dependencies are checked already.
    let profile = Variant::Plain.recipe().profile;
    clippy("the hardened kernel", bare_metal(Recipe { profile, ..Variant::Hardened.recipe() }))?;
    clippy("the minimal kernel", bare_metal(minimal::RECIPE))?;
    clippy("the targets' programs", bare_metal(Recipe { profile, ..targets::RECIPE }))?;
    for features in
        footprint::SUBJECTS.map(|(_, features)| features).into_iter().chain(["freestanding"])
    {
        clippy("a footprint's program", bare_metal(footprint::recipe(profile, features)))?;
    }
    clippy("the benchmark, with its C peers and hardened heaps", whole_benchmark())?;
    clippy("QEMU's plugin", cargo("clippy --package sharing-plugin --features qemu"))?;
    clippy("the allocator alone, without features", cargo("clippy --package slub-alloc"))?;

    let mut doc = cargo("doc --package slub-alloc --all-features --no-deps");
    doc.env("RUSTDOCFLAGS", "--deny warnings");
    step("documentation", doc)
}

/// The C that is built into Linux needs its tree, and gets its warnings there.
pub fn other_languages() -> Result<()> {
    // The files of one call share a scope, as they do in the page.
    step("the page's JavaScript", shell(&format!("{TSC} viewer/src/page/*.js")))?;
    step("the tests' JavaScript", shell(&format!("{TSC} tests/page/*.js")))?;
    let programs = "linux/bench/init.c linux/guest/bind-memory.c linux/guest/workers.c";
    step("the guest's programs", shell(&format!("gcc -Wall -Werror -fsyntax-only {programs}")))?;
    timed("shell scripts", || {
        let root = debian::unpack(&workspace::target_dir(), "shellcheck", Dependencies::Missing)?;
        let mut shellcheck =
            shell(r#""$0" --shell=dash --severity=warning linux/guest/*.sh && "$0" .ci/run"#);
        shellcheck.arg(root.join("usr/bin/shellcheck"));
        shellcheck.env("LD_LIBRARY_PATH", debian::library_path(&root)?);
        run(shellcheck)
    })
}

/// A line for `sh`, at the top of the checkout.
fn shell(line: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.current_dir(workspace::root()).args(["-c", line]);
    shell
}

/// Clippy links nothing, so the build scripts that spend minutes compiling C are overridden.
fn whole_benchmark() -> Command {
    let mut clippy = cargo("clippy --package slub-bench --all-targets --all-features");
    for library in C_LIBRARIES {
        clippy.arg(format!("--config=target.{TARGET}.{library}.rustc-link-lib=[]"));
    }
    clippy
}

fn clippy(subject: &str, mut clippy: Command) -> Result<()> {
    clippy.args(["--", "--deny", "warnings"]);
    step(&format!("clippy on {subject}"), clippy)
}

#[cfg(test)]
mod tests {
    /// A newer Rust has new warnings, which would fail a change that has nothing to do with them.
    #[test]
    fn the_workflow_lints_with_the_workspaces_own_rust() {
        let workflow = include_str!("../../../.github/workflows/ci.yml");
        let image = format!("container: rust:{}-", env!("CARGO_PKG_RUST_VERSION"));
        assert!(workflow.contains(&image) && !workflow.contains("stable"), "{workflow}");
    }
}
