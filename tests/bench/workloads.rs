//! The workloads do what their names say, and count their operations truly.

use std::alloc::System;
use std::sync::Mutex;
use std::thread;

use lab::bench::{
    Allocator, Effort, Global, OutOfMemory, Program, Sample, Size, Testbed, WARM_ROUNDS, Workload,
    measure,
};
use lab::host::{HeapBuilder, Host};
use lab::machine::Machine;
use lab::observer::Observed;
use lab::trace::{Action, Cache, Object, RecordedCpu, Step, Trace};
use slub::{CpuId, Gfp, NodeId, Options, Order};

use crate::ledger::{Books, Ledger};

const ROUNDS: u64 = WARM_ROUNDS as u64 + 1;

/// One sample of one round.
pub fn run(
    allocator: impl Allocator,
    workload: &Workload,
    cpus: usize,
) -> Result<Sample, OutOfMemory> {
    let machine = <Host>::new(cpus, 1);
    let testbed = Testbed { machine: &machine, cpus, clock: &|| 0 };
    Ok(measure(allocator, workload, testbed, Effort { samples: 1, ticks: 0 })?[0])
}

fn audit(workload: &Workload, cpus: usize) -> (Sample, Books) {
    let ledger = Ledger::new(Global(&System));
    (run(&ledger, workload, cpus).unwrap(), ledger.close())
}

pub fn fill_drain(size: u32, live: u32) -> Workload {
    Workload::FillDrain { size: Size::new(size).unwrap(), live }
}

/// Ten objects, each from the recorded CPU of its number. The next CPU frees the first six.
fn replay(cpus: usize) -> Workload {
    Workload::Replay(Program::new(&trace_on(RecordedCpu), cpus))
}

/// That trace, with `recorded` in place of each of its CPUs.
fn trace_on(recorded: impl Fn(u16) -> RecordedCpu) -> Trace<'static> {
    let mut trace = Trace::default();
    let (cache, site) =
        (trace.caches.push(Cache { object_size: 40, size: 48 }), trace.sites.push("site"));
    for number in 0..10 {
        let (cpu, cache) = (recorded(number), (number % 2 == 1).then_some(cache));
        let (size, node, [zeroed, accounted, reclaimable]) = (number.into(), None, [false; 3]);
        let object = trace.objects.push(Object {
            cache,
            size,
            site,
            cpu,
            node,
            zeroed,
            accounted,
            reclaimable,
        });
        trace.steps.push(Step { action: Action::Alloc, object, cpu });
        if number < 6 {
            trace.steps.push(Step { action: Action::Free, object, cpu: recorded(number + 1) });
        }
    }
    trace
}

#[test]
fn a_trace_keeps_every_cpu_busy() {
    // Dense, with idle CPUs between its busy ones, and all on one.
    for (spacing, busy) in [(1, 10), (4, 10), (0, 1)] {
        let mut trace = trace_on(|number| RecordedCpu(2 + spacing * number));
        trace.facts.cpus = 64;
        for cpus in 1..=64usize {
            let program = Program::new(&trace, cpus);
            assert_eq!(program.lanes().len(), cpus);
            assert!(program.lanes().iter().all(|lane| !lane.is_empty()), "{spacing}, {cpus}");
            assert_eq!(program.objects(), 10 * cpus.div_ceil(busy));
        }
    }
}

#[test]
fn each_copy_of_a_trace_has_its_own_objects_and_the_same_remote_frees() {
    let [one, three] = [10, 30].map(|cpus| audit(&replay(cpus), cpus));
    assert_eq!((one.0.operations, three.0.operations), (10, 30));
    assert_eq!(three.1.allocations, ROUNDS * 30);
    assert_eq!((one.1.remote_frees, three.1.remote_frees), (ROUNDS * 6, ROUNDS * 18));
}

pub fn every_workload(cpus: usize) -> [Workload; 10] {
    use Workload::*;
    [
        Pair,
        PairCall,
        KmallocPair,
        Bulk,
        fill_drain(100, 3000),
        ProducerConsumer,
        Completion,
        RcuChurn,
        Larson { live: 100 },
        replay(cpus),
    ]
}

#[test]
fn every_workload_frees_all_it_allocates_and_reports_as_many_operations() {
    for cpus in [1, 3] {
        for workload in every_workload(cpus) {
            let (sample, books) = audit(&workload, cpus);
            let kept = if let Workload::Larson { live } = workload {
                u64::from(live) * cpus as u64
            } else {
                0
            };
            assert_eq!(
                books.allocations,
                ROUNDS * sample.operations + kept,
                "{workload:?} on {cpus}"
            );
        }
    }
}

#[test]
fn local_workloads_keep_as_many_objects_live_as_they_say() {
    for (workload, live) in [(Workload::Pair, 1), (Workload::Bulk, 16), (fill_drain(8, 500), 500)] {
        assert_eq!(audit(&workload, 1).1.most_live, live);
        assert_eq!(audit(&workload, 2).1.remote_frees, 0);
    }
}

#[test]
fn every_free_of_producer_consumer_is_remote() {
    let (_, books) = audit(&Workload::ProducerConsumer, 4);
    assert_eq!(books.remote_frees, books.allocations);
}

