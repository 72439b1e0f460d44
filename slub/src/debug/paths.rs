//! How a debug cache allocates and frees, under the node's lock. A cache without per-CPU
//! data takes the same paths, and a tiny heap takes them without the checks.

#![forbid(unsafe_code)]

use core::fmt;

use super::Track;
use super::finding::{Finding, Site};
use super::paint::Liveness;
use super::track::Side;
use crate::cache::{CacheEnv, Chain, LockedNode, Object, Request, Slab, SlabState, Slabs};
use crate::ids::Caller;
use crate::page::Role;
use crate::{CacheFlags, Fault, Gfp, KmemCache, NodeId, Platform, Stat};

/// How objects come to be freed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freed {
    Alone,
    /// In bulk. Linux links these before it checks them, so their free pointers go unchecked.
    Together,
    /// By the allocator, which never handed them out or charged for them.
    Unused,
}

/// What the checks make of a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Sound,
    /// Other damage was found and repaired. Once that is reported, the call starts again.
    Repaired,
    Refused,
}

/// What a free did with its slab.
#[derive(Clone, Copy)]
struct Move {
    was_listed: bool,
    /// It is empty, on no list, and to be discarded.
    is_spare: bool,
}

/// A cache's name, read only if it is printed. So a platform without a log links no check of UTF-8.
struct NameOf<'a>(&'a KmemCache);

impl fmt::Display for NameOf<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.name())
    }
}

