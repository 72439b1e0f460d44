//! One build of the allocator, and the search of its image.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use slub_tools::freestanding::Recipe;
use slub_tools::subprocess::output;

use crate::cross::{Library, OLDEST_RUST, Rust};
use crate::workspace;

/// The programs of `tests/targets`.
pub const RECIPE: Recipe =
    Recipe { package: "slub-targets", profile: "targets", features: "freestanding" };
/// Part of the symbol of `portable_atomic::imp::fallback::..::LOCKS`, in both manglings.
const LOCK_TABLE: [&str; 3] = ["portable_atomic", "fallback", "LOCKS"];

/// A hosted target is linked as bare metal is. What its C library would supply stays undefined.
const WITHOUT_C_LIBRARY: [&str; 4] = [
    "-Clinker=rust-lld",
    "-Clinker-flavor=ld.lld",
    "-Crelocation-model=static",
    "-Clink-arg=--unresolved-symbols=ignore-all",
];

#[derive(Clone, Copy)]
pub struct Build {
    pub rust: Rust,
    pub target: &'static str,
    product: Product,
}

#[derive(Clone, Copy)]
enum Product {
    /// The program `heaps` of `tests/targets`.
    Heaps,
    /// The same, with the allocator's feature `critical-section`.
    HeapsWithoutAtomics,
    /// The library alone.
    AllFeatures,
    /// The program `lock-table` of `tests/targets`.
    LockTable,
}

impl Build {
    pub const fn heaps(rust: Rust, target: &'static str) -> Self {
        Self { rust, target, product: Product::Heaps }
    }

    pub const fn without_atomics(rust: Rust, target: &'static str) -> Self {
        Self { rust, target, product: Product::HeapsWithoutAtomics }
    }

    pub const fn all_features(rust: Rust, target: &'static str) -> Self {
        Self { rust, target, product: Product::AllFeatures }
    }

    /// What its line says after the target and the compiler.
    pub fn note(&self) -> &'static str {
        match self.product {
            Product::Heaps | Product::LockTable => "",
            Product::HeapsWithoutAtomics => ", critical-section",
            Product::AllFeatures => ", all features",
        }
    }

    /// Cargo, set up for this build. The compiler is fetched if need be.
    pub fn command(&self) -> Result<Command> {
        let library = if self.program().is_some() { Library::Alloc } else { Library::Std };
        let mut cargo = self.rust.cargo(self.target, library, "build")?;
        cargo.args(["--quiet", "--profile", RECIPE.profile, "--target-dir"]).arg(self.target_dir());
        let mut rustflags = vec!["-Dwarnings"];
        if let Some(program) = self.program() {
            cargo.args([
                "--package",
                RECIPE.package,
                "--features",
                RECIPE.features,
                "--bin",
                program,
            ]);
            if self.target.contains("-linux-") {
                rustflags.extend(WITHOUT_C_LIBRARY);
            }
        }
        match self.product {
            Product::Heaps | Product::LockTable => &mut cargo,
            Product::HeapsWithoutAtomics => cargo.arg("--features=slub-alloc/critical-section"),
            Product::AllFeatures => cargo.args(["--package=slub-alloc", "--all-features"]),
        };
        cargo.arg(format!("--config=target.{}.rustflags={rustflags:?}", self.target));
        Ok(cargo)
    }

    /// Runs its [`command`](Self::command), and searches the image.
    pub fn run(&self, mut command: Command) -> Result<()> {
        output(&mut command)?;
        ensure!(!self.has_lock_table()?, "the heap uses portable-atomic's global table of locks");
        Ok(())
    }

    fn program(&self) -> Option<&'static str> {
        match self.product {
            Product::Heaps | Product::HeapsWithoutAtomics => Some("heaps"),
            Product::LockTable => Some("lock-table"),
            Product::AllFeatures => None,
        }
    }

    /// Cargo locks its folder, so builds that run together need one each.
    fn target_dir(&self) -> PathBuf {
        let rust = if self.rust == Rust::Oldest { OLDEST_RUST } else { "current" };
        workspace::target_dir().join("targets").join(format!("{rust}-{}", self.target))
    }

    /// The linker has dropped what the program cannot reach, so a symbol that is left is in use.
    fn has_lock_table(&self) -> Result<bool> {
        let Some(program) = self.program() else { return Ok(false) };
        let path = self.target_dir().join(self.target).join(RECIPE.profile).join(program);
        let image = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let mut strings = image.split(|&byte| byte == 0).map(String::from_utf8_lossy);
        Ok(strings.any(|symbol| LOCK_TABLE.iter().all(|part| symbol.contains(part))))
    }
}

/// Fails unless the search finds the table in a program that uses it. `target` must have 64-bit
/// words and no double-width compare-and-swap.
pub fn check_the_search(target: &'static str) -> Result<()> {
    let build = Build { rust: Rust::Current, target, product: Product::LockTable };
    output(&mut build.command()?)?;
    ensure!(build.has_lock_table()?, "the search for portable-atomic's table of locks misses it");
    Ok(())
}
