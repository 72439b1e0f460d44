//! Which cache serves a size.

#![forbid(unsafe_code)]

use crate::{CacheFlags, Gfp};

/// The largest size whose class is looked up in a table.
pub(crate) const SMALL: usize = 8192;

/// A size class, numbered as in Linux: 1 is 96 bytes, 2 is 192, and from 3 on, `n` is `1 << n`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Class(pub(super) u8);

impl Class {
    /// Enough for two pages of 64 KiB.
    pub const COUNT: usize = 17;

    /// The class for `size`, which is at least 1 and at most the largest class's.
    #[doc(alias = "kmalloc_index")]
    #[inline]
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

    /// Its place in a table, from zero.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize - 1
    }

    pub const fn size(self) -> usize {
        match self.0 {
            1 => 96,
            2 => 192,
            shift => 1 << shift,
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
    /// Every heap has the kinds below this.
    pub const FIXED: usize = 4;
    /// Linux has no such caches, so they are made on demand.
    pub const DMA32: Self = Self(Self::FIXED);
    /// The kinds after that are further copies of `NORMAL`, for random choice.
    const COPIES: usize = 16;
    pub const COUNT: usize = Self::FIXED + Self::COPIES;

    #[doc(alias = "kmalloc_type")]
    #[inline]
    pub fn of(gfp: Gfp) -> Self {
        if !gfp.picks_cache() {
            Self::NORMAL
        } else if gfp.contains(Gfp::DMA) {
            Self::DMA
        } else if gfp.contains(Gfp::DMA32) {
            Self::DMA32
        } else if gfp.contains(Gfp::RECLAIMABLE) {
            Self::RECLAIMABLE
        } else {
            Self::ACCOUNTED
        }
    }

    /// `NORMAL` or one of its copies, by the top bits of `hash`.
    #[inline]
    pub fn normal_copy(hash: u64) -> Self {
        match (hash >> (u64::BITS - Self::COPIES.ilog2())) as usize {
            0 => Self::NORMAL,
            copy => Self(Self::FIXED + copy),
        }
    }

    /// Those that a heap starts with.
    pub fn all(with_copies: bool) -> impl Iterator<Item = Self> {
        let end = if with_copies { Self::COUNT } else { Self::FIXED };
        (0..end).map(Self).filter(|&kind| kind != Self::DMA32)
    }

    #[inline]
    pub const fn index(self) -> usize {
        self.0
    }

    pub fn flags(self) -> CacheFlags {
        match self {
            Self::RECLAIMABLE => CacheFlags::RECLAIM_ACCOUNT,
            Self::DMA => CacheFlags::CACHE_DMA,
            Self::DMA32 => CacheFlags::CACHE_DMA32,
            Self::ACCOUNTED => CacheFlags::ACCOUNT,
            _ => CacheFlags::empty(),
        }
    }
}

/// A cache's name, such as `kmalloc-rnd-03-2k`. It is put together without `fmt`, which is large.
pub(super) struct Name {
    bytes: [u8; 23],
    len: u8,
}

impl Name {
    #[inline]
    pub fn new(kind: Kind, class: Class) -> Self {
        let mut name = Self { bytes: [0; 23], len: 0 };
        name.push(match kind {
            Kind::NORMAL => b"kmalloc-",
            Kind::RECLAIMABLE => b"kmalloc-rcl-",
            Kind::DMA => b"dma-kmalloc-",
            Kind::DMA32 => b"dma32-kmalloc-",
            Kind::ACCOUNTED => b"kmalloc-cg-",
            _ => b"kmalloc-rnd-",
        });
        if kind.0 > Kind::FIXED {
            name.push_number(kind.0 - Kind::FIXED, 10);
            name.push(b"-");
        }
        if class.size() < 1024 {
            name.push_number(class.size(), 1);
        } else {
            name.push_number(class.size() / 1024, 1);
            name.push(b"k");
        }
        name
    }

    /// They are ASCII.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..usize::from(self.len)]
    }

    fn push(&mut self, text: &[u8]) {
        for &byte in text {
            self.bytes[usize::from(self.len)] = byte;
            self.len += 1;
        }
    }

    /// Adds a number below 1,000, with at least as many digits as `least` has.
    fn push_number(&mut self, number: usize, least: usize) {
        let mut place = 100;
        while place > 0 {
            if place <= number.max(least) {
                self.push(&[b'0' + (number / place % 10) as u8]);
            }
            place /= 10;
        }
    }
}
