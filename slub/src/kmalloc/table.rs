//! `kmalloc`'s caches: making them, and finding the one for a request.

#![allow(unsafe_code)]

use super::class::{Class, Kind, Name, SMALL};
use super::{Kmalloc, KmallocEnv};
use crate::cache::OwnCache;
use crate::error::PageError;
use crate::ids::Caller;
use crate::random::mix;
use crate::slab::CacheCtx;
use crate::sync::{Link, Word};
use crate::{AllocError, CacheFlags, CacheSpec, Gfp, Hardening, KmemCache, Options, Platform};

#[doc(alias = "kmalloc_caches")]
pub(crate) struct KmallocCaches {
    /// Zero until every cache exists, and then [`SMALL`]. So one comparison turns away a size of
    /// zero, a large size, and a heap that has not started. In a tiny heap it stays zero.
    limit: Word,
    /// The same for a free by layout. It is [`SMALL`] until an allocation lies elsewhere than its
    /// layout says, and zero from then on, so that every free looks at the address.
    sized_frees: Word,
    caches: [Row; Kind::FIXED],
    more: Link<&'static More>,
}

type Row = [OwnCache; Class::COUNT];

/// A page that a heap takes only for random choice, or once it is asked for DMA32 memory.
struct More {
    #[doc(alias = "random_kmalloc_seed")]
    seed: usize,
    rows: [Row; Kind::COUNT - Kind::FIXED],
}

impl KmallocCaches {
    pub const fn new() -> Self {
        Self {
            limit: Word::new(0),
            sized_frees: Word::new(SMALL),
            caches: [const { [const { Link::none() }; Class::COUNT] }; Kind::FIXED],
            more: Link::none(),
        }
    }
}

impl Class {
    /// [`Class::of`] by table, from the offset of the last byte. For a constant, the compiler looks it up.
    #[doc(alias = "kmalloc_size_index")]
    #[inline]
    fn of_small(last_byte: usize) -> Self {
        const TABLE: [Class; SMALL / 8] = {
            let (mut table, mut index) = ([Class(0); SMALL / 8], 0);
            while index < table.len() {
                table[index] = Class::of(8 * (index + 1));
                index += 1;
            }
            table
        };
        let class = TABLE[last_byte / 8];
        // SAFETY: the table was built by `of`, whose results here are from 1 to 13.
        unsafe { core::hint::assert_unchecked(class.0 > 0 && class.index() < Self::COUNT) };
        class
    }
}

impl<'a, E: KmallocEnv> Kmalloc<'a, E> {
    /// The largest size that has a cache. Above it, `kmalloc` takes whole pages.
    #[doc(alias = "KMALLOC_MAX_CACHE_SIZE")]
    pub const LARGEST_CLASS: usize = if E::FRUGAL { E::PAGE_SIZE / 2 } else { 2 * E::PAGE_SIZE };

    pub const RANDOM_KMALLOC: bool = E::HARDENING.contains(Hardening::RANDOM_KMALLOC);

    #[doc(alias = "create_kmalloc_caches")]
    pub fn start(self, options: &Options) -> Option<()> {
        if E::FRUGAL {
            return Some(());
        }
        for kind in Kind::all(Self::RANDOM_KMALLOC) {
            for class in Class::up_to(Self::LARGEST_CLASS) {
                self.make_cache(kind, class, options)?;
            }
        }
        self.state().table.limit.set(SMALL);
        Some(())
    }

    /// Makes a cache unless it exists. Callers exclude each other.
    #[inline(never)]
    fn make_cache(self, kind: Kind, class: Class, options: &Options) -> Option<()> {
        if kind.index() >= Kind::FIXED && self.state().table.more.get().is_none() {
            self.add_rows()?;
        }
        let link = self.link(kind, class)?;
        if link.get().is_none() {
            let describe = move |record: &mut _| self.describe(record, kind, class, options);
            link.set(Some(self.caches().build(Gfp::NOWAIT, &describe).ok()?.leak()));
        }
        Some(())
    }

    #[inline(never)]
    fn add_rows(self) -> Option<()> {
        let seed = if Self::RANDOM_KMALLOC { self.env.platform().entropy()? as usize } else { 0 };
        let page = self.env.take_table(Gfp::NOWAIT).ok()?;
        let rows =
            const { [const { [const { Link::none() }; Class::COUNT] }; Kind::COUNT - Kind::FIXED] };
        self.state().table.more.set(Some(page.fill(More { seed, rows })));
        Some(())
    }

    #[inline(never)]
    fn describe(
        self,
        record: &mut KmemCache,
        kind: Kind,
        class: Class,
        options: &Options,
    ) -> Option<()> {
        let name = Name::new(kind, class);
        // SAFETY: a name is ASCII.
        let spec =
            CacheSpec::new(unsafe { core::str::from_utf8_unchecked(name.bytes()) }, class.size());
        // Each object is aligned to the largest power of two that divides its size.
        let mut spec = spec.align(1 << class.size().trailing_zeros()).flags(kind.flags());
        spec.flags |= CacheFlags::KMALLOC;
        spec.flags.set(CacheFlags::NO_MERGE, Self::RANDOM_KMALLOC);
        self.caches().describe_own(record, spec, options)
    }

