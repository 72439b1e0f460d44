//! Freeing to sheaves: into the main one, for which the spare, the barn or the slabs make room.

#![forbid(unsafe_code)]

use super::{LocalSheaves, Sheaf};
use crate::cache::{CacheEnv, Chain, Object, Slabs};
use crate::ids::Caller;
use crate::{NodeId, Stat};

/// A sheaf is large if its objects have so many bytes.
const LARGE_BYTES: usize = 16 << 10;

impl<E: CacheEnv> Slabs<'_, E> {
    /// Whether any object can go in a sheaf unseen: none is another node's or the reserve's, and none
    /// needs a check.
    fn takes_any_object(self) -> bool {
        E::SHEAVES
            && E::HARDENING.is_empty()
            && self.cache.sheaves_take_any
            && !self.has_reserve_slabs()
    }

    /// Frees `object` and says so, if the cache has sheaves.
    #[doc(alias = "free_to_pcs")]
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

    fn push_sheaf(self, object: Object) -> Option<()> {
        let cpu = self.lock_sheaves_fast()?;
        cpu.push(object).then_some(())?;
        drop(cpu);
        self.count(Stat::FreeCpuSheaf);
        Some(())
    }

    /// Frees an object that may be another node's or the reserve's, or that hardening has to look at.
    #[inline(never)]
    fn free_with_care(self, object: Object, caller: Caller) {
        if self.has_reserve_slabs() && self.is_from_reserve(object) {
            return self.free_without_sheaves(object, caller);
        }
        let node = match self.cache.sheaves_take_any {
            true => Some(NodeId::new(0)),
            false => self.node_of(object),
        };
        let Some((node, cpu)) = node.and_then(|node| Some((node, self.lock_sheaves()?))) else {
            return self.free_without_sheaves(object, caller);
        };
        let is_home = node == cpu.home();
        if !is_home && cpu.outbound_top() == Some(object) {
            drop(cpu);
            return self.report_double_free(object);
        }
        let is_kept = if is_home { cpu.push(object) } else { cpu.push_outbound(object, node) };
        if is_kept {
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
    pub(super) fn node_of(self, object: Object) -> Option<NodeId> {
        let (slab, cache) = self.caches().slab_at(object.addr())?;
        self.cache.is(cache).then(|| slab.0.node())
    }

    /// Frees a local object that the main sheaf did not take.
    #[doc(alias = "__pcs_replace_full_main")]
    #[cold]
    #[inline(never)]
    fn free_to_full_sheaf(self, object: Object, caller: Caller) {
        let Some(cpu) = self.lock_sheaves() else {
            return self.free_without_sheaves(object, caller);
        };
        if cpu.top() == Some(object) {
            drop(cpu);
            return self.report_double_free(object);
        }
        if cpu.push(object) || self.push_to_spare(&cpu, object) {
            drop(cpu);
            return self.count(Stat::FreeCpuSheaf);
        }
        let home = self.find_home(&cpu);
        if !self.must_flush(&cpu, home) {
            self.free_by_trade(cpu, home, object, caller);
        } else if let Some(lone) = self.replace_lone_top(&cpu, object) {
            // The next scattered free will send `object` back.
            self.prefetch_for_free(&[], object);
            cpu.burst().note_flush(1, self.cache.sheaf_capacity);
            drop(cpu);
            self.count(Stat::SheafFlush);
            self.count(Stat::FreeCpuSheaf);
            self.free_to_lists(lone, caller);
        } else {
            let main = cpu.replace_main(None);
            drop(cpu);
            main.into_iter().for_each(|main| self.free_by_flush(main, object));
        }
    }

    fn push_to_spare(self, cpu: &LocalSheaves<'_, E>, object: Object) -> bool {
        let has_room = cpu.spare_len().is_some_and(|len| len < self.cache.sheaf_capacity);
        if has_room {
            cpu.swap();
        }
        has_room && cpu.push(object)
    }

    /// Whether this CPU has two sheaves, and neither is to go to the barn.
    fn must_flush(self, cpu: &LocalSheaves<'_, E>, home: NodeId) -> bool {
        cpu.top().is_some() && cpu.spare_len().is_some() && !self.may_use_barn(cpu, home)
    }

    fn may_use_barn(self, cpu: &LocalSheaves<'_, E>, home: NodeId) -> bool {
        !cpu.burst().skips_barn(self.cache.sheaf_capacity) && self.barn_has_room(home)
    }

    /// Makes the main sheaf the spare, and trades the old spare at the barn for an empty one. A CPU that
    /// has had no use for a spare trades a large main sheaf itself, since other CPUs may be making slabs
    /// for want of those objects. It gets a spare if it takes that sheaf back.
    fn free_by_trade(self, cpu: LocalSheaves<'_, E>, home: NodeId, object: Object, caller: Caller) {
        let is_large = self.cache.sheaf_bytes() >= LARGE_BYTES;
        let full = match cpu.replace_main(None) {
            main if is_large && cpu.spare_len().is_none() && self.may_use_barn(&cpu, home) => main,
            main => cpu.replace_spare(main),
        };
        drop(cpu);
        let Some(mut sheaf) = self.trade_for_empty(home, full) else {
            return self.free_without_sheaves(object, caller);
        };
        sheaf.push(object);
        self.install(sheaf, |_| ());
        self.count(Stat::FreeCpuSheaf);
    }

    /// Puts `object` in the place of the newest one and gives that, unless it is part of a run. Scattered
    /// frees gain nothing from going back together, so each costs one slab's update and no more.
    fn replace_lone_top(self, cpu: &LocalSheaves<'_, E>, object: Object) -> Option<Object> {
        let top = cpu.pop()?;
        let is_near = self.neighbours(top);
        let is_lone = !is_near(object) && !cpu.top().is_some_and(is_near);
        cpu.push(if is_lone { object } else { top });
        is_lone.then_some(top)
    }

    /// Returns some of the main sheaf's objects to their slabs, the newest first. Those that were freed
    /// just before `object` to the same slab stay, so that a slab that is being emptied goes in one piece.
    #[inline(never)]
    fn free_by_flush(self, mut sheaf: Sheaf, object: Object) {
        let objects = sheaf.objects();
        let (len, neighbours) = (objects.len(), self.neighbours_at_end(objects, object));
        let end = if neighbours == len { len } else { len - neighbours };
        // A run that is still growing takes the one before it along, which would otherwise stay for good,
        // and leave later runs no room.
        let is_growing = objects[..end].last().copied().is_some_and(self.neighbours(object));
        let (start, has_linked) = self.return_runs(&objects[..end], 1 + usize::from(is_growing));
        if has_linked {
            // The next flush is likely to link the run that stays.
            self.prefetch_for_free(&objects[end..], object);
        }
        sheaf.remove(start..end);
        self.count_many(Stat::SheafFlush, end - start);
        sheaf.push(object);
        self.install(sheaf, |burst| burst.note_flush(end - start, self.cache.sheaf_capacity));
        self.count(Stat::FreeCpuSheaf);
    }

    /// Frees `objects`: at once those that the main sheaf has room for, and the rest one by one.
    #[inline]
    pub fn free_each(self, mut objects: &[Object], caller: Caller) {
        if let [tail, .., head] | [tail @ head] = *objects {
            let newest = self.lock_sheaves().and_then(|cpu| cpu.top());
            if self.caught_double_free(Chain { head, tail, len: objects.len() }, newest) {
                return;
            }
        }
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
