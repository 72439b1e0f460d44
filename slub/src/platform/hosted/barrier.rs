//! What [`Hosted`](crate::Hosted) asks of the operating system, without allocating.

use core::sync::atomic::{Ordering, fence};

/// A memory barrier here, and if [`is_available`], on every other running thread of the process.
pub(super) fn on_every_thread() {
    fence(Ordering::SeqCst);
    #[cfg(target_os = "linux")]
    if is_available() && !membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) {
        // Other threads are counting on it, and an allocator must not unwind.
        std::process::abort();
    }
}

#[cfg(target_os = "linux")]
pub(super) fn is_available() -> bool {
    static REGISTERED: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
    *REGISTERED.get_or_init(|| membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED))
}

#[cfg(not(target_os = "linux"))]
pub(super) fn is_available() -> bool {
    false
}

#[cfg(target_os = "linux")]
fn membarrier(command: libc::c_int) -> bool {
    // SAFETY: this system call takes no pointer.
    unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
}

/// How many threads can run at once.
pub(super) fn cores() -> usize {
    #[cfg(unix)]
    // SAFETY: `sysconf` takes no pointer.
    return usize::try_from(unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }).unwrap_or(1);
    #[cfg(not(unix))]
    return std::thread::available_parallelism().map_or(1, usize::from);
}
