//! The environment on Unix, read without allocating.

use core::ffi::CStr;

/// Shows `body` an environment variable, if it is set and the program's caller can be trusted.
pub fn with_trusted_variable<R>(name: &CStr, body: impl FnOnce(&CStr) -> R) -> Option<R> {
    if has_raised_privileges() {
        return None;
    }
    // SAFETY: `getenv` gives null or a C string, which lasts until the environment changes. As for
    // every reader in libc, that must not happen on another thread meanwhile, which is why `set_var`
    // is unsafe from edition 2024 on. A global allocator reads it before there is a second thread.
    unsafe {
        let value = libc::getenv(name.as_ptr());
        (!value.is_null()).then(|| body(CStr::from_ptr(value)))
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
