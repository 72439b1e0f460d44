//! Finding free runs, by address and with interrupts on.
//!
//! A *stretch* is a region with the extensions that continue it. A search tries the last page of
//! each place first, and on meeting a block in use goes on behind that block. So it reads about one
//! descriptor for each run's length of used memory.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::{PageEnv, PageLayout, Pages, RegionRef, Role, Zone};
use crate::{Gfp, Order};

/// A search is long if it has come this many of the run's lengths from the zone's start.
const LONG_SEARCH: usize = 256;

/// Which of a zone's free runs to find.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fit {
    Lowest,
    /// The same, unless the search gets long. It then goes on from where the last long one ended, so
    /// that many searches share one pass over the zone.
    Soonest,
}

impl<E: PageEnv> Pages<'_, E> {
    /// The first region of each of the zone's stretches.
    fn stretches(self, zone: &Zone) -> impl Iterator<Item = RegionRef> {
        self.regions_of(zone).filter(|region| region.origin == region.addresses().start)
    }

    /// The addresses of the block that holds `address`, and whether they are free. What is not yet
    /// described counts as one block. It is free once the zone has taken the region in, which describes
    /// a first part. Past the end of the stretch there is none.
    fn probe(
        self,
        zone: &Zone,
        stretch: RegionRef,
        address: usize,
    ) -> Option<(Range<usize>, bool)> {
        let region = self.region_at(address).filter(|region| region.origin == stretch.origin)?;
        let look = || {
            let undescribed = region.undescribed();
            if undescribed.contains(&address) {
                let is_in_zone = undescribed.len() < region.len;
                return Some((undescribed, is_in_zone));
            }
            let block = region.block_around(address, E::PAGE_SHIFT)?;
            let span = block.span(E::PAGE_SHIFT);
            span.contains(&address).then(|| (span, block.is(Role::Free)))
        };
        let page = address & !(E::PAGE_SIZE - 1);
        let found = look().or_else(|| {
            let irq = self.env.mask();
            let _lists = zone.lists.lock(&irq);
            look()
        });
        found.or(Some((page..page + E::PAGE_SIZE, false)))
    }

    /// Where the highest block of `pages` ends that is not free, if there is one. It is `usize::MAX`
    /// if they run past the stretch.
    pub(super) fn last_obstacle(
        self,
        zone: &Zone,
        stretch: RegionRef,
        mut pages: Range<usize>,
    ) -> Option<usize> {
        while !pages.is_empty() {
            match self.probe(zone, stretch, pages.end - 1) {
                Some((block, true)) => pages.end = block.start,
                Some((block, false)) => return Some(block.end),
                None => return Some(usize::MAX),
            }
        }
        None
    }

    /// The lowest place for `want` in `stretch` that starts at one of `starts`.
    fn find_in(
        self,
        zone: &Zone,
        stretch: RegionRef,
        starts: Range<usize>,
        want: PageLayout,
    ) -> Option<usize> {
        let (bytes, align) = (want.pages << E::PAGE_SHIFT, want.align << E::PAGE_SHIFT);
        let mut from = starts.start.max(stretch.origin);
        loop {
            let start = from.checked_next_multiple_of(align).filter(|&start| start < starts.end)?;
            match self.last_obstacle(zone, stretch, start..start.checked_add(bytes)?) {
                Some(end) => from = end,
                None => return Some(start),
            }
        }
    }

    /// Where `want` could start in `zone`.
    pub(super) fn find_free_run(self, zone: &Zone, want: PageLayout, fit: Fit) -> Option<usize> {
        let find = |starts: Range<usize>| {
            self.stretches(zone).find_map(|it| self.find_in(zone, it, starts.clone(), want))
        };
        if fit == Fit::Lowest {
            return find(0..usize::MAX);
        }
        let far = (want.pages << E::PAGE_SHIFT).saturating_mul(LONG_SEARCH);
        let far = self.stretches(zone).next()?.origin.saturating_add(far);
        find(0..far).or_else(|| {
            let last = zone.last_found.get().max(far);
            let found = find(last..usize::MAX).or_else(|| find(far..last))?;
            zone.last_found.set(found);
            Some(found)
        })
    }

    /// The pages in the longest free run of `zone` that takes no search to find.
    fn known_free_run(self, zone: &Zone) -> usize {
        let irq = self.env.mask();
        let lists = zone.lists.lock(&irq);
        let listed = Order::all().rfind(|&order| lists.smallest(order).is_some());
        let undescribed = lists.undescribed.map_or(0, |region| region.undescribed().len());
        listed.map_or(0, Order::pages).max(undescribed >> E::PAGE_SHIFT)
    }

    /// The most pages that a caller with `gfp` can take as one run.
    pub fn largest_free(self, gfp: Gfp) -> usize {
        let mut largest = 0;
        for zone in self.all_zones() {
            let known = self.known_free_run(zone).min(zone.spare(gfp));
            largest = if Self::HAS_RUNS {
                self.longest_free_run(zone, largest.max(known), zone.spare(gfp))
            } else {
                let block = Order::all().map(Order::pages).rfind(|&pages| pages <= known);
                largest.max(block.unwrap_or(0))
            };
        }
        largest
    }

    /// The pages in the longest free run of `zone`, up to `most`, or else `longest`. The longer the
    /// run to beat, the longer the strides of the search.
    fn longest_free_run(self, zone: &Zone, mut longest: usize, most: usize) -> usize {
        for stretch in self.stretches(zone) {
            let mut from = stretch.origin;
            while longest < most {
                let longer = PageLayout::run(longest + 1);
                let Some(start) = self.find_in(zone, stretch, from..usize::MAX, longer) else {
                    break;
                };
                from = start + ((longest + 1) << E::PAGE_SHIFT);
                while let Some((block, true)) = self.probe(zone, stretch, from) {
                    from = block.end;
                }
                longest = ((from - start) >> E::PAGE_SHIFT).min(most);
            }
        }
        longest
    }
}
