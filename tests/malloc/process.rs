//! Processes of a test's own: this program run again, or a `fork` of it.

use std::fs::File;
use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::panic::{self, AssertUnwindSafe};
use std::process::{Command, ExitStatus, Output};

const IS_RERUN: &str = "SLUB_TEST_RERUN";

/// Ends this process if it hangs. No sound run comes near the limit.
fn start_watchdog() {
    // SAFETY: `alarm` takes no pointer.
    unsafe { libc::alarm(120) };
}

/// Runs the calling test again in a new process, which `prepare` sets up, and gives its output.
/// In that process, it runs `body` and exits.
pub fn rerun(prepare: impl FnOnce(&mut Command), body: impl FnOnce()) -> Output {
    if std::env::var_os(IS_RERUN).is_some() {
        start_watchdog();
        body();
        println!("{IS_RERUN} ended");
        std::process::exit(0);
    }
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args([std::thread::current().name().unwrap(), "--exact", "--nocapture"]);
    command.env(IS_RERUN, "").env_remove("SLAB_DEBUG").env_remove("RUST_BACKTRACE");
    prepare(&mut command);
    command.output().unwrap()
}

/// Asserts that a [`rerun`] got to the end of its body.
#[track_caller]
pub fn assert_passed(output: &Output) {
    let ended = String::from_utf8_lossy(&output.stdout).contains(&format!("{IS_RERUN} ended"));
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && ended, "{}: {errors}", output.status);
}

#[track_caller]
pub fn assert_aborted(output: &Output, message: &str) {
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.signal(), Some(libc::SIGABRT), "{errors}");
    assert!(errors.contains(message), "{errors}");
}

/// Runs `body` in a process that no other test shares.
#[track_caller]
pub fn alone(body: impl FnOnce()) {
    assert_passed(&rerun(|_| (), body));
}

/// Forks, runs `body` in the child, and gives the way that the child ended.
pub fn in_child(body: impl FnOnce()) -> ExitStatus {
    let mut status = 0;
    // SAFETY: the child never returns, and the tests' other threads hold no lock of `std`'s or the
    // C library's that it needs. `status` can be written.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            start_watchdog();
            libc::_exit(panic::catch_unwind(AssertUnwindSafe(body)).is_err().into());
        }
        assert!(child > 0, "cannot fork");
        assert_eq!(libc::waitpid(child, &mut status, 0), child);
    }
    ExitStatus::from_raw(status)
}

/// A size in `/proc/self/status`, such as `VmRSS`. Reading it does not use the heap.
pub fn status_bytes(name: &str) -> usize {
    let mut text = [0; 4096];
    let len = File::open("/proc/self/status").unwrap().read(&mut text).unwrap();
    let (_, rest) = str::from_utf8(&text[..len]).unwrap().split_once(name).unwrap();
    rest.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() * crate::KIB
}

/// How many pages this process has had to be given.
pub fn page_faults() -> usize {
    // SAFETY: its fields are numbers, and it can be written.
    unsafe {
        let mut usage = std::mem::zeroed();
        assert_eq!(libc::getrusage(libc::RUSAGE_SELF, &mut usage), 0);
        usage.ru_minflt as usize
    }
}
