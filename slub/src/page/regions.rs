//! All of a heap's regions, by address.
//!
//! Each region carries its own descriptors, so holes cost nothing and regions can come at any time.
//! A table with an entry for each 64 MiB guesses the region from the address. A range check confirms
//! the guess, and also turns away null and foreign pointers. Where the guess is wrong, a skip list
//! finds the region in logarithmic time. Regions are never removed, so readers take no lock.

#![forbid(unsafe_code)]

use core::iter;
use core::ops::Range;

use super::Page;
use super::region_map::{LEVELS, RegionCell, RegionRef};
use crate::random::mix;
use crate::sync::Link;

const SECTION_SHIFT: u32 = 26;
const SECTIONS: usize = 256;

#[doc(alias = "mem_section")]
pub(crate) struct Regions {
    sections: [RegionCell; SECTIONS],
    lowest: [Link<RegionRef>; LEVELS],
}

impl Regions {
    pub const fn new() -> Self {
        Self {
            sections: [const { RegionCell::new() }; SECTIONS],
            lowest: [const { Link::none() }; LEVELS],
        }
    }

    /// The region that most likely has `address`.
    #[inline(always)]
    pub fn guess(&self, address: usize) -> RegionRef {
        self.sections[(address >> SECTION_SHIFT) % SECTIONS].get()
    }

    /// The region that has `address`.
    #[inline]
    pub fn find(&self, address: usize) -> Option<RegionRef> {
        let guess = self.guess(address);
        if address.wrapping_sub(guess.start.addr()) < guess.len {
            Some(guess)
        } else {
            self.search(address)
        }
    }

    /// The page that holds `address`.
    #[inline(always)]
    pub fn page_at(&self, address: usize, page_shift: u32) -> Option<Page> {
        match self.guess(address).page_at(address, page_shift) {
            None => self.search(address)?.page_at(address, page_shift),
            guessed => guessed,
        }
    }

    #[cold]
    fn search(&self, address: usize) -> Option<RegionRef> {
        self.at_or_below(address).filter(|region| region.addresses().contains(&address))
    }

    /// The highest region whose extent starts at `address` or below it.
    pub(super) fn at_or_below(&self, address: usize) -> Option<RegionRef> {
        self.below_on_each_level(address)[0]
    }

    fn below_on_each_level(&self, address: usize) -> [Option<RegionRef>; LEVELS] {
        let (mut found, mut below) = ([None; LEVELS], None);
        for level in (0..LEVELS).rev() {
            let is_below = |next: &RegionRef| next.extent.start <= address;
            while let Some(next) = self.links_after(&below)[level].get().filter(is_below) {
                below = Some(next);
            }
            found[level] = below;
        }
        found
    }

    fn links_after<'a>(&'a self, region: &'a Option<RegionRef>) -> &'a [Link<RegionRef>; LEVELS] {
        region.as_ref().map_or(&self.lowest, |region| &region.above)
    }

    /// Lowest first.
    pub fn iter(&self) -> impl Iterator<Item = RegionRef> + use<> {
        iter::successors(self.lowest[0].get(), |region| region.above[0].get())
    }

    /// Publishes `region`, which overlaps no other. Callers exclude each other.
    pub(super) fn publish(&self, region: RegionRef) {
        // A quarter of the regions on each level are on the next too. It is linked from the bottom
        // up, because a reader that finds it on one level goes on along those below.
        let key = region.extent.start;
        let levels = 1 + mix(key as u64).trailing_zeros() as usize / 2;
        for (level, below) in self.below_on_each_level(key).iter().enumerate().take(levels) {
            let link = &self.links_after(below)[level];
            region.above[level].set(link.get());
            link.set(Some(region));
        }

        let Range { start, end } = region.addresses();
        for section in (start >> SECTION_SHIFT..=(end - 1) >> SECTION_SHIFT).take(SECTIONS) {
            // Of two regions that want one entry, the larger will be asked for more often.
            let entry = &self.sections[section % SECTIONS];
            if entry.get().len < region.len {
                entry.set(region);
            }
        }
    }
}
