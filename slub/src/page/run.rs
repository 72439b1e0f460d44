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

use core::cell::Cell;
use core::iter;
use core::ops::Range;
use core::ptr::NonNull;

use super::free_runs::Fit;
use super::{Page, PageEnv, PageLayout, PageSource, Pages, RegionRef, Role, Zone, blocks_of};
use crate::error::PageError;
use crate::{Gfp, NodeId, Order, Platform};

/// Beside the use of a run of more pages than this, a search for its place costs little.
const LONG_RUN: usize = 32;

/// Contiguous pages that the holder owns.
#[derive(Clone, Copy)]
pub(crate) struct Run {
    /// The first block. Its role is the run's.
    pub first: Page,
    pub pages: usize,
}

impl Run {
    #[inline]
    pub fn of_block(block: Page) -> Self {
        Self { first: block, pages: block.order().pages() }
    }

    /// Keeps the length in the first descriptor, for [`recorded`](Self::recorded).
    #[inline]
    pub fn record(self) {
        self.first.pair.tag.set(self.pages);
    }

    /// The same for a run that is all of one block, which is the common case, and the quickest to free.
    #[inline]
    pub fn record_block(block: Page) {
        block.pair.tag.set(0);
    }

    #[inline]
    pub fn is_recorded_block(first: Page) -> bool {
        first.pair.tag.get() == 0
    }

    #[inline]
    pub fn recorded(first: Page) -> Self {
        match first.pair.tag.get() {
            0 => Self::of_block(first),
            pages => Self { first, pages },
        }
    }
}

impl<E: PageEnv> Pages<'_, E> {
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
    #[inline]
    pub fn take_run(
        self,
        want: PageLayout,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Run, PageError> {
        self.take_run_or_fewer(want, want.pages, gfp, node)
    }

    /// The same, but a run of only `fewer` pages is taken if that spares asking for more memory.
    pub fn take_run_or_fewer(
        self,
        want: PageLayout,
        fewer: usize,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Run, PageError> {
        let order = Order::for_pages(want.pages.max(want.align));
        if self.env.fail_block(order.unwrap_or(Order::MAX)) {
            return Err(PageError::Injected);
        }
        let pages = Cell::new(want.pages);
        let first = if self.env.platform().kernel_pages().is_some() {
            self.take(order.ok_or(PageError::TooLarge)?, gfp, node)?
        } else {
            let take = |zone: &Zone, floor| {
                pages.set(want.pages);
                self.take_from(zone, want, floor).or_else(|| {
                    pages.set(Some(fewer).filter(|&fewer| fewer < want.pages)?);
                    self.take_from(zone, PageLayout { pages: fewer, ..want }, floor)
                })
            };
            let mut search = self.search(gfp, node);
            search.find(want, take).ok_or_else(|| search.failure(want))?
        };
        let run = Run { first, pages: pages.get() };
        self.announce_taken(first.start()..Self::run_end(run));
        Ok(run)
    }

    /// Takes a run out of one block, which needs no search, or else across several.
    ///
    /// With seams the lowest place comes first. The small blocks lie at the seams, and to take one
    /// would cut a long free run in two. So it does for a long run that would leave much of its block:
    /// many of one length would leave gaps that none of them fits.
    #[inline(never)]
    fn take_from(self, zone: &Zone, want: PageLayout, floor: usize) -> Option<Page> {
        let in_block = || self.take_in_block(zone, want, floor);
        let across_blocks = || self.take_across_blocks(zone, want, floor, Fit::Soonest);
        let leaves_much =
            want.pages > LONG_RUN && want.pages < want.pages.next_power_of_two() / 8 * 7;
        if self.has_seams() || leaves_much {
            across_blocks().or_else(in_block)
        } else {
            in_block().or_else(across_blocks)
        }
    }

    /// Takes a block that holds `want`, and frees again what is not wanted of it.
    #[inline(never)]
    pub(super) fn take_in_block(self, zone: &Zone, want: PageLayout, floor: usize) -> Option<Page> {
        let order = Order::for_pages(want.pages.max(want.align))?;
        let irq = self.mask_to_lock();
        let mut locked = self.lock_zone(zone, &irq);
        let first = locked.take(order, floor)?;
        if want.pages < order.pages() {
            locked.cut(first, first.start() + (want.pages << E::PAGE_SHIFT));
        }
        Some(first)
    }

    /// Takes a free run of `zone`, whatever blocks it is made of.
    pub(super) fn take_across_blocks(
        self,
        zone: &Zone,
        want: PageLayout,
        floor: usize,
        fit: Fit,
    ) -> Option<Page> {
        // A claim fails only because another caller has taken a page of the run since it was found.
        while zone.free.get() >= want.pages + floor && (E::TINY || zone.could_serve(want, floor)) {
            let (stretch, start) = self.find_free_run(zone, want, fit)?;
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

    /// Lengthens a [recorded](Run::record) run to `pages`, if the pages behind it are free or can be
    /// added.
    pub fn grow_run(self, run: Run, pages: usize, gfp: Gfp) -> Option<Run> {
        let (start, more) = (run.first.start(), pages - run.pages);
        let region = self.region_at(start).filter(|region| region.source.is_none())?;
        let zone = self.zone_of(run.first)?;
        let behind = Self::run_end(run)..start.checked_add(pages.checked_mul(E::PAGE_SIZE)?)?;
        self.extend_behind(zone, behind.clone(), pages, gfp);
        let grown = zone.free.get() >= more + zone.floor(gfp)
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
