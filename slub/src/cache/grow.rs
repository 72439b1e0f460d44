//! Making slabs from pages, and giving the pages back.

#![allow(unsafe_code)]

use core::ptr::NonNull;

use super::{CacheEnv, Object, Owned, Slab, SlabState, Slabs};
use crate::error::PageError;
use crate::page::{Page, Role};
use crate::random::SplitMix64;
use crate::unwind::on_unwind;
use crate::{CacheFlags, Event, Gfp, Hardening, NodeId, Order, PageRequest, Platform, Stat};

/// A constructor or destructor. It is given the address of an object that nothing else is using.
pub(crate) type ObjectFn = unsafe fn(NonNull<u8>);

/// A constructor, by its calling convention.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Constructor {
    Rust(ObjectFn),
    C(extern "C" fn(NonNull<u8>)),
}

impl<E: CacheEnv> Slabs<'_, E> {
    /// Makes `block` a slab that is on no list and in no count, and gives the head of its free list.
    #[doc(alias("allocate_slab", "new_slab"))]
    #[inline]
    pub(super) fn make_slab(self, block: Page) -> Option<(Slab, Object)> {
        let slab = self.construct_slab(block);
        let head = if E::HARDENING.contains(Hardening::SHUFFLE) {
            self.link_shuffled(slab)
        } else {
            self.link(self.objects(slab))
        }?;
        slab.set_state(SlabState::new(Some(head), 0, self.capacity(slab)));
        self.claim_pages(slab);
        Some((slab, head))
    }

    /// Paints and constructs the objects of a slab that has no state yet.
    pub(super) fn construct_slab(self, block: Page) -> Slab {
        let slab = Slab(block);
        if E::STATS {
            let serial = self.cache.slabs_made.raise(1).and_then(|made| made.try_into().ok());
            slab.0.set_serial(serial.unwrap_or(u32::MAX));
        }
        if self.debugs(CacheFlags::DEBUG) || self.cache.constructor.is_some() {
            self.prepare_objects(slab);
        }
        slab.0.set_role(Role::Slab);
        slab
    }

    #[cfg_attr(not(slub_compact), cold, inline(never))]
    fn prepare_objects(self, slab: Slab) {
        if self.debugs(CacheFlags::DEBUG) {
            self.paint_new_slab(slab);
        }
        if let Some(constructor) = self.cache.constructor {
            let construct = |object: Object| match constructor {
                // SAFETY: nothing else knows of these objects yet. It is a safe function, or
                // `ConstructedCache`'s, which made the cache fit its type.
                Constructor::Rust(construct) => unsafe { construct(object.as_ptr()) },
                Constructor::C(construct) => construct(object.as_ptr()),
            };
            let give_back = || self.env.give_pages(slab.0, Some(self.cache));
            on_unwind(|| self.objects(slab).for_each(construct), give_back);
        }
    }

    /// Points each of the slab's pages at the slab and at this cache.
    pub fn claim_pages(self, slab: Slab) {
        for page in self.env.source().descriptors(slab.0) {
            page.first.set(Some(slab.0));
            page.set_cache(Some(self.cache.into()));
        }
    }

    /// A block of the preferred order, or else of the smallest that holds an object.
    #[doc(alias = "alloc_slab_page")]
    pub(super) fn take_slab_pages(self, gfp: Gfp, node: Option<NodeId>) -> Result<Page, PageError> {
        let gfp = self.env.resolve_context(gfp).difference(Gfp::ZONES) | self.cache.flags.zone();
        let layout = &self.cache.layout;
        let preferred = self.take_pages(layout.order, gfp, node, !E::TINY);
        if E::TINY || preferred.is_ok() {
            return preferred;
        }
        self.take_smallest_pages(gfp, node)
    }

    #[cold]
    #[inline(never)]
    fn take_smallest_pages(self, gfp: Gfp, node: Option<NodeId>) -> Result<Page, PageError> {
        let block = self.take_pages(self.cache.layout.min_order, gfp, node, false)?;
        self.count(Stat::OrderFallback);
        Ok(block)
    }

    /// A block of the source, if the hooks allow it.
    fn take_pages(
        self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
        has_fallback: bool,
    ) -> Result<Page, PageError> {
        let Self { env, cache } = self;
        if env.fail_pages(order, Some(cache)) {
            return Err(PageError::Injected);
        }
        let fallback = if has_fallback { Some(cache.layout.min_order) } else { None };
        let (cache_flags, cache_tag) = (cache.flags(), cache.tag());
        let block = env.source().take_for(&PageRequest {
            order,
            gfp,
            node,
            fallback,
            cache_flags,
            cache_tag,
        })?;
        env.event(Event::PagesTaken { order, node: block.node(), cache: Some(cache) });
        Ok(block)
    }

    /// Links a new slab's `objects`, and returns the first.
    #[inline]
    pub(super) fn link(self, mut objects: impl Iterator<Item = Object>) -> Option<Object> {
        let (head, pointers) = (objects.next()?, self.free_pointers());
        let tail = objects.fold(head, |before, object| {
            pointers.set(before, Some(object));
            object
        });
        pointers.set(tail, None);
        Some(head)
    }

    /// Builds a ring by putting each object behind a random earlier one, then cuts it at a random
    /// place. Every order is as likely as any other, and no table is needed.
    #[doc(alias = "shuffle_freelist")]
    fn link_shuffled(self, slab: Slab) -> Option<Object> {
        let mut random = SplitMix64::new(self.env.platform().entropy().unwrap_or_default());
        let mut any_of_first = |count| self.object_at(slab, random.below(count));
        for (index, object) in self.objects(slab).enumerate() {
            self.set_next(object, Some(object));
            let before = any_of_first(index);
            self.set_next(object, self.next(before));
            self.set_next(before, Some(object));
        }
        let tail = any_of_first(self.capacity(slab));
        let head = self.next(tail);
        self.set_next(tail, None);
        head
    }

    /// Frees an empty slab that is on no list.
    #[doc(alias("discard_slab", "free_slab"))]
    pub fn discard(self, slab: Slab) {
        if self.debugs(CacheFlags::CONSISTENCY_CHECKS) {
            self.check_empty_slab(slab);
        }
        if self.env.platform().grace_periods().is_some()
            && self.cache.has(CacheFlags::TYPESAFE_BY_RCU)
        {
            self.env.retire(slab);
        } else {
            self.release(slab);
        }
    }

    /// Views read a slab's tracks under its node's lock, so it stops being the cache's under it.
    #[cold]
    fn disown_tracked(self, slab: Slab) {
        let irq = self.env.mask();
        let _lists = self.cache.node(slab.0.node()).lists.lock(&irq);
        slab.0.set_cache(None);
    }

    /// Gives a slab's pages back.
    #[doc(alias = "__free_slab")]
    pub fn release(self, slab: Slab) {
        if self.cache.destructor.is_some() || self.debugs(CacheFlags::STORE_USER) {
            self.finish_objects(slab);
        }
        self.env.source().descriptors(slab.0).for_each(|page| page.set_cache(None));
        self.count_slab(slab, -1);
        self.env.give_pages(slab.0, Some(self.cache));
    }

    #[cfg_attr(not(slub_compact), cold, inline(never))]
    fn finish_objects(self, slab: Slab) {
        if let Some(destructor) = self.cache.destructor {
            for object in self.objects(slab) {
                let _irq = self.env.mark_awaited();
                // SAFETY: every object is constructed and free, and is not seen again. Only
                // `ConstructedCache` sets a destructor, and its values are `Send` and `'static`.
                unsafe { destructor(object.as_ptr()) };
            }
        }
        if self.debugs(CacheFlags::STORE_USER) {
            self.disown_tracked(slab);
        }
    }
}
