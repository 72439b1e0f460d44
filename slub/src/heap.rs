//! The value that holds every layer's state.

use core::fmt;
use core::marker::PhantomData;
use core::panic::Location;

use crate::cache::{Charges, Registry};
use crate::critical::Marks;
use crate::kmalloc::{KmallocCaches, Stranded};
use crate::page::PageAllocator;
use crate::per_cpu::PerCpuArea;
use crate::platform::IrqGuard;
use crate::rcu::Deferred;
use crate::shrinker::Shrinkers;
use crate::start::Startup;
use crate::sync::{Guard, Lock};
use crate::{Event, Hooks, KmemCache, Options, Platform};

/// Where the user called the heap.
pub(crate) type Caller = &'static Location<'static>;

/// Pages, caches and `kmalloc`, on the machine `P`, with the extras `H`.
///
/// A heap owns no memory until [`add_region`](Self::add_region) gives it some. It sets up its own
/// caches on first use, or when [`start`](Self::start) is called.
///
/// ```
/// use slub::{Gfp, Heap, Hosted};
///
/// static HEAP: Heap<Hosted> = Heap::new(Hosted::new());
///
/// let object = HEAP.kmalloc(100, Gfp::KERNEL)?;
/// // SAFETY: it is live, and not used again.
/// unsafe { HEAP.kfree(object.as_ptr()) };
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
pub struct Heap<P, H = ()> {
    pub(crate) kmalloc: KmallocCaches,
    pub(crate) stranded: Stranded,
    pub(crate) charges: Charges,
    pub(crate) registry: Registry,
    pub(crate) per_cpu: PerCpuArea,
    pub(crate) pages: PageAllocator,
    pub(crate) deferred: Deferred,
    pub(crate) shrinkers: Shrinkers,
    pub(crate) startup: Startup,
    pub(crate) marks: Marks,
    pub(crate) platform: P,
    hooks: H,
    /// A subtype can have other [`Hooks`], whose constants would give this memory another layout.
    invariant: PhantomData<fn(H) -> H>,
}

// SAFETY: the heap's pointers lead to memory that was given to it for good, and all that changes
// there is atomic, behind a lock, or one CPU's own. Of a user's values it holds only shrinkers, which
// are `Sync`, and constructed objects, which are `Send`.
unsafe impl<P: Send, H: Send> Send for Heap<P, H> {}
// SAFETY: as for `Send`.
unsafe impl<P: Sync, H: Sync> Sync for Heap<P, H> {}

impl<P: Platform> Heap<P> {
    /// A heap with no hooks and Linux's default options.
    pub const fn new(platform: P) -> Self {
        Self::with_hooks(platform, ())
    }
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// The bytes in a page.
    pub const PAGE_SIZE: usize = 1 << P::PAGE_SHIFT;

    /// A heap with `hooks`, and Linux's default options.
    pub const fn with_hooks(platform: P, hooks: H) -> Self {
        Self::with_options(platform, hooks, Options::new())
    }

    /// A heap with `hooks`, that will start with `options`.
    pub const fn with_options(platform: P, hooks: H, options: Options) -> Self {
        const { assert!(matches!(P::PAGE_SHIFT, 12..=16), "pages must have 4 to 64 KiB") };
        Self {
            kmalloc: KmallocCaches::new(),
            stranded: Stranded::new(),
            charges: Charges::new(),
            registry: Registry::new(),
            per_cpu: PerCpuArea::new(),
            pages: PageAllocator::new(),
            deferred: Deferred::new(),
            shrinkers: Shrinkers::new(),
            startup: Startup::new(options),
            marks: Marks::new(),
            platform,
            hooks,
            invariant: PhantomData,
        }
    }

    /// The machine that the heap runs on.
    #[inline(always)]
    pub const fn platform(&self) -> &P {
        &self.platform
    }

    /// The heap's hooks.
    #[inline(always)]
    pub const fn hooks(&self) -> &H {
        &self.hooks
    }

    /// Takes a lock on the way to or from an allocation, and tells the hooks.
    #[inline]
    pub(crate) fn lock<'a, T>(
        &self,
        lock: &'a Lock<T>,
        irq: &'a IrqGuard<'_, P>,
        cache: Option<&KmemCache>,
    ) -> Guard<'a, T> {
        self.event(Event::Locked { cache });
        lock.lock(irq)
    }
}

impl<P, H> fmt::Debug for Heap<P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Heap").finish_non_exhaustive()
    }
}
