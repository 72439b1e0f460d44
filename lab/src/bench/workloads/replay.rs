//! A recording of real Linux, cut down to the calls themselves so that little else is measured.
//!
//! Every cache and `kmalloc` size is Linux's. Flags are dropped: no object is zeroed.

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use alloc::collections::BTreeSet;
use alloc::vec;
use alloc::vec::Vec;
use serde::{Deserialize, Serialize};
use slub::CpuId;

use super::{Fixture, Rounds, Slot, touch};
use crate::bench::{Allocator, OutOfMemory, Size};
use crate::trace::{self, RecordedCpu, Trace};

/// The most that Linux's `kmalloc` gives.
pub const LARGEST: Size = Size::new(4 << 20).unwrap();

/// A call to the allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Action {
    /// `kmalloc` of this size.
    Kmalloc(Size),
    /// `kfree` of an object of this size.
    Kfree(Size),
    /// An allocation from the cache with this number.
    Alloc(u32),
    /// A free to it.
    Free(u32),
}

/// A call, and the object that it makes or frees.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Step {
    /// The call.
    pub action: Action,
    /// The object's number.
    pub object: u32,
}

/// A trace dealt out to some number of CPUs. Each object is allocated once, then freed once.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    caches: Vec<Size>,
    objects: usize,
    lanes: Vec<Vec<Step>>,
}

impl Program {
    /// Splits `cpus` evenly into groups, and gives each its own copy of the trace, so that every CPU
    /// has work. The [`copies`](Self::copies) share the caches, but no object.
    pub fn new(trace: &Trace<'_>, cpus: usize) -> Self {
        let caches = trace.caches.iter().map(|cache| size(cache.size)).collect();
        let mut program = Self { caches, objects: 0, lanes: Vec::new() };
        let busy = busy_cpus(trace);
        let copies = copies_for(&busy, cpus);
        for copy in 0..copies {
            program.add_copy(trace, &busy, (copy + 1) * cpus / copies - copy * cpus / copies);
        }
        program
    }

    /// The fewest copies of `trace` that keep `cpus` CPUs busy.
    pub fn copies(trace: &Trace<'_>, cpus: usize) -> usize {
        copies_for(&busy_cpus(trace), cpus)
    }

    /// Adds `cpus` lanes, and deals the trace's `busy` CPUs out to them in turn. What the trace leaves
    /// live is freed at the end by the CPU that allocated it.
    fn add_copy(&mut self, trace: &Trace<'_>, busy: &[u16], cpus: usize) {
        let lane_of = |cpu: RecordedCpu| busy.partition_point(|&other| other < cpu.0) % cpus;
        let calls = |object: trace::Object| match object.cache.map(|cache| cache.index()) {
            Some(i) if i < trace.caches.len() => (Action::Alloc(i as u32), Action::Free(i as u32)),
            _ => (Action::Kmalloc(size(object.size)), Action::Kfree(size(object.size))),
        };
        // A CPU's objects are numbered together, so that two CPUs that allocate write to no one
        // cache line.
        let mut numbers = vec![0; cpus];
        for step in trace.steps.iter().filter(|step| step.action == trace::Action::Alloc) {
            numbers[lane_of(step.cpu)] += 1;
        }
        for number in &mut numbers {
            (*number, self.objects) = (self.objects as u32, self.objects + *number as usize);
        }

        let mut lanes = vec![Vec::new(); cpus];
        let mut live = vec![None; trace.objects.len()];
        for step in trace.steps.iter() {
            let (cpu, pending) = (lane_of(step.cpu), &mut live[step.object.index()]);
            if step.action == trace::Action::Alloc {
                let ((alloc, free), object) = (calls(trace.objects.get(step.object)), numbers[cpu]);
                numbers[cpu] += 1;
                lanes[cpu].push(Step { action: alloc, object });
                *pending = Some((cpu, Step { action: free, object }));
            } else {
                lanes[cpu].extend(pending.take().map(|(_, free)| free));
            }
        }
        live.into_iter().flatten().for_each(|(cpu, free)| lanes[cpu].push(free));
        self.lanes.extend(lanes);
    }

    /// The size of each cache's objects.
    pub fn caches(&self) -> &[Size] {
        &self.caches
    }

    /// How many objects it allocates.
    pub fn objects(&self) -> usize {
        self.objects
    }

    /// The steps of each CPU.
    pub fn lanes(&self) -> &[Vec<Step>] {
        &self.lanes
    }
}

fn size(bytes: u32) -> Size {
    Size::new(bytes).unwrap_or(Size::MIN).min(LARGEST)
}

/// The recorded CPUs that have a step, in rising order. The machine may have had more.
fn busy_cpus(trace: &Trace<'_>) -> Vec<u16> {
    BTreeSet::from_iter(trace.steps.iter().map(|step| step.cpu.0)).into_iter().collect()
}

fn copies_for(busy: &[u16], cpus: usize) -> usize {
    cpus.div_ceil(busy.len().max(1))
}

pub struct Replay<'a, A: Allocator> {
    fixture: Fixture<'a, A>,
    program: &'a Program,
    /// One for each object, empty except between its allocation and its free.
    slots: Vec<Slot>,
}

impl<'a, A: Allocator> Replay<'a, A> {
    pub fn new(fixture: Fixture<'a, A>, program: &'a Program) -> Self {
        assert_eq!(program.lanes.len(), fixture.cpus, "the trace was dealt out to other CPUs");
        Self { fixture, program, slots: Slot::many(program.objects) }
    }
}

impl<A: Allocator> Rounds for Replay<'_, A> {
    fn operations(&self) -> usize {
        self.program.objects
    }

    fn round(&self, cpu: CpuId, _: usize) -> Result<(), OutOfMemory> {
        let Fixture { allocator, caches, barrier, .. } = self.fixture;
        let slots = &self.slots[..];
        barrier.wait()?;
        for step in &self.program.lanes[cpu.index()] {
            // SAFETY: a program names only its own objects and caches. It frees each object once,
            // by the call that matches its allocation, and `take` waits for that allocation.
            unsafe {
                let Slot(slot) = slots.get_unchecked(step.object as usize);
                let cache = |number: u32| caches.get_unchecked(number as usize);
                let put = |object| slot.store(touch(object).as_ptr(), Release);
                let take = || {
                    let object = barrier.spin_until(move || NonNull::new(slot.load(Acquire)));
                    slot.store(ptr::null_mut(), Relaxed);
                    object
                };
                match step.action {
                    Action::Kmalloc(size) => put(allocator.kmalloc(size)?),
                    Action::Kfree(size) => allocator.kfree(take()?, size),
                    Action::Alloc(number) => put(allocator.alloc(cache(number))?),
                    Action::Free(number) => allocator.free(cache(number), take()?),
                }
            }
        }
        Ok(())
    }
}
