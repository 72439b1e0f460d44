//! How a debug cache allocates, frees and validates, all under the node's lock. A cache without per-CPU
//! data takes the same paths, which in a tiny heap have their checks compiled out.

#![forbid(unsafe_code)]

use super::FreeMap;
use super::checks::Site;
use super::paint::{Liveness, Pattern};
use super::track::Side;
use crate::cache::{CacheEnv, Chain, LockedNode, Object, Request, Slab, SlabState, Slabs};
use crate::ids::Caller;
use crate::page::Role;
use crate::{CacheFlags, Event, Fault, NodeId, Platform, Stat};

/// How objects come to be freed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freed {
    Alone,
    /// In bulk. Linux links these before it checks them, so their free pointers go unchecked.
    Together,
    /// By the allocator, which never handed them out or charged for them.
    Unused,
}

impl<E: CacheEnv> Slabs<'_, E> {
    fn checks_everything(self) -> bool {
        self.debugs(CacheFlags::CONSISTENCY_CHECKS)
    }

    /// Logs a `call` for each of `objects`, if the cache is traced.
    #[inline]
    pub fn trace(self, call: &str, objects: &[Object], caller: Caller) {
        if !self.debugs(CacheFlags::TRACE) {
            return;
        }
        for object in objects {
            let (name, object) = (self.cache.name(), object.as_ptr());
            self.env.platform().log(format_args!("TRACE {name} {call} {object:p} at {caller}"));
        }
    }

    /// Takes one object from a partial slab. If a check fails, it fences off the slab instead.
    #[doc(alias("alloc_single_from_partial", "alloc_debug_processing"))]
    pub fn alloc_checked(
        self,
        node: &mut LockedNode<'_>,
        slab: Slab,
        request: Request,
    ) -> Option<Object> {
        let (site, state) = (Site { slab, caller: Some(request.caller) }, slab.state());
        let Some(object) = state.free else {
            // A repair has emptied its free list.
            node.remove(slab);
            node.add_to_full(slab);
            return None;
        };
        let valid = E::TINY || self.may_be_listed(slab, Some(object));
        let state = state.after_alloc(if valid { self.next(object) } else { None });
        slab.set_state(state);
        let sound = (!self.checks_everything() || self.check_slab(site))
            && (valid || self.pass(site, None, Some(Fault::BadFreeListHead)))
            && (!self.checks_everything() || self.check_object(site, object, Liveness::Free, true));
        if !sound {
            self.fence_off(node, slab);
            return None;
        }
        self.mark_allocated(object, request);
        if state.inuse() == state.objects() {
            node.remove(slab);
            node.add_to_full(slab);
        }
        Some(object)
    }

    pub fn mark_allocated(self, object: Object, request: Request) {
        if !self.debugs(CacheFlags::DEBUG) {
            return;
        }
        self.set_requested_size(object, request.size.min(self.cache.layout.object_size));
        self.paint(object, Liveness::Live);
        self.record(object, Side::Alloc, request.caller);
    }

    /// Changes a live object's requested size, under the lock that a validation holds. It fails only
    /// for a hook, whose CPU may hold that lock.
    #[cold]
    pub fn resize_checked(self, slab: Slab, object: Object, size: usize) -> bool {
        if self.env.is_inside() {
            return false;
        }
        let irq = self.env.enter_critical();
        let _node = self.lock_node(slab.0.node(), &irq);
        self.set_requested_size(object, size);
        true
    }

    /// Takes a slab that cannot be trusted out of use for good. Its live objects stay valid.
    fn fence_off(self, node: &mut LockedNode<'_>, slab: Slab) {
        let capacity = self.capacity(slab);
        slab.set_state(SlabState::new(None, capacity, capacity).frozen(true));
        node.remove(slab);
    }

    /// Frees objects of one slab, the last first. If a check fails, none of them is freed.
    #[doc(alias = "free_to_partial_list")]
    #[inline(never)]
    pub fn free_checked(self, slab: Slab, group: &[Object], caller: Caller, how: Freed) {
        if self.is_under_report() {
            return;
        }
        let is_head = |&object| self.caught_double_free(Chain::of(object), slab.state().free);
        if E::TINY && group.iter().any(is_head) {
            return;
        }
        self.trace("free", group, caller);
        self.count(Stat::FreeSlowpath);
        let (irq, node_id) = (self.env.enter_critical(), slab.0.node());
        let mut node = self.lock_node(node_id, &irq);
        let site = Site { slab, caller: Some(caller) };
        if !E::TINY && !self.may_free(&mut node, site, group, how) {
            return;
        }
        let was_listed = slab.0.is(Role::NodePartial);
        for &object in group {
            if how != Freed::Unused {
                self.uncharge(object);
            }
            if E::TINY {
                self.wipe(object);
            }
            self.set_next(object, slab.state().free);
            slab.set_state(slab.state().after_free(object, 1));
        }

        if slab.state().inuse() == 0 && self.can_spare_a_slab(node_id) {
            node.remove(slab);
            drop(node);
            self.count_many(Stat::FreeRemovePartial, was_listed.into());
            self.count(Stat::FreeSlab);
            self.discard(&irq, slab);
        } else if !was_listed {
            node.remove(slab);
            node.add_to_tail(slab);
            self.count(Stat::FreeAddPartial);
        }
    }

    /// Checks each object, and paints it as free.
    #[doc(alias = "free_debug_processing")]
    fn may_free(self, node: &mut LockedNode<'_>, site: Site, group: &[Object], how: Freed) -> bool {
        let state = site.slab.state();
        if state.is_frozen() {
            self.env.event(Event::Aftermath { cache: self.cache, fault: Fault::SlabDisabled });
            return false;
        }
        if self.checks_everything() && !self.check_slab(site) {
            self.fence_off(node, site.slab);
            return false;
        }
        let too_many = Fault::TooManyFreed { inuse: state.inuse(), freed: group.len() };
        self.pass(site, group.last().copied(), (state.inuse() < group.len()).then_some(too_many))
            && (0..group.len())
                .rev()
                .all(|index| self.may_free_one(site, group[index], &group[index + 1..], how))
    }

    #[doc(alias = "free_consistency_checks")]
    fn may_free_one(self, site: Site, object: Object, earlier: &[Object], how: Freed) -> bool {
        let unless = |bad: bool, fault| self.pass(site, Some(object), bad.then_some(fault));
        if !unless(!self.may_be_listed(site.slab, Some(object)), Fault::InvalidPointer) {
            return false;
        }
        if self.checks_everything() {
            let twice = self.search_free_list(site, Some(object)) || earlier.contains(&object);
            if !unless(twice, Fault::AlreadyFree)
                || !self.check_object(site, object, Liveness::Live, how == Freed::Alone)
            {
                return false;
            }
        }
        self.wipe(object);
        site.caller.into_iter().for_each(|caller| self.record(object, Side::Free, caller));
        self.paint(object, Liveness::Free);
        true
    }

    /// Checks a slab's objects up to the first bad one.
    #[doc(alias = "validate_slab")]
    fn validate(self, node: &mut LockedNode<'_>, site: Site) {
        if !self.check_slab(site) {
            return self.fence_off(node, site.slab);
        }
        self.search_free_list(site, None);
        for window in FreeMap::windows(self.capacity(site.slab)) {
            let free = self.free_objects(site.slab, &window);
            for (index, object) in window.clone().zip(self.objects_from(site.slab, window.start)) {
                let liveness = if free.contains(index) { Liveness::Free } else { Liveness::Live };
                if liveness == Liveness::Live && self.mark_stray_live(object)
                    || !self.check_object(site, object, liveness, true)
                {
                    return;
                }
            }
        }
    }

    /// Rotates a node's list of slabs in `role` once round, and checks one for each taking of the lock.
    pub fn validate_list(self, node: NodeId, role: Role, caller: Caller) -> usize {
        let len = self.lock_node(node, &self.env.enter_critical()).lists.with(role, |it| it.len());
        let check_first = |_: &usize| {
            let irq = self.env.enter_critical();
            let mut node = self.lock_node(node, &irq);
            let first = node.lists.with(role, |list| list.first().inspect(|_| list.rotate()));
            first
                .map(Slab)
                .map(|slab| self.validate(&mut node, Site { slab, caller: Some(caller) }))
                .is_some()
        };
        (0..len).take_while(check_first).count()
    }

    /// Deals with an object that is painted as free but is on no list, which only a repair or a
    /// refused bulk free leaves behind. From now on it counts as live.
    fn mark_stray_live(self, object: Object) -> bool {
        let damage = |liveness| self.patterns(object, liveness).filter_map(Pattern::damage);
        let is_stray =
            damage(Liveness::Live).next().is_some() && damage(Liveness::Free).next().is_none();
        if is_stray {
            damage(Liveness::Live)
                .for_each(|fault| self.env.event(Event::Aftermath { cache: self.cache, fault }));
            self.patterns(object, Liveness::Live).for_each(Pattern::paint);
        }
        is_stray
    }
}
