//! Caches whose objects all start as a clone of one value.

#![forbid(unsafe_code)]

use core::fmt;

use crate::{AllocError, Cache, CacheBox, Gfp, Hooks, Platform};

/// A [`Cache`] whose every new object starts as a clone of one value.
///
/// ```
/// use slub::{Cache, Gfp, TemplateCache};
/// # let heap = slub::Heap::new(slub::Hosted::new());
///
/// let frames = TemplateCache::new(Cache::new(&heap, "frame")?, [0xff_u8; 6]);
/// frames.alloc(Gfp::KERNEL)?.fill(0);
/// assert_eq!(*frames.alloc(Gfp::KERNEL)?, [0xff; 6]);
/// # Ok::<(), slub::CreateError>(())
/// ```
pub struct TemplateCache<'h, T, P: Platform, H: Hooks = ()> {
    cache: Cache<'h, T, P, H>,
    template: T,
}

impl<'h, T: Clone, P: Platform, H: Hooks> TemplateCache<'h, T, P, H> {
    /// Fills the objects of `cache` from `template`.
    pub const fn new(cache: Cache<'h, T, P, H>, template: T) -> Self {
        Self { cache, template }
    }

    /// A new clone of the template.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, gfp: Gfp) -> Result<CacheBox<'_, T, P, H>, AllocError> {
        Ok(CacheBox::write(self.cache.alloc_uninit(gfp, None)?, self.template.clone()))
    }

    /// What each object starts as.
    pub const fn template(&self) -> &T {
        &self.template
    }

    /// The cache underneath.
    pub const fn cache(&self) -> &Cache<'h, T, P, H> {
        &self.cache
    }
}

impl<T, P: Platform, H: Hooks> fmt::Debug for TemplateCache<'_, T, P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cache.fmt(f)
    }
}
