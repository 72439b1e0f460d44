//! What happens when a callback panics.

#![forbid(unsafe_code)]

use core::mem::ManuallyDrop;

/// Runs `body`, and `cleanup` only if that unwinds. It costs nothing otherwise.
#[inline]
pub(crate) fn on_unwind<R>(body: impl FnOnce() -> R, cleanup: impl FnOnce()) -> R {
    struct Guard<F: FnOnce()>(Option<F>);

    impl<F: FnOnce()> Drop for Guard<F> {
        fn drop(&mut self) {
            if let Some(cleanup) = self.0.take() {
                cleanup();
            }
        }
    }

    let guard = Guard(Some(cleanup));
    let result = body();
    let _ = ManuallyDrop::new(guard);
    result
}

/// Runs `body`, and aborts if it unwinds.
#[inline]
pub(crate) fn no_unwind<R>(body: impl FnOnce() -> R) -> R {
    on_unwind(body, abort_unwinding)
}

/// A second panic during unwinding is the one way to abort in `core`.
#[cold]
#[inline(never)]
pub(crate) fn abort_unwinding() {
    panic!("a callback of the heap panicked where it must not unwind");
}
