//! Caches of one type, whose objects hold a value only while they are allocated.

#![allow(unsafe_code)]

use core::fmt;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::CacheBox;
use crate::{
    AllocError, CacheSpec, CacheView, Config, CreateError, Gfp, Heap, NodeId, Platform, RawCache,
};

/// A pool of `T`s. Its boxes borrow it, so none can outlive it. Dropping it may block.
///
/// ```
/// use slub::{Cache, Gfp};
/// # let heap = slub::Heap::new(slub::Hosted::new());
///
/// struct Inode {
///     number: u64,
/// }
///
/// let inodes = Cache::new(&heap, "inode")?;
/// let root = inodes.alloc(Inode { number: 2 }, Gfp::KERNEL)?;
/// assert_eq!(root.number, 2);
/// # Ok::<(), slub::CreateError>(())
/// ```
#[doc(alias = "KMEM_CACHE")]
pub struct Cache<'h, T, P: Platform, C: Config = ()> {
    raw: RawCache<'h, P, C>,
    /// The values are their boxes', so the cache is `Send` and `Sync` whatever they are.
    makes: PhantomData<fn() -> T>,
}

impl<'h, T, P: Platform, C: Config> Cache<'h, T, P, C> {
    /// A cache with no options. It may block.
    pub fn new(heap: &'h Heap<P, C>, name: &str) -> Result<Self, CreateError> {
        Self::with_spec(heap, CacheSpec::of::<T>(name))
    }

    /// A cache as `spec` describes it, with its size and alignment raised to fit a `T`.
    pub fn with_spec(heap: &'h Heap<P, C>, spec: CacheSpec<'_>) -> Result<Self, CreateError> {
        Ok(Self { raw: heap.create_cache(spec.fitting::<T>())?, makes: PhantomData })
    }

    /// Moves `value` into a new object. On failure it is dropped.
    #[track_caller]
    pub fn alloc(&self, value: T, gfp: Gfp) -> Result<CacheBox<'_, T, P, C>, AllocError> {
        Ok(CacheBox::write(self.alloc_uninit(gfp, None)?, value))
    }

    /// An empty box, from `node` if it can be. It suits a value that is too large for the stack, or
    /// must not be lost to a failure.
    ///
    /// ```
    /// use slub::{Cache, CacheBox, Gfp, NodeId};
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// let cache = Cache::new(&heap, "uuid")?;
    /// let empty = cache.alloc_uninit(Gfp::KERNEL, Some(NodeId::new(0)))?;
    /// assert_eq!(*CacheBox::write(empty, [7; 16]), [7; 16]);
    /// # Ok::<(), slub::CreateError>(())
    /// ```
    #[track_caller]
    pub fn alloc_uninit(
        &self,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<CacheBox<'_, MaybeUninit<T>, P, C>, AllocError> {
        let object = match node {
            _ if size_of::<T>() == 0 => NonNull::dangling(),
            Some(node) => self.raw.alloc_node(gfp, node)?.cast(),
            None => self.raw.alloc(gfp)?.cast(),
        };
        // SAFETY: the cache was made for a `T`, and any bytes are a valid `MaybeUninit`.
        Ok(unsafe { CacheBox::new(&self.raw, object) })
    }

    /// Makes a box again.
    ///
    /// # Safety
    /// `object` must be from [`CacheBox::into_raw`] on a box of this cache, and be passed only once.
    pub unsafe fn from_raw(&self, object: NonNull<T>) -> CacheBox<'_, T, P, C> {
        // SAFETY: the caller passes on what the old box owned.
        unsafe { CacheBox::new(&self.raw, object) }
    }

    /// The cache, to inspect, tune and shrink.
    pub fn view(&self) -> &CacheView<'h, P, C> {
        &self.raw
    }
}

impl<T, P: Platform, C: Config> fmt::Debug for Cache<'_, T, P, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.raw.fmt(f)
    }
}
