//! What later versions of `core` have, for Rust 1.85.

#![forbid(unsafe_code)]

use core::fmt::{self, Display, Formatter};

/// Marks the branch that calls it as unlikely.
#[cold]
#[inline]
pub(crate) fn cold_path() {}

/// A value that is displayed by `write`, as from `fmt::from_fn`.
pub(crate) fn display_with(write: impl Fn(&mut Formatter<'_>) -> fmt::Result) -> impl Display {
    struct With<F>(F);

    impl<F: Fn(&mut Formatter<'_>) -> fmt::Result> Display for With<F> {
        fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
            self.0(f)
        }
    }

    With(write)
}
