//! `kmalloc`'s caches: making them, and finding the one for a request.

#![allow(unsafe_code)]

use super::class::{Class, Kind, Name, SMALL};
use super::oversize::Stranded;
use super::{Kmalloc, KmallocEnv};
use crate::cache::OwnCache;
use crate::ids::Caller;
use crate::random::mix;
use crate::slab::CacheCtx;
use crate::sync::{Link, Word};
use crate::tree::Tree;
use crate::{CacheFlags, CacheSpec, Gfp, Hardening, KmemCache, Options, Platform};

pub(crate) struct KmallocState {
    /// Zero until every cache exists, and then [`SMALL`]. So one comparison turns away a size of
    /// zero, a large size, and a heap that has not started. With caches made on demand it stays zero.
    limit: Word,
    /// The same for a free by layout. It is [`SMALL`] until an allocation lies elsewhere than its
    /// layout says, and zero from then on, so that every free looks at the address.
    sized_frees: Word,
    #[doc(alias = "kmalloc_caches")]
    caches: [Row; Kind::FIXED],
    more: Link<&'static More>,
    pub(super) stranded: Stranded,
}

type Row = [OwnCache; Class::COUNT];

/// A page that a heap takes only for random choice, or once it is asked for DMA32 memory.
struct More {
    #[doc(alias = "random_kmalloc_seed")]
    seed: usize,
    rows: [Row; Kind::COUNT - Kind::FIXED],
}

impl KmallocState {
    pub const fn new() -> Self {
        Self {
            limit: Word::new(0),
            sized_frees: Word::new(SMALL),
            caches: [const { [const { Link::none() }; Class::COUNT] }; Kind::FIXED],
            more: Link::none(),
            stranded: Stranded::new(Tree::new()),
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
    const RANDOM_KMALLOC: bool = E::HARDENING.contains(Hardening::RANDOM_KMALLOC);

    #[doc(alias = "create_kmalloc_caches")]
    pub fn start(self, options: &Options) -> Option<()> {
        if Self::CACHES_ON_DEMAND || self.has_started() {
            return Some(());
        }
        for kind in Kind::all(Self::RANDOM_KMALLOC) {
            for class in Class::up_to(Self::LARGEST_CLASS) {
                self.make_cache(kind, class, options)?;
            }
        }
        self.state().limit.set(SMALL);
        Some(())
    }

    /// Makes a cache unless it exists. Callers exclude each other.
    #[inline(never)]
    fn make_cache(self, kind: Kind, class: Class, options: &Options) -> Option<()> {
        if kind.index() >= Kind::FIXED && self.state().more.get().is_none() {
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
        self.state().more.set(Some(page.fill(More { seed, rows })));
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
        let name = unsafe { core::str::from_utf8_unchecked(name.bytes()) };
        // Each object is aligned to the largest power of two that divides its size.
        let mut spec = CacheSpec::new(name, class.size()).align(1 << class.size().trailing_zeros());
        spec.flags |= kind.flags() | CacheFlags::KMALLOC;
        spec.flags.set(CacheFlags::NO_MERGE, Self::RANDOM_KMALLOC);
        self.caches().describe_own(record, spec, options)
    }

    #[inline]
    fn link(self, kind: Kind, class: Class) -> Option<&'a OwnCache> {
        let table = &self.state();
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
        if Self::CACHES_ON_DEMAND || !self.state().limit.exceeds(last_byte) {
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
    /// The allocation must be from [`alloc_layout`](Self::alloc_layout), with this kind of flags.
    #[inline]
    pub(super) unsafe fn cache_by_size(
        self,
        last_byte: usize,
        gfp: Gfp,
    ) -> Option<CacheCtx<'a, E>> {
        let is_by_size = !Self::CACHES_ON_DEMAND && !Self::RANDOM_KMALLOC && !gfp.picks_cache();
        if !is_by_size || !self.state().sized_frees.exceeds(last_byte) {
            return None;
        }
        // SAFETY: the word is at most `SMALL`. Whatever hands out a small layout from anywhere else
        // calls `note_misplaced` first, so the allocation came from this cache.
        unsafe {
            core::hint::assert_unchecked(last_byte < SMALL);
            let link =
                &self.state().caches[Kind::NORMAL.index()][Class::of_small(last_byte).index()];
            Some(self.caches().own_cache(link).unwrap_unchecked())
        }
    }

    /// Notes that an allocation is about to be handed out that is not where its layout says.
    pub(super) fn note_misplaced(self) {
        self.state().sized_frees.set(0);
    }

    pub(super) fn has_misplaced(self) -> bool {
        self.state().sized_frees.get() == 0
    }

    /// Whether all the caches that a heap starts with are made.
    pub(super) fn has_started(self) -> bool {
        self.state().limit.get() != 0
    }

    /// Starts the heap, unless `kmalloc` is ready, or leaves that to the first cache that is needed.
    #[inline]
    pub(super) fn ensure_started(self) -> Option<()> {
        if Self::CACHES_ON_DEMAND || self.has_started() { Some(()) } else { self.start_now() }
    }

    /// A heap on a kernel's pages starts without `kmalloc`, so that may still be left to do.
    #[cold]
    #[inline(never)]
    fn start_now(self) -> Option<()> {
        self.env.start_on_demand(|options| self.start(options))?
    }

    /// The cache of `class`, for which the heap is started, or which is made, if need be.
    #[inline]
    pub(super) fn prepared_cache(
        self,
        class: Class,
        gfp: Gfp,
        caller: Caller,
    ) -> Option<CacheCtx<'a, E>> {
        self.ensure_started()?;
        if self.class_cache(class, gfp, caller).is_none() {
            let make = move |options: &_| self.make_cache(Kind::of(gfp), class, options);
            let mut reclaim = None;
            while self.env.start_on_demand(make).flatten().is_none() {
                if !self.env.reclaim_more(gfp, &mut reclaim) {
                    return None;
                }
            }
        }
        self.class_cache(class, gfp, caller)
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
            let seed = self.state().more.get_without_step()?.seed;
            kind = Kind::normal_copy(mix((core::ptr::from_ref(caller).addr() ^ seed) as u64));
        }
        self.caches().own_cache(self.link(kind, class)?)
    }
}
