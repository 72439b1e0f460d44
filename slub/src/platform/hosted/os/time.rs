//! Clocks and sleep on Unix. Those of `std` panic if the system refuses them.

#![allow(unsafe_code)]

use core::mem;
use core::time::Duration;

use super::keeping_errno;

#[cfg(any(target_os = "linux", target_os = "android"))]
const COARSE: libc::clockid_t = libc::CLOCK_MONOTONIC_COARSE;
#[cfg(not(any(target_os = "linux", target_os = "android")))]
const COARSE: libc::clockid_t = libc::CLOCK_MONOTONIC;

fn timespec(nanos: u32) -> libc::timespec {
    // SAFETY: its fields are numbers. Some systems have private ones, so it has no literal.
    let mut time: libc::timespec = unsafe { mem::zeroed() };
    time.tv_nsec = nanos as _;
    time
}

fn read(clock: libc::clockid_t) -> Duration {
    let mut time = timespec(0);
    // SAFETY: `time` can be written.
    keeping_errno(|| unsafe { libc::clock_gettime(clock, &mut time) });
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// A time that rises, or zero if the system will not tell.
pub fn clock() -> Duration {
    read(libc::CLOCK_MONOTONIC)
}

/// The same in whole seconds, which are cheaper to read.
pub fn seconds() -> usize {
    read(COARSE).as_secs() as usize
}

/// Sleeps for about `time`, which is less than a second. If the system refuses, it only yields.
pub fn sleep(time: Duration) {
    let time = timespec(time.subsec_nanos());
    keeping_errno(|| {
        // A sandbox that allows threads allows this, and unlike `nanosleep` it cannot be cancelled.
        #[cfg(all(target_os = "linux", target_pointer_width = "64"))]
        {
            let (word, wait) = (0_u32, libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG);
            // SAFETY: `word` and `time` can be read.
            let outcome = unsafe { libc::syscall(libc::SYS_futex, &word, wait, word, &time) };
            let error = std::io::Error::last_os_error().raw_os_error();
            if outcome != 0 && matches!(error, Some(libc::ETIMEDOUT | libc::EINTR)) {
                return;
            }
        }
        // SAFETY: `time` can be read, and the other pointer may be null.
        if unsafe { libc::nanosleep(&time, core::ptr::null_mut()) } != 0 {
            std::thread::yield_now();
        }
    });
}
