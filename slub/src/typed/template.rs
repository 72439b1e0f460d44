//! Caches whose objects all start as a clone of one value.

#![forbid(unsafe_code)]

use core::fmt;

use crate::{AllocError, Cache, CacheBox, Config, Gfp, Platform};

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
pub struct TemplateCache<'h, T, P: Platform, C: Config = ()> {
    cache: Cache<'h, T, P, C>,
    template: T,
}

impl<'h, T: Clone, P: Platform, C: Config> TemplateCache<'h, T, P, C> {
    /// Fills the objects of `cache` from `template`.
    pub const fn new(cache: Cache<'h, T, P, C>, template: T) -> Self {
        Self { cache, template }
    }

    /// A new clone of the template.
    #[track_caller]
    pub fn alloc(&self, gfp: Gfp) -> Result<CacheBox<'_, T, P, C>, AllocError> {
        Ok(CacheBox::write(self.cache.alloc_uninit(gfp, None)?, self.template.clone()))
    }

    /// The cache underneath.
    pub const fn cache(&self) -> &Cache<'h, T, P, C> {
        &self.cache
    }
}

impl<T, P: Platform, C: Config> fmt::Debug for TemplateCache<'_, T, P, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cache.fmt(f)
    }
}
