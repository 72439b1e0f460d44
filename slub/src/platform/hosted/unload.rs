//! The end of a shared library that has hosted heaps.
//!
//! Its statics are never dropped, and nothing can use their memory or free it once the library's
//! code is gone. So the memory goes with the library.

#![allow(unsafe_code)]

use super::{environment, memory, os, primitives, wait};

/// It runs after the library's other destructors, which may use its heaps.
#[used]
// SAFETY: the section holds pointers to functions without arguments.
#[unsafe(link_section = ".fini_array.00101")]
static AT_END: extern "C" fn() = at_end;

extern "C" fn at_end() {
    // At `exit`, other threads are still using their heaps.
    if !is_in_dlclose() {
        return os::end_exit_notices();
    }
    for memory in memory::ALL.values() {
        // SAFETY: the library is being unloaded, so none of its heaps is used again.
        unsafe { memory.give_up() };
    }
    os::end_exit_notices();
    (0..).take_while(|_| os::exit_notice_is_running()).for_each(wait::pause);
    // SAFETY: none of the library's code runs after this.
    unsafe {
        memory::ALL.unmap_all();
        primitives::RECORDS.unmap_all();
        environment::COPIES.unmap_all();
    }
}

/// Whether `dlclose` is among the callers, and nearer than `exit`. The loader offers no other way to know.
#[cfg(all(target_env = "gnu", not(target_arch = "arm")))]
fn is_in_dlclose() -> bool {
    use core::ffi::{c_int, c_void};

    type Visit = unsafe extern "C" fn(frame: *mut c_void, found: *mut bool) -> c_int;
    const GO_ON: c_int = 0;
    const STOP: c_int = 4;

    // The unwinder that `std` links.
    unsafe extern "C" {
        fn _Unwind_Backtrace(visit: Visit, found: *mut bool) -> c_int;
        fn _Unwind_GetRegionStart(frame: *mut c_void) -> usize;
    }

    unsafe extern "C" fn visit(frame: *mut c_void, found: *mut bool) -> c_int {
        // SAFETY: the unwinder passes a frame, and the pointer that it was given.
        unsafe {
            let function = _Unwind_GetRegionStart(frame) as *const ();
            *found = function == libc::dlclose as *const ();
            if *found || function == libc::exit as *const () { STOP } else { GO_ON }
        }
    }

    let mut found = false;
    // SAFETY: `visit` expects such a pointer.
    unsafe { _Unwind_Backtrace(visit, &mut found) };
    found
}

/// Here it is not known, or as with musl, no library is ever unloaded.
#[cfg(not(all(target_env = "gnu", not(target_arch = "arm"))))]
fn is_in_dlclose() -> bool {
    false
}
