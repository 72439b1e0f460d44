//! Which cache serves a size.

#![forbid(unsafe_code)]

use core::fmt;

use crate::{CacheFlags, Gfp};

/// The largest size whose class is looked up in a table.
pub(crate) const SMALL: usize = 8192;

/// A size class, numbered as in Linux: 1 is 96 bytes, 2 is 192, and from 3 on, `n` is `1 << n`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Class(pub(super) u8);

impl Class {
    /// Enough for two pages of 64 KiB.
    pub const COUNT: usize = 18;

    /// The class for `size`, which is at least 1 and at most the largest class's.
    #[doc(alias = "kmalloc_index")]
    #[inline(always)]
    pub const fn of(size: usize) -> Self {
        Self(match size {
            ..=8 => 3,
            65..=96 => 1,
            129..=192 => 2,
            _ => (size - 1).ilog2() as u8 + 1,
        })
    }

    /// Every class up to `largest` bytes, in the order that Linux makes them.
    pub fn up_to(largest: usize) -> impl Iterator<Item = Self> {
        (1..=Self::of(largest).0).map(Self)
    }

    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    pub const fn size(self) -> usize {
        match self.0 {
            1 => 96,
            2 => 192,
            shift => 1 << shift,
        }
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.size() {
            bytes @ ..1024 => write!(f, "{bytes}"),
            bytes => write!(f, "{}k", bytes / 1024),
        }
    }
}

/// A family of caches, one for each class.
#[doc(alias = "kmalloc_cache_type")]
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Kind(usize);

impl Kind {
    pub const NORMAL: Self = Self(0);
    const RECLAIMABLE: Self = Self(1);
    const DMA: Self = Self(2);
    const ACCOUNTED: Self = Self(3);
    /// The kinds from here on are further copies of `NORMAL`, for random choice.
    const FIXED: usize = 4;
    const COPIES: usize = 16;
    pub const COUNT: usize = Self::FIXED + Self::COPIES - 1;

    #[doc(alias = "kmalloc_type")]
    #[inline(always)]
    pub fn of(gfp: Gfp) -> Self {
        if !gfp.picks_cache() {
            Self::NORMAL
        } else if gfp.intersects(Gfp::ZONES) {
            Self::DMA
        } else if gfp.contains(Gfp::RECLAIMABLE) {
            Self::RECLAIMABLE
        } else {
            Self::ACCOUNTED
        }
    }

    /// `NORMAL` or one of its copies, by the top bits of `hash`.
    #[inline(always)]
    pub fn normal_copy(hash: u64) -> Self {
        match (hash >> (u64::BITS - Self::COPIES.ilog2())) as usize {
            0 => Self::NORMAL,
            copy => Self(Self::FIXED + copy - 1),
        }
    }

    pub fn all(with_copies: bool) -> impl Iterator<Item = Self> {
        (0..if with_copies { Self::COUNT } else { Self::FIXED }).map(Self)
    }

    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0
    }

    pub fn flags(self) -> CacheFlags {
        match self {
            Self::RECLAIMABLE => CacheFlags::RECLAIM_ACCOUNT,
            Self::DMA => CacheFlags::CACHE_DMA,
            Self::ACCOUNTED => CacheFlags::ACCOUNT,
            _ => CacheFlags::empty(),
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NORMAL => write!(f, "kmalloc"),
            Self::RECLAIMABLE => write!(f, "kmalloc-rcl"),
            Self::DMA => write!(f, "dma-kmalloc"),
            Self::ACCOUNTED => write!(f, "kmalloc-cg"),
            Self(index) => write!(f, "kmalloc-rnd-{:02}", index + 1 - Self::FIXED),
        }
    }
}
