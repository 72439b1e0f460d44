//! The replay itself, on traces that are made up to strain it.

use std::panic::{AssertUnwindSafe, catch_unwind};

use lab::host::{self, Host, HostHeap};
use lab::machine::Machine;
use lab::replay::{Replay, ReplayError};
use lab::trace::{Action, Cache, Object, RecordedCpu, Step, Trace};
use slub::{CpuId, NodeId, Options};

/// CPU 0 allocates `count` objects of `size` bytes, and CPU 1 frees each at once.
fn handed_over(count: usize, size: u32) -> Trace<'static> {
    let mut trace = Trace::default();
    let object = Object {
        cache: None,
        size,
        site: trace.sites.push("producer"),
        cpu: RecordedCpu(0),
        node: None,
        zeroed: false,
        accounted: false,
        reclaimable: false,
    };
    for _ in 0..count {
        let object = trace.objects.push(object);
        trace.steps.push(Step { action: Action::Alloc, object, cpu: RecordedCpu(0) });
        trace.steps.push(Step { action: Action::Free, object, cpu: RecordedCpu(1) });
    }
    trace
}

fn heap() -> HostHeap {
    let heap = host::heap(2, 1, Options::new()).unwrap();
    heap.start(Options::new()).unwrap();
    heap
}

#[test]
fn a_long_trace_runs_side_by_side_and_every_page_comes_back() {
    let (heap, trace) = (heap(), handed_over(300_000, 64));
    heap.reclaim();
    let used = heap.memory().used;
    let replay = Replay::new(&heap, &trace).unwrap();
    let figures = replay.side_by_side(heap.platform()).unwrap();
    assert_eq!((figures.remote_frees, figures.peak_requested_bytes), (300_000, 64));
    replay.finish().unwrap();
    heap.reclaim();
    assert_eq!(heap.memory().used, used);
}

#[test]
fn a_cpu_that_only_allocates_cannot_run_far_ahead_of_the_one_that_frees() {
    /// Runs each CPU's task to its end before the next begins.
    struct InTurn<'a>(&'a Host);
    impl Machine for InTurn<'_> {
        fn run_task_on(&self, cpu: CpuId, task: &mut (dyn FnMut() + Send)) {
            self.0.run_task_on(cpu, task);
        }
        fn run_task_on_all(&self, task: &(dyn Fn(CpuId) + Sync)) {
            CpuId::all(2).for_each(|cpu| self.0.on(cpu, || task(cpu)));
        }
        fn yield_now(&self) {
            unreachable!("CPU 0 has made all that CPU 1 frees");
        }
        fn cpu_node(&self, cpu: CpuId) -> NodeId {
            self.0.cpu_node(cpu)
        }
    }
    let (heap, trace) = (heap(), handed_over(1000, 1 << 20));
    let figures = Replay::new(&heap, &trace).unwrap().side_by_side(&InTurn(heap.platform()));
    assert_eq!(figures.unwrap().remote_frees, 1000);
}

#[test]
fn a_failed_allocation_stops_the_cpu_that_waits_to_free_it() {
    let (heap, trace) = (heap(), handed_over(10, 5 << 20));
    let replay = Replay::new(&heap, &trace).unwrap();
    assert_eq!(replay.side_by_side(heap.platform()), Err(ReplayError::OutOfMemory(5 << 20)));
    assert_eq!(replay.in_order(heap.platform()).count(), 1);
}

#[test]
fn an_object_that_was_overwritten_is_noticed_when_it_is_freed() {
    let (heap, trace) = (heap(), handed_over(1, 64));
    let replay = Replay::new(&heap, &trace).unwrap();
    let mut steps = replay.in_order(heap.platform());
    let address = steps.next().unwrap().unwrap().address;
    let cache = heap.caches().find(|cache| cache.name() == "kmalloc-64").unwrap();
    let slab = cache.slab_at(address).unwrap();
    // SAFETY: the object is live, and the replay does not touch it between steps.
    unsafe { *slab.object(slab.slot_of(address)).unwrap().as_mut() ^= 1 };
    let panic = catch_unwind(AssertUnwindSafe(|| steps.next())).unwrap_err();
    assert!(panic.downcast_ref::<String>().unwrap().contains("overwritten"));
}

#[test]
fn caches_are_made_with_the_recorded_sizes() {
    // Aligned, with a free pointer behind, both, and with debugging's extras.
    for (object_size, size, expected) in
        [(184, 192, 184), (624, 632, 624), (704, 768, 704), (40, 104, 104)]
    {
        let (heap, mut trace) = (heap(), Trace::default());
        let id = trace.caches.push(Cache { object_size, size });
        trace.cache_names.push("recorded");
        let layout = Replay::new(&heap, &trace).unwrap().cache(id).layout();
        assert_eq!((layout.object_size, layout.size), (expected, size as usize));
    }
}
