//! `SLAB_DEBUG`, for a heap that starts before its program can say anything.

#![forbid(unsafe_code)]

use super::os;
use crate::Options;

/// `options`, followed by `slab_debug=$SLAB_DEBUG` if that is set.
pub(super) fn adjust(options: Options) -> Options {
    let Some(setting) = os::trusted_variable(c"SLAB_DEBUG") else {
        return options;
    };
    let Ok(setting) = setting.to_str() else {
        os::stop(format_args!("SLAB_DEBUG is not understood: {setting:?} is not UTF-8"));
    };
    options
        .with_debug(setting)
        .unwrap_or_else(|error| os::stop(format_args!("SLAB_DEBUG is not understood: {error}")))
}
