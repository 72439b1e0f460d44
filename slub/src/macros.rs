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

/// Implements `Debug` as the type's name and the fields that are listed, with no further bound.
macro_rules! impl_debug {
    ([$($parameters:tt)*] $name:ident $(<$($argument:tt),*>)? $(, $field:ident)*) => {
        impl<$($parameters)*> core::fmt::Debug for $name $(<$($argument),*>)? {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.debug_struct(stringify!($name))
                    $(.field(stringify!($field), &self.$field))*
                    .finish_non_exhaustive()
            }
        }
    };
}
pub(crate) use impl_debug;
