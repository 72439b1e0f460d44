//! Runs: contiguous pages of any number, as adjacent buddy blocks with one owner.
//!
//! ```text
//! 11 pages:  | Large: 8 pages                | Continued: 2 | Continued: 1 |
//! ```
//!
//! A run can be longer than the largest block, start at any page, cross the seam of an extension,
//! and grow or shrink where it lies. It is taken and freed a block at a time, each under the zone's
//! lock, so no step takes longer for a longer run.

#![forbid(unsafe_code)]

use core::iter;
use core::ops::Range;
use core::ptr::NonNull;

use super::{Page, PageEnv, PageLayout, PageSource, Pages, RegionRef, Role, Zone, blocks_of};
use crate::error::PageError;
use crate::{Gfp, NodeId, Order, Platform};

/// Contiguous pages that the holder owns.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    /// The first block. Its role is the run's.
    pub first: Page,
    pub pages: usize,
}

impl Run {
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn of_block(block: Page) -> Self {
        Self { first: block, pages: block.order().pages() }
    }

    /// Keeps the length in the first descriptor, for [`recorded`](Self::recorded).
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn record(self) {
        self.first.pair.tag.set(self.pages);
    }

    /// The same for a run that is all of one block, which is the common case, and the quickest to free.
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn record_block(block: Page) {
        block.pair.tag.set(0);
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn is_recorded_block(first: Page) -> bool {
        first.pair.tag.get() == 0
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn recorded(first: Page) -> Self {
        match first.pair.tag.get() {
            0 => Self::of_block(first),
            pages => Self { first, pages },
        }
    }
}

impl<E: PageEnv> Pages<'_, E> {
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn run_bytes(run: Run) -> NonNull<[u8]> {
        NonNull::slice_from_raw_parts(run.first.address(), run.pages << E::PAGE_SHIFT)
    }

    fn run_end(run: Run) -> usize {
        run.first.start() + (run.pages << E::PAGE_SHIFT)
    }

    /// The blocks of an owned range of pages. The caller may free each as it gets it.
    fn blocks_in(self, mut pages: Range<usize>) -> impl Iterator<Item = Page> {
        iter::from_fn(move || {
            let block = self.page_at(Some(pages.start).filter(|&start| start < pages.end)?)?;
            pages.start += E::block_bytes(block.order());
            Some(block)
        })
    }

    /// Takes a run without waiting, as [`Role::Pages`], from the zones themselves. A frame source or a
    /// kernel's page allocator gives a whole block, of which the run has only the pages that were wanted.
    #[doc(alias("alloc_pages_exact", "alloc_contig_pages"))]
    pub fn take_run(
        self,
        want: PageLayout,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Run, PageError> {
        let order = Order::for_pages(want.pages.max(want.align));
        if self.env.fail_block(order.unwrap_or(Order::MAX)) {
            return Err(PageError::Injected);
        }
        let in_block = match order {
            _ if self.env.platform().kernel_pages().is_some() => {
                Some(self.take(order.ok_or(PageError::TooLarge)?, gfp, node)?)
            }
            Some(order) => self.take_in_block(want, order, gfp, node),
            None => None,
        };
        let first = match in_block {
            Some(first) => first,
            None => self.take_across_blocks(want, gfp, node)?,
        };
        let run = Run { first, pages: want.pages };
        self.announce_taken(first.start()..Self::run_end(run));
        Ok(run)
    }

    /// Takes a block of `order`, and frees again what is not wanted of it.
    #[inline(never)]
    fn take_in_block(
        self,
        want: PageLayout,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Option<Page> {
        self.search(gfp, node).find(PageLayout::block(order), move |zone, floor| {
            let irq = self.mask_to_lock();
            let mut locked = self.lock_zone(zone, &irq);
            let first = locked.take(order, floor)?;
            if want.pages < order.pages() {
                locked.cut(first, first.start() + (want.pages << E::PAGE_SHIFT));
            }
            Some(first)
        })
    }

    #[inline(never)]
    fn take_across_blocks(
        self,
        want: PageLayout,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Page, PageError> {
        let mut search = self.search(gfp, node);
        let first = search.find(want, move |zone, floor| self.take_lowest(zone, want, floor));
        first.ok_or_else(|| search.failure(want))
    }

    /// Takes the lowest free run of `zone`, whatever blocks it is made of.
    pub(super) fn take_lowest(self, zone: &Zone, want: PageLayout, floor: usize) -> Option<Page> {
        // A claim fails only because another caller has taken a page of the run since it was found.
        while zone.free.get() >= want.pages + floor && (E::TINY || zone.could_serve(want, floor)) {
            let (stretch, start) = self.find_free_run(zone, want)?;
            if self.claim(zone, stretch, start..start + (want.pages << E::PAGE_SHIFT), Role::Pages)
            {
                return self.page_at(start);
            }
        }
        None
    }

    /// Takes all of `pages`, which must lie in the stretch of `region`, or none of them.
    fn claim(self, zone: &Zone, region: RegionRef, pages: Range<usize>, first: Role) -> bool {
        let (mut left, mut role) = (pages.clone(), first);
        while !left.is_empty() {
            let Some(region) = self.region_in_stretch(region, left.start) else { break };
            let irq = self.mask_to_lock();
            let mut zone = self.lock_zone(zone, &irq);
            if !E::TINY && region.undescribed().contains(&left.start) {
                zone.describe_more(region);
                continue;
            }
            let Some(block) = zone.take_at(region, &left) else { break };
            block.set_role(core::mem::replace(&mut role, Role::Continued));
            left.start += E::block_bytes(block.order());
        }
        if !left.is_empty() {
            self.give_unannounced(pages.start..left.start);
        }
        left.is_empty()
    }

    /// Lengthens a [recorded](Run::record) run to `pages`, if the pages behind it are free.
    pub fn grow_run(self, run: Run, pages: usize, gfp: Gfp) -> Option<Run> {
        let (start, more) = (run.first.start(), pages - run.pages);
        let region = self.region_at(start).filter(|region| region.source.is_none())?;
        let zone = self.zone_of(run.first)?;
        let floor = if gfp.contains(Gfp::ATOMIC) { 0 } else { zone.reserve.get() };
        let behind = Self::run_end(run)..start.checked_add(pages.checked_mul(E::PAGE_SIZE)?)?;
        let grown = zone.free.get() >= more + floor
            && self.last_obstacle(zone, region, behind.clone()).is_none()
            && !self.env.fail_block(Order::for_pages(more).unwrap_or(Order::MAX))
            && self.claim(zone, region, behind.clone(), Role::Continued);
        grown.then(|| {
            let grown = Run { pages, ..run };
            grown.record();
            self.note_use(zone);
            self.announce_taken(behind);
            grown
        })
    }

    /// Frees all of a [recorded](Run::record) run but its first `pages`, which are at least one. A
    /// frame source's block stays whole.
    pub fn shrink_run(self, run: Run, pages: usize) {
        let (kept, shift) = (Run { pages, ..run }, E::PAGE_SHIFT);
        let (at, end) = (Self::run_end(kept), Self::run_end(run));
        let region = self.region_at(at - 1).filter(|region| region.source.is_none());
        let last = region.and_then(|region| region.block_around(at - 1, shift));
        let Some((last, zone)) = last.zip(self.zone_of(run.first)) else { return };
        let behind = last.start() + E::block_bytes(last.order());
        kept.record();
        if at < behind {
            self.lock_zone(zone, &self.mask_to_lock()).cut(last, at);
        }
        self.give_unannounced(behind..end);
        if E::CALLBACKS {
            blocks_of(at..end, shift)
                .for_each(|(_, order)| self.env.block_returned(order, zone.node));
        }
    }

    /// Frees a run. One that is a single block may stay with this CPU.
    #[inline(never)]
    pub fn give_run(self, run: Run) {
        if run.pages <= run.first.order().pages() {
            self.give_block(run.first);
        } else {
            self.give_run_to_zone(run);
        }
    }

    #[inline(never)]
    fn give_run_to_zone(self, run: Run) {
        let pages = run.first.start()..Self::run_end(run);
        if E::CALLBACKS {
            for block in self.blocks_in(pages.clone()) {
                self.env.block_returned(block.order(), block.node());
            }
        }
        self.give_unannounced(pages);
    }

    fn give_unannounced(self, pages: Range<usize>) {
        for block in self.blocks_in(pages) {
            self.give_uncached(block);
        }
    }

    pub(super) fn announce_taken(self, pages: Range<usize>) {
        if !E::CALLBACKS {
            return;
        }
        for block in self.blocks_in(pages) {
            self.env.block_taken(block.order(), block.node());
        }
    }
}