    #[inline]
    fn link(self, kind: Kind, class: Class) -> Option<&'a OwnCache> {
        let table = &self.state().table;
        let row = match kind.index().checked_sub(Kind::FIXED) {
            Some(row) => table.more.get_without_step()?.rows.get(row)?,
            None => &table.caches[kind.index()],
        };
        Some(&row[class.index()])
    }

    /// The cache for an object whose last byte is at `last_byte`, if it is small and the heap is ready.
    #[doc(alias = "kmalloc_slab")]
    #[inline]
    pub fn small_cache(
        self,
        last_byte: usize,
        gfp: Gfp,
        caller: Caller,
    ) -> Option<CacheCtx<'a, E>> {
        if E::FRUGAL || !self.state().table.limit.exceeds(last_byte) {
            return None;
        }
        // SAFETY: the limit is at most `SMALL`, and was raised only once the caches of every other
        // kind were made.
        unsafe {
            core::hint::assert_unchecked(last_byte < SMALL);
            let cache = self.class_cache(Class::of_small(last_byte), gfp, caller);
            if Kind::of(gfp) == Kind::DMA32 { cache } else { Some(cache.unwrap_unchecked()) }
        }
    }

    /// The cache of a live allocation whose last byte is at `last_byte`, if that alone tells it.
    ///
    /// # Safety
    /// The allocation must be from [`alloc_layout`](Self::alloc_layout), with no flag that picks a
    /// kind of cache.
    #[inline]
    pub(super) unsafe fn cache_by_size(self, last_byte: usize) -> Option<CacheCtx<'a, E>> {
        if E::FRUGAL || Self::RANDOM_KMALLOC || !self.state().table.sized_frees.exceeds(last_byte) {
            return None;
        }
        // SAFETY: the word is at most `SMALL`. Whatever hands out a small layout from anywhere else
        // calls `end_sized_frees` first, so the allocation came from this cache.
        unsafe {
            core::hint::assert_unchecked(last_byte < SMALL);
            let class = Class::of_small(last_byte).index();
            Some(
                self.caches()
                    .own_cache(&self.state().table.caches[Kind::NORMAL.index()][class])
                    .unwrap_unchecked(),
            )
        }
    }

    /// Notes that an allocation is about to be handed out that is not where its layout says.
    pub(super) fn end_sized_frees(self) {
        self.state().table.sized_frees.set(0);
    }

    /// Starts the heap, unless `kmalloc` is ready. A tiny heap waits until it needs a cache.
    #[inline]
    pub(super) fn ensure_started(self) -> Result<(), AllocError> {
        let is_ready = E::FRUGAL || self.state().table.limit.get() != 0;
        if is_ready { Ok(()) } else { self.start_now().ok_or(AllocError) }
    }

    #[cold]
    #[inline(never)]
    fn start_now(self) -> Option<()> {
        let is_put_off = E::ON_KERNEL_PAGES;
        self.env
            .start_on_demand(|options| if is_put_off { self.start(options) } else { Some(()) })?
    }

    /// The cache of `class`, for which the heap is started, or which is made, if need be.
    #[inline]
    pub(super) fn prepared_cache(
        self,
        class: Class,
        gfp: Gfp,
        caller: Caller,
    ) -> Option<CacheCtx<'a, E>> {
        self.ensure_started().ok()?;
        let is_on_demand = E::FRUGAL || Kind::of(gfp) == Kind::DMA32;
        if is_on_demand && self.class_cache(class, gfp, caller).is_none() {
            self.make_on_demand(class, gfp);
        }
        self.class_cache(class, gfp, caller)
    }

    /// Its callers look whether it succeeded.
    #[inline]
    fn make_on_demand(self, class: Class, gfp: Gfp) {
        let make = move |options: &_| self.make_cache(Kind::of(gfp), class, options);
        let _ = self.env.reclaiming(gfp, || {
            self.env.start_on_demand(make).flatten().ok_or(PageError::Shortage)
        });
    }

    #[inline]
    pub(super) fn class_cache(
        self,
        class: Class,
        gfp: Gfp,
        caller: Caller,
    ) -> Option<CacheCtx<'a, E>> {
        let mut kind = Kind::of(gfp);
        if Self::RANDOM_KMALLOC && kind == Kind::NORMAL {
            let seed = self.state().table.more.get_without_step()?.seed;
            kind = Kind::normal_copy(mix((core::ptr::from_ref(caller).addr() ^ seed) as u64));
        }
        self.caches().own_cache(self.link(kind, class)?)
    }
}
