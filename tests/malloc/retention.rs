//! Memory is neither hoarded nor churned, in a program that never calls `reclaim`.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use lab::rng::Rng;
use slub::{Hardening, Heap, Hosted};

use crate::process::{alone, in_child, page_faults, status_bytes};
use crate::{HEAP, KIB, MIB};

const BURST: usize = 128 * MIB;
const SIZES: [usize; 7] = [64, 4 * KIB, 20 * KIB, 600 * KIB, 2 * MIB + 1, 8_294_400, 40 * MIB];

fn resident() -> usize {
    status_bytes("VmRSS")
}

fn burst(size: usize, total: usize) -> Vec<Vec<u8>> {
    black_box((0..total / size).map(|_| vec![1; size]).collect())
}

#[track_caller]
fn assert_mostly_given_back(before: usize, what: impl std::fmt::Debug) {
    let left = resident().saturating_sub(before);
    assert!(left < BURST / 4, "{} MiB are left of {what:?}", left / MIB);
}

/// Runs `body` for each of `cases` in a process of its own, whose heap has learnt nothing.
fn each_alone<T>(cases: impl IntoIterator<Item = T>, body: impl Fn(T)) {
    alone(|| {
        // With huge pages, memory that is mapped anew would fault too seldom to show.
        // SAFETY: it takes no pointer.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, 1_usize, 0_usize, 0_usize, 0_usize) };
        for case in cases {
            assert!(in_child(|| body(case)).success());
        }
    });
}

#[test]
fn a_burst_goes_back_as_it_is_freed() {
    each_alone(SIZES, |size| {
        let before = resident();
        drop(burst(size, BURST));
        assert_mostly_given_back(before, size);
    });
}

#[test]
fn a_burst_goes_back_in_whatever_order_it_is_freed() {
    each_alone([KIB, 20 * KIB, 600 * KIB], |size| {
        let (before, mut random) = (resident(), Rng::new(1));
        let mut blocks = burst(size, BURST);
        while !blocks.is_empty() {
            blocks.swap_remove(random.bits() as usize % blocks.len());
        }
        assert_mostly_given_back(before, size);
    });
}

#[test]
fn a_burst_goes_back_from_around_its_survivors() {
    each_alone([4 * KIB, 64 * KIB], |size| {
        let before = resident();
        let survivors: Vec<_> = burst(size, BURST).into_iter().step_by(MIB / size).collect();
        assert_mostly_given_back(before, size);
        assert!(survivors.iter().flatten().all(|&byte| byte == 1));
    });
}

#[test]
fn a_burst_goes_back_from_threads_that_then_idle() {
    const THREADS: usize = 8;
    each_alone([256, 4 * KIB, MIB], |size| {
        let (before, step) = (resident(), Barrier::new(THREADS + 1));
        thread::scope(|scope| {
            for _ in 0..THREADS {
                scope.spawn(|| {
                    let blocks = burst(size, BURST / THREADS);
                    step.wait();
                    drop(blocks);
                    step.wait();
                    step.wait();
                });
            }
            step.wait();
            step.wait();
            let outcome = std::panic::catch_unwind(|| assert_mostly_given_back(before, size));
            step.wait();
            outcome.unwrap();
        });
    });
}

#[test]
fn what_a_block_shrinks_by_goes_back() {
    each_alone([3 * MIB, 64 * MIB], |size| {
        let before = resident();
        let mut blocks = burst(size, BURST);
        for block in &mut blocks {
            block.truncate(size / 12);
            block.shrink_to_fit();
        }
        assert_mostly_given_back(before, size);
    });
}

/// Fills the heap with blocks and spans that it keeps for the next burst.
fn keep_two_bursts() {
    for _ in 0..4 {
        drop([burst(4 * KIB, BURST / 2), burst(16 * MIB, BURST / 2)]);
    }
}

/// If it does not, the process's watchdog ends the test.
#[test]
fn what_was_kept_for_bursts_goes_back_during_light_work() {
    each_alone([()], |()| {
        let before = resident();
        keep_two_bursts();
        while resident() > before + BURST / 4 {
            black_box((0..100).map(|n| vec![1_u8; 40 * n]).collect::<Vec<_>>());
            thread::sleep(Duration::from_millis(10));
        }
        HEAP.check().unwrap();
    });
}

#[test]
fn reclaim_gives_back_what_was_kept_for_bursts() {
    each_alone([()], |()| {
        let before = resident();
        keep_two_bursts();
        HEAP.reclaim();
        assert_mostly_given_back(before, "two bursts");
    });
}

#[test]
fn what_was_kept_makes_room_in_a_limited_address_space() {
    each_alone([4 * KIB, 100 * MIB], |size| {
        let bytes = (status_bytes("VmSize") + 150 * MIB) as libc::rlim_t;
        let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
        // SAFETY: `limit` can be read.
        assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) }, 0);
        (0..4).for_each(|_| drop(black_box(Vec::<u8>::with_capacity(80 * MIB))));
        assert_eq!(burst(size, 100 * MIB).len(), 100 * MIB / size);
    });
}

/// Asserts that few of the `bytes` that each `round` writes fault, once it is warm.
#[track_caller]
fn assert_reused(bytes: usize, what: impl std::fmt::Debug, mut round: impl FnMut()) {
    const ROUNDS: usize = 20;
    (0..6).for_each(|_| round());
    let before = page_faults();
    (0..ROUNDS).for_each(|_| round());
    let (faults, pages) = (page_faults() - before, ROUNDS * bytes / (4 * KIB));
    assert!(faults < pages / 8, "{faults} faults for {pages} pages of {what:?}");
}

