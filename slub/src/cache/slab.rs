//! A slab: a block of pages cut into objects, with a free list that any CPU can push onto.

#![allow(unsafe_code)]

use core::ptr::NonNull;

use super::{CacheEnv, Caches, MAX_OBJECTS, Object, SlabState, Slabs};
use crate::page::Page;
use crate::sync::{Handle, Pair};
use crate::{KmemCache, PairValue};

/// A slab, by way of its first page's descriptor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Slab(pub Page);

impl Handle for Slab {
    #[inline]
    fn into_raw(self) -> NonNull<u8> {
        self.0.into_raw()
    }

    #[inline]
    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        // SAFETY: `raw` came from a `Page`.
        Self(unsafe { Page::from_raw(raw) })
    }
}

/// The cache whose slab a page is in.
pub(crate) trait Owned {
    fn cache(self) -> Option<NonNull<KmemCache>>;
    fn set_cache(self, cache: Option<NonNull<KmemCache>>);
}

impl Owned for Page {
    #[inline]
    fn cache(self) -> Option<NonNull<KmemCache>> {
        self.owner.get().map(NonNull::cast)
    }

    #[inline]
    fn set_cache(self, cache: Option<NonNull<KmemCache>>) {
        self.owner.set(cache.map(NonNull::cast));
    }
}

impl Slab {
    /// The cache and the slab that `page` is in. In this order, `None` takes one test, of the cache.
    #[inline]
    pub fn holding(page: Page) -> Option<(NonNull<KmemCache>, Self)> {
        let (cache, first) = (page.cache(), page.first.get());
        // SAFETY: a page is given its slab before its cache, and that link is never cleared.
        cache.map(|cache| (cache, Self(unsafe { first.unwrap_unchecked() })))
    }

    #[inline]
    pub fn state(self) -> SlabState {
        let PairValue { head, tag } = self.0.pair.get();
        let tag = if Pair::can_swap() { tag } else { tag & !SlabState::LOCKED };
        // SAFETY: this is the head of the slab's free list.
        SlabState { free: unsafe { Object::from_head(head) }, counters: tag as u32 }
    }

    /// Stores a state, in a slab that is new, or a debug cache's with its node locked.
    #[inline]
    pub fn set_state(self, state: SlabState) {
        self.0.pair.set(state.pair());
    }
}

impl<'a, E: CacheEnv> Caches<'a, E> {
    /// The slab that holds `address`, and its cache.
    #[doc(alias = "virt_to_slab")]
    pub fn slab_at(self, address: usize) -> Option<(Slab, NonNull<KmemCache>)> {
        Slab::holding(self.env.source().page_at(address)?).map(|(cache, slab)| (slab, cache))
    }

    /// Its cache and its slab without a search, so this may fail where two regions lie close together.
    pub fn guess_owner(self, address: usize) -> Option<(NonNull<KmemCache>, Slab)> {
        Slab::holding(self.env.source().guess_page_at(address)?)
    }
}

impl<E: CacheEnv> Slabs<'_, E> {
    pub fn slab_bytes(self, slab: Slab) -> usize {
        E::block_bytes(slab.0.order())
    }

    /// The test of whether an object lies in `slab`.
    pub fn holds(self, slab: Slab) -> impl Fn(Object) -> bool + use<E> {
        let (start, bytes) = (slab.0.start(), self.slab_bytes(slab));
        move |object| object.is_in_slab(start, bytes)
    }

    /// Whether `slab` is one of this cache's now, which a handle that was kept need not be.
    pub fn has_slab(self, slab: Slab) -> bool {
        Slab::holding(slab.0).is_some_and(|(cache, first)| self.cache.is(cache) && first == slab)
    }

    /// How many objects a slab of this one's order has.
    #[inline]
    pub fn capacity(self, slab: Slab) -> usize {
        let layout = &self.cache.layout;
        if E::TINY || slab.0.order() == layout.order {
            layout.objects
        } else {
            (self.slab_bytes(slab) / layout.size).min(MAX_OBJECTS)
        }
    }

    /// The slab's objects, in address order.
    #[doc(alias = "for_each_object")]
    #[inline]
    pub fn objects(self, slab: Slab) -> impl ExactSizeIterator<Item = Object> + Clone {
        self.objects_from(slab, 0)
    }

    /// Those from this index on.
    #[inline]
    pub fn objects_from(
        self,
        slab: Slab,
        index: usize,
    ) -> impl ExactSizeIterator<Item = Object> + Clone {
        let (start, layout) = (slab.0.address(), &self.cache.layout);
        let (first, size) = (layout.red_left_pad, layout.size);
        // SAFETY: each of these slots lies in the block. That holds for a slab that was freed too,
        // since every order that a descriptor has ever had fits in its region.
        (index..self.capacity(slab))
            .map(move |index| unsafe { Object::new(start.add(first + index * size)) })
    }

    /// The object with this index, which wraps round.
    pub fn object_at(self, slab: Slab, index: usize) -> Object {
        let layout = &self.cache.layout;
        // SAFETY: the slot lies in the slab.
        unsafe {
            Object::new(
                slab.0
                    .address()
                    .add(layout.red_left_pad + index % self.capacity(slab).max(1) * layout.size),
            )
        }
    }

    /// Which of the slab's objects starts at `address`, if any.
    #[doc(alias("check_valid_pointer", "obj_to_index"))]
    pub fn index_of(self, slab: Slab, address: usize) -> Option<usize> {
        let layout = &self.cache.layout;
        let offset = address.wrapping_sub(slab.0.address().addr().get() + layout.red_left_pad);
        Some(offset / layout.size)
            .filter(|&index| offset % layout.size == 0 && index < self.capacity(slab))
    }

    /// A free list that may be damaged, or changing. The walk ends before a pointer that is not to
    /// an object of `slab`, and after one object more than the slab has.
    pub fn follow_with_care(
        self,
        slab: Slab,
        head: Option<Object>,
    ) -> impl Iterator<Item = Object> {
        let valid = move |object: &Object| self.index_of(slab, object.addr()).is_some();
        core::iter::successors(head.filter(valid), move |&object| self.next(object).filter(valid))
            .take(self.capacity(slab) + 1)
    }
}
