//! Runs of one slab's objects, on their way into a sheaf or out of one. Linux 6.12 has no such steps.
//!
//! A sheaf is an array, so its objects need no free pointers. A new slab is written straight into
//! one, and a slab that comes back whole is freed without a write to any of its objects.

#![forbid(unsafe_code)]

use core::mem::MaybeUninit;
use core::panic::Location;

use super::{CacheEnv, Chain, Object, Request, Slab, SlabState, Slabs};
use crate::page::Page;
use crate::{CacheFlags, Hardening, Stat};

/// The most partial slabs that one refill takes, and the most slabs that one flush returns objects to.
/// It bounds the latency of those calls.
const MOST_SLABS: usize = 8;
/// A shorter run ends a flush, unless it frees its slab. Its locked instruction is for few objects, and
/// the next is likely no better.
const SHORT_RUN: usize = 8;

impl<E: CacheEnv> Slabs<'_, E> {
    /// Writes objects to `slots` from the first on, and says how many. Unsafe code reads that many.
    /// Only if no slab has a free object does it make some, and it stops once it has `enough` objects.
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn take_runs(
        self,
        request: Request,
        slots: &mut [MaybeUninit<Object>],
        enough: usize,
    ) -> usize {
        let may_find =
            self.cpus().current(self.env.platform()).holds_slabs() || !self.lacks_partial();
        let mut filled = if may_find { self.take_from_partial(&request, slots) } else { 0 };
        if filled > 0 {
            return filled;
        }
        while let Ok(block) = self.take_slab_pages(request.gfp, None) {
            let made = self.grow_into(block, &request, &mut slots[filled..]);
            filled += made;
            if made == 0 || filled >= enough || slots.len() - filled < self.cache.layout.objects {
                break;
            }
        }
        filled
    }

    #[inline(never)]
    fn take_from_partial(self, request: &Request, slots: &mut [MaybeUninit<Object>]) -> usize {
        let mut filled = self.take_run(slots);
        for _ in 0..MOST_SLABS {
            let Some(slot) = slots.get_mut(filled) else { break };
            let Some(object) =
                self.alloc_from_cpu(None, request.gfp).or_else(|| self.take_node_partial(request))
            else {
                break;
            };
            self.count(Stat::AllocSlowpath);
            slot.write(object);
            filled += 1;
            filled += self.take_run(&mut slots[filled..]);
        }
        filled
    }

    /// Makes `block` a slab, and puts its objects in `slots`. If some are left, it becomes this CPU's.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn grow_into(self, block: Page, request: &Request, slots: &mut [MaybeUninit<Object>]) -> usize {
        self.count(Stat::AllocSlowpath);
        if E::HARDENING.contains(Hardening::SHUFFLE) || !self.suits(Slab(block), request.gfp) {
            let Some((object, (slot, rest))) =
                self.grow(block, request).zip(slots.split_first_mut())
            else {
                return 0;
            };
            slot.write(object);
            return 1 + self.take_run(rest);
        }
        let slab = self.construct_slab(block);
        let (objects, capacity) = (self.objects(slab), self.capacity(slab));
        let taken = capacity.min(slots.len());
        slots.iter_mut().zip(objects.clone()).for_each(|(slot, object)| _ = slot.write(object));
        slab.set_state(SlabState::new(None, capacity, capacity).frozen(taken < capacity));
        self.claim_pages(slab);
        let head = self.link(self.objects_from(slab, taken));
        // A hook that unwound here would leave the slab out of its node's count.
        let irq = (E::CALLBACKS || head.is_some()).then(|| self.env.enter_critical());
        self.count(Stat::AllocSlab);
        self.count_slab(slab, 1);
        if let Some(irq) = irq.as_ref().filter(|_| head.is_some()) {
            self.load_slab(self.cpus().local(irq), slab, head);
        }
        taken
    }

    /// How many of the last of `objects` are in the slab of `next`, if all of that slab would fit there.
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn neighbours_at_end(self, objects: &[Object], next: Object) -> usize {
        if self.cache.layout.objects > objects.len() {
            return 0;
        }
        let is_near = self.neighbours(next);
        objects.iter().rev().take_while(|&&object| is_near(object)).count()
    }

    /// The test of whether an object is in the slab of `object`, if that has the usual order.
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn neighbours(self, object: Object) -> impl Fn(Object) -> bool + Copy + use<E> {
        let bytes = E::block_bytes(self.cache.layout.order);
        move |other| other.addr() ^ object.addr() < bytes
    }

    /// Returns one run or more from the end of `objects` to their slabs, and says how many objects are
    /// left. The hooks already know them to be free.
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn return_runs(self, objects: &[Object]) -> usize {
        let mut left = objects.len();
        for _ in 0..MOST_SLABS {
            let rest = &objects[..left];
            let Some(&last) = rest.last() else { break };
            let Some(slab) = self.slab_of(last, Location::caller()) else { return left - 1 };
            if self.ends_with_all_of(rest, slab) {
                left -= self.discard_whole(slab);
                continue;
            }
            let len = self.return_run(slab, rest);
            left -= len;
            if len < SHORT_RUN {
                break;
            }
        }
        left
    }

    /// Whether `objects` ends with every object of `slab`, and its node can do without it. Unless it is
    /// frozen, such a slab is on no list, and nobody else can reach it.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn ends_with_all_of(self, objects: &[Object], slab: Slab) -> bool {
        let state = slab.state();
        self.ends_with(objects, state.objects(), slab)
            && !state.is_frozen()
            && self.may_discard(slab)
    }

    /// Whether the last `count` of `objects` are all in `slab`.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn ends_with(self, objects: &[Object], count: usize, slab: Slab) -> bool {
        let (first, holds) = (objects.len().checked_sub(count), self.holds(slab));
        first.is_some_and(|first| objects[first..].iter().all(|&object| holds(object)))
    }

    /// Whether an empty `slab` could go back to the page allocator at once.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn may_discard(self, slab: Slab) -> bool {
        !self.cache.has(CacheFlags::TYPESAFE_BY_RCU) && self.can_spare_a_slab(slab.0.node())
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn discard_whole(self, slab: Slab) -> usize {
        let objects = self.capacity(slab);
        let _irq = E::CALLBACKS.then(|| self.env.enter_critical());
        self.count(Stat::FreeSlab);
        self.release(slab);
        objects
    }

    /// Frees the objects of `slab` at the end of `objects`, of which there is one at least, and says how many.
    #[inline(never)]
    fn return_run(self, slab: Slab, objects: &[Object]) -> usize {
        let (holds, inuse) = (self.holds(slab), slab.state().inuse());
        if self.ends_with(objects, inuse, slab) && self.unlist(slab, inuse) {
            self.discard_whole(slab);
            return inuse;
        }
        let Some((&tail, mut rest)) = objects.split_last() else { return 0 };
        let (mut head, pointers) = (tail, self.free_pointers());
        while let [earlier @ .., object] = rest {
            if !holds(*object) {
                break;
            }
            pointers.set(*object, Some(head));
            (head, rest) = (*object, earlier);
        }
        let len = objects.len() - rest.len();
        self.free_chain(slab, Chain { head, tail, len });
        len
    }

    /// Takes `slab` off this CPU's partial list if it is one of the latest there, its node can spare it,
    /// and all it has in use are the caller's `held` objects. So ends a slab that is larger than a sheaf,
    /// whose first run put it there.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn unlist(self, slab: Slab, held: usize) -> bool {
        let irq = self.env.enter_critical();
        // Until now, another task of this CPU could have allocated from it.
        slab.state().inuse() == held
            && self.may_discard(slab)
            && self.cpus().local(&irq).partial.remove_near_top(slab.0)
    }
}
