//! The caches of caches.
//!
//! A cache's record is an object of `kmem_cache`, and each of its nodes is an object of
//! `kmem_cache_node`. Those two are caches as well, so they must hold themselves. Both are first
//! described on the stack, which is enough to make slabs. Then their own records and nodes are cut
//! from those slabs by hand, and the slabs join the lists that they now contain.

#![forbid(unsafe_code)]

use core::panic::Location;
use core::ptr::NonNull;

use super::{CacheEnv, Caches, Owned, Request, Slab, Slabs};
use crate::error::PageError;
use crate::page::PageList;
use crate::sheaf::SHEAF_BYTES;
use crate::{CacheFlags, CacheSpec, Gfp, KmemCache, NodeId, Options, Platform};

impl<'a, E: CacheEnv> Caches<'a, E> {
    /// Makes the caches that this layer needs for itself. Each step is done whole or not at all, and
    /// skipped if an earlier call did it. Callers exclude each other.
    pub fn start(self, options: &Options) -> Option<()> {
        let set = self.set();
        if set.idle.get().is_none() {
            set.idle.set(Some(self.alloc_cpu_slabs().ok()?));
        }
        if set.nodes.get().is_none() {
            self.bootstrap(options).ok()?;
        }
        if E::SHEAVES && set.sheaves.get().is_none() {
            let spec = CacheSpec::new("slub_sheaf", SHEAF_BYTES)
                .flags(CacheFlags::HWCACHE_ALIGN | CacheFlags::NO_MERGE);
            let plan = self.plan(spec.sheaves(0), options).ok()?;
            set.sheaves.set(Some(self.build(&plan, Gfp::NOWAIT).ok()?.leak()));
        }
        Some(())
    }

    /// One slab for records, and one for nodes on each node.
    pub(super) fn first_slabs(
        self,
        records: &KmemCache,
        nodes: &KmemCache,
    ) -> Result<(Slab, PageList), PageError> {
        let mut made = PageList::new();
        let wanted = NodeId::all(self.env.platform().nodes()).map(|node| (nodes, Some(node)));
        let outcome = wanted.chain([(records, None)]).try_fold(None, |_, (cache, node)| {
            let (slab, _) = Slabs { env: self.env, cache }.new_slab(Gfp::NOWAIT, node)?;
            made.push_back(slab.0);
            Ok(Some(slab))
        });
        match outcome.and_then(|last| last.ok_or(PageError::Shortage)) {
            Ok(record_slab) => {
                made.remove(record_slab.0);
                Ok((record_slab, made))
            }
            Err(error) => {
                for block in made.iter() {
                    block.pages().for_each(|page| page.set_cache(None));
                    self.env.give_pages(block, None);
                }
                Err(error)
            }
        }
    }
}

impl<E: CacheEnv> Slabs<'_, E> {
    /// Allocates two objects from a new slab. Even one page has room for more than that.
    pub(super) fn cut_two(self, slab: Slab) -> [NonNull<u8>; 2] {
        let size = self.cache.layout.object_size;
        let request = Request { gfp: Gfp::NOWAIT, node: None, size, caller: Location::caller() };
        [(); 2].map(|()| {
            let state = slab.state();
            let object = state.free.expect("a page holds several of the heap's own records");
            slab.set_state(state.after_alloc(self.next(object)));
            self.mark_allocated(object, request);
            object.as_ptr()
        })
    }

    /// Counts and lists a slab that was made while this cache was still on the stack.
    pub(super) fn list_first_slab(self, slab: Slab) {
        self.claim_pages(slab);
        self.count_slab(slab, 1);
        self.lock_node(slab.0.node(), &self.env.enter_critical()).add_to_head(slab);
    }
}
