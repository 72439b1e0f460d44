//! Runs of one slab's objects, on their way into a sheaf or out of one. Linux 6.12 has no such steps.
//!
//! A sheaf is an array, so its objects need no free pointers. A new slab is written straight into
//! one, and a slab that comes back whole is freed without a write to any of its objects.

#![forbid(unsafe_code)]

use core::mem::MaybeUninit;
use core::panic::Location;

use super::{CacheEnv, Chain, Object, Request, Slab, SlabState, Slabs};
use crate::page::Page;
use crate::sync::{Handle, prefetch};
use crate::{CacheFlags, Hardening, Stat};

/// The most partial slabs that one refill takes, and the most slabs that one flush returns objects to.
/// It bounds the latency of those calls.
const MOST_SLABS: usize = 8;

impl<E: CacheEnv> Slabs<'_, E> {
    /// Writes objects to `slots` from the first on, and says how many. Unsafe code reads that many.
    /// Only if no slab has a free object does it make some, and it stops once it has `enough` objects.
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
        let mut filled = self.take_in_order(slots);
        filled += self.take_run(&mut slots[filled..]);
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

    /// Takes objects from this CPU's free list while it runs through memory in order, as a new slab's does.
    fn take_in_order(self, slots: &mut [MaybeUninit<Object>]) -> usize {
        let irq = self.env.mask();
        let cpu = self.cpus().local(&irq);
        let Some(mut head) = cpu.head() else { return 0 };
        let (pointers, mut taken) = (self.free_pointers(), 0);
        let step = |object, slot: &mut MaybeUninit<_>| pointers.get_adjacent(*slot.write(object));
        // Four at a time, since the compiler does not unroll a loop that can end early.
        for four in slots.chunks_exact_mut(4) {
            let Some(next) = four.iter_mut().try_fold(head, step) else { break };
            (head, taken) = (next, taken + 4);
        }
        cpu.set_head(Some(head));
        drop(irq);
        self.count_many(Stat::AllocFastpath, taken);
        taken
    }

    /// Makes `block` a slab, and puts its objects in `slots`. If some are left, it becomes this CPU's.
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
        self.count(Stat::AllocSlab);
        self.count_slab(slab, 1);
        if head.is_some() {
            self.load_slab(self.env.mask(), slab, head);
        }
        taken
    }

    /// Starts to fetch what a free of `object` and its `neighbours` to their slab will write: their free
    /// pointers, and the descriptor.
    pub fn prefetch_for_free(self, neighbours: &[Object], object: Object) {
        let offset = self.cache.layout.offset;
        neighbours.iter().for_each(|neighbour| prefetch(neighbour.addr() + offset));
        prefetch(object.addr() + offset);
        if let Some(page) = self.env.source().guess_page_at(object.addr()) {
            prefetch(page.into_raw().addr().get());
        }
    }

    /// How many of the last of `objects` are in the slab of `next`, if all of that slab would fit there.
    pub fn neighbours_at_end(self, objects: &[Object], next: Object) -> usize {
        if self.cache.layout.objects > objects.len() {
            return 0;
        }
        let is_near = self.neighbours(next);
        objects.iter().rev().take_while(|&&object| is_near(object)).count()
    }

    /// The test of whether an object is in the slab of `object`, if that has the usual order.
    pub fn neighbours(self, object: Object) -> impl Fn(Object) -> bool + Copy + use<E> {
        let bytes = E::block_bytes(self.cache.layout.order);
        move |other| other.is_in_slab(object.addr(), bytes)
    }

    /// Returns one run or more from the end of `objects` to their slabs. The hooks already know them to
    /// be free. At most `links` runs are linked into a free list, which writes to each object and then
    /// waits for those writes. The others free their slabs.
    ///
    /// It says how many objects are left, and whether it linked any.
    pub fn return_runs(self, objects: &[Object], mut links: usize) -> (usize, bool) {
        let free = |(slab, Chain { head, tail, len })| self.free_run(slab, head, tail, len);
        let (mut left, mut linked) = (objects.len(), None);
        for _ in 0..MOST_SLABS {
            let rest = &objects[..left];
            let Some((&last, before)) = rest.split_last() else { break };
            let Some(slab) = self.slab_of(last, Location::caller()) else {
                left -= 1;
                break;
            };
            left -= match self.discard_with(slab, rest) {
                Some(len) => len,
                None if links == 0 => break,
                None => {
                    links -= 1;
                    linked.take().into_iter().for_each(free);
                    linked.insert((slab, self.link_run(slab, last, before))).1.len
                }
            };
        }
        // This comes last, as its slab may push the one before it off this CPU's partial list.
        (left, linked.map(free).is_some())
    }

    /// Frees `slab` if `objects` ends with all that it has in use, and says how many those are.
    fn discard_with(self, slab: Slab, objects: &[Object]) -> Option<usize> {
        let (state, holds) = (slab.state(), self.holds(slab));
        let run = &objects[objects.len().checked_sub(state.inuse())?..];
        let is_ours = run.iter().all(|&object| holds(object))
            && !state.is_frozen()
            && !self.cache.has(CacheFlags::TYPESAFE_BY_RCU)
            && (!self.cache.wants_reserve() || self.can_spare_a_slab(slab.0.node()))
            // A full slab is on no list, so nobody else can reach it.
            && (run.len() == state.objects() || self.unlist(slab, run.len()));
        is_ours.then(|| {
            self.count(Stat::FreeSlab);
            self.release(slab);
            run.len()
        })
    }

    /// Takes `slab` off this CPU's partial list, if it is one of the latest there and has only the caller's
    /// `held` objects in use. So ends a slab that is larger than a sheaf, whose first run put it there.
    #[inline(never)]
    fn unlist(self, slab: Slab, held: usize) -> bool {
        let irq = self.env.mask();
        // Until now, another task of this CPU could have allocated from it.
        slab.state().inuse() == held && self.cpus().local(&irq).partial.remove_near_top(slab.0)
    }

    /// Links `tail`, and the objects of the same slab at the end of `before`.
    fn link_run(self, slab: Slab, tail: Object, before: &[Object]) -> Chain {
        let (holds, pointers) = (self.holds(slab), self.free_pointers());
        let (mut head, mut rest) = (tail, before);
        while let [earlier @ .., object] = rest {
            if !holds(*object) {
                break;
            }
            pointers.set(*object, Some(head));
            (head, rest) = (*object, earlier);
        }
        Chain { head, tail, len: 1 + before.len() - rest.len() }
    }

    /// The chain comes in pieces, which stay in registers.
    #[inline(never)]
    fn free_run(self, slab: Slab, head: Object, tail: Object, len: usize) {
        self.free_chain(slab, Chain { head, tail, len });
    }
}
