//! Owned spans of mapped pages, and a list of them in which neighbours are merged.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::iter;
use core::ops::Range;
use core::ptr::NonNull;

use super::os;

/// One or more whole pages of the system's, which are mapped and the holder's alone. Dropping it
/// leaks them. Only on Unix can one be split.
pub(super) struct Span {
    start: NonNull<u8>,
    len: usize,
    /// The alignment that its mapping was made with.
    align: usize,
}

// SAFETY: it owns its pages.
unsafe impl Send for Span {}

impl Span {
    /// # Safety
    /// The bytes of `layout` from `start` on must be such pages, and come from [`os::map`].
    pub unsafe fn from_raw(start: NonNull<u8>, layout: Layout) -> Self {
        Self { start, len: layout.size(), align: layout.align() }
    }

    pub fn pages(&self) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(self.start, self.len)
    }

    pub fn addresses(&self) -> Range<usize> {
        self.start.addr().get()..self.start.addr().get() + self.len
    }

    fn layout(&self) -> Option<Layout> {
        Layout::from_size_align(self.len, self.align).ok()
    }

    /// Keeps the first `len` bytes, and gives the rest if there is any.
    pub fn split_off(&mut self, len: usize) -> Option<Self> {
        assert!(cfg!(unix) && len > 0 && len % os::page_size() == 0);
        let rest = self.len.checked_sub(len).filter(|&rest| rest > 0)?;
        self.len = len;
        // SAFETY: the span was longer.
        Some(Self { start: unsafe { self.start.add(len) }, len: rest, ..*self })
    }

    pub fn append(&mut self, behind: Self) {
        assert!(cfg!(unix) && self.addresses().end == behind.addresses().start);
        self.len += behind.len;
    }

    /// Gives the same contents the layout `new`, maybe elsewhere, unless the system refuses.
    pub fn remap(&mut self, new: Layout) -> Option<()> {
        assert!(new.size() > 0 && new.size() % os::page_size() == 0 && new.align() == self.align);
        // SAFETY: these pages are ours, and so are those that take their place.
        *self = unsafe { Self::from_raw(os::remap(self.start, self.layout()?, new)?, new) };
        Some(())
    }

    pub fn copy_from(&mut self, source: &Self) {
        // SAFETY: no two spans overlap, and both have so many bytes.
        unsafe { self.start.copy_from_nonoverlapping(source.start, self.len.min(source.len)) };
    }

    /// If the system refuses, the span comes back, with any contents.
    pub fn unmap(self) -> Result<(), Self> {
        // SAFETY: the pages are ours, and are given up.
        let is_gone = self.layout().is_some_and(|layout| unsafe { os::unmap(self.start, layout) });
        if is_gone { Ok(()) } else { Err(self) }
    }
}

/// It lies at the start of its span.
struct Header {
    span: Span,
    next: Option<&'static mut Header>,
}

#[derive(Default)]
pub(super) struct Spans {
    first: Option<&'static mut Header>,
    bytes: usize,
}

impl Spans {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Takes out the shortest span whose addresses are `wanted`.
    pub fn take(&mut self, wanted: impl Fn(Range<usize>) -> bool) -> Option<Span> {
        let (index, _) = iter::successors(self.first.as_deref(), |header| header.next.as_deref())
            .enumerate()
            .filter(|(_, header)| wanted(header.span.addresses()))
            .min_by_key(|(_, header)| header.span.len)?;
        let mut link = &mut self.first;
        for _ in 0..index {
            link = &mut link.as_mut()?.next;
        }
        let header = link.take()?;
        *link = header.next.take();
        self.bytes -= header.span.len;
        Some(Span { ..header.span })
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
        self.bytes += span.len;
        let mut header = span.start.cast();
        // SAFETY: a span starts on a page and has at least one. It is the list's until it is taken.
        unsafe {
            header.write(Header { span, next: self.first.take() });
            self.first = Some(header.as_mut());
        }
    }
}
