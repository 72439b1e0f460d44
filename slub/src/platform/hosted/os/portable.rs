//! The same services with nothing but `std`. Memory comes from the system's allocator.
//! Each function has the contract of its namesake for Unix.

#![allow(unsafe_code)]

use core::alloc::{GlobalAlloc, Layout};
use core::cell::Cell;
use core::ffi::CStr;
use core::fmt;
use core::ptr::NonNull;
use core::time::Duration;
use std::alloc::System;
use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::sync::OnceLock;
pub use std::thread::sleep;
use std::time::Instant;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub fn clock() -> Duration {
    static START: OnceLock<Instant> = OnceLock::new();
    START.get_or_init(Instant::now).elapsed()
}

pub fn seconds() -> usize {
    clock().as_secs() as usize
}

pub fn secret() -> u128 {
    RandomState::new().hash_one(()).into()
}

pub fn at_thread_exit(notify: fn()) {
    struct AtExit(Cell<fn()>);
    impl Drop for AtExit {
        fn drop(&mut self) {
            self.0.get()();
        }
    }
    std::thread_local!(static AT_EXIT: AtExit = const { AtExit(Cell::new(|| ())) });
    _ = AT_EXIT.try_with(|at_exit| at_exit.0.set(notify));
}

pub fn forget_exit_notices() {}

pub fn at_fork(_: extern "C" fn(), _: extern "C" fn(), _: extern "C" fn()) -> bool {
    true
}

pub fn with_trusted_variable<R>(_: &CStr, _: impl FnOnce(&CStr) -> R) -> Option<R> {
    None
}

pub fn page_size() -> usize {
    4096
}

pub fn address_space_limit() -> usize {
    usize::MAX
}

pub fn map(layout: Layout) -> Option<NonNull<u8>> {
    // SAFETY: the size is not zero.
    (layout.size() > 0).then(|| NonNull::new(unsafe { System.alloc_zeroed(layout) }))?
}

pub fn map_chunk(layout: Layout, _boundary: usize) -> Option<NonNull<u8>> {
    map(layout)
}

/// # Safety
/// `start` must be from [`map`] or [`remap`] with `layout`, and never be used again.
pub unsafe fn unmap(start: NonNull<u8>, layout: Layout) -> bool {
    // SAFETY: both of those take it from `System`, with this layout.
    unsafe { System.dealloc(start.as_ptr(), layout) };
    true
}

/// # Safety
/// `start` must be from [`map`] or [`remap`] with `old`, and the caller's alone. `new` must have
/// the same alignment, and a size that is not zero.
pub unsafe fn remap(start: NonNull<u8>, old: Layout, new: Layout) -> Option<NonNull<u8>> {
    // SAFETY: the block is `System`'s, with the layout `old`, and `new` is a valid layout.
    NonNull::new(unsafe { System.realloc(start.as_ptr(), old, new.size()) })
}

/// # Safety
/// As on Unix, though nothing is done here.
pub unsafe fn release(_: NonNull<[u8]>) {}

/// # Safety
/// As on Unix, though nothing is done here.
pub unsafe fn replace(_: NonNull<[u8]>) -> bool {
    false
}

pub fn log(message: fmt::Arguments<'_>) {
    _ = writeln!(std::io::stderr(), "slub: {message}");
}
