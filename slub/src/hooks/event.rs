//! What a heap tells its hooks.

#![forbid(unsafe_code)]

use core::panic::Location;
use core::ptr::NonNull;

use crate::{Fault, Gfp, KmemCache, NodeId, Order, Stat};

/// Something that a heap has just done. See [`Hooks::event`](crate::Hooks::event).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// An object is being handed to its caller.
    #[non_exhaustive]
    Alloc {
        /// Its cache. A large `kmalloc` has none.
        cache: Option<&'a KmemCache>,
        /// The object.
        object: NonNull<u8>,
        /// The bytes asked for.
        requested: usize,
        /// The bytes that it takes up.
        allocated: usize,
        /// The caller's flags.
        gfp: Gfp,
        /// The node asked for.
        node: Option<NodeId>,
        /// The call site.
        caller: &'static Location<'static>,
    },
    /// An object is about to be freed.
    #[non_exhaustive]
    Free {
        /// Its cache. A large `kmalloc` has none.
        cache: Option<&'a KmemCache>,
        /// The object.
        object: NonNull<u8>,
        /// The call site.
        caller: &'static Location<'static>,
    },
    /// A branch was taken. This is sent whether or not [`STATS`](crate::Config::STATS) counts it.
    #[non_exhaustive]
    Step {
        /// The cache.
        cache: &'a KmemCache,
        /// The branch.
        stat: Stat,
        /// How often.
        count: usize,
    },
    /// A block left the page allocator.
    #[non_exhaustive]
    PagesTaken {
        /// Its size.
        order: Order,
        /// Its node.
        node: NodeId,
        /// The cache that makes it a slab, if any.
        cache: Option<&'a KmemCache>,
    },
    /// A block went back to the page allocator.
    #[non_exhaustive]
    PagesReturned {
        /// Its size.
        order: Order,
        /// Its node.
        node: NodeId,
        /// The cache whose slab it was, if any.
        cache: Option<&'a KmemCache>,
    },
    /// A lock was taken, which costs one locked instruction.
    #[non_exhaustive]
    Locked {
        /// The cache whose node or barn it guards. A zone's lock has none.
        cache: Option<&'a KmemCache>,
    },
    /// A locked instruction ran that took no lock: a slab's compare-and-swap, or a shared count.
    #[non_exhaustive]
    LockedInstruction {
        /// The cache.
        cache: &'a KmemCache,
    },
    /// A check ran into what is left of a bug that was already reported: a fenced-off slab, or an
    /// object that a repair cut off its free list. Linux would print another report here.
    #[non_exhaustive]
    Aftermath {
        /// The cache.
        cache: &'a KmemCache,
        /// What that report would say.
        fault: Fault,
    },
}
