//! Describes a cache so that its objects lie as far apart as Linux's did.

use core::ptr::NonNull;

use slub::{CacheFlags, CacheSpec};

use crate::trace::Cache;

const WORD: usize = size_of::<u64>();
const LARGEST_ALIGN_SHIFT: u32 = 12;

/// Whether a trace's caches may share slabs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Merging {
    /// Each has its own. Where Linux merged caches, the trace already has one name for them all.
    #[default]
    AsRecorded,
    /// The heap merges those of one size, whatever flags kept them apart in Linux.
    BySize,
}

/// A trace gives only two sizes. The gap between them is put down to alignment, then to a free
/// pointer behind the object, as with a constructor; failing both, the object is taken to fill it.
pub fn spec(name: &str, cache: Cache, merging: Merging) -> CacheSpec<'_> {
    let (object_size, size) = (cache.object_size.max(1) as usize, cache.size.max(1) as usize);
    let aligned = |end: usize| {
        let mut aligns = (WORD.ilog2()..=LARGEST_ALIGN_SHIFT).map(|shift| 1 << shift);
        let align = aligns.find(|&align| end.next_multiple_of(align) == size)?;
        Some(CacheSpec::new(name, object_size).align(align))
    };
    let spec = aligned(object_size)
        .or_else(|| Some(aligned(object_size + WORD)?.constructor(construct_nothing)))
        .unwrap_or(CacheSpec::new(name, size));
    match merging {
        Merging::AsRecorded => spec.flags(CacheFlags::NO_MERGE),
        Merging::BySize => spec.mergeable(),
    }
}

fn construct_nothing(_: NonNull<u8>) {}
