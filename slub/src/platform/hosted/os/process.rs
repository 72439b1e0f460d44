//! The process on Unix: its environment, its standard error, its secret and its `fork` handlers.

#![allow(unsafe_code)]

use core::ffi::CStr;
use core::fmt::{self, Write};
use std::hash::{BuildHasher, RandomState};

/// Runs `call`, and on Linux puts `errno` back: a program may free between a call and its look at that.
pub fn keeping_errno<R>(call: impl FnOnce() -> R) -> R {
    #[cfg(not(target_os = "linux"))]
    return call();
    // SAFETY: it is this thread's own variable.
    #[cfg(target_os = "linux")]
    unsafe {
        let errno = libc::__errno_location();
        let (saved, result) = (errno.read(), call());
        errno.write(saved);
        result
    }
}

/// Random bits that nobody outside the process knows.
pub fn secret() -> u128 {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    {
        // SAFETY: it gives null, or the 16 random bytes that the kernel left for the program.
        let bytes = unsafe { (libc::getauxval(libc::AT_RANDOM) as *const [u8; 16]).as_ref() };
        if let Some(&bytes) = bytes {
            return u128::from_ne_bytes(bytes);
        }
    }
    // The keys are thread-local, with no destructor.
    RandomState::new().hash_one(()).into()
}

/// Writes `message` to standard error.
pub fn log(message: fmt::Arguments<'_>) {
    /// Unlike `std`'s, it has no lock that a thread could hold while it waits for the heap.
    struct Stderr;
    impl Write for Stderr {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            // SAFETY: the pointer and the length are a slice's.
            unsafe { libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len()) };
            Ok(())
        }
    }
    _ = writeln!(Stderr, "slub: {message}");
}

/// Has `read` read an environment variable, if it is set and the program's caller can be trusted.
pub fn with_trusted_variable<R>(name: &CStr, read: impl FnOnce(&CStr) -> R) -> Option<R> {
    if has_raised_privileges() {
        return None;
    }
    // SAFETY: `getenv` gives null or a C string, which lasts until the environment changes. As for
    // every reader in libc, that must not happen on another thread meanwhile, which is why `set_var`
    // is unsafe from edition 2024 on. A global allocator reads it before there is a second thread.
    unsafe {
        let value = libc::getenv(name.as_ptr());
        (!value.is_null()).then(|| read(CStr::from_ptr(value)))
    }
}

/// Whether the program is setuid or setgid, or was given capabilities.
fn has_raised_privileges() -> bool {
    // SAFETY: none of these takes a pointer.
    unsafe {
        #[cfg(target_os = "linux")]
        if libc::getauxval(libc::AT_SECURE) != 0 {
            return true;
        }
        #[cfg(any(
            target_vendor = "apple",
            target_os = "dragonfly",
            target_os = "freebsd",
            target_os = "netbsd",
            target_os = "openbsd"
        ))]
        if libc::issetugid() != 0 {
            return true;
        }
        libc::getuid() != libc::geteuid() || libc::getgid() != libc::getegid()
    }
}

/// Registers handlers for `fork`, and says whether that worked.
pub fn at_fork(prepare: extern "C" fn(), parent: extern "C" fn(), child: extern "C" fn()) -> bool {
    // SAFETY: the handlers are safe functions.
    unsafe { libc::pthread_atfork(Some(prepare), Some(parent), Some(child)) == 0 }
}

/// The first handler to be registered prepares last and resumes first. Registered at load time,
/// ours lock the heap inside every lock that the program's own handlers take.
#[cfg(any(target_os = "linux", target_os = "android"))]
#[used]
// SAFETY: the section holds pointers to functions, which may ignore their arguments.
#[unsafe(link_section = ".init_array.00101")]
static AT_LOAD: extern "C" fn() = crate::platform::hosted::fork::watch;