impl<E: CacheEnv> Slabs<'_, E> {
    fn checks_everything(self) -> bool {
        self.debugs(CacheFlags::CONSISTENCY_CHECKS)
    }

    /// Logs a `call` for each of `objects`, if the cache is traced.
    #[inline]
    fn trace(self, call: &str, objects: &[Object], caller: Caller) {
        if !self.debugs(CacheFlags::TRACE) {
            return;
        }
        for object in objects {
            let (name, object) = (NameOf(self.cache), object.as_ptr());
            self.env.platform().log(format_args!("TRACE {name} {call} {object:p} at {caller}"));
        }
    }

    /// Takes one object from a `new` slab of `node`, or else from its first partial one.
    #[doc(alias("alloc_single_from_partial", "alloc_single_from_new_slab"))]
    #[inline]
    pub fn alloc_checked(
        self,
        node: NodeId,
        new: Option<Slab>,
        request: &Request,
    ) -> Option<Object> {
        if !E::TINY {
            return self.alloc_with_checks(node, new, request);
        }
        let irq = self.mask_to_lock();
        let node = &mut self.lock_node(node, &irq);
        let slab = self.first_partial(node, new, request.gfp)?;
        self.take_first(node, slab)
    }

    /// A slab that fails a check is fenced off, and the next is tried.
    #[inline(never)]
    fn alloc_with_checks(
        self,
        node: NodeId,
        mut new: Option<Slab>,
        request: &Request,
    ) -> Option<Object> {
        let (track, finding) = (self.new_track(request.caller), &Finding::new());
        loop {
            let irq = self.mask_to_lock();
            let mut node = self.lock_node(node, &irq);
            let slab = self.first_partial(&mut node, new.take(), request.gfp)?;
            match self.check_alloc(Site { slab, caller: Some(request.caller), finding }) {
                Verdict::Sound => {
                    if let Some(object) = self.take_first(&mut node, slab) {
                        self.mark_allocated(object, request.size, track);
                        drop(node);
                        drop(irq);
                        self.trace("alloc", &[object], request.caller);
                        return Some(object);
                    }
                }
                Verdict::Repaired => {}
                Verdict::Refused => self.fence_off(&mut node, slab),
            }
            drop(node);
            drop(irq);
            self.tell(finding);
        }
    }

    #[inline]
    fn first_partial(self, node: &mut LockedNode<'_>, new: Option<Slab>, gfp: Gfp) -> Option<Slab> {
        let Some(new) = new else { return node.partial().find(|&slab| self.suits(slab, gfp)) };
        node.add_to_head(new);
        Some(new)
    }

    /// Takes a partial slab's first free object. It has none only if a repair has emptied its list.
    #[inline]
    fn take_first(self, node: &mut LockedNode<'_>, slab: Slab) -> Option<Object> {
        let old = slab.state();
        let new = old.free.map_or(old, |object| old.after_alloc(self.next(object)));
        slab.set_state(new);
        if old.free.is_none() || new.inuse() == new.objects() {
            node.remove(slab);
            node.add_to_full(slab);
        }
        old.free
    }

    #[doc(alias = "alloc_debug_processing")]
    fn check_alloc(self, site: Site<'_>) -> Verdict {
        let (state, checks_everything) = (site.slab.state(), self.checks_everything());
        let Some(object) = state.free else { return Verdict::Sound };
        if checks_everything && !self.check_counts(site, state.after_alloc(None)) {
            return Verdict::Refused;
        }
        if checks_everything && !self.check_slab_padding(site) {
            return Verdict::Repaired;
        }
        let is_stray = !self.may_be_listed(site.slab, Some(object));
        let is_sound = self.pass(site, None, is_stray.then_some(Fault::BadFreeListHead))
            && (!checks_everything || self.check_object(site, object, Liveness::Free, true));
        if is_sound { Verdict::Sound } else { Verdict::Refused }
    }

    pub fn mark_allocated(self, object: Object, size: usize, track: Option<Track>) {
        if !self.debugs(CacheFlags::DEBUG) {
            return;
        }
        self.set_requested_size(object, size.min(self.cache.layout.object_size));
        self.paint(object, Liveness::Live);
        if let Some(track) = track {
            self.record(object, Side::Alloc, track);
        }
    }

    /// Changes a live object's requested size, under the lock that a validation holds.
    #[cold]
    pub fn resize_checked(self, object: Object, size: usize) {
        let Some((slab, _)) = self.caches().slab_at(object.addr()) else { return };
        let irq = self.mask_to_lock();
        let _node = self.lock_node(slab.0.node(), &irq);
        self.set_requested_size(object, size);
    }

    /// Takes a slab that cannot be trusted out of use for good. Its live objects stay valid.
    pub(super) fn fence_off(self, node: &mut LockedNode<'_>, slab: Slab) {
        let capacity = self.capacity(slab);
        slab.set_state(SlabState::new(None, capacity, capacity).frozen(true));
        node.remove(slab);
    }

    /// Frees objects of one slab, the last first. If a check fails, none of them is freed.
    #[doc(alias = "free_to_partial_list")]
    #[inline(never)]
    pub fn free_checked(self, slab: Slab, group: &[Object], caller: Caller, how: Freed) {
        self.trace("free", group, caller);
        self.count(Stat::FreeSlowpath);
        let is_head = |&object| self.caught_double_free(Chain::of(object), slab.state().free);
        let moved = if !E::TINY {
            self.free_with_checks(slab, group, caller, how)
        } else if group.iter().any(is_head) {
            None
        } else {
            Some(self.put_back(
                &mut self.lock_node(slab.0.node(), &self.mask_to_lock()),
                slab,
                group,
            ))
        };
        let Some(Move { was_listed, is_spare }) = moved else { return };
        if is_spare {
            self.count_many(Stat::FreeRemovePartial, was_listed.into());
            self.count(Stat::FreeSlab);
            self.discard(slab);
        } else if !was_listed {
            self.count(Stat::FreeAddPartial);
        }
    }

    /// The hooks hear only of an uncharge that passes the checks, and before the object can be reused.
    /// So an object that may be charged is checked twice.
    #[inline(never)]
    fn free_with_checks(
        self,
        slab: Slab,
        group: &[Object],
        caller: Caller,
        how: Freed,
    ) -> Option<Move> {
        let site = Site { slab, caller: Some(caller), finding: &Finding::new() };
        let track = self.new_track(caller);
        let mut is_charged =
            how != Freed::Unused && self.debugs(CacheFlags::DEBUG) && self.may_have_charges();
        loop {
            let irq = self.mask_to_lock();
            let mut node = self.lock_node(slab.0.node(), &irq);
            let verdict = self.check_free(&mut node, site, group, how, |object| {
                if !is_charged {
                    self.mark_free(object, track);
                }
            });
            if verdict == Verdict::Sound && !is_charged {
                return Some(self.put_back(&mut node, slab, group));
            }
            drop(node);
            drop(irq);
            self.tell(site.finding);
            match verdict {
                Verdict::Sound => {
                    group.iter().for_each(|&object| self.uncharge(object));
                    is_charged = false;
                }
                Verdict::Repaired => {}
                Verdict::Refused => return None,
            }
        }
    }

    #[inline]
    fn put_back(self, node: &mut LockedNode<'_>, slab: Slab, group: &[Object]) -> Move {
        let was_listed = slab.0.is(Role::NodePartial);
        for &object in group {
            if E::TINY {
                self.wipe(object);
            }
            self.set_next(object, slab.state().free);
            slab.set_state(slab.state().after_free(object, 1));
        }
        let is_spare = slab.state().inuse() == 0 && self.can_spare_a_slab(slab.0.node());
        if is_spare || !was_listed {
            node.remove(slab);
        }
        if !is_spare && !was_listed {
            node.add_to_tail(slab);
        }
        Move { was_listed, is_spare }
    }

    /// Checks the slab, and then each object, which goes to `passed` before the next is looked at.
    #[doc(alias = "free_debug_processing")]
    fn check_free(
        self,
        node: &mut LockedNode<'_>,
        site: Site<'_>,
        group: &[Object],
        how: Freed,
        passed: impl Fn(Object),
    ) -> Verdict {
        let state = site.slab.state();
        if !self.pass(site, None, state.is_frozen().then_some(Fault::SlabDisabled)) {
            site.finding.make_aftermath();
            return Verdict::Refused;
        }
        if self.checks_everything() && !self.check_counts(site, state) {
            self.fence_off(node, site.slab);
            return Verdict::Refused;
        }
        if self.checks_everything() && !self.check_slab_padding(site) {
            return Verdict::Repaired;
        }
        let too_many = Fault::TooManyFreed { inuse: state.inuse(), freed: group.len() };
        if !self.pass(
            site,
            group.last().copied(),
            (state.inuse() < group.len()).then_some(too_many),
        ) {
            return Verdict::Refused;
        }
        for (index, &object) in group.iter().enumerate().rev() {
            match self.check_freed_object(site, object, &group[index + 1..], how) {
                Verdict::Sound => passed(object),
                verdict => return verdict,
            }
        }
        Verdict::Sound
    }

    #[doc(alias = "free_consistency_checks")]
    fn check_freed_object(
        self,
        site: Site<'_>,
        object: Object,
        earlier: &[Object],
        how: Freed,
    ) -> Verdict {
        let unless = |bad: bool, fault| self.pass(site, Some(object), bad.then_some(fault));
        if !unless(!self.may_be_listed(site.slab, Some(object)), Fault::InvalidPointer) {
            return Verdict::Refused;
        }
        let checks_everything = self.checks_everything();
        let is_free = if checks_everything {
            self.search_free_list(site, Some(object)) || earlier.contains(&object)
        } else {
            site.slab.state().free == Some(object) || earlier.first() == Some(&object)
        };
        if site.finding.is_some() {
            return Verdict::Repaired;
        }
        let is_sound = unless(is_free, Fault::AlreadyFree)
            && (!checks_everything
                || self.check_object(site, object, Liveness::Live, how == Freed::Alone));
        if is_sound { Verdict::Sound } else { Verdict::Refused }
    }

    fn mark_free(self, object: Object, track: Option<Track>) {
        self.wipe(object);
        if !self.debugs(CacheFlags::DEBUG) {
            return;
        }
        if let Some(track) = track {
            self.record(object, Side::Free, track);
        }
        self.paint(object, Liveness::Free);
    }
}
