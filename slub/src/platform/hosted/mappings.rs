//! Lists of mappings, each of which starts with its own entry.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::iter;
use core::ops::Range;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use super::os;

/// It does not change once it is in the list, except within its value.
struct Entry<T> {
    older: *mut Entry<T>,
    layout: Layout,
    value: T,
}

/// A list that only grows. It has no lock, so a `fork` cannot find it locked.
#[derive(Default)]
pub(super) struct Mappings<T: Sync = ()>(AtomicPtr<Entry<T>>);

impl<T: Sync> Mappings<T> {
    /// The bytes at the start of a mapping that its entry takes.
    pub const ENTRY_BYTES: usize = size_of::<Entry<T>>();

    pub const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    fn entries(&self) -> impl Iterator<Item = &Entry<T>> {
        // SAFETY: an entry is written before it is published, and stays mapped until `unmap_all`.
        let entry = |entry: *mut Entry<T>| unsafe { entry.as_ref() };
        iter::successors(entry(self.0.load(Acquire)), move |newer| entry(newer.older))
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.entries().map(|entry| &entry.value)
    }

    pub fn addresses(&self) -> impl Iterator<Item = Range<usize>> {
        self.entries().map(|entry| {
            let start = ptr::from_ref(entry).addr();
            start..start + entry.layout.size()
        })
    }

    pub fn add(&self, value: T) -> Option<&T> {
        Some(self.add_mapping(value, 0, 1)?.0)
    }

    /// Maps at least `len` bytes, and gives `value` and the room behind it. The mapping ends at a
    /// multiple of `boundary`, if that can be had.
    pub fn add_mapping(
        &self,
        value: T,
        len: usize,
        boundary: usize,
    ) -> Option<(&T, NonNull<[u8]>)> {
        const { assert!(align_of::<T>() <= 4096) };
        let len = len.max(Self::ENTRY_BYTES).checked_next_multiple_of(os::page_size())?;
        let layout = Layout::from_size_align(len, os::page_size()).ok()?;
        let entry = os::map_chunk(layout, boundary)?.cast::<Entry<T>>();
        // SAFETY: the mapping starts on a page and has room for the entry, which is written only
        // until it is shared.
        unsafe {
            entry.write(Entry { older: ptr::null_mut(), layout, value });
            while let Err(older) =
                self.0.compare_exchange_weak(entry.as_ref().older, entry.as_ptr(), AcqRel, Acquire)
            {
                (*entry.as_ptr()).older = older;
            }
            let room = NonNull::slice_from_raw_parts(entry.add(1).cast(), len - Self::ENTRY_BYTES);
            Some((&entry.as_ref().value, room))
        }
    }

    /// Leaves the list empty. No value is dropped.
    ///
    /// # Safety
    /// Nothing that the list has given out may be in use, now or later.
    pub unsafe fn unmap_all(&self) {
        let mut next = self.0.swap(ptr::null_mut(), Acquire);
        while let Some(entry) = NonNull::new(next) {
            // SAFETY: it was mapped with the layout that it holds, and is unused.
            unsafe {
                let &Entry { older, layout, .. } = entry.as_ref();
                os::unmap(entry.cast(), layout);
                next = older;
            }
        }
    }
}
