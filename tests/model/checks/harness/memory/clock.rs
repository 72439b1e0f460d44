//! Vector clocks, which say what happens before what.

use slub::CpuId;

use crate::harness::machine::CPUS;

/// An interval of one CPU's execution, between two of its releases. The first is 1.
pub type Epoch = u32;

/// For each CPU, the last of its epochs that happens before the clock's owner.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Clock([Epoch; CPUS]);

impl Clock {
    pub fn epoch(&self, cpu: CpuId) -> Epoch {
        self.0[cpu.index()]
    }

    pub fn tick(&mut self, cpu: CpuId) {
        self.0[cpu.index()] += 1;
    }

    pub fn join(self, other: Self) -> Self {
        Self(std::array::from_fn(|cpu| self.0[cpu].max(other.0[cpu])))
    }
}

/// For each CPU, the epoch in which it first read or wrote one store.
#[derive(Default)]
pub struct FirstAccesses([Option<Epoch>; CPUS]);

impl FirstAccesses {
    pub fn add(&mut self, cpu: CpuId, clock: Clock) {
        self.0[cpu.index()].get_or_insert(clock.epoch(cpu));
    }

    pub fn any_before(&self, clock: Clock) -> bool {
        self.0.iter().zip(clock.0).any(|(seen, known)| seen.is_some_and(|seen| seen <= known))
    }
}
