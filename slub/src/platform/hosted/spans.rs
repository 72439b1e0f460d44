//! Owned spans of mapped pages, and a list of them by address in which neighbours are merged.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::iter;
use core::ops::Range;
use core::ptr::NonNull;

use super::memory::looks_written;
use super::os;

/// One or more whole pages of the system's, which are mapped and the holder's alone. Dropping it
/// leaks them. Only Unix has any.
pub(super) struct Span(NonNull<[u8]>);

impl Span {
    /// # Safety
    /// The `len` bytes from `start` must be such pages, and come from [`os::map`].
    pub unsafe fn from_raw(start: NonNull<u8>, len: usize) -> Self {
        Self(NonNull::slice_from_raw_parts(start, len))
    }

    pub fn into_raw(self) -> NonNull<u8> {
        self.0.cast()
    }

    pub fn addresses(&self) -> Range<usize> {
        self.0.addr().get()..self.0.addr().get() + self.0.len()
    }

    /// Keeps the first `len` bytes, and gives the rest if there is any.
    pub fn split_off(&mut self, len: usize) -> Option<Self> {
        assert!(len > 0 && len % os::page_size() == 0);
        let rest = self.0.len().checked_sub(len).filter(|&rest| rest > 0)?;
        // SAFETY: both parts are whole pages of this span, and neither is empty.
        unsafe {
            *self = Self::from_raw(self.0.cast(), len);
            Some(Self::from_raw(self.0.cast().add(len), rest))
        }
    }

    pub fn append(&mut self, behind: Self) {
        assert_eq!(self.addresses().end, behind.addresses().start);
        self.0 = NonNull::slice_from_raw_parts(self.0.cast(), self.0.len() + behind.0.len());
    }

    /// Gives the same contents the larger layout `new`, maybe elsewhere, unless the system refuses.
    pub fn remap(&mut self, new: Layout) -> Option<()> {
        assert!(new.size() > self.0.len() && new.size() % os::page_size() == 0);
        let old = Layout::from_size_align(self.0.len(), new.align()).ok()?;
        // SAFETY: these pages are ours, and so are those that take their place.
        *self = unsafe { Self::from_raw(os::remap(self.0.cast(), old, new)?, new.size()) };
        Some(())
    }

    pub fn copy_from(&mut self, source: &Self) {
        let len = self.0.len().min(source.0.len());
        // SAFETY: no two spans overlap, and both have so many bytes.
        unsafe { self.0.cast::<u8>().copy_from_nonoverlapping(source.0.cast(), len) };
    }

    pub fn zero(&mut self) {
        // SAFETY: the pages are ours.
        unsafe {
            if looks_written(self.0) || !os::replace(self.0) {
                self.0.cast::<u8>().write_bytes(0, self.0.len());
            }
        }
    }

    /// If the system refuses, the span comes back, with any contents.
    pub fn unmap(self) -> Result<(), Self> {
        // SAFETY: the pages are ours, and are given up.
        if unsafe { os::unmap_pages(self.0) } { Ok(()) } else { Err(self) }
    }
}

/// The start of a listed span.
#[derive(Clone, Copy)]
struct Header {
    higher: Option<NonNull<Header>>,
    len: usize,
}

pub(super) struct Spans {
    lowest: Option<NonNull<Header>>,
    bytes: usize,
}

// SAFETY: the list owns its spans.
unsafe impl Send for Spans {}

impl Spans {
    pub const fn new() -> Self {
        Self { lowest: None, bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Lowest first.
    fn iter(&self) -> impl Iterator<Item = (NonNull<Header>, Header)> {
        // SAFETY: each listed span is mapped, and starts with its header.
        let read = |start: NonNull<Header>| (start, unsafe { start.read() });
        iter::successors(self.lowest.map(read), move |(_, header)| header.higher.map(read))
    }

    /// The link that leads to the first span from `start` on.
    fn link_to(&mut self, start: NonNull<Header>) -> &mut Option<NonNull<Header>> {
        match self.iter().take_while(|&(lower, _)| lower < start).last() {
            // SAFETY: the span is listed, and so the list's alone.
            Some((mut lower, _)) => unsafe { &mut lower.as_mut().higher },
            None => &mut self.lowest,
        }
    }

    /// Takes out the shortest span whose addresses are `wanted`.
    pub fn take(&mut self, wanted: impl Fn(Range<usize>) -> bool) -> Option<Span> {
        let (start, Header { higher, len }) = self
            .iter()
            .filter(|(start, header)| wanted(start.addr().get()..start.addr().get() + header.len))
            .min_by_key(|(_, header)| header.len)?;
        *self.link_to(start) = higher;
        self.bytes -= len;
        // SAFETY: it was a span when it was listed, and is listed no longer.
        Some(unsafe { Span::from_raw(start.cast(), len) })
    }

    pub fn give(&mut self, mut span: Span) {
        let given = span.addresses();
        if let Some(behind) = self.take(|other| other.start == given.end) {
            span.append(behind);
        }
        if let Some(mut before) = self.take(|other| other.end == given.start) {
            before.append(span);
            span = before;
        }
        let (start, len) = (span.0.cast(), span.0.len());
        let higher = self.link_to(start).replace(start);
        // SAFETY: a span starts on a page and has at least one, and this one is the list's now.
        unsafe { start.write(Header { higher, len }) };
        self.bytes += len;
    }
}
