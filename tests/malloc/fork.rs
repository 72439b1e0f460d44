//! `fork` in a program whose other threads are using the heap.

use std::hint::black_box;
use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use slub::{CacheFlags, CacheSpec, Gfp, Heap, Hosted, Options, Order, Platform, Region, ZoneKind};

use crate::process::{alone, assert_passed, in_child, rerun};
use crate::{HEAP, KIB, MIB};

/// Allocates and frees objects, pages and an oversize block, and checks what they hold.
fn allocate_every_kind() {
    let sizes = (1..200).map(|n| n * 24).chain([40 * KIB, 300 * KIB]);
    let blocks: Vec<_> = sizes.map(|size| vec![size as u8; size]).collect();
    assert!(black_box(&blocks).iter().all(|block| block.last() == Some(&(block.len() as u8))));
    black_box(Vec::<u8>::with_capacity(5 * MIB));
}

/// Makes, uses, shrinks and destroys a cache, and then reclaims.
fn maintain(heap: &Heap<Hosted>) {
    let cache = heap.create_cache(CacheSpec::new("passing", 72).flags(CacheFlags::NO_MERGE));
    let cache = cache.unwrap();
    // SAFETY: the object was just allocated there.
    unsafe { cache.free(cache.alloc(Gfp::KERNEL).unwrap()) };
    cache.shrink();
    assert_eq!(cache.usage().slabs, 0);
    assert!(cache.destroy().is_ok());
    heap.reclaim();
}

fn use_all_of_the_heap() {
    allocate_every_kind();
    maintain(&HEAP);
    thread::scope(|scope| {
        (0..HEAP.platform().cpus() + 2).for_each(|_| _ = scope.spawn(allocate_every_kind));
    });
}

/// Runs `body` while each of `works` is repeated by a thread of its own.
fn while_repeating<R>(works: &[fn()], body: impl FnOnce() -> R) -> R {
    let (started, done) = (Barrier::new(works.len() + 1), AtomicBool::new(false));
    thread::scope(|scope| {
        for work in works {
            scope.spawn(|| {
                started.wait();
                while !done.load(SeqCst) {
                    work();
                }
            });
        }
        started.wait();
        let result = body();
        done.store(true, SeqCst);
        result
    })
}

/// Forks until a child fails, and says how it did.
fn first_failure(forks: usize, child: impl Fn()) -> Option<ExitStatus> {
    (0..forks).map(|_| in_child(&child)).find(|status| !status.success())
}

fn masked<R>(body: impl FnOnce() -> R) -> R {
    let masking = HEAP.platform().mask_interrupts();
    let result = body();
    // SAFETY: it is this thread's latest masking.
    unsafe { HEAP.platform().restore_interrupts(masking) };
    result
}

#[test]
fn a_child_uses_the_heap_that_other_threads_were_allocating_from() {
    alone(|| {
        let works = vec![allocate_every_kind as fn(); HEAP.platform().cpus().min(16) + 2];
        assert_eq!(while_repeating(&works, || first_failure(40, use_all_of_the_heap)), None);
    });
}

#[test]
fn a_child_uses_the_heap_that_other_threads_were_maintaining() {
    alone(|| {
        let works: [fn(); _] = [allocate_every_kind, || maintain(&HEAP), || HEAP.reclaim()];
        assert_eq!(while_repeating(&works, || first_failure(100, use_all_of_the_heap)), None);
    });
}

#[test]
fn a_child_runs_the_shrinker_that_a_vanished_thread_was_in() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    static STEP: Barrier = Barrier::new(2);
    static FULL: Heap<Hosted> = Heap::new(Hosted::new());
    fn stall_once() -> usize {
        if CALLS.fetch_add(1, SeqCst) == 0 {
            STEP.wait();
            STEP.wait();
        }
        0
    }
    // A hosted heap does not grow for this zone.
    let run_out = || while FULL.alloc_pages(Order::ZERO, Gfp::KERNEL | Gfp::DMA, None).is_ok() {};
    alone(|| {
        let memory = vec![0_u8; 256 * KIB].leak();
        let region = Region::new(memory.as_mut_ptr(), memory.len());
        FULL.start(Options::new()).unwrap();
        // SAFETY: the memory is leaked.
        unsafe { FULL.add_region(region.in_zone(ZoneKind::Dma)) }.unwrap();
        let mut guard = Some(FULL.register_shrinker(&stall_once).unwrap());
        thread::scope(|scope| {
            scope.spawn(run_out);
            STEP.wait();
            let status = in_child(|| {
                run_out();
                assert!(CALLS.load(SeqCst) > 1);
                drop(guard.take());
            });
            STEP.wait();
            assert!(status.success(), "{status}");
        });
    });
}

