//! Blocks above the heap's largest, which are mapped one by one.
//!
//! A mapping's size is the block's, rounded up to one of eight steps between two powers of two. So
//! a block that grows a little at a time seldom needs the system, and its layout is all that it
//! takes to free it. What is left over is never touched.
//!
//! A freed block is unmapped, unless the [`Retention`] has room for it. Then it is kept as a span,
//! from which later blocks of any size are cut.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::mem;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::spans::{Span, Spans};
use super::{Hosted, os};
use crate::platform::{IrqGuard, Lock, Retention};

/// The mapping that holds `block`, unless its size is zero. It is whole pages of the system's.
pub(super) fn mapping_for(block: Layout) -> Option<Layout> {
    let step = os::page_size().max(1 << block.size().checked_ilog2()?.saturating_sub(3));
    Layout::from_size_align(block.size().next_multiple_of(step), block.align()).ok()
}

/// What a heap has kept of its freed blocks.
pub(super) struct Kept {
    spans: Lock<Spans>,
    /// These two change under the lock, and can be read without it. The unit is the byte.
    retention: Retention,
    has_spans: AtomicBool,
}

impl Kept {
    pub const fn new() -> Self {
        let spans = Lock::new(Spans::new());
        Self { spans, retention: Retention::new(), has_spans: AtomicBool::new(false) }
    }
}

/// The blocks of a heap that keeps some. Each layout is from [`mapping_for`].
#[derive(Clone, Copy)]
pub(super) struct Oversize<'a> {
    pub kept: &'a Kept,
    pub platform: &'a Hosted,
}

impl Oversize<'_> {
    /// Runs `body` under the lock, and notes that `fresh` bytes have come from the system.
    fn with_spans<R>(self, fresh: usize, body: impl FnOnce(&mut Spans) -> R) -> R {
        let irq = IrqGuard::new(self.platform);
        let mut spans = self.kept.spans.lock(&irq);
        let result = body(&mut spans);
        self.kept.retention.update(os::seconds(), spans.bytes(), fresh);
        self.kept.has_spans.store(spans.bytes() > 0, Relaxed);
        result
    }

    /// Cuts `len` bytes from the start of the shortest span that has them, and is `suitable`.
    fn cut(self, len: usize, suitable: impl Fn(&Range<usize>) -> bool) -> Option<Span> {
        self.with_spans(0, |spans| {
            let mut span = spans.take(|span| span.len() >= len && suitable(&span))?;
            if let Some(rest) = span.split_off(len) {
                spans.give(rest);
            }
            Some(span)
        })
    }

    fn reuse(self, layout: Layout) -> Option<Span> {
        self.cut(layout.size(), |span| span.start % layout.align() == 0)
    }

    /// Has `map` take `bytes` from the system. If that refuses, the spans make room.
    fn map_with<T>(self, bytes: usize, mut map: impl FnMut() -> Option<T>) -> Option<T> {
        let mapped = map().or_else(|| if self.release_all() { map() } else { None })?;
        self.with_spans(bytes, |_| ());
        Some(mapped)
    }

    pub fn alloc(self, layout: Layout) -> Option<NonNull<u8>> {
        let reused = self.reuse(layout).map(Span::into_raw);
        reused.or_else(|| self.map_with(layout.size(), || os::map(layout)))
    }

    pub fn alloc_zeroed(self, layout: Layout) -> Option<NonNull<u8>> {
        let Some(mut block) = self.reuse(layout) else {
            return self.map_with(layout.size(), || os::map(layout));
        };
        block.zero();
        Some(block.into_raw())
    }

    /// Gives `block` another size. If it fails, the pages are unchanged. Shrinking never does.
    pub fn resize(self, mut block: Span, new: Layout) -> Option<NonNull<u8>> {
        if let Some(tail) = block.split_off(new.size()) {
            self.free(tail);
            return Some(block.into_raw());
        }
        let (end, more) = (block.addresses().end, new.size() - block.addresses().len());
        if let Some(behind) = self.cut(more, |span| span.start == end) {
            block.append(behind);
        } else if let Some(mut moved) = self.reuse(new) {
            moved.copy_from(&block);
            self.free(mem::replace(&mut block, moved));
        } else {
            self.map_with(more, || block.remap(new))?;
        }
        Some(block.into_raw())
    }

    pub fn free(self, block: Span) {
        self.with_spans(0, |spans| spans.give(block));
        self.release_surplus();
    }

    /// Unmaps what has been kept and not needed.
    #[inline]
    pub fn trim(self) {
        if self.kept.has_spans.load(Relaxed) && self.kept.retention.period_is_over(os::seconds()) {
            self.with_spans(0, |_| ());
            self.release_surplus();
        }
    }

    /// Unmaps every span, forgets what was needed, and says whether it unmapped any.
    pub fn release_all(self) -> bool {
        let released = self.release_down_to(|| 0);
        self.with_spans(0, |_| self.kept.retention.forget());
        released
    }

    fn release_surplus(self) {
        self.release_down_to(|| self.kept.retention.limit());
    }

    /// Unmaps spans until `limit` bytes are left, and says whether it unmapped any. The shortest are
    /// of the least use, and go first.
    fn release_down_to(self, limit: impl Fn() -> usize) -> bool {
        let take_surplus = |spans: &mut Spans| {
            let has_surplus = spans.bytes() > limit();
            let span = spans.take(|_| has_surplus)?;
            self.kept.retention.note_release(span.addresses().len());
            Some(span)
        };
        let (mut released, mut refused) = (false, Spans::new());
        while let Some(span) = self.with_spans(0, take_surplus) {
            match span.unmap() {
                Ok(()) => released = true,
                Err(span) => refused.give(span),
            }
        }
        while let Some(span) = refused.take(|_| true) {
            self.with_spans(0, |spans| spans.give(span));
        }
        released
    }
}
