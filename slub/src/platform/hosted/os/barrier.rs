//! A memory barrier on every thread of the process, which only Linux offers.

/// Says whether [`barrier_on_every_thread`] may be called.
pub fn enable_barrier() -> bool {
    #[cfg(target_os = "linux")]
    return membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
    #[cfg(not(target_os = "linux"))]
    return false;
}

pub fn barrier_on_every_thread() {
    #[cfg(target_os = "linux")]
    if membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED) {
        return;
    }
    super::stop(format_args!("the system refuses membarrier, on which other threads rely"));
}

#[cfg(target_os = "linux")]
fn membarrier(command: libc::c_int) -> bool {
    // SAFETY: this system call takes no pointer.
    unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
}
