//! Anonymous memory on Unix. Every size is whole pages of the system's, which may be above 4 KiB.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::ptr::{self, NonNull};

use super::keeping_errno;

const READ_WRITE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;
const ANONYMOUS: libc::c_int = libc::MAP_PRIVATE | libc::MAP_ANON;

pub fn page_size() -> usize {
    // SAFETY: `sysconf` takes no pointer.
    usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(4096)
}

/// The most bytes that the process may map, by `ulimit -v` and `ulimit -d`.
pub fn address_space_limit() -> usize {
    let limit_of = |resource| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
        // SAFETY: `limit` can be written.
        keeping_errno(|| unsafe { libc::getrlimit(resource, &mut limit) });
        usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX)
    };
    #[cfg(target_os = "openbsd")]
    return limit_of(libc::RLIMIT_DATA);
    #[cfg(not(target_os = "openbsd"))]
    return limit_of(libc::RLIMIT_AS).min(limit_of(libc::RLIMIT_DATA));
}

fn mapped(result: *mut libc::c_void) -> Option<NonNull<u8>> {
    NonNull::new(result.cast()).filter(|_| result != libc::MAP_FAILED)
}

/// A new mapping, at `hint` if that is not zero and there is room.
fn mmap(hint: usize, len: usize, access: libc::c_int) -> Option<NonNull<u8>> {
    // SAFETY: without `MAP_FIXED`, it replaces nothing.
    mapped(unsafe { libc::mmap(ptr::without_provenance_mut(hint), len, access, ANONYMOUS, -1, 0) })
}

/// Says whether the system agreed. If not, the pages stay mapped, and are [released](release).
///
/// # Safety
/// The pages that these bytes touch must be the caller's, and hold nothing of value.
unsafe fn munmap(start: NonNull<u8>, len: usize) -> bool {
    // SAFETY: the caller gives the pages up.
    unsafe {
        let unmapped = len == 0 || keeping_errno(|| libc::munmap(start.as_ptr().cast(), len) == 0);
        if !unmapped {
            release(NonNull::slice_from_raw_parts(start, len));
        }
        unmapped
    }
}

/// Zeroed memory for `layout`, none of it touched.
pub fn map(layout: Layout) -> Option<NonNull<u8>> {
    let (len, align) = (layout.size(), layout.align());
    let spare = align.saturating_sub(page_size());
    let start = mmap(0, len.checked_add(spare)?, READ_WRITE)?;
    let before = start.addr().get().wrapping_neg() % align;
    // SAFETY: the mapping starts on a page, so `before` is at most `spare`, and all three parts are
    // whole pages of it.
    unsafe {
        munmap(start, before);
        munmap(start.add(before + len), spare - before);
        Some(start.add(before))
    }
}

/// [`map`] at the alignment of a page, and if that can be had, ending at a multiple of `boundary`.
pub fn map_chunk(layout: Layout, boundary: usize) -> Option<NonNull<u8>> {
    let len = layout.size();
    // A trial finds the room. It allows no access, or a program that locks its memory would fill it.
    let find_place = || {
        let trial = mmap(0, len.checked_add(boundary)?, libc::PROT_NONE)?;
        // SAFETY: it has just been mapped.
        unsafe { munmap(trial, len + boundary) };
        Some((trial.addr().get() + len + boundary) / boundary * boundary - len)
    };
    let place = if boundary > page_size() { find_place() } else { None };
    mmap(place.unwrap_or(0), len, READ_WRITE)
}

/// # Safety
/// As for [`munmap`].
pub unsafe fn unmap(start: NonNull<u8>, layout: Layout) -> bool {
    // SAFETY: the caller's promise is passed on.
    unsafe { munmap(start, layout.size()) }
}

/// Gives a mapping `new`'s size. If that fails, the mapping is unchanged. Shrinking never does.
///
/// # Safety
/// The pages of `old` at `start` must be from [`map`] or [`remap`], and the caller's alone. `new` must
/// have the same alignment, and a size that is not zero.
pub unsafe fn remap(start: NonNull<u8>, old: Layout, new: Layout) -> Option<NonNull<u8>> {
    let (old_len, new_len) = (old.size(), new.size());
    if new_len <= old_len {
        // SAFETY: these are the mapping's last pages, which `new` leaves out.
        unsafe { munmap(start.add(new_len), old_len - new_len) };
        return Some(start);
    }
    #[cfg(target_os = "linux")]
    {
        // Where the kernel moves it to is aligned only to a page.
        let flags = if new.align() <= page_size() { libc::MREMAP_MAYMOVE } else { 0 };
        // SAFETY: the mapping is the caller's, and without `MREMAP_FIXED` it replaces nothing.
        let grown = unsafe { libc::mremap(start.as_ptr().cast(), old_len, new_len, flags) };
        if let Some(grown) = mapped(grown) {
            return Some(grown);
        }
    }
    let moved = map(new)?;
    // SAFETY: the new mapping is apart from the old and larger, and the old is the caller's.
    unsafe {
        moved.copy_from_nonoverlapping(start, old.size());
        unmap(start, old);
    }
    Some(moved)
}

/// Gives `advice`, and says whether the system accepted it. It need not follow it.
///
/// # Safety
/// As for [`release`].
unsafe fn advise(pages: NonNull<[u8]>, advice: libc::c_int) -> bool {
    // SAFETY: the pages stay mapped, and the caller does not need their contents.
    keeping_errno(|| unsafe { libc::madvise(pages.as_ptr().cast(), pages.len(), advice) == 0 })
}

/// Lets the system take back what is behind `pages`, which then have any contents.
///
/// # Safety
/// They must be whole pages of the system's that this module has mapped, and hold nothing of value.
pub unsafe fn release(pages: NonNull<[u8]>) {
    // SAFETY: the caller's promise is passed on.
    unsafe {
        if !advise(pages, libc::MADV_DONTNEED) {
            #[cfg(target_os = "linux")]
            advise(pages, libc::MADV_DONTNEED_LOCKED);
        }
    }
}

/// Maps new pages of zeros over `pages`, and says whether it did. If not, they have any contents.
///
/// # Safety
/// As for [`release`].
pub unsafe fn replace(pages: NonNull<[u8]>) -> bool {
    let (start, flags) = (pages.as_ptr().cast(), ANONYMOUS | libc::MAP_FIXED);
    // SAFETY: the pages are the caller's, and stay mapped, or else the process ends.
    keeping_errno(|| unsafe {
        // Locked pages refuse the advice. New ones might not be locked.
        if !advise(pages, libc::MADV_DONTNEED) {
            return false;
        }
        if libc::mmap(start, pages.len(), READ_WRITE, flags, -1, 0) == start {
            return true;
        }
        // A system that is out of memory can fail after it has removed the old pages.
        if !advise(pages, libc::MADV_DONTNEED) {
            super::stop(format_args!("the system has unmapped a part of the heap"));
        }
        false
    })
}
