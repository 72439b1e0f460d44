//! A copy of the workspace to plant faults in, and what its tests say.

use std::fs::{self, File};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use anyhow::{Context, Result, bail, ensure};

use super::catalog::Fault;
use crate::workspace;

/// Each fault means a new build and a short run, so the copy is not optimised.
const PROFILE: [&str; 3] = ["package.slub-model.opt-level=0", "debug=false", "incremental=true"];

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Passed,
    /// Some schedule went wrong, in this way.
    Caught(String),
}

pub struct SourceCopy {
    source: PathBuf,
    /// Apart from the workspace's own, so that no build with a fault can be taken for a real one.
    target: PathBuf,
    _lock: File,
}

impl SourceCopy {
    pub fn new() -> Result<Self> {
        let home = workspace::target_dir().join("faults");
        fs::create_dir_all(&home).with_context(|| format!("cannot make {}", home.display()))?;
        let lock = File::create(home.join("lock"))?;
        lock.lock()?;
        let source = home.join("source");
        if source.exists() {
            fs::remove_dir_all(&source)?;
        }
        let is_needed = |path: &Path| {
            path.is_file()
                || path.join("Cargo.toml").exists()
                || [".cargo", "bench", "linux", "ports"].iter().any(|folder| path.ends_with(folder))
        };
        copy_folder(workspace::root(), &source, &is_needed).context("cannot copy the source")?;
        Ok(Self { source, target: home.join("target"), _lock: lock })
    }

    /// Runs `body` while the copy has `fault`.
    pub fn with_fault<T>(&self, fault: &Fault, body: impl FnOnce() -> Result<T>) -> Result<T> {
        let [real, copy] = [workspace::root(), &self.source].map(|root| root.join("slub/src"));
        let planted = fault.plant(&real)?;
        planted.iter().try_for_each(|(file, text)| fs::write(copy.join(file), text))?;
        let result = body().with_context(|| format!("with the fault {}", fault.name));
        planted
            .keys()
            .try_for_each(|file| fs::write(copy.join(file), fs::read(real.join(file))?))?;
        result
    }

    /// Builds the model checker, and runs these of its races.
    pub fn check(&self, tests: &[&str]) -> Result<Verdict> {
        let mut cargo = workspace::cargo();
        cargo.args(["test", "--package=slub-model", "--test=model", "--locked"]);
        cargo.args(PROFILE.map(|setting| format!("--config=profile.dev.{setting}")));
        cargo.current_dir(&self.source).arg("--target-dir").arg(&self.target);
        run_races(&workspace::test_program(&mut cargo).context("the copy does not compile")?, tests)
    }
}

/// Runs these races in the workspace's own model checker, as `cargo xtask test` builds it.
pub fn check_original(tests: &[&str]) -> Result<Verdict> {
    let mut cargo = workspace::cargo();
    run_races(&workspace::test_program(cargo.args(["test", "--workspace", "--test=model"]))?, tests)
}

fn run_races(checker: &Path, tests: &[&str]) -> Result<Verdict> {
    let output = Command::new(checker)
        .args(tests.iter().map(|test| format!("races::{test}")))
        .arg("--exact")
        .env_remove("RUST_TEST_NOCAPTURE")
        .output()
        .context("cannot run the model checker")?;
    judge(&output, tests.len())
}

fn copy_folder(from: &Path, to: &Path, wanted: &dyn Fn(&Path) -> bool) -> std::io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (from, to, kind) = (entry.path(), to.join(entry.file_name()), entry.file_type()?);
        if kind.is_dir() && wanted(&from) {
            copy_folder(&from, &to, &|path| !path.ends_with("target"))?;
        } else if kind.is_file() && wanted(&from) {
            fs::write(to, fs::read(from)?)?;
        }
    }
    Ok(())
}

/// Only a schedule that goes wrong is a catch. A race can also fail in its preparation, or because
/// it no longer reaches what it is about, and neither shows that the bug was seen.
fn judge(output: &Output, tests: usize) -> Result<Verdict> {
    // A panic that aborts, as a failed check of an unsafe precondition does, is told on stderr.
    let text =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes)).concat();
    if output.status.success() {
        ensure!(text.contains(&format!("ok. {tests} passed")), "a test does not exist:\n{text}");
        return Ok(Verdict::Passed);
    }
    if output.status.signal() == Some(rustix::process::Signal::SEGV.as_raw()) {
        return Ok(Verdict::Caught("the heap followed a wild pointer".into()));
    }
    let cause = text.lines().skip_while(|line| !line.contains(" panicked at ")).nth(1);
    match cause {
        Some(cause) if text.contains("the schedule was:") => Ok(Verdict::Caught(cause.into())),
        _ => bail!("the test failed, but not in a schedule ({}):\n{text}", output.status),
    }
}

#[cfg(test)]
mod tests {
    use std::process::ExitStatus;

    use super::*;

    fn judged(wait_status: i32, text: &str) -> Option<Verdict> {
        let status = ExitStatus::from_raw(wait_status);
        judge(&Output { status, stdout: text.into(), stderr: Vec::new() }, 1).ok()
    }

    #[test]
    fn only_a_schedule_that_goes_wrong_is_a_catch() {
        const FAILED: i32 = 101 << 8;
        const KILLED: i32 = 9;
        let panic = "thread 'a' panicked at b.rs:1:1:\nhanded out twice\n";
        let caught = judged(FAILED, &format!("{panic}the schedule was:\n"));
        assert_eq!(caught, Some(Verdict::Caught("handed out twice".into())));
        assert_eq!(judged(0, "test result: ok. 1 passed"), Some(Verdict::Passed));
        assert_eq!(judged(FAILED, panic), None);
        assert_eq!(judged(KILLED, ""), None);
        assert_eq!(judged(0, "test result: ok. 0 passed"), None);
    }

    #[test]
    fn an_abort_is_a_catch_only_in_a_schedule() {
        const ABORTED: i32 = 6;
        let aborted = |stdout: &str| {
            let stderr = "thread 'a' panicked at b.rs:1:1:\nunreachable\n".into();
            let status = ExitStatus::from_raw(ABORTED);
            judge(&Output { status, stdout: stdout.into(), stderr }, 1).ok()
        };
        assert_eq!(aborted("the schedule was:\n"), Some(Verdict::Caught("unreachable".into())));
        assert_eq!(aborted(""), None);
    }
}
