//! Heap bugs. They are tried on any cache, and the session refuses those that would go uncaught.

use alloc::format;

use slub::{CacheLayout, Heap, Platform};

use super::{Pool, Writer};
use crate::observer::Observer;

const WORD: isize = size_of::<usize>() as isize;

impl<P: Platform> Writer<'_, P> {
    pub(super) fn commit_bug(&mut self, pool: &Pool) {
        let vars = if self.rng.chance(50) { &pool.live } else { &pool.freed };
        // A recent variable's slab is likely to be there still.
        let Some(var) = vars.iter().rev().nth(self.rng.below(4)) else { return };
        let line = match self.rng.below(8) {
            0 | 1 if self.session.variable(var).is_some_and(|variable| variable.freed) => {
                format!("free {var}")
            }
            2 => format!("free {var} offset={}", self.pick(&[1, 8, 16, -8, -1, 64])),
            _ => {
                let Some(offset) = self.aim(&pool.cache, var) else { return };
                format!("poke {var} {offset} {}", self.rng.below(256) | 1)
            }
        };
        self.say(line);
    }

    /// An offset from `var` where an odd byte has the same effect on any machine.
    fn aim(&mut self, cache: &str, var: &str) -> Option<isize> {
        let cache = self.session.cache(cache)?;
        let object = self.session.variable(var)?.object?.addr().get();
        let (layout, slab) = (cache.layout(), cache.slab_at(object)?);
        let slab_bytes = slab.order().pages() * Heap::<P, Observer>::PAGE_SIZE;
        let slab_end = (slab.address().addr().get() + slab_bytes - object) as isize;
        let slab_padding = slab_bytes % layout.size;
        let (left, end) = (layout.red_left_pad as isize, layout.object_size as isize);

        let slot = -left..layout.size as isize - left;
        let anywhere = slot.start + self.rng.below(layout.size) as isize;
        let edges = [-left, -1, 0, end - 1, end, layout.offset as isize, slot.end - 1];
        let offset = match self.rng.below(8) {
            0 if slab_padding > 0 => {
                return Some(slab_end - 1 - self.rng.below(slab_padding) as isize);
            }
            0..3 => anywhere,
            _ => self.pick(&edges),
        };
        (slot.contains(&offset) && !holds_addresses(&layout, offset)).then_some(offset)
    }
}

/// Whether the byte is in a track, or is a free pointer's but not its lowest.
fn holds_addresses(layout: &CacheLayout, offset: isize) -> bool {
    let pointer = layout.offset as isize;
    let in_tracks = |start| (start as isize..layout.padding as isize).contains(&offset);
    (pointer + 1..pointer + WORD).contains(&offset) || layout.tracks.is_some_and(in_tracks)
}
