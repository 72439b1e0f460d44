//! The workloads. `linux/bench/workloads.c` repeats each of them step for step: change both.
//!
//! An *operation* is one allocation, a write to the object's first byte, and its free.

mod fill_drain;
mod larson;
mod pair;
mod producer_consumer;
mod rcu_churn;
mod replay;

use core::arch::asm;
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::Relaxed;

use alloc::boxed::Box;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};
use slub::CpuId;

pub use replay::{Action, LARGEST, Program, Step};

use self::producer_consumer::ProducerConsumer;
use super::barrier::Barrier;
use super::{Allocator, Object, OutOfMemory, Size, Testbed};
use crate::machine::Machine;

/// The operations of one CPU in one round, where a workload does not say otherwise.
const ROUND: usize = 10_000;

/// The size of the objects in the cache of a workload that has one.
const CACHE_SIZE: Size = Size::new(256).unwrap();

/// What to do to an allocator.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Workload {
    /// Allocate from a cache and free at once.
    Pair,
    /// The same through two calls that cannot be inlined.
    PairCall,
    /// `kmalloc` 64 bytes, a size that the compiler cannot see, and free at once.
    KmallocPair,
    /// Allocate 16 objects in one call, and free them in another.
    Bulk,
    /// `kmalloc` many objects, then free them in the same order.
    FillDrain {
        /// Their size.
        size: Size,
        /// How many each CPU allocates.
        live: u32,
    },
    /// Even CPUs allocate, and odd CPUs free.
    ProducerConsumer,
    /// Replace random objects by others of random size, in tables that pass from CPU to CPU.
    Larson {
        /// The objects in a table.
        live: u32,
    },
    /// Repeat a recording.
    Replay(Program),
    /// Half the CPUs allocate, and the others free, on another node where there is one.
    Completion,
    /// Allocate from a cache, free with `kfree_rcu`, and wait for the frees at the end of a round.
    RcuChurn,
}

/// A workload that is ready to run on one allocator. Every CPU makes every call.
pub(super) trait Rounds: Sync {
    /// The operations in one round, over all CPUs.
    fn operations(&self) -> usize;

    /// Allocates what stays live between rounds.
    fn enter(&self, _cpu: CpuId) -> Result<(), OutOfMemory> {
        Ok(())
    }

    /// Does this CPU's share of a round. Rounds are numbered from zero.
    fn round(&self, cpu: CpuId, number: usize) -> Result<(), OutOfMemory>;

    /// Frees what `enter` allocated.
    ///
    /// # Safety
    /// This CPU's `enter` succeeded, every CPU has ended its rounds, and none will start another.
    unsafe fn leave(&self, _cpu: CpuId) {}
}

/// What every workload is given.
pub(super) struct Fixture<'a, A: Allocator> {
    pub allocator: A,
    /// One for each of the workload's [`cache_sizes`](Workload::cache_sizes).
    pub caches: &'a [A::Cache],
    pub barrier: &'a Barrier<'a>,
    pub machine: &'a dyn Machine,
    pub cpus: usize,
}

impl<'a, A: Allocator> Fixture<'a, A> {
    pub fn new(
        allocator: A,
        caches: &'a [A::Cache],
        barrier: &'a Barrier<'a>,
        testbed: Testbed<'a>,
    ) -> Self {
        Self { allocator, caches, barrier, machine: testbed.machine, cpus: testbed.cpus }
    }

    /// The cache of a workload that has one.
    fn cache(&self) -> &'a A::Cache {
        &self.caches[0]
    }
}

impl Workload {
    /// The caches that must exist while it runs.
    pub fn cache_sizes(&self) -> &[Size] {
        match self {
            Self::Pair
            | Self::PairCall
            | Self::Bulk
            | Self::ProducerConsumer
            | Self::Completion
            | Self::RcuChurn => &[CACHE_SIZE],
            Self::KmallocPair | Self::FillDrain { .. } | Self::Larson { .. } => &[],
            Self::Replay(program) => program.caches(),
        }
    }

    pub(super) fn prepare<'a, A: Allocator + 'a>(
        &'a self,
        fixture: Fixture<'a, A>,
    ) -> Box<dyn Rounds + 'a> {
        match *self {
            Self::Pair => Box::new(pair::Pair(fixture)),
            Self::PairCall => Box::new(pair::PairCall(fixture)),
            Self::KmallocPair => Box::new(pair::KmallocPair(fixture)),
            Self::Bulk => Box::new(pair::Bulk(fixture)),
            Self::FillDrain { size, live } => {
                Box::new(fill_drain::FillDrain::new(fixture, size, live))
            }
            Self::ProducerConsumer => Box::new(ProducerConsumer::between_neighbours(fixture)),
            Self::Completion => Box::new(ProducerConsumer::across_nodes(fixture)),
            Self::RcuChurn => match fixture.allocator.rcu() {
                Some(rcu) => Box::new(rcu_churn::RcuChurn { fixture, rcu }),
                None => Box::new(rcu_churn::DeferredChurn::new(fixture)),
            },
            Self::Larson { live } => Box::new(larson::Larson::new(fixture, live)),
            Self::Replay(ref program) => Box::new(replay::Replay::new(fixture, program)),
        }
    }
}

/// Writes to a new object, then makes the compiler forget all it knows of it and of memory, as
/// a user's code between an allocation and its free would. Forgetting costs no instruction.
///
/// # Safety
/// `object` is live, and the caller's alone.
#[inline(always)]
unsafe fn touch(object: Object) -> Object {
    let mut pointer = object.as_ptr();
    // SAFETY: an object has at least one byte, and the empty assembly leaves the pointer as it is.
    unsafe {
        pointer.write_volatile(1);
        asm!("/* {} */", inout(reg) pointer, options(nostack, preserves_flags));
        NonNull::new_unchecked(pointer)
    }
}

/// A place for an object between its allocation and its free. Its loads and stores are plain
/// moves: a workload orders them by other means.
struct Slot(AtomicPtr<u8>);

impl Slot {
    /// Empty slots, written to so that the memory behind them exists before a round starts.
    fn many(count: usize) -> Vec<Self> {
        (0..count).map(|_| Self(AtomicPtr::new(core::hint::black_box(ptr::null_mut())))).collect()
    }

    #[inline(always)]
    fn put(&self, object: Object) {
        self.0.store(object.as_ptr(), Relaxed);
    }

    /// # Safety
    /// An object was put here, by this CPU or before something that this CPU waited for.
    #[inline(always)]
    unsafe fn get(&self) -> Object {
        // SAFETY: the caller says that the slot is not empty.
        unsafe { NonNull::new_unchecked(self.0.load(Relaxed)) }
    }
}
