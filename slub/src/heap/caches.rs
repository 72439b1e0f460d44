//! Making caches, and listing them.

#![forbid(unsafe_code)]

use crate::cache::Caches;
use crate::{CacheSpec, CacheView, Config, CreateError, Heap, Platform, RawCache, StartError};

impl<P: Platform, C: Config> Heap<P, C> {
    /// Every cache, newest first, as `/proc/slabinfo` lists them. No lock is held between items.
    pub fn caches(&self) -> impl Iterator<Item = CacheView<'_, P, C>> {
        Caches::of(self).all().map(CacheView)
    }

    /// Makes a cache, or if it is [mergeable](CacheSpec::mergeable), joins one with the same shape. It
    /// may block.
    ///
    /// ```
    /// use slub::CacheSpec;
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// let names = heap.create_cache(CacheSpec::new("name", 60))?;
    /// assert_eq!((names.name(), names.aliases()), ("name", 0));
    /// let paths = heap.create_cache(CacheSpec::new("path", 60).mergeable())?;
    /// assert_eq!((paths.name(), paths.aliases()), ("kmalloc-64", 1));
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias = "kmem_cache_create")]
    pub fn create_cache(&self, spec: CacheSpec<'_>) -> Result<RawCache<'_, P, C>, CreateError> {
        let options = self.with_started(|&options| options).map_err(|error| match error {
            StartError::OutOfMemory => CreateError::OutOfMemory,
            _ => CreateError::NotStarted,
        })?;
        Ok(RawCache::new(CacheView(Caches::of(self).create(spec, &options)?)))
    }
}
