//! All of a heap's regions, by address.
//!
//! Each region carries its own descriptors, so holes cost nothing and regions can come at any time.
//! The first guess for an address is the largest region, which takes no load that depends on the
//! address. The second is from a table with an entry for each 64 MiB. A range check confirms a guess, and
//! also turns away null and foreign pointers. Where both are wrong, a skip list finds the region in
//! logarithmic time. Regions are never removed, so readers take no lock.
//!
//! The table lies in the first region that is large enough. A frugal source makes no guess, and has
//! only the skip list's lowest level.

#![forbid(unsafe_code)]

use core::iter;

use super::region::RegionCell;
use super::{Page, PageEnv, Pages, RegionRef};
use crate::compat::cold_path;
use crate::random::mix;
use crate::sync::Link;

/// The levels of the skip list.
pub(super) const LEVELS: usize = 7;
const SECTION_SHIFT: u32 = 26;
const SECTIONS: usize = 256;

#[doc(alias = "mem_section")]
pub(super) type Sections = [Link<RegionRef>; SECTIONS];

pub(super) struct Regions {
    largest: RegionCell,
    sections: Link<&'static Sections>,
    lowest: [Link<RegionRef>; LEVELS],
}

impl Regions {
    pub const fn new<E: PageEnv>() -> Self {
        let lowest = [const { Link::none() }; LEVELS];
        Self { largest: RegionCell::new::<E>(), sections: Link::none(), lowest }
    }
}

impl<E: PageEnv> Pages<'_, E> {
    const LEVELS: usize = if E::FRUGAL { 1 } else { LEVELS };

    /// Lowest first.
    pub fn regions(self) -> impl Iterator<Item = RegionRef> + use<E> {
        iter::successors(self.buddy().regions.lowest[0].get(), |region| region.above[0].get())
    }

    /// The page that holds `address`, if it is in one of the two regions that are guessed.
    pub(super) fn guess_page(self, address: usize) -> Option<Page> {
        if E::FRUGAL {
            return None;
        }
        if let Some(page) = self.buddy().regions.largest.get::<E>().page_at(address, E::PAGE_SHIFT)
        {
            return Some(page);
        }
        cold_path();
        self.region_of_section(address)?.page_at(address, E::PAGE_SHIFT)
    }

    #[cold]
    pub(super) fn search_page(self, address: usize) -> Option<Page> {
        self.region_at_or_below(address)?.page_at(address, E::PAGE_SHIFT)
    }

    /// The region that has `address`.
    pub fn region_at(self, address: usize) -> Option<RegionRef> {
        let has_it = |region: &RegionRef| address.wrapping_sub(region.start.addr()) < region.len;
        let guess = self.region_of_section(address).filter(has_it);
        guess.or_else(|| self.region_at_or_below(address).filter(has_it))
    }

    fn region_of_section(self, address: usize) -> Option<RegionRef> {
        self.sections()?[(address >> SECTION_SHIFT) % SECTIONS].get_without_step()
    }

    pub(super) fn sections(self) -> Option<&'static Sections> {
        if E::FRUGAL { None } else { self.buddy().regions.sections.get_without_step() }
    }

    /// The highest region whose memory starts at `address` or below it.
    pub(super) fn region_at_or_below(self, address: usize) -> Option<RegionRef> {
        self.below_on_level(address, 0)
    }

    fn below_on_level(self, address: usize, lowest: usize) -> Option<RegionRef> {
        let mut below = None;
        for level in (lowest..Self::LEVELS).rev() {
            while let Some(next) = self.links(&below)[level].get().filter(|it| it.base <= address) {
                below = Some(next);
            }
        }
        below
    }

    /// The links that leave `region`, or else those to each level's first.
    fn links<'r>(&'r self, region: &'r Option<RegionRef>) -> &'r [Link<RegionRef>; LEVELS] {
        region.as_ref().map_or(&self.buddy().regions.lowest, |region| &region.above)
    }

    /// Publishes `region`, which overlaps no other, with the empty `table` if it has one. Callers
    /// exclude each other.
    pub(super) fn publish(self, region: RegionRef, table: Option<&'static Sections>) {
        // A quarter of the regions on each level are on the next too. It is linked from the bottom
        // up, because a reader that finds it on one level goes on along those below.
        let levels = 1 + mix(region.base as u64).trailing_zeros() as usize / 2;
        for level in 0..levels.min(Self::LEVELS) {
            let below = self.below_on_level(region.base, level);
            let link = &self.links(&below)[level];
            region.above[level].set(link.get());
            link.set(Some(region));
        }
        if E::FRUGAL {
            return;
        }
        let regions = &self.buddy().regions;
        if regions.largest.get::<E>().len < region.len {
            regions.largest.set(region);
        }
        if let Some(sections) = self.sections() {
            enter(sections, region);
        } else if let Some(table) = table {
            self.regions().for_each(|region| enter(table, region));
            regions.sections.set(Some(table));
        }
    }
}

/// Of two regions that want one entry, the larger will be asked for more often.
fn enter(sections: &Sections, region: RegionRef) {
    let pages = region.addresses();
    for section in (pages.start >> SECTION_SHIFT..=(pages.end - 1) >> SECTION_SHIFT).take(SECTIONS)
    {
        let entry = &sections[section % SECTIONS];
        if entry.get().is_none_or(|other| other.len < region.len) {
            entry.set(Some(region));
        }
    }
}
