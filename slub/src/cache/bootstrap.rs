//! The caches of caches.
//!
//! A cache's record is an object of `kmem_cache`, and each of its nodes is an object of
//! `kmem_cache_node`. Those two are caches as well, so they must hold themselves. Both are first
//! drafted in a borrowed page, which is enough to make slabs. Then their own records and nodes are
//! cut from those slabs by hand, and the slabs join the lists that they now contain.

#![forbid(unsafe_code)]

use core::panic::Location;
use core::ptr::NonNull;

use super::{CacheEnv, Caches, NodeSlabs, Owned, Slab, Slabs};
use crate::page::PageList;
use crate::sheaf::SHEAF_BYTES;
use crate::{CacheFlags, CacheSpec, Gfp, KmemCache, NodeId, Options, Platform};

/// The caches that this layer needs for itself.
#[derive(Clone, Copy)]
pub(super) enum Internal {
    Records,
    Nodes,
    Sheaves,
}

impl<'a, E: CacheEnv> Caches<'a, E> {
    /// Makes the caches that this layer needs for itself. Each step is done whole or not at all, and
    /// skipped if an earlier call did it. Callers exclude each other.
    #[inline]
    pub fn start(self, options: &Options) -> Option<()> {
        let set = self.set();
        if !E::TINY && set.idle.get().is_none() {
            set.idle.set(Some(self.alloc_cpu_slabs().ok()?));
        }
        if set.nodes.get().is_none() {
            self.bootstrap(options)?;
        }
        if E::SHEAVES && set.sheaves.get().is_none() {
            let describe =
                |record: &mut _| self.describe_internal(record, Internal::Sheaves, options);
            set.sheaves.set(Some(self.build(Gfp::NOWAIT, &describe).ok()?.leak()));
        }
        Some(())
    }

    #[inline(never)]
    pub(super) fn describe_internal(
        self,
        record: &mut KmemCache,
        which: Internal,
        options: &Options,
    ) -> Option<()> {
        let (name, size) = match which {
            Internal::Records => ("kmem_cache", self.record_bytes()),
            Internal::Nodes => ("kmem_cache_node", size_of::<NodeSlabs>()),
            Internal::Sheaves => ("slub_sheaf", SHEAF_BYTES),
        };
        let flags = CacheFlags::HWCACHE_ALIGN | CacheFlags::NO_MERGE;
        self.describe_own(record, CacheSpec::new(name, size).flags(flags).sheaves(0), options)
    }

    /// Adds to `made` a slab for nodes on each node, and last one for records, or frees them again.
    #[inline]
    pub(super) fn first_slabs(
        self,
        [records, nodes]: &[KmemCache; 2],
        made: &mut PageList,
    ) -> bool {
        let count = self.env.platform().nodes();
        while made.len() <= count {
            let node = (made.len() < count).then(|| NodeId::new(made.len()));
            let cache = if node.is_some() { nodes } else { records };
            let slabs = Slabs { env: self.env, cache };
            let block = slabs.take_slab_pages(Gfp::NOWAIT, node).ok();
            let Some((slab, _)) = block.and_then(|block| slabs.make_slab(block)) else {
                for block in made.iter() {
                    self.env.source().descriptors(block).for_each(|page| page.set_cache(None));
                    self.env.give_pages(block, None);
                }
                return false;
            };
            made.push_back(slab.0);
        }
        true
    }
}

impl<E: CacheEnv> Slabs<'_, E> {
    /// Allocates an object from a new slab, which has room for more than the two that are wanted.
    pub(super) fn cut(self, slab: Slab) -> NonNull<u8> {
        let (state, size) = (slab.state(), self.cache.layout.object_size);
        let object = state.free.expect("a page holds several of the heap's own records");
        slab.set_state(state.after_alloc(self.next(object)));
        self.mark_allocated(object, size, self.new_track(Location::caller()));
        object.as_ptr()
    }

    /// Counts and lists a slab that was made while this cache was still a draft.
    pub(super) fn list_first_slab(self, slab: Slab) {
        self.claim_pages(slab);
        self.count_slab(slab, 1);
        self.lock_node(slab.0.node(), &self.env.mask()).add_to_head(slab);
    }
}
