//! All of a heap's regions, by address.
//!
//! Each region carries its own descriptors, so holes cost nothing and regions can come at any time.
//! The first guess for an address is the largest region, which takes no load that depends on the
//! address. The second is from a table with an entry for each 64 MiB. A range check confirms a guess, and
//! also turns away null and foreign pointers. Where both are wrong, a skip list finds the region in
//! logarithmic time. Regions are never removed, so readers take no lock.
//!
//! The table lies in the first region that is large enough. A tiny heap has none, and only the skip
//! list's lowest level.

#![forbid(unsafe_code)]
#![allow(clippy::incompatible_msrv, reason = "an older compiler gets another `cold_path`")]

use core::iter;
use core::ops::Range;

use super::Page;
use super::region_map::{Guesses, LEVELS, RegionCell, RegionRef, SECTIONS, Sections};
use crate::compat::cold_path;
use crate::platform::Env;
use crate::random::mix;
use crate::sync::Link;

const SECTION_SHIFT: u32 = 26;

pub(crate) struct Regions {
    guesses: Guesses,
    lowest: [Link<RegionRef>; LEVELS],
}

impl Regions {
    pub const fn new<E: Env>() -> Self {
        Self { guesses: Guesses::new::<E>(), lowest: [const { Link::none() }; LEVELS] }
    }

    /// The page that holds `address`, if it is in one of the two regions that are guessed.
    pub fn guess_page<E: Env>(&self, address: usize) -> Option<Page> {
        if !cfg!(slub_for_size) {
            if let Some(page) = self.guesses.largest::<E>().get().page_at(address, E::PAGE_SHIFT) {
                return Some(page);
            }
            cold_path();
        }
        self.guess::<E>(address).page_at(address, E::PAGE_SHIFT)
    }

    /// The region that the table has for `address`.
    fn guess<E: Env>(&self, address: usize) -> RegionRef {
        self.guesses.sections::<E>()[(address >> SECTION_SHIFT) % SECTIONS].get()
    }

    /// The region that has `address`.
    #[inline]
    pub fn find<E: Env>(&self, address: usize) -> Option<RegionRef> {
        if !E::TINY {
            let guess = self.guess::<E>(address);
            if address.wrapping_sub(guess.start.addr()) < guess.len {
                return Some(guess);
            }
        }
        self.search::<E>(address)
    }

    /// The same without a guess.
    #[cold]
    pub fn search<E: Env>(&self, address: usize) -> Option<RegionRef> {
        self.at_or_below::<E>(address).filter(|region| region.addresses().contains(&address))
    }

    /// The highest region whose extent starts at `address` or below it.
    #[inline]
    pub(super) fn at_or_below<E: Env>(&self, address: usize) -> Option<RegionRef> {
        self.below_on_level::<E>(address, 0)
    }

    fn below_on_level<E: Env>(&self, address: usize, lowest: usize) -> Option<RegionRef> {
        let (mut below, mut level) = (None, if E::TINY { 0 } else { LEVELS - 1 });
        loop {
            match self.link_after(below, level, Link::get) {
                Some(next) if next.extent.start <= address => below = Some(next),
                _ if E::TINY || level == lowest => return below,
                _ => level -= 1,
            }
        }
    }

    /// Runs `body` on the link that leaves `region` on `level`, or else on that level's first.
    #[inline]
    fn link_after<R>(
        &self,
        region: Option<RegionRef>,
        level: usize,
        body: impl FnOnce(&Link<RegionRef>) -> R,
    ) -> R {
        match region {
            Some(region) => body(&region.above[level % LEVELS]),
            None => body(&self.lowest[level % LEVELS]),
        }
    }

    /// Lowest first.
    pub fn iter(&self) -> impl Iterator<Item = RegionRef> + use<> {
        iter::successors(self.lowest[0].get(), |region| region.above[0].get())
    }

    /// Publishes `region`, which overlaps no other. Callers exclude each other.
    pub(super) fn publish<E: Env>(&self, region: RegionRef) {
        // A quarter of the regions on each level are on the next too. It is linked from the bottom
        // up, because a reader that finds it on one level goes on along those below.
        let key = region.extent.start;
        let levels = if E::TINY { 1 } else { 1 + mix(key as u64).trailing_zeros() as usize / 2 };
        for level in 0..levels.min(LEVELS) {
            self.link_after(self.below_on_level::<E>(key, level), level, |link| {
                region.above[level].set(link.get());
                link.set(Some(region));
            });
        }
    }

    pub(super) fn has_sections<E: Env>(&self) -> bool {
        self.guesses.own_sections::<E>().is_some()
    }

    /// Enters a published `region` in the guesses. A `new` table, if the heap has none, gets them all.
    pub(super) fn enter<E: Env>(&self, region: RegionRef, new: Option<&'static Sections>) {
        keep_larger(self.guesses.largest::<E>(), region);
        if let Some(sections) = self.guesses.own_sections::<E>() {
            enter(sections, region);
        } else if let Some(new) = new {
            self.iter().for_each(|region| enter(new, region));
            self.guesses.set_sections(new);
        }
    }
}

fn enter(sections: &Sections, region: RegionRef) {
    let Range { start, end } = region.addresses();
    let first = start >> SECTION_SHIFT;
    for section in first..(((end - 1) >> SECTION_SHIFT) + 1).min(first + SECTIONS) {
        keep_larger(&sections[section % SECTIONS], region);
    }
}

/// Of two regions that want one guess, the larger will be asked for more often.
fn keep_larger(guess: &RegionCell, region: RegionRef) {
    if guess.get().len < region.len {
        guess.set(region);
    }
}
