//! `SLAB_DEBUG`, for a heap that starts before its program can say anything.

#![forbid(unsafe_code)]

use core::ffi::CStr;
use core::fmt::Display;

use super::mappings::Mappings;
use super::os;
use crate::Options;

/// The longest value that is taken, in bytes.
const LONGEST: usize = 4000;

/// Each value that was read. The environment's own text can be changed or freed.
pub(super) static COPIES: Mappings<[u8; LONGEST]> = Mappings::new();

/// `options`, followed by `slab_debug=$SLAB_DEBUG` if that is set.
pub(super) fn adjust(options: Options) -> Options {
    let Some(value) = os::with_trusted_variable(c"SLAB_DEBUG", lasting_copy) else {
        return options;
    };
    let Ok(value) = core::str::from_utf8(value) else {
        refuse(format_args!("\"{}\" is not UTF-8", value.escape_ascii()));
    };
    options.with_debug(value).unwrap_or_else(|error| refuse(error))
}

fn lasting_copy(value: &CStr) -> &'static [u8] {
    let (mut bytes, len) = ([0; LONGEST], value.count_bytes());
    if len > LONGEST {
        refuse(format_args!("it has more than {LONGEST} bytes"));
    }
    bytes[..len].copy_from_slice(value.to_bytes());
    let copy = COPIES.values().find(|&copy| *copy == bytes).or_else(|| COPIES.add(bytes));
    &copy.unwrap_or_else(|| refuse("there is no memory to copy it to"))[..len]
}

fn refuse(cause: impl Display) -> ! {
    os::stop(format_args!("SLAB_DEBUG is not understood: {cause}"))
}
