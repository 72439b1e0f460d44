//! Heap bugs. They are tried on any cache, and the session refuses those that would go uncaught.

use alloc::format;

use slub::inspect::ObjectState;
use slub::{CacheLayout, Heap, Platform};

use super::{Pool, Writer};
use crate::observer::Observed;
use crate::script::Outcome;

const WORD: isize = size_of::<usize>() as isize;

impl<P: Platform> Writer<'_, P> {
    pub(super) fn commit_bug(&mut self, pool: &mut Pool) {
        let vars = if self.rng.chance(50) { &pool.live } else { &pool.freed };
        // A recent variable's slab is likely to be there still.
        let Some(var) = vars.iter().rev().nth(self.rng.below(4)) else { return };
        let freed = self.session.variable(var).is_some_and(|variable| variable.freed);
        let offset = self.pick(&[1, 8, 16, -8, -1, 64]);
        match self.rng.below(8) {
            0 | 1 if freed => _ = self.say(format!("free {var}")),
            2 => _ = self.say(format!("free {var} offset={offset}")),
            _ => _ = self.poke(&pool.cache, var, freed),
        }
        pool.live.retain(|var| self.session.variable(var).is_some_and(|variable| !variable.freed));
    }

    /// A live object's free pointer is poked only just before it is freed, because `validate` and
    /// `free_bulk` do not treat that one quite as Linux does.
    fn poke(&mut self, cache: &str, var: &str, freed: bool) -> Option<Outcome> {
        let (offset, byte) = (self.aim(cache, var)?, self.rng.below(256) | 1);
        let (cache, object) = (self.session.cache(cache)?, self.session.variable(var)?.object?);
        let hits_live_pointer = offset == cache.layout().offset as isize
            && cache.object_state(object.addr().get()) == Some(ObjectState::Live);
        let poke = format!("poke {var} {offset} {byte}");
        match (hits_live_pointer, freed) {
            (false, _) => self.say(poke),
            (true, false) => self.say(poke).and_then(|_| self.say(format!("free {var}"))),
            (true, true) => None,
        }
    }

    /// An offset from `var` where an odd byte has the same effect on any machine.
    fn aim(&mut self, cache: &str, var: &str) -> Option<isize> {
        let cache = self.session.cache(cache)?;
        let object = self.session.variable(var)?.object?.addr().get();
        let (layout, slab) = (cache.layout(), cache.slab_at(object)?);
        let slab_bytes = slab.order().pages() * Heap::<P, Observed>::PAGE_SIZE;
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