/// Host threads, with the node of each CPU.
struct Numa<'a>(Host, &'a [usize]);

impl Machine for Numa<'_> {
    fn run_task_on(&self, cpu: CpuId, task: &mut (dyn FnMut() + Send)) {
        self.0.run_task_on(cpu, task);
    }

    fn run_task_on_all(&self, task: &(dyn Fn(CpuId) + Sync)) {
        self.0.run_task_on_all(task);
    }

    fn yield_now(&self) {
        self.0.yield_now();
    }

    fn cpu_node(&self, cpu: CpuId) -> NodeId {
        NodeId::new(self.1[cpu.index()])
    }
}

#[test]
fn completion_sends_objects_to_another_node_where_there_is_one() {
    for (nodes, routes) in [
        (&[0][..], &[(0, 0)][..]),
        (&[0, 0, 0, 0], &[(0, 2), (1, 3)]),
        (&[0, 0, 1, 1], &[(0, 2), (1, 3)]),
        (&[0, 1, 0, 1], &[(0, 1), (2, 3)]),
        (&[1, 0, 1], &[(0, 0), (1, 2)]),
        (&[0, 1, 1, 2], &[(0, 2), (1, 3)]),
    ] {
        let (cpus, ledger) = (nodes.len(), Ledger::new(Global(&System)));
        let testbed = Testbed { machine: &Numa(Host::new(cpus, 1), nodes), cpus, clock: &|| 0 };
        measure(&ledger, &Workload::Completion, testbed, Effort { samples: 1, ticks: 0 }).unwrap();
        assert_eq!(Vec::from_iter(ledger.close().routes), routes, "nodes {nodes:?}");
    }
}

#[test]
fn completion_runs_with_either_node_without_memory() {
    for node in NodeId::all(2) {
        let heap = HeapBuilder::new(2, 2).memoryless(node).build(Observed::new()).unwrap();
        let pages = heap.alloc_pages(Order::MAX, Gfp::KERNEL | Gfp::THISNODE, Some(node));
        assert!(pages.is_err(), "node {node} has memory");
        let ledger = Ledger::new(&heap);
        let testbed = Testbed { machine: heap.platform(), cpus: 2, clock: &|| 0 };
        measure(&ledger, &Workload::Completion, testbed, Effort { samples: 1, ticks: 0 }).unwrap();
        assert_eq!(ledger.close().remote_frees, ROUNDS * 10_000);
    }
}

#[test]
fn rcu_churn_without_rcu_holds_back_one_round_of_every_cpu() {
    let (sample, books) = audit(&Workload::RcuChurn, 2);
    assert_eq!((books.most_live as u64, books.remote_frees), (sample.operations, 0));
}

#[test]
fn rcu_churn_frees_nothing_under_a_reader_and_all_by_the_end_of_a_round() {
    const ROUND_PAGES: usize = 10_000 * 256 / 4096;
    for options in [Options::new(), Options::new().with_sheaves()] {
        let heap = lab::host::heap(1, 1, options).unwrap();
        let (machine, pages) = (heap.platform(), || heap.hooks().pages());
        // The clock is read whenever the CPUs meet, and last at the end of the sample.
        let readings = Mutex::new(Vec::new());
        let clock = &|| {
            readings.lock().unwrap().push(pages());
            0
        };
        let effort = Effort { samples: 1, ticks: 0 };
        thread::scope(|scope| {
            machine.reading(|| {
                let churn = scope.spawn(|| {
                    measure(&heap, &Workload::RcuChurn, Testbed { machine, cpus: 1, clock }, effort)
                });
                // The start, the end of the allocations, and the end of the reaping.
                while readings.lock().unwrap().len() < 3 {
                    assert!(!churn.is_finished(), "it did not wait for the reader");
                    thread::yield_now();
                }
                assert!(pages() >= ROUND_PAGES, "objects were freed under a reader");
            });
        });
        let last = readings.into_inner().unwrap().pop().unwrap();
        assert!(last < ROUND_PAGES / 2, "{last} pages were left");
        assert!(heap.hooks().peak_pages() < 2 * ROUND_PAGES);
    }
}

#[test]
fn larson_hands_its_tables_on_and_draws_every_size() {
    let (_, books) = audit(&Workload::Larson { live: 100 }, 2);
    assert!(books.remote_frees >= ROUNDS * 2 * 100, "{}", books.remote_frees);
    assert!(books.sizes.into_keys().eq(8..=1000));
}

#[test]
fn a_replay_keeps_the_recorded_cpus_sizes_and_caches() {
    let (_, books) = audit(&replay(2), 2);
    assert_eq!(books.remote_frees, 6 * ROUNDS);
    let per_round = books.sizes.into_iter().map(|(size, count)| (size, count / ROUNDS));
    assert!(per_round.eq([(1, 1), (2, 1), (4, 1), (6, 1), (8, 1), (48, 5)]));
}

#[test]
fn running_out_of_memory_stops_every_cpu() {
    for workload in every_workload(3) {
        let ledger = Ledger::failing_after(Global(&System), 15);
        assert_eq!(run(&ledger, &workload, 3), Err(OutOfMemory), "{workload:?}");
    }
}
