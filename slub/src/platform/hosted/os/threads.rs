//! Threads on Unix: how many can run at once, a barrier on all of them, and when one ends.

#![allow(unsafe_code)]

use core::ffi::c_void;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Acquire, SeqCst};

/// How many threads can run at once.
pub fn cores() -> usize {
    // SAFETY: `sysconf` takes no pointer.
    usize::try_from(unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) }).unwrap_or(1)
}

/// Says whether [`barrier_on_every_thread`] is likely to work.
#[cfg(target_os = "linux")]
pub fn enable_barrier() -> bool {
    membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED)
}

/// Says whether it worked.
#[cfg(target_os = "linux")]
pub fn barrier_on_every_thread() -> bool {
    membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED)
}

/// A sandbox that only feigns success answers the query with zero too.
#[cfg(target_os = "linux")]
fn membarrier(command: libc::c_int) -> bool {
    // SAFETY: this system call takes no pointer.
    let call = |command: libc::c_int| unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) };
    super::keeping_errno(|| call(command) == 0 && call(libc::MEMBARRIER_CMD_QUERY) > 0)
}

/// The key whose value is the function to call when a thread ends, or one of the two values below.
static EXIT_KEY: AtomicUsize = AtomicUsize::new(NO_KEY_YET);
const NO_KEY_YET: usize = usize::MAX;
const UNLOADED: usize = usize::MAX - 1;

/// How many threads are in the key's destructor.
static NOTICES_RUNNING: AtomicUsize = AtomicUsize::new(0);

/// Has `notify` called when this thread ends, if the system will. It replaces any earlier one.
///
/// A key's destructor runs after those of `thread_local!`, and can still be set from another key's.
pub fn at_thread_exit(notify: fn()) {
    unsafe extern "C" fn call(notify: *mut c_void) {
        NOTICES_RUNNING.fetch_add(1, SeqCst);
        if EXIT_KEY.load(SeqCst) != UNLOADED {
            // SAFETY: the key is private, and the only value that it is given is a `fn()`.
            unsafe { core::mem::transmute::<*mut c_void, fn()>(notify)() };
        }
        NOTICES_RUNNING.fetch_sub(1, SeqCst);
    }
    if EXIT_KEY.load(Acquire) == NO_KEY_YET {
        let mut key = 0;
        // SAFETY: `key` can be written, and is deleted only if it was made and never shared.
        unsafe {
            if libc::pthread_key_create(&mut key, Some(call)) == 0
                && EXIT_KEY.compare_exchange(NO_KEY_YET, key as usize, AcqRel, Acquire).is_err()
            {
                libc::pthread_key_delete(key);
            }
        }
    }
    if let key @ ..UNLOADED = EXIT_KEY.load(Acquire) {
        // SAFETY: the key is ours, and this is the type that its destructor expects.
        unsafe { libc::pthread_setspecific(key as libc::pthread_key_t, notify as *const c_void) };
    }
}

/// A thread that ends after `dlclose` must not call a destructor that is no longer there.
#[cfg(any(target_os = "linux", target_os = "android"))]
pub fn end_exit_notices() {
    if let key @ ..UNLOADED = EXIT_KEY.swap(UNLOADED, SeqCst) {
        // SAFETY: the key is ours, and the swap gives it to one caller only.
        unsafe { libc::pthread_key_delete(key as libc::pthread_key_t) };
    }
}

/// Whether a thread that was ending already is still in the key's destructor.
#[cfg(any(target_os = "linux", target_os = "android"))]
pub fn exit_notice_is_running() -> bool {
    NOTICES_RUNNING.load(SeqCst) > 0
}

/// For the child of a `fork`, in which no other thread is ending.
pub fn forget_exit_notices() {
    NOTICES_RUNNING.store(0, SeqCst);
}
