//! The machine as the allocator sees it, and the hooks that observe the heap.

use std::cell::Cell;
use std::num::NonZero;

use slub::{
    CacheId, Context, CpuId, CpuPair, Event, GracePeriods, Hardening, Hooks, KmemCache, NodeId,
    PairValue, Platform, Stat, TaskId,
};

use super::machine::{ActorId, machine};

/// How a fast path swaps its CPU's free list and `tid`, and takes its local lock.
#[derive(Clone, Copy, Debug)]
pub enum Swap {
    /// In one step, with interrupts on, on whichever CPU the task is by then, as on x86-64.
    Instruction,
    /// By the default that any platform gets: loads and stores, with interrupts masked.
    Masked,
}

/// CPU `n` is on node `n % nodes`.
pub struct Model {
    pub cpus: usize,
    pub nodes: usize,
    pub swap: Swap,
}

// SAFETY: the machine runs no other actor on a masked CPU, no other task on a locked one, and moves
// no task that has masked or locked.
unsafe impl Platform for Model {
    /// Whether interrupts were on.
    type InterruptState = bool;

    fn cpus(&self) -> usize {
        self.cpus
    }

    fn cpu(&self) -> CpuId {
        machine().cpu()
    }

    /// Masking is a step, so that another actor can run between any two critical sections.
    fn mask_interrupts(&self) -> bool {
        let were_on = self.context() == Context::Task;
        if were_on {
            machine().step();
            machine().set_masked(true);
        }
        were_on
    }

    unsafe fn restore_interrupts(&self, were_on: bool) {
        machine().set_masked(!were_on);
    }

    fn local_trylock(&self) -> Option<bool> {
        match self.swap {
            Swap::Instruction => machine().try_local_lock().then_some(false),
            Swap::Masked => Some(self.mask_interrupts()),
        }
    }

    unsafe fn local_unlock(&self, were_on: bool) {
        match self.swap {
            Swap::Instruction => machine().release_local_lock(),
            Swap::Masked => machine().set_masked(!were_on),
        }
    }

    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        machine().call_on(cpu, work);
    }

    fn nodes(&self) -> usize {
        self.nodes
    }

    fn node_of(&self, cpu: CpuId) -> NodeId {
        NodeId::new(cpu.index() % self.nodes)
    }

    fn context(&self) -> Context {
        if machine().has_masked(machine().running()) { Context::Atomic } else { Context::Task }
    }

    fn task(&self) -> Option<TaskId> {
        NonZero::new(machine().running().0 + 1).map(TaskId::new)
    }

    fn relax(&self) {
        machine().spin();
    }

    fn entropy(&self) -> Option<u64> {
        Some(0x5eed_5eed_5eed_5eed)
    }

    fn grace_periods(&self) -> Option<&dyn GracePeriods> {
        Some(self)
    }

    fn compare_exchange_on_cpu(
        &self,
        pair: CpuPair<'_, Self>,
        old: PairValue,
        new: PairValue,
    ) -> bool {
        if let Swap::Masked = self.swap {
            return pair.compare_exchange_masked(old, new);
        }
        machine().step();
        // SAFETY: this is the current CPU's copy, and no other actor runs until the next step.
        let pair = unsafe { &mut *pair.offset().wrapping_byte_add(self.cpu_base()) };
        let unchanged = *pair == old;
        if unchanged {
            *pair = new;
        }
        unchanged
    }
}

// SAFETY: no actor is a reader, so every grace period is over as soon as it begins.
unsafe impl GracePeriods for Model {
    fn begin(&self) -> usize {
        0
    }

    fn has_ended(&self, _: usize) -> bool {
        true
    }
}

thread_local! {
    /// A bit for each branch that an actor has taken.
    static TAKEN: Cell<u64> = const { Cell::new(0) };
}

/// The branches that actors have taken since this was last called.
pub fn take_branches() -> Vec<Stat> {
    let taken = TAKEN.take();
    Stat::ALL.iter().copied().filter(|&stat| taken & 1 << stat as u32 != 0).collect()
}

/// Notes the branches of one cache, and detects any use of that cache after it is freed. Any bug
/// report is a panic.
#[derive(Default)]
pub struct Witness {
    cache: Cell<Option<CacheId>>,
    /// The address of the cache's own record, until that is freed.
    record: Cell<Option<usize>>,
    /// Noted and not asserted, as a hook that panics in a critical section aborts.
    pub used_after_free: Cell<bool>,
}

impl Witness {
    pub fn follow(&self, cache: &KmemCache) {
        self.cache.set(Some(cache.id()));
        self.record.set(Some(std::ptr::from_ref(cache).addr()));
    }
}

// SAFETY: all actors run on one host thread.
unsafe impl Sync for Witness {}

#[derive(Default)]
pub struct ModelConfig(Witness);

impl slub::Config for ModelConfig {
    type Engine = slub::PerCache;
    type Pages = slub::Buddy;
    type Hooks = Witness;
    /// Encoding removes no step, and makes a stale free pointer lead nowhere.
    const HARDENING: Hardening = Hardening::ENCODE_POINTERS;
    const CHECK_CONTEXT: bool = true;

    fn hooks(&self) -> &Witness {
        &self.0
    }
}

impl Hooks for Witness {
    fn event(&self, event: Event<'_>) {
        let (cache, stat) = match event {
            Event::Step { cache, stat, .. } => (cache, Some(stat)),
            Event::PagesReturned { cache: Some(cache), .. } => (cache, None),
            Event::Free { object, .. } if self.record.get() == Some(object.addr().get()) => {
                return self.record.set(None);
            }
            _ => return,
        };
        if self.cache.get() == Some(cache.id()) && machine().running() != ActorId::MAIN {
            self.used_after_free.update(|earlier| earlier || self.record.get().is_none());
            TAKEN.set(TAKEN.get() | stat.map_or(0, |stat| 1 << stat as u32));
        }
    }
}
