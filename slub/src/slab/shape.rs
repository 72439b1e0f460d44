//! A slab: a block of pages cut into objects, with a free list that any CPU can push onto.

#![allow(unsafe_code)]

use core::ptr::NonNull;

use super::{CacheCtx, Object, SlabEnv, SlabState};
use crate::compat::cold_path;
use crate::page::Page;
use crate::sync::{Handle, Pair};
use crate::{CacheLayout, Gfp, KmemCache, NodeId, PairValue};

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

/// The addresses of a slab, which is aligned to its size.
#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    /// Any address in the slab.
    pub within: usize,
    pub bytes: usize,
}

impl Bounds {
    #[inline]
    pub fn contains(self, object: Object) -> bool {
        // Two addresses in one aligned block differ only in the bits below its size.
        (object.addr() ^ self.within) < self.bytes
    }
}

impl Slab {
    /// The cache and the slab that `page` is in.
    #[inline]
    pub fn holding(page: Page) -> Option<(NonNull<KmemCache>, Self)> {
        let (cache, first) = (page.cache(), page.first.get());
        // SAFETY: a page is given its slab before its cache, and that link is never cleared.
        cache.map(|cache| (cache, Self(unsafe { first.unwrap_unchecked() })))
    }

    /// The cache and the slab that hold `address`.
    #[doc(alias = "virt_to_slab")]
    #[inline]
    pub fn at(env: &impl SlabEnv, address: usize) -> Option<(NonNull<KmemCache>, Self)> {
        Self::holding(env.source().page_at(address)?)
    }

    /// The same without a search, so this may fail where two regions lie close together.
    #[inline]
    pub fn guess_at(env: &impl SlabEnv, address: usize) -> Option<(NonNull<KmemCache>, Self)> {
        Self::holding(env.source().guess_page_at(address)?)
    }

    /// Whether it is one of the slabs of `cache` now, which a handle that was kept need not be.
    pub fn is_of(self, cache: &KmemCache) -> bool {
        Self::holding(self.0).is_some_and(|(owner, first)| cache.is(owner) && first == self)
    }

    #[inline]
    pub fn node(self) -> NodeId {
        self.0.node()
    }

    /// Whether its pages are from a kernel's reserve.
    #[inline]
    pub fn is_reserve(self, env: &impl SlabEnv) -> bool {
        env.source().is_reserve(self.0)
    }

    /// Whether a caller with `gfp` may use it, which not all may if it is from the reserve.
    #[doc(alias = "pfmemalloc_match")]
    #[inline]
    pub fn suits(self, env: &impl SlabEnv, gfp: Gfp) -> bool {
        env.source().suits(self.0, gfp)
    }

    #[inline]
    pub fn bounds<E: SlabEnv>(self) -> Bounds {
        Bounds { within: self.0.start(), bytes: E::block_bytes(self.0.order()) }
    }

    #[inline]
    pub fn state(self) -> SlabState {
        let PairValue { head, tag } = self.0.pair.get();
        let tag = if Pair::can_swap() { tag } else { tag & !SlabState::LOCKED };
        // SAFETY: this is the head of the slab's free list.
        SlabState { free: unsafe { Object::from_head(head) }, counters: tag as u32 }
    }

    /// Stores a state, in a slab that is new, or on the plain path with its node locked.
    #[inline]
    pub fn set_state(self, state: SlabState) {
        self.0.pair.set(state.pair());
    }

    /// How many objects it has room for. A stale handle may have neither of the cache's orders.
    #[inline]
    pub fn capacity(self, layout: &CacheLayout) -> usize {
        let order = self.0.order();
        if order == layout.order {
            return layout.objects;
        }
        cold_path();
        if order == layout.min_order { layout.min_objects } else { 0 }
    }

    /// Its objects, in address order, from the index `first` on.
    #[doc(alias = "for_each_object")]
    #[inline]
    pub fn objects(
        self,
        layout: &CacheLayout,
        first: usize,
    ) -> impl ExactSizeIterator<Item = Object> + use<> {
        let (start, pad, size) = (self.0.address(), layout.red_left_pad, layout.size);
        // SAFETY: each of these slots lies in the block. That holds for a slab that was freed too,
        // since every order that a descriptor has ever had fits in its region.
        (first..self.capacity(layout))
            .map(move |index| unsafe { Object::new(start.add(pad + index * size)) })
    }

    pub fn object(self, layout: &CacheLayout, index: usize) -> Option<Object> {
        self.objects(layout, index).next()
    }

    /// Which of its objects starts at `address`, if any.
    #[doc(alias("check_valid_pointer", "obj_to_index"))]
    pub fn index_of(self, layout: &CacheLayout, address: usize) -> Option<usize> {
        let offset = address.wrapping_sub(self.0.start() + layout.red_left_pad);
        let index = offset / layout.size;
        (offset % layout.size == 0 && index < self.capacity(layout)).then_some(index)
    }

    /// A free list that may be damaged, or changing. The walk ends before a pointer that is not to
    /// one of its objects, and after one object more than it has.
    pub fn follow_with_care<E: SlabEnv>(
        self,
        cache: CacheCtx<'_, E>,
        head: Option<Object>,
    ) -> impl Iterator<Item = Object> {
        let valid = move |object: &Object| self.index_of(&cache.layout, object.addr()).is_some();
        core::iter::successors(head.filter(valid), move |&object| cache.next(object).filter(valid))
            .take(self.capacity(&cache.layout) + 1)
    }
}
