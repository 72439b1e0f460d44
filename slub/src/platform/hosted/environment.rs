//! `SLAB_DEBUG`, for a heap that starts before its program can say anything.

use core::alloc::Layout;
use core::ffi::{CStr, c_char};
use core::ptr;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::os;
use crate::Options;

/// `options`, followed by `slab_debug=$SLAB_DEBUG` if that is set.
pub(super) fn adjust(options: Options) -> Options {
    let Some(setting) = os::with_trusted_variable(c"SLAB_DEBUG", lasting_copy) else {
        return options;
    };
    let Ok(setting) = setting.to_str() else {
        os::stop(format_args!("SLAB_DEBUG is not understood: {setting:?} is not UTF-8"));
    };
    options
        .with_debug(setting)
        .unwrap_or_else(|error| os::stop(format_args!("SLAB_DEBUG is not understood: {error}")))
}

/// Options keep their text for good, and the environment's can be changed or freed.
fn lasting_copy(text: &CStr) -> &'static CStr {
    static LAST_COPY: AtomicPtr<c_char> = AtomicPtr::new(ptr::from_ref(c"").cast_mut().cast());
    // SAFETY: it always points to a C string that is never changed or freed.
    let last = unsafe { CStr::from_ptr(LAST_COPY.load(Acquire)) };
    if last == text {
        return last;
    }
    let bytes = text.to_bytes_with_nul();
    let Some(copy) = os::map(Layout::for_value(bytes)) else {
        os::stop(format_args!("there is no memory to read SLAB_DEBUG into"));
    };
    // SAFETY: the mapping is new, has room for the string and its end, and is never unmapped.
    let copy = unsafe {
        copy.as_ptr().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        CStr::from_ptr(copy.as_ptr().cast())
    };
    LAST_COPY.store(copy.as_ptr().cast_mut(), Release);
    copy
}
