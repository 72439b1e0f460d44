//! `kmalloc`'s caches: making them, and finding the one for a request.

#![allow(unsafe_code)]

use core::fmt::{self, Write};
use core::str;

use super::class::{Class, Kind, SMALL};
use super::{Kmalloc, KmallocEnv};
use crate::cache::{OwnCache, Slabs};
use crate::ids::Caller;
use crate::random::mix;
use crate::sync::{Link, Word};
use crate::{AllocError, CacheFlags, CacheSpec, Gfp, Hardening, KmemCache, Options, Platform};

#[doc(alias = "kmalloc_caches")]
pub(crate) struct KmallocCaches {
    /// Zero until every cache exists, and then [`SMALL`]. So one comparison turns away a size of
    /// zero, a large size, and a heap that has not started.
    limit: Word,
    /// The same for a free by layout. It is [`SMALL`] until an allocation lies elsewhere than its
    /// layout says, and zero from then on, so that every free looks at the address.
    sized_frees: Word,
    #[doc(alias = "random_kmalloc_seed")]
    seed: Word,
    caches: [[OwnCache; Class::COUNT]; Kind::COUNT],
}

impl KmallocCaches {
    pub const fn new() -> Self {
        Self {
            limit: Word::new(0),
            sized_frees: Word::new(SMALL),
            seed: Word::new(0),
            caches: [const { [const { Link::none() }; Class::COUNT] }; Kind::COUNT],
        }
    }
}

impl Class {
    /// [`Class::of`] by table, from the offset of the last byte. For a constant, the compiler looks it up.
    #[doc(alias = "kmalloc_size_index")]
    #[inline(always)]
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
        // SAFETY: the table was built by `of`, whose largest result here is 13.
        unsafe { core::hint::assert_unchecked(class.index() < Self::COUNT) };
        class
    }
}

impl<'a, E: KmallocEnv> Kmalloc<'a, E> {
    /// The largest size that has a cache. Above it, `kmalloc` takes whole pages.
    #[doc(alias = "KMALLOC_MAX_CACHE_SIZE")]
    pub const LARGEST_CLASS: usize = 2 * E::PAGE_SIZE;

    pub const RANDOM_KMALLOC: bool = E::HARDENING.contains(Hardening::RANDOM_KMALLOC);

    #[doc(alias = "create_kmalloc_caches")]
    pub fn start(self, options: &Options) -> Option<()> {
        for kind in Kind::all(Self::RANDOM_KMALLOC) {
            for class in Class::up_to(Self::LARGEST_CLASS) {
                let link = &self.state().table.caches[kind.index()][class.index()];
                if link.get().is_none() {
                    link.set(Some(self.make_kmalloc_cache(kind, class, options)?));
                }
            }
        }
        if Self::RANDOM_KMALLOC {
            self.state().table.seed.set(self.env.platform().entropy()? as usize);
        }
        self.state().table.limit.set(SMALL);
        Some(())
    }

    fn make_kmalloc_cache(
        self,
        kind: Kind,
        class: Class,
        options: &Options,
    ) -> Option<&'static KmemCache> {
        let mut name = Name { bytes: [0; 24], len: 0 };
        write!(name, "{kind}-{class}").ok()?;
        // Each object is aligned to the largest power of two that divides its size.
        let spec = CacheSpec::new(str::from_utf8(&name.bytes[..name.len]).ok()?, class.size());
        let mut spec = spec.align(1 << class.size().trailing_zeros()).flags(kind.flags());
        spec.flags |= CacheFlags::KMALLOC;
        spec.flags.set(CacheFlags::NO_MERGE, Self::RANDOM_KMALLOC);
        Some(
            self.caches().build(&self.caches().plan(spec, options).ok()?, Gfp::NOWAIT).ok()?.leak(),
        )
    }

    /// The cache for an object whose last byte is at `last_byte`, if it is small and the heap is ready.
    #[doc(alias = "kmalloc_slab")]
    #[inline(always)]
    pub fn small_cache(self, last_byte: usize, gfp: Gfp, caller: Caller) -> Option<Slabs<'a, E>> {
        if last_byte >= self.state().table.limit.get() {
            return None;
        }
        // SAFETY: the limit is at most `SMALL`, and was raised only after every cache was made.
        unsafe {
            core::hint::assert_unchecked(last_byte < SMALL);
            Some(self.class_cache(Class::of_small(last_byte), gfp, caller).unwrap_unchecked())
        }
    }

    /// The cache of a live allocation whose last byte is at `last_byte`, if that alone tells it.
    ///
    /// # Safety
    /// The allocation must be from [`alloc_layout`](Self::alloc_layout), with no flag that picks a
    /// kind of cache.
    #[inline(always)]
    pub(super) unsafe fn cache_by_size(self, last_byte: usize) -> Option<Slabs<'a, E>> {
        if Self::RANDOM_KMALLOC || last_byte >= self.state().table.sized_frees.get() {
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

    /// Starts the heap, unless `kmalloc` is ready.
    #[inline]
    pub(super) fn ensure_started(self) -> Result<(), AllocError> {
        if self.state().table.limit.get() == 0 {
            self.env.start_on_demand()?;
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn class_cache(
        self,
        class: Class,
        gfp: Gfp,
        caller: Caller,
    ) -> Option<Slabs<'a, E>> {
        let mut kind = Kind::of(gfp);
        if Self::RANDOM_KMALLOC && kind == Kind::NORMAL {
            kind = Kind::normal_copy(mix(
                (core::ptr::from_ref(caller).addr() ^ self.state().table.seed.get()) as u64
            ));
        }
        self.caches().own_cache(&self.state().table.caches[kind.index()][class.index()])
    }
}

struct Name {
    bytes: [u8; 24],
    len: usize,
}

impl Write for Name {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.bytes
            .get_mut(self.len..self.len + text.len())
            .ok_or(fmt::Error)?
            .copy_from_slice(text.as_bytes());
        self.len += text.len();
        Ok(())
    }
}
