//! A recording of Linux's allocations, resolved so that replaying it needs no look-ups.
//!
//! Pointers have become object numbers, and each object knows its cache. The tables are kept in
//! their encoded form, so the guest reads them where the initrd lies: a trace costs its heap
//! nothing, however long it is.

mod records;
mod table;

use alloc::vec::Vec;

pub use table::{Id, Names, Record, Table};

/// An object's number. Objects count from zero in the order of their allocation.
pub type ObjectId = Id<Object>;
/// A named cache's place in [`Trace::caches`] and [`Trace::cache_names`].
pub type CacheId = Id<Cache>;
/// A call site's place in [`Trace::sites`].
pub type SiteId = Id<Site>;

/// What a [`SiteId`] numbers: a place in Linux that allocates or frees.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Site {}

/// A CPU of the recorded machine, which may have had more of them than the replaying one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RecordedCpu(pub u16);

impl RecordedCpu {
    /// The CPU that stands for this one on a machine of `cpus`.
    #[inline]
    pub fn among(self, cpus: usize) -> slub::CpuId {
        slub::CpuId::new(usize::from(self.0) % cpus)
    }
}

/// What a step does to its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Allocates it.
    Alloc,
    /// Frees it.
    Free,
    /// Frees it because its pointer is about to be handed out again: Linux traces no bulk frees.
    UntracedFree,
}

/// One call to the allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// What is done.
    pub action: Action,
    /// To which object.
    pub object: ObjectId,
    /// Where.
    pub cpu: RecordedCpu,
}

/// What one allocation asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Object {
    /// Its cache, or `None` for `kmalloc`.
    pub cache: Option<CacheId>,
    /// `bytes_req`. It may be zero.
    pub size: u32,
    /// Who asked.
    pub site: SiteId,
    /// Where it was allocated.
    pub cpu: RecordedCpu,
    /// The node that it asked for, as the recorded machine numbered them.
    pub node: Option<u8>,
    /// `__GFP_ZERO`.
    pub zeroed: bool,
    /// `__GFP_ACCOUNT`.
    pub accounted: bool,
    /// `__GFP_RECLAIMABLE`.
    pub reclaimable: bool,
}

/// What a trace reveals of a named cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cache {
    /// The largest `bytes_req` of its objects.
    pub object_size: u32,
    /// `bytes_alloc`: the distance between objects, never less than `object_size`.
    pub size: u32,
}

/// What a trace says besides its steps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Facts {
    /// How many CPUs the recorded machine had.
    pub cpus: u32,
    /// Frees of null, or of objects older than the recording. They have no step.
    pub unmatched_frees: u32,
    /// Allocations that returned null. They have no step.
    pub failed_allocations: u32,
    /// Whether the recording says that it lost events.
    pub has_loss: bool,
    /// Events from before the part that every CPU's buffer covers. Nothing else here counts them.
    pub left_out: u32,
}

/// A whole recording. An object is allocated by one step, and freed by at most one later step.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace<'a> {
    /// What is known besides the steps.
    pub facts: Facts,
    /// The calls, in file order.
    pub steps: Table<'a, Step>,
    /// Every object that a step allocates.
    pub objects: Table<'a, Object>,
    /// Each object's `bytes_alloc`, for [`slot_bytes`](Self::slot_bytes). It may be empty.
    pub slot_sizes: Table<'a, u32>,
    /// The named caches.
    pub caches: Table<'a, Cache>,
    /// Their names: distinct single words.
    pub cache_names: Names<'a, Cache>,
    /// The call sites, such as `alloc_inode+0x5e`.
    pub sites: Names<'a, Site>,
    /// Who made each [`Action::Free`], in the order of the steps. A replay does not need them.
    pub free_sites: Table<'a, SiteId>,
}

/// The bytes are not the whole of what [`Trace::encode`] wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not an encoded trace, or only part of one")]
pub struct DecodeError;

impl<'a> Trace<'a> {
    const MAGIC: &'static [u8] = b"slub trace\n";

    /// The bytes for [`decode`](Self::decode). They are a way into the guest, and not a format to
    /// keep files in.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Self::MAGIC.to_vec();
        let mut facts = Table::default();
        facts.push(self.facts);
        facts.encode(&mut bytes);
        self.steps.encode(&mut bytes);
        self.objects.encode(&mut bytes);
        self.slot_sizes.encode(&mut bytes);
        self.caches.encode(&mut bytes);
        self.cache_names.encode(&mut bytes);
        self.sites.encode(&mut bytes);
        self.free_sites.encode(&mut bytes);
        bytes
    }

    /// Borrows a trace from `bytes`, at any alignment, without allocating.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        let bytes = &mut bytes.strip_prefix(Self::MAGIC).ok_or(DecodeError)?;
        Ok(Self {
            facts: Table::decode(bytes)?.iter().next().ok_or(DecodeError)?,
            steps: Table::decode(bytes)?,
            objects: Table::decode(bytes)?,
            slot_sizes: Table::decode(bytes)?,
            caches: Table::decode(bytes)?,
            cache_names: Names::decode(bytes)?,
            sites: Names::decode(bytes)?,
            free_sites: Table::decode(bytes)?,
        })
    }

    /// How much room Linux gave `object`. If that is unknown, it is what the object asked for.
    pub fn slot_bytes(&self, object: ObjectId) -> u32 {
        if self.slot_sizes.is_empty() {
            return self.objects.get(object).size;
        }
        self.slot_sizes.get(Id::new(object.index()))
    }

    /// The highest sum of requested bytes over live objects, taking the steps in file order.
    pub fn peak_requested_bytes(&self) -> u64 {
        let mut live = 0;
        let after_each_step = self.steps.iter().map(|step| {
            let size = u64::from(self.objects.get(step.object).size);
            live = if step.action == Action::Alloc { live + size } else { live - size };
            live
        });
        after_each_step.max().unwrap_or(0)
    }
}
