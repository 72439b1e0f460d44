//! What the layers' handles share.

#![forbid(unsafe_code)]

/// Implements `Clone` and `Copy` with no bound on the type's parameters, which a derive would add.
macro_rules! impl_copy {
    ([$($parameters:tt)*] $handle:ty) => {
        impl<$($parameters)*> Clone for $handle {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<$($parameters)*> Copy for $handle {}
    };
}
pub(crate) use impl_copy;
