//! Runs of adjacent blocks.
//!
//! A run can be longer than the largest block, start at any page, cross the seam of an extension,
//! and grow or shrink where it lies. A long one is taken and freed a block at a time, each under the
//! zone's lock, so no critical section is longer for a longer run.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::free_runs::Fit;
use super::{LockedZone, PageEnv, PageLayout, Pages, Role, Run, Zone, blocks_of, first_order};
use crate::error::PageError;
use crate::{Gfp, NodeId, Order};

/// Beside the use of a run of more pages than this, a search for its place costs little.
const LONG_RUN: usize = 32;

impl<E: PageEnv> Pages<'_, E> {
    #[inline(always)]
    pub(in crate::page) fn take_buddy_run(
        self,
        want: PageLayout,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Run, PageError> {
        if let Some(order) = want.order.filter(|order| order.pages() <= want.roomy) {
            let cached = self.take_cached(order, gfp, node);
            if let Some(block) = cached.or_else(|| self.take_restocked(order, gfp, node)) {
                return Ok(Run::of_block(block));
            }
        }
        self.search_run(want, gfp, node)
    }

    #[inline(never)]
    fn search_run(
        self,
        want: PageLayout,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<Run, PageError> {
        self.search(want, gfp, node, |zone, floor| {
            self.take_roomy(zone, want).or_else(|| self.take_exactly(zone, want, floor))
        })
    }

    /// Takes more pages than are needed, if the caller would like that. For a short run it is not
    /// worth a search.
    fn take_roomy(self, zone: &Zone, want: PageLayout) -> Option<Run> {
        let (roomy, floor) =
            (PageLayout::new(want.roomy, want.align, want.roomy), zone.reserve.get());
        if roomy.pages == want.pages || roomy.pages <= LONG_RUN && self.has_seams() {
            None
        } else if roomy.pages <= LONG_RUN {
            self.take_in_block(zone, roomy, floor)
        } else {
            self.take_exactly(zone, roomy, floor)
        }
    }

    /// Takes a run out of one block, which needs no search, or else across several.
    ///
    /// With seams the lowest place comes first. The small blocks lie at the seams, and to take one
    /// would cut a long free run in two. So it does for a long run that would leave much of its block:
    /// many of one length would leave gaps that none of them fits.
    fn take_exactly(self, zone: &Zone, want: PageLayout, floor: usize) -> Option<Run> {
        let in_block = || self.take_in_block(zone, want, floor);
        let across_blocks = || self.take_across_blocks(zone, want, floor, Fit::Soonest);
        let leaves_much =
            want.pages > LONG_RUN && want.pages < want.pages.next_power_of_two() / 8 * 7;
        if self.has_seams() || leaves_much {
            across_blocks().or_else(in_block)
        } else if want.pages == want.align {
            in_block()
        } else {
            in_block().or_else(across_blocks)
        }
    }

    fn take_in_block(self, zone: &Zone, want: PageLayout, floor: usize) -> Option<Run> {
        let (order, irq) = (want.order?, self.mask_to_lock());
        let mut zone = self.lock_zone(zone, &irq);
        let run = Run { first: zone.find(order, floor)?, pages: want.pages };
        let mut left = Self::span(run);
        let first =
            zone.take(run.first, left.start, first_order(&left, E::PAGE_SHIFT), Role::Pages)?;
        left.start = first.span(E::PAGE_SHIFT).end;
        while !left.is_empty() {
            left.start = zone.take_start_of(&left)?;
        }
        Some(run)
    }

    pub(super) fn take_across_blocks(
        self,
        zone: &Zone,
        want: PageLayout,
        floor: usize,
        fit: Fit,
    ) -> Option<Run> {
        // A claim fails only because another caller has taken a page of the run since it was found.
        while zone.free.get() >= want.pages + floor && zone.could_serve(want, floor) {
            let start = self.find_free_run(zone, want, fit)?;
            if self.claim(zone, start..start + (want.pages << E::PAGE_SHIFT)) {
                let first = self.page_at(start)?;
                first.set_role(Role::Pages);
                return Some(Run { first, pages: want.pages });
            }
        }
        None
    }

    /// Takes all of `pages`, which were free in `zone` a moment ago, or none of them.
    fn claim(self, zone: &Zone, pages: Range<usize>) -> bool {
        let mut left = pages.clone();
        while !left.is_empty() {
            let taken_to = self.lock_zone(zone, &self.mask_to_lock()).take_start_of(&left);
            let Some(taken_to) = taken_to else {
                self.give_blocks(pages.start..left.start);
                return false;
            };
            left.start = taken_to;
        }
        true
    }

    /// Frees the blocks that make up `pages`. The hooks are not told.
    pub(in crate::page) fn give_blocks(self, mut pages: Range<usize>) {
        while !pages.is_empty() {
            let Some(block) = self.page_at(pages.start) else { return };
            pages.start += E::block_bytes(block.order());
            self.give_to_zone(block);
        }
    }

    /// Lengthens a run to `pages`, if the pages behind it are free or can be added.
    pub fn grow_run(self, run: Run, pages: usize, gfp: Gfp) -> Option<Run> {
        if !Self::HAS_RUNS {
            return None;
        }
        let (Range { start, end }, more) = (Self::span(run), pages - run.pages);
        let (region, zone) = (self.region_at(start)?, self.zone_of(run.first)?);
        let behind = end..start.checked_add(pages.checked_mul(E::PAGE_SIZE)?)?;
        self.extend_behind(zone, behind.clone(), pages, gfp);
        if zone.spare(gfp) < more
            || self.last_obstacle(zone, region, behind.clone()).is_some()
            || self.env.fail_block(Order::for_pages(more).unwrap_or(Order::MAX))
            || !self.claim(zone, behind.clone())
        {
            return None;
        }
        run.first.set_private(pages);
        self.note_use(zone);
        self.announce(behind, run.first, E::block_taken);
        Some(Run { pages, ..run })
    }

    /// Frees all of a run but its first `pages`, which are at least one, if the source can.
    pub fn shrink_run(self, run: Run, pages: usize) {
        let (at, end) = (Self::span(Run { pages, ..run }).end, Self::span(run).end);
        let Some(zone) = self.zone_of(run.first).filter(|_| Self::HAS_RUNS) else { return };
        let Some(behind) = self.lock_zone(zone, &self.mask_to_lock()).cut(at) else { return };
        run.first.set_private(pages);
        self.give_blocks(behind..end);
        self.announce(at..end, run.first, E::block_returned);
    }
}

impl<E: PageEnv> LockedZone<'_, E> {
    /// Takes the largest block that starts `pages`, if it is free, and says where that ends. If it has
    /// no descriptor yet, this only describes more of its region.
    fn take_start_of(&mut self, pages: &Range<usize>) -> Option<usize> {
        let region = self.pages.region_at(pages.start)?;
        if region.undescribed().contains(&pages.start) {
            self.describe_more(region);
            return Some(pages.start);
        }
        let first = region.page_at(pages.start, E::PAGE_SHIFT).filter(|it| !it.is(Role::Interior));
        let around = first.or_else(|| region.block_around(pages.start, E::PAGE_SHIFT));
        let around = around.filter(|it| it.is(Role::Free))?;
        let order = first_order(pages, E::PAGE_SHIFT).min(around.order());
        self.take(around, pages.start, order, Role::Continued)?;
        Some(pages.start + E::block_bytes(order))
    }

    /// Makes a run's blocks meet at the address `at`, by freeing the end of the one that reaches
    /// there. It says where that block ended.
    fn cut(&mut self, at: usize) -> Option<usize> {
        let region = self.pages.region_at(at - 1)?;
        let block = region.block_around(at - 1, E::PAGE_SHIFT)?;
        let (Range { start, end }, role) = (block.span(E::PAGE_SHIFT), block.role());
        for (address, order) in blocks_of(start..at, E::PAGE_SHIFT) {
            let role = if address == start { role } else { Role::Continued };
            region.start_block(address, order, role, E::PAGE_SHIFT);
        }
        self.give(at..end);
        Some(end)
    }
}
