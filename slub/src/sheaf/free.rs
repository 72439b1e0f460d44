//! Freeing to sheaves: into the main one, for which the spare, the barn or the slabs make room.

#![forbid(unsafe_code)]

use super::{LocalSheaves, Sheaf};
use crate::cache::{CacheEnv, Chain, Object, Slabs};
use crate::ids::Caller;
use crate::{NodeId, Stat};

/// The most slabs that one free returns objects to. It bounds the latency of that free.
const FLUSH_RUNS: usize = 8;

impl<E: CacheEnv> Slabs<'_, E> {
    /// Whether any object can go in a sheaf unseen: none is another node's, and none needs a check.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn takes_any_object(self) -> bool {
        E::SHEAVES && E::HARDENING.is_empty() && self.cache.sheaves_take_any
    }

    /// Frees `object` and says so, if the cache has sheaves.
    #[doc(alias = "free_to_pcs")]
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn free_to_sheaves(self, object: Object, caller: Caller) -> bool {
        if self.takes_any_object() {
            if self.push_sheaf(object).is_none() {
                self.free_to_full_sheaf(object, caller);
            }
        } else if self.has_sheaves() {
            self.free_with_care(object, caller);
        } else {
            return false;
        }
        true
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn push_sheaf(self, object: Object) -> Option<()> {
        let cpu = self.lock_sheaves_fast()?;
        cpu.push(object).then_some(())?;
        drop(cpu);
        self.count(Stat::FreeCpuSheaf);
        Some(())
    }

    /// Frees an object that may be another node's, or that hardening has to look at.
    #[inline(never)]
    fn free_with_care(self, object: Object, caller: Caller) {
        let node = match self.cache.sheaves_take_any {
            true => Some(NodeId::new(0)),
            false => self.node_of(object),
        };
        let Some((node, cpu)) = node.and_then(|node| Some((node, self.lock_sheaves()?))) else {
            return self.free_past_sheaves(object, caller);
        };
        if !E::HARDENING.is_empty() && [cpu.top(), cpu.outbound_top()].contains(&Some(object)) {
            let _irq = self.env.enter_critical();
            if self.caught_double_free(Chain::of(object), Some(object)) {
                return;
            }
        }
        if if node == cpu.home() { cpu.push(object) } else { cpu.push_outbound(object, node) } {
            drop(cpu);
            return self.count(Stat::FreeCpuSheaf);
        }
        let is_local = node == self.find_home(&cpu);
        drop(cpu);
        if is_local {
            self.free_to_full_sheaf(object, caller);
        } else {
            self.free_to_full_outbound(object, node, caller);
        }
    }

    /// The node of an object of this cache.
    #[cfg_attr(not(slub_compact), inline(always))]
    pub(super) fn node_of(self, object: Object) -> Option<NodeId> {
        let (slab, cache) = self.caches().slab_at(object.addr())?;
        self.cache.is(cache).then(|| slab.0.node())
    }

    #[cold]
    #[inline(never)]
    pub(super) fn free_past_sheaves(self, object: Object, caller: Caller) {
        self.free_to_lists(object, caller);
    }

    /// Frees a local object for which the main sheaf had no room.
    #[doc(alias = "__pcs_replace_full_main")]
    #[cold]
    #[inline(never)]
    fn free_to_full_sheaf(self, object: Object, caller: Caller) {
        let Some(cpu) = self.lock_sheaves() else { return self.free_past_sheaves(object, caller) };
        if cpu.push(object) || self.push_to_spare(&cpu, object) {
            drop(cpu);
        } else {
            let Some((mut sheaf, flushed)) = self.sheaf_with_room(cpu, object) else {
                return self.free_past_sheaves(object, caller);
            };
            sheaf.push(object);
            self.install(sheaf, |burst| {
                if flushed > 0 {
                    burst.note_flush(flushed, self.cache.sheaf_capacity);
                }
            });
        }
        self.count(Stat::FreeCpuSheaf);
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn push_to_spare(self, cpu: &LocalSheaves<'_, E>, object: Object) -> bool {
        let has_room = cpu.spare_len().is_some_and(|len| len < self.cache.sheaf_capacity);
        if has_room {
            cpu.swap();
        }
        has_room && cpu.push(object)
    }

    /// A sheaf to take the main one's place, which is about to get `next`, and how many objects were
    /// flushed. If the spare can go to the barn, the main sheaf becomes the spare. If not, it gives some
    /// of its objects to their slabs.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn sheaf_with_room(self, cpu: LocalSheaves<'_, E>, next: Object) -> Option<(Sheaf, usize)> {
        let home = self.find_home(&cpu);
        let uses_barn =
            || !cpu.burst().skips_barn(self.cache.sheaf_capacity) && self.barn_has_room(home);
        match cpu.replace_main(None) {
            Some(mut main) if cpu.spare_len().is_some() && !uses_barn() => {
                drop(cpu);
                let flushed = self.flush_some(&mut main, next);
                Some((main, flushed))
            }
            main => {
                let spare = cpu.replace_spare(main);
                drop(cpu);
                Some((self.trade_for_empty(home, spare)?, 0))
            }
        }
    }

    /// Returns at least one of the sheaf's objects to its slab, the newest first, and says how many.
    /// Those that were freed just before `next` to the same slab stay, so that a slab that is being emptied
    /// goes in one piece.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn flush_some(self, sheaf: &mut Sheaf, next: Object) -> usize {
        let objects = sheaf.objects();
        let (len, neighbours) = (objects.len(), self.neighbours_at_end(objects, next));
        let end = if neighbours == len { len } else { len - neighbours };
        let start = self.return_runs(&objects[..end], FLUSH_RUNS);
        sheaf.remove(start..end);
        self.count_many(Stat::SheafFlush, end - start);
        end - start
    }

    /// Frees `objects`: at once those that the main sheaf has room for, and the rest one by one.
    #[inline]
    pub fn free_each(self, mut objects: &[Object], caller: Caller) {
        if !self.takes_any_object() {
            return objects.iter().for_each(|&object| self.free(object, caller));
        }
        objects.iter().for_each(|&object| self.free_hook(object, caller));
        loop {
            let kept = self.lock_sheaves().map_or(0, |cpu| cpu.push_many(objects));
            self.count_many(Stat::FreeCpuSheaf, kept);
            let Some((&refused, rest)) = objects[kept..].split_first() else { return };
            self.free_to_full_sheaf(refused, caller);
            objects = rest;
        }
    }
}
