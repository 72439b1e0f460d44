//! Objects that are freed only after a grace period, as in a table whose readers take no lock.
//!
//! A round ends when all its objects have been freed. So it bears their whole cost, and no more
//! than one round's objects are ever waiting.

use alloc::vec::Vec;
use slub::{CpuId, RcuHead};

use super::{CACHE_SIZE, Fixture, ROUND, Rounds, Slot, touch};
use crate::bench::{ALIGN, Allocator, OutOfMemory, Rcu};

/// Where an object's head lies: after the word that its readers would use.
const HEAD_OFFSET: usize = ALIGN;

const _: () = assert!(
    align_of::<RcuHead>() <= ALIGN
        && HEAD_OFFSET + size_of::<RcuHead>() <= CACHE_SIZE.get() as usize
);

/// For an allocator that has RCU. No grace period ends while it allocates, as none does in Linux.
pub struct RcuChurn<'a, A: Allocator, R> {
    pub fixture: Fixture<'a, A>,
    pub rcu: R,
}

impl<A: Allocator, R: Rcu> RcuChurn<'_, A, R> {
    fn defer_all(&self) -> Result<(), OutOfMemory> {
        let (allocator, cache, rcu) = (self.fixture.allocator, self.fixture.cache(), self.rcu);
        for _ in (0..ROUND).rev() {
            let object = allocator.alloc(cache)?;
            // SAFETY: the object is new, from the allocator that gave `rcu`, and the assertion
            // above shows that an aligned head fits in it.
            unsafe {
                let object = touch(object);
                rcu.kfree_rcu(object, object.add(HEAD_OFFSET).cast());
            }
        }
        Ok(())
    }
}

impl<A: Allocator, R: Rcu> Rounds for RcuChurn<'_, A, R> {
    fn operations(&self) -> usize {
        ROUND * self.fixture.cpus
    }

    fn round(&self, cpu: CpuId, _: usize) -> Result<(), OutOfMemory> {
        let (&Fixture { barrier, machine, .. }, rcu) = (&self.fixture, self.rcu);
        let mut outcome = Ok(());
        machine.delaying_grace_periods(&mut || outcome = self.defer_all());
        outcome?;
        barrier.wait()?;
        rcu.reap();
        barrier.wait()?;
        if cpu == CpuId::new(0) {
            rcu.rcu_barrier();
        }
        barrier.wait().map(drop)
    }
}

/// For one that has none. Each CPU keeps its objects in a table, and frees them once all CPUs have
/// met, which is a grace period.
pub struct DeferredChurn<'a, A: Allocator> {
    fixture: Fixture<'a, A>,
    /// One for each CPU.
    waiting: Vec<Vec<Slot>>,
}

impl<'a, A: Allocator> DeferredChurn<'a, A> {
    pub fn new(fixture: Fixture<'a, A>) -> Self {
        Self { waiting: (0..fixture.cpus).map(|_| Slot::many(ROUND)).collect(), fixture }
    }
}

impl<A: Allocator> Rounds for DeferredChurn<'_, A> {
    fn operations(&self) -> usize {
        ROUND * self.fixture.cpus
    }

    fn round(&self, cpu: CpuId, _: usize) -> Result<(), OutOfMemory> {
        let Fixture { allocator, barrier, .. } = self.fixture;
        let (cache, waiting) = (self.fixture.cache(), &self.waiting[cpu.index()][..]);
        for slot in waiting {
            // SAFETY: the object is new.
            slot.put(unsafe { touch(allocator.alloc(cache)?) });
        }
        barrier.wait()?;
        for slot in waiting {
            // SAFETY: the loop above filled every slot from this cache.
            unsafe { allocator.free(cache, slot.get()) };
        }
        Ok(())
    }
}
