//! Making a cache, or finding one that will do.

#![forbid(unsafe_code)]

use core::cell::Cell;

use super::layout::Geometry;
use super::{CacheEnv, CacheId, CacheRef, Caches, WORD};
use crate::error::PageError;
use crate::page::PageSource;
use crate::{CacheFlags, CacheLayout, CacheSpec, CreateError, Gfp, KmemCache, Options, Platform};

/// As in Linux, consistency checks alone do not keep a cache apart.
const NEVER_MERGED: CacheFlags = CacheFlags::DEBUG_METADATA
    .union(CacheFlags::NO_MERGE)
    .union(CacheFlags::TYPESAFE_BY_RCU)
    .union(CacheFlags::NO_PER_CPU);
const MUST_AGREE: CacheFlags = CacheFlags::CACHE_DMA
    .union(CacheFlags::CACHE_DMA32)
    .union(CacheFlags::RECLAIM_ACCOUNT)
    .union(CacheFlags::ACCOUNT);

/// A checked [`CacheSpec`] with the heap's options applied, and its layout.
pub(crate) struct Plan<'a> {
    spec: CacheSpec<'a>,
    layout: CacheLayout,
}

impl<'a, E: CacheEnv> Caches<'a, E> {
    /// Makes a cache, or joins one with the same shape.
    pub fn create(
        self,
        spec: CacheSpec<'_>,
        options: &Options,
    ) -> Result<CacheRef<'a, E>, CreateError> {
        let plan = self.plan(spec, options)?;
        let merged = options.merge.then(|| self.merge(&plan)).flatten();
        Ok(merged.map_or_else(|| self.build(&plan, Gfp::BY_CONTEXT), Ok)?)
    }

    fn geometry(self) -> Geometry {
        Geometry {
            page_size: E::PAGE_SIZE,
            cache_line: E::Platform::CACHE_LINE,
            cpus: self.env.platform().cpus(),
        }
    }

    fn check_spec(self, spec: &CacheSpec<'_>) -> Result<(), CreateError> {
        let largest = E::LARGEST_BLOCK;
        let sheaves = spec.sheaves.unwrap_or(0);
        let odd_name = spec.name.contains(|c: char| c.is_whitespace() || c.is_control());
        let needs_grace = spec.flags.contains(CacheFlags::TYPESAFE_BY_RCU);
        let errors = [
            (
                odd_name || !(1..=CacheSpec::NAME_LIMIT).contains(&spec.name.len()),
                CreateError::BadName,
            ),
            (!(1..=largest).contains(&spec.size), CreateError::BadSize),
            (spec.align.count_ones() > 1 || spec.align > largest, CreateError::BadAlign),
            (sheaves > CacheSpec::SHEAF_LIMIT, CreateError::BadSheafCapacity),
            (sheaves > 0 && !E::SHEAVES, CreateError::NoSheaves),
            (
                needs_grace && self.env.platform().grace_periods().is_none(),
                CreateError::NoGracePeriods,
            ),
        ];
        errors.into_iter().find(|&(applies, _)| applies).map_or(Ok(()), |(_, error)| Err(error))
    }

    pub fn plan<'s>(
        self,
        mut spec: CacheSpec<'s>,
        options: &Options,
    ) -> Result<Plan<'s>, CreateError> {
        self.check_spec(&spec)?;
        let geometry = self.geometry();
        let lay_out = |spec: &CacheSpec<'_>| {
            CacheLayout::new(spec, options, geometry).ok_or(CreateError::BadSize)
        };
        spec.flags |= options.debug_flags(spec.name);
        let mut layout = lay_out(&spec)?;
        if options.debug_keeps_order() && Some(layout.min_order) > geometry.order_for(spec.size) {
            spec.flags -= CacheFlags::DEBUG_METADATA;
            layout = lay_out(&spec)?;
        }
        let by_default = options.sheaves.then(|| layout.default_sheaf_capacity(E::PAGE_SIZE));
        spec.sheaves =
            spec.sheaves.or(by_default).filter(|_| !spec.flags.intersects(CacheFlags::DEBUG));
        Ok(Plan { spec, layout })
    }

    /// Joins the oldest cache whose slots are the size that the plan's would be.
    #[doc(alias("find_mergeable", "__kmem_cache_alias"))]
    fn merge(self, Plan { spec, .. }: &Plan<'_>) -> Option<CacheRef<'a, E>> {
        if spec.flags.intersects(NEVER_MERGED) || spec.constructor.is_some() {
            return None;
        }
        let words = spec.size.next_multiple_of(WORD);
        let size = words.next_multiple_of(self.geometry().alignment(spec, words));
        let fits = |cache: &KmemCache| {
            !cache.has(NEVER_MERGED)
                && !cache.has_constructor()
                && cache.entry.closed.get() == 0
                && cache.layout.size == size
                && cache.flags & MUST_AGREE == spec.flags & MUST_AGREE
                && cache.sheaf_capacity == spec.sheaves.unwrap_or(0)
        };
        self.caches_where(fits).last().filter(|cache| self.add_user(cache, spec.size))
    }

    /// A record with no nodes. It has per-CPU data, unless the pages for that are free but scattered.
    pub(super) fn record_for(self, plan: &Plan<'_>, gfp: Gfp) -> Option<KmemCache> {
        let was_injected = Cell::new(false);
        let attempt = || {
            self.new_record(plan)
                .inspect_err(|&error| was_injected.set(error == PageError::Injected))
        };
        self.env.reclaiming(gfp, attempt).or_else(|| {
            let is_fragmented = !was_injected.get() && self.env.source().has_pages_for_per_cpu();
            let flags = plan.spec.flags | CacheFlags::NO_PER_CPU;
            let plan = Plan { spec: CacheSpec { flags, sheaves: None, ..plan.spec }, ..*plan };
            is_fragmented.then(|| self.new_record(&plan).ok())?
        })
    }

    /// A record with its per-CPU data, but no nodes.
    #[doc(alias = "do_kmem_cache_create")]
    pub fn new_record(self, Plan { spec, layout }: &Plan<'_>) -> Result<KmemCache, PageError> {
        let id = self.set().next_id.raise(1).map(CacheId).ok_or(PageError::TooLarge)?;
        let idle = self.set().idle.get().filter(|_| spec.flags.contains(CacheFlags::NO_PER_CPU));
        let cpus = idle.map_or_else(|| self.alloc_cpu_slabs(), Ok)?;
        let secret = if E::HARDENING.is_empty() { None } else { self.env.platform().entropy() };
        let cache = KmemCache::new(spec, *layout, id, cpus, secret.unwrap_or(0) as usize);
        if !cache.always_locks() {
            cache.store_cpu_partial(layout.default_cpu_partial(E::PAGE_SIZE));
        }
        Ok(cache)
    }
}
