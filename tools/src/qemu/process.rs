//! A QEMU that cannot outlive us, however we end.

use std::process::{Child, ChildStderr, ChildStdout, Command, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::Signal;
use wait_timeout::ChildExt;

use super::terminal::SavedTerminal;

/// A running QEMU. It is killed when this is dropped, and when the thread that started it dies.
pub struct Process {
    child: Child,
    _terminal: Option<SavedTerminal>,
}

impl Process {
    /// Starts `command`.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        Self::start(command, None)
    }

    /// Starts a QEMU that takes over our terminal, if we have one. However either of us ends, the
    /// terminal is left as it was found.
    pub fn spawn_on_terminal(command: &mut Command) -> Result<Self> {
        Self::start(command, SavedTerminal::new().context("cannot save the terminal's modes")?)
    }

    fn start(command: &mut Command, terminal: Option<SavedTerminal>) -> Result<Self> {
        // If SIGKILL ends us, only QEMU can restore the terminal, which it does on SIGTERM.
        die_with_parent(command, if terminal.is_some() { Signal::TERM } else { Signal::KILL });
        Ok(Self { child: command.spawn().context("cannot start QEMU")?, _terminal: terminal })
    }

    /// Its standard output and error, where they were piped.
    pub fn pipes(&mut self) -> (Option<ChildStdout>, Option<ChildStderr>) {
        (self.child.stdout.take(), self.child.stderr.take())
    }

    /// Its exit status, or `None` if it had to be killed at `timeout`.
    pub fn wait(mut self, timeout: Option<Duration>) -> Result<Option<ExitStatus>> {
        Ok(match timeout {
            Some(timeout) => self.child.wait_timeout(timeout)?,
            None => Some(self.child.wait()?),
        })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Both fail only if the process is gone already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A signal handler could not do this, because SIGKILL runs none.
#[cfg(target_os = "linux")]
fn die_with_parent(command: &mut Command, signal: Signal) {
    use std::os::unix::process::CommandExt;

    use rustix::process::{getpid, getppid, set_parent_process_death_signal};

    let parent = getpid();
    let arm = move || {
        set_parent_process_death_signal(Some(signal))?;
        // The parent may have died before the signal was armed.
        if getppid() == Some(parent) { Ok(()) } else { Err(rustix::io::Errno::SRCH.into()) }
    };
    // SAFETY: `arm` makes two system calls, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(arm) };
}

#[cfg(not(target_os = "linux"))]
fn die_with_parent(_: &mut Command, _: Signal) {}
