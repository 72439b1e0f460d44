//! What a caller asks of a new cache.

use core::ptr::NonNull;

use crate::Gfp;

bitflags::bitflags! {
    /// A cache's options. Linux's names have `SLAB_` in front.
    #[doc(alias = "slab_flags_t")]
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub struct CacheFlags: u32 {
        /// `F`: check the slab, its free list and the object at each allocation and free.
        const CONSISTENCY_CHECKS = 1 << 0;
        /// `Z`: put guard bytes on both sides of each object.
        const RED_ZONE = 1 << 1;
        /// `P`: fill free objects and padding with a pattern.
        const POISON = 1 << 2;
        /// `U`: record who last allocated and freed each object.
        const STORE_USER = 1 << 3;
        /// Align objects to cache lines, or to the smallest part of one that holds them.
        const HWCACHE_ALIGN = 1 << 4;
        /// Never share slabs with another cache.
        const NO_MERGE = 1 << 5;
        /// Use [`ZoneKind::Dma`](crate::ZoneKind) memory.
        const CACHE_DMA = 1 << 6;
        /// Use [`ZoneKind::Dma32`](crate::ZoneKind) memory or lower.
        const CACHE_DMA32 = 1 << 7;
        /// A shrinker can free these objects, so keep them out of slabs with those that it cannot.
        const RECLAIM_ACCOUNT = 1 << 8;
        /// Ask [`Hooks::charge`](crate::Hooks::charge) for each object.
        const ACCOUNT = 1 << 9;
        /// A freed object may be reused at once, but only as an object of this cache, until a grace
        /// period has passed. The allocator does not write to it.
        const TYPESAFE_BY_RCU = 1 << 10;
    }
}

impl CacheFlags {
    /// `FZPU`. A cache with any of these is a debug cache: it has no per-CPU slabs, and every call
    /// takes its node's lock.
    pub const DEBUG: Self = Self::CONSISTENCY_CHECKS.union(Self::DEBUG_METADATA);

    /// The checks that make objects larger.
    pub(crate) const DEBUG_METADATA: Self =
        Self::RED_ZONE.union(Self::POISON).union(Self::STORE_USER);

    /// One of `kmalloc`'s caches.
    pub(crate) const KMALLOC: Self = Self::from_bits_retain(1 << 31);

    /// A cache that has no per-CPU data of its own. It works under its nodes' locks, as a debug cache does.
    pub(crate) const NO_PER_CPU: Self = Self::from_bits_retain(1 << 30);

    /// The flag that `slab_debug` writes as `letter`, in either case.
    ///
    /// ```
    /// use slub::CacheFlags;
    ///
    /// assert_eq!(CacheFlags::from_letter('z'), Some(CacheFlags::RED_ZONE));
    /// ```
    pub const fn from_letter(letter: char) -> Option<Self> {
        match letter.to_ascii_uppercase() {
            'F' => Some(Self::CONSISTENCY_CHECKS),
            'Z' => Some(Self::RED_ZONE),
            'P' => Some(Self::POISON),
            'U' => Some(Self::STORE_USER),
            _ => None,
        }
    }

    /// The zone that a cache's slabs come from.
    #[doc(alias = "allocflags")]
    #[inline]
    pub(crate) fn zone(self) -> Gfp {
        let mut gfp = Gfp::empty();
        gfp.set(Gfp::DMA, self.contains(Self::CACHE_DMA));
        gfp.set(Gfp::DMA32, self.contains(Self::CACHE_DMA32));
        gfp
    }
}

/// A constructor or destructor. It is given the address of an object that nothing else is using.
pub(crate) type ObjectFn = unsafe fn(NonNull<u8>);

/// The description of a cache, for [`Heap::create_cache`](crate::Heap::create_cache).
///
/// ```
/// use slub::{CacheFlags, CacheSpec};
///
/// let spec = CacheSpec::new("inode", 600).align(16).flags(CacheFlags::RECLAIM_ACCOUNT);
/// # let _ = spec;
/// ```
#[doc(alias = "kmem_cache_args")]
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct CacheSpec<'a> {
    pub(crate) name: &'a str,
    pub(crate) size: usize,
    pub(crate) align: usize,
    pub(crate) flags: CacheFlags,
    pub(crate) constructor: Option<ObjectFn>,
    pub(crate) destructor: Option<ObjectFn>,
    pub(crate) sheaves: Option<usize>,
}

impl<'a> CacheSpec<'a> {
    /// The most bytes in a cache's name.
    pub const NAME_LIMIT: usize = 63;

    /// The most objects in a sheaf.
    pub const SHEAF_LIMIT: usize = 62;

    /// Objects of `size` bytes, aligned to a word. The name is copied.
    pub const fn new(name: &'a str, size: usize) -> Self {
        Self {
            name,
            size,
            align: 0,
            flags: CacheFlags::empty(),
            constructor: None,
            destructor: None,
            sheaves: None,
        }
    }

    /// Objects with the size and alignment of a `T`.
    pub const fn of<T>(name: &'a str) -> Self {
        Self::new(name, 1).fitting::<T>()
    }

    /// Raises the size and alignment as far as a `T` needs. An alignment that is wrong stays so.
    pub(crate) const fn fitting<T>(self) -> Self {
        let size = if self.size < size_of::<T>() { size_of::<T>() } else { self.size };
        let too_loose = self.align < align_of::<T>() && self.align.count_ones() <= 1;
        Self { size, align: if too_loose { align_of::<T>() } else { self.align }, ..self }
    }

    /// Aligns objects to `align`, a power of two. Zero asks for nothing.
    pub const fn align(self, align: usize) -> Self {
        Self { align, ..self }
    }

    /// Adds `flags`.
    pub const fn flags(self, flags: CacheFlags) -> Self {
        Self { flags: self.flags.union(flags.intersection(CacheFlags::all())), ..self }
    }

    /// Runs `constructor` on each object when its slab is made. The allocator then never writes to
    /// the object, so it comes back as it was freed, and [`Gfp::ZERO`] is ignored.
    #[doc(alias = "ctor")]
    pub const fn constructor(self, constructor: fn(NonNull<u8>)) -> Self {
        Self { constructor: Some(constructor), ..self }
    }

    /// Gives each CPU sheaves of `capacity` objects, or none if that is zero. It needs
    /// [`Hooks::SHEAVES`](crate::Hooks::SHEAVES). A debug cache never has any.
    #[doc(alias = "sheaf_capacity")]
    pub const fn sheaves(self, capacity: usize) -> Self {
        Self { sheaves: Some(capacity), ..self }
    }

    /// Whether a free object's contents must be left alone.
    pub(crate) fn preserves_objects(&self) -> bool {
        self.constructor.is_some() || self.flags.contains(CacheFlags::TYPESAFE_BY_RCU)
    }
}
