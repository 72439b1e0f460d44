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

/// What a heap has kept of its freed blocks. Each layout is from [`mapping_for`].
pub(super) struct Oversize {
    /// Set by the first [`trim`](Self::trim).
    may_keep: AtomicBool,
    spans: Lock<Spans>,
    /// These two change under the lock, and can be read without it. The unit is the byte.
    retention: Retention,
    has_spans: AtomicBool,
}

impl Default for Oversize {
    fn default() -> Self {
        let (spans, retention) = (Lock::new(Spans::default()), Retention::new());
        Self { may_keep: false.into(), spans, retention, has_spans: false.into() }
    }
}

impl Oversize {
    /// Runs `body` under the lock, and notes that `fresh` bytes have come from the system.
    fn with_spans<R>(&self, fresh: usize, body: impl FnOnce(&mut Spans) -> R) -> R {
        // All hosted platforms have the same CPUs, so any of them can mask.
        let platform = Hosted::new();
        let irq = IrqGuard::new(&platform);
        let mut spans = self.spans.lock(&irq);
        let result = body(&mut spans);
        self.retention.update(os::seconds(), spans.bytes(), fresh);
        self.has_spans.store(spans.bytes() > 0, Relaxed);
        result
    }

    /// Cuts `len` bytes from the shortest span that has them, and whose start is `suitable`.
    fn cut(&self, len: usize, suitable: impl Fn(usize) -> bool) -> Option<Span> {
        self.with_spans(0, |spans| {
            let mut span = spans.take(|span| span.len() >= len && suitable(span.start))?;
            if let Some(rest) = span.split_off(len) {
                spans.give(rest);
            }
            Some(span)
        })
    }

    pub fn reuse(&self, layout: Layout) -> Option<Span> {
        self.cut(layout.size(), |start| start % layout.align() == 0)
    }

    /// Has `map` take memory from the system. If that refuses, the spans make room.
    pub fn making_room<T>(&self, mut map: impl FnMut() -> Option<T>) -> Option<T> {
        map().or_else(|| if self.release_all() { map() } else { None })
    }

    /// A new block, of zeros.
    pub fn map(&self, layout: Layout) -> Option<NonNull<u8>> {
        let block = self.making_room(|| os::map(layout))?;
        self.with_spans(layout.size(), |_| Some(block))
    }

    /// Gives `block` another size. If it fails, the pages are unchanged. Shrinking never does.
    pub fn resize(&self, mut block: Span, new: Layout) -> Option<Span> {
        let old = block.addresses();
        if new.size() == old.len() {
            return Some(block);
        }
        if !self.may_keep.load(Relaxed) {
            block.remap(new)?;
        } else if let Some(tail) = block.split_off(new.size()) {
            self.free(tail);
        } else if let Some(behind) = self.cut(new.size() - old.len(), |start| start == old.end) {
            block.append(behind);
        } else if let Some(mut moved) = self.reuse(new) {
            moved.copy_from(&block);
            self.free(mem::replace(&mut block, moved));
        } else {
            self.making_room(|| block.remap(new))?;
            self.with_spans(new.size() - old.len(), |_| ());
        }
        Some(block)
    }

    pub fn free(&self, block: Span) {
        if !self.may_keep.load(Relaxed) {
            _ = block.unmap();
            return;
        }
        self.with_spans(0, |spans| spans.give(block));
        self.release_down_to(Retention::limit);
    }

    /// Unmaps what has been kept and not needed.
    pub fn trim(&self) {
        // Only on Unix can a block be cut up.
        if cfg!(unix) && !self.may_keep.load(Relaxed) {
            self.may_keep.store(true, Relaxed);
        }
        if self.has_spans.load(Relaxed) && self.retention.period_is_over(os::seconds()) {
            self.with_spans(0, |_| ());
            self.release_down_to(Retention::limit);
        }
    }

    /// Unmaps every span, forgets what was needed, and says whether it unmapped any.
    pub fn release_all(&self) -> bool {
        let released = self.release_down_to(|_| 0);
        self.with_spans(0, |_| self.retention.forget());
        released
    }

    /// Makes it fit for another heap.
    pub fn reset(&self) {
        self.release_all();
        self.may_keep.store(false, Relaxed);
        // The next heap may rely on every block being new, so what the system would not unmap is leaked.
        self.with_spans(0, mem::take);
    }

    /// Unmaps spans until `limit` bytes are left, and says whether it unmapped any. The shortest are
    /// of the least use, and go first.
    fn release_down_to(&self, limit: fn(&Retention) -> usize) -> bool {
        let take_surplus = |spans: &mut Spans| {
            let has_surplus = spans.bytes() > limit(&self.retention);
            let span = spans.take(|_| has_surplus)?;
            self.retention.note_release(span.addresses().len());
            Some(span)
        };
        let (mut released, mut refused) = (false, Spans::default());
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