#[test]
fn a_loop_reuses_its_pages() {
    each_alone(SIZES.map(|size| size.max(KIB)), |size| {
        let total = 40 * MIB / size * size;
        assert_reused(total, size, || drop(burst(size, total)));
    });
}

#[test]
fn a_loop_reuses_the_zeroed_block_that_it_fills() {
    each_alone([200 * KIB, 3 * MIB, 8_294_400, 40 * MIB], |size| {
        assert_reused(size, size, || {
            let mut frame = black_box(vec![0_u8; size]);
            assert!(frame.iter().step_by(1021).all(|&byte| byte == 0));
            frame.fill(7);
            black_box(frame);
        });
    });
}

#[test]
fn a_loop_does_not_make_resident_the_zeroed_block_that_it_hardly_touches() {
    each_alone([3 * MIB, 1024 * MIB], |size| {
        let before = resident();
        for _ in 0..10 {
            let mut table = black_box(vec![0_u8; size]);
            for entry in table.iter_mut().step_by(MIB / 4) {
                assert_eq!(std::mem::replace(entry, 1), 0);
            }
            assert!(resident() < before + size / 2);
            black_box(table);
        }
    });
}

#[test]
fn a_loop_reuses_the_pages_of_a_block_that_it_resizes() {
    each_alone([false, true], |is_freed| {
        let (piece, mut block) = ([1_u8; 64 * KIB], Vec::new());
        assert_reused(20 * MIB, is_freed, || {
            while block.len() < 26 * MIB {
                block.extend_from_slice(&piece);
            }
            block.truncate(if is_freed { 0 } else { 6 * MIB });
            black_box(&mut block).shrink_to_fit();
        });
    });
}

#[test]
fn a_loop_reuses_its_pages_for_blocks_of_other_sizes() {
    each_alone([()], |()| {
        let mut random = Rng::new(2);
        let mut frame =
            move || black_box(vec![1_u8; 5 * MIB + random.bits() as usize % (15 * MIB)]);
        assert_reused(50 * MIB, "frames", || (0..2).for_each(|_| drop([frame(), frame()])));
    });
}

#[test]
fn threads_reuse_their_frames() {
    const THREADS: usize = 4;
    each_alone([3 * MIB, 8_294_400], |size| {
        let all_drawn = Barrier::new(THREADS);
        let draw = || drop((black_box(vec![1_u8; size]), all_drawn.wait()));
        let round = || thread::scope(|scope| (0..THREADS).for_each(|_| _ = scope.spawn(draw)));
        assert_reused(THREADS * size, size, round);
    });
}

/// Blocks are cut from spans, grown into them and merged with them, and none may overlap another.
#[test]
fn blocks_keep_their_contents_while_their_neighbours_come_and_go() {
    let (heap, mut random) = (Heap::new(Hosted::new()), Rng::new(3));
    let mut slots = [None::<(*mut u8, Layout)>; 8];
    let marks = |size: usize| (0..size).step_by(128 * KIB);
    for _ in 0..1500 {
        let (slot, choice) = (random.bits() as usize % slots.len(), random.bits() % 4);
        let size = 1 + random.bits() as usize % ((20 * MIB) >> (random.bits() % 3));
        // SAFETY: each slot's block is live, and has its layout.
        unsafe {
            let holds = |block: *mut u8, size, mark| marks(size).all(|at| *block.add(at) == mark);
            let (block, layout) = match slots[slot].take() {
                None => {
                    let layout = Layout::from_size_align(size, 8 << (choice * 6)).unwrap();
                    let block = heap.alloc_zeroed(layout);
                    assert!(block.addr().is_multiple_of(layout.align()) && holds(block, size, 0));
                    (block, layout)
                }
                Some((block, layout)) if choice < 2 => {
                    assert!(holds(block, layout.size(), slot as u8 + 1));
                    heap.dealloc(block, layout);
                    continue;
                }
                Some((block, layout)) => {
                    let block = heap.realloc(block, layout, size);
                    assert!(holds(block, size.min(layout.size()), slot as u8 + 1));
                    (block, Layout::from_size_align(size, layout.align()).unwrap())
                }
            };
            marks(size).for_each(|at| *block.add(at) = slot as u8 + 1);
            slots[slot] = Some((block, layout));
        }
    }
    heap.check().unwrap();
}

#[test]
fn a_heap_that_wipes_memory_reuses_no_oversize_block() {
    struct Wiping<const ON_FREE: bool>;
    impl<const ON_FREE: bool> slub::Config for Wiping<ON_FREE> {
        type Engine = slub::Linux6;
        type Pages = slub::Buddy;
        type Hooks = ();
        const HARDENING: Hardening =
            if ON_FREE { Hardening::INIT_ON_FREE } else { Hardening::INIT_ON_ALLOC };

        fn hooks(&self) -> &() {
            &()
        }
    }
    let on_alloc = Heap::with_hooks(Hosted::new(), Wiping::<false>);
    let on_free = Heap::with_hooks(Hosted::new(), Wiping::<true>);
    let layout = Layout::new::<[u8; 5 * MIB]>();
    for heap in [&on_alloc as &dyn GlobalAlloc, &on_free] {
        for _ in 0..5 {
            // SAFETY: the block is live until it is freed, and such a heap initialises it.
            unsafe {
                let block = heap.alloc(layout);
                assert_eq!(block.add(MIB).replace(1), 0);
                heap.dealloc(block, layout);
            }
        }
    }
}
