//! Last words, on Unix.

use core::fmt::{self, Write};

/// Writes `message` to standard error, and aborts: an allocator must not unwind.
#[cold]
pub fn stop(message: fmt::Arguments<'_>) -> ! {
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
    std::process::abort()
}