#[test]
fn a_fork_waits_for_a_thread_that_is_masked() {
    static STEP: Barrier = Barrier::new(2);
    static FINISHED: AtomicBool = AtomicBool::new(false);
    extern "C" fn announce_fork() {
        STEP.wait();
    }
    alone(|| {
        // SAFETY: the handler is a safe function.
        assert_eq!(unsafe { libc::pthread_atfork(Some(announce_fork), None, None) }, 0);
        thread::spawn(|| {
            masked(|| {
                STEP.wait();
                STEP.wait();
                (0..1000).for_each(|_| thread::yield_now());
                FINISHED.store(true, SeqCst);
            });
            loop {
                thread::park();
            }
        });
        STEP.wait();
        assert!(in_child(|| assert!(FINISHED.load(SeqCst))).success());
    });
}

#[test]
fn fork_handlers_can_allocate_on_either_side_of_the_heaps_own() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    static ARMED: AtomicBool = AtomicBool::new(false);
    extern "C" fn handler() {
        if ARMED.load(SeqCst) {
            allocate_every_kind();
            CALLS.fetch_add(1, SeqCst);
        }
    }
    extern "C" fn register() {
        // SAFETY: the handler is a safe function.
        assert_eq!(unsafe { libc::pthread_atfork(Some(handler), Some(handler), Some(handler)) }, 0);
    }
    /// This comes before the heap's registration, so its handlers run while the heap is locked.
    #[used]
    #[unsafe(link_section = ".init_array.00100")]
    static REGISTER_FIRST: extern "C" fn() = register;
    alone(|| {
        register();
        ARMED.store(true, SeqCst);
        let child = || assert_eq!(CALLS.load(SeqCst) % 4, 0);
        let works = [allocate_every_kind as fn(); 3];
        assert_eq!(while_repeating(&works, || first_failure(20, child)), None);
        assert_eq!(CALLS.load(SeqCst), 20 * 4);
    });
}

#[test]
fn only_the_parents_other_threads_have_vanished() {
    alone(|| {
        let platform = HEAP.platform();
        let other_id = || thread::spawn(|| platform.task().unwrap()).join().unwrap();
        let (forker, other) = (platform.task().unwrap(), other_id());
        let status = in_child(|| {
            assert_eq!(platform.task(), Some(forker));
            let newer = other_id();
            let vanished = || [forker, other, newer].map(|task| platform.has_vanished(task));
            assert_eq!(vanished(), [false, true, false]);
            assert!(in_child(|| assert_eq!(vanished(), [false, true, true])).success());
        });
        assert!(status.success());
        assert!(!platform.has_vanished(forker) && !platform.has_vanished(other));
    });
}

#[test]
fn two_children_draw_different_entropy() {
    alone(|| {
        let draw = || HEAP.platform().entropy().unwrap().to_ne_bytes();
        let (mut reader, writer) = std::io::pipe().unwrap();
        draw();
        assert_eq!(first_failure(2, || (&writer).write_all(&draw()).unwrap()), None);
        let mut drawn = [[0; 8]; 2];
        reader.read_exact(drawn.as_flattened_mut()).unwrap();
        assert_ne!(drawn[0], drawn[1]);
    });
}

#[test]
fn a_masked_thread_can_fork() {
    alone(|| assert!(masked(|| in_child(allocate_every_kind)).success()));
}

#[test]
fn a_child_stops_with_a_message_if_the_fork_could_not_wait() {
    static STEP: Barrier = Barrier::new(2);
    let fork_while_both_are_masked = || {
        let other = thread::spawn(|| masked(|| (STEP.wait(), STEP.wait())));
        STEP.wait();
        let masking = HEAP.platform().mask_interrupts();
        // SAFETY: in each process it is called once, for this thread's latest masking.
        let unmask = || unsafe { HEAP.platform().restore_interrupts(masking) };
        let status = in_child(|| {
            unmask();
            allocate_every_kind();
        });
        unmask();
        STEP.wait();
        other.join().unwrap();
        assert_eq!(status.signal(), Some(libc::SIGABRT));
        use_all_of_the_heap();
    };
    let output = rerun(|_| (), fork_while_both_are_masked);
    assert_passed(&output);
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot use the heap: it was forked"));
}
