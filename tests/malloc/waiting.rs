//! Each wait comes to sleep, which alone lets a thread of a lower priority run.

use std::fs::File;
use std::hint::black_box;
use std::mem;
use std::os::unix::fs::FileExt;
use std::ptr::NonNull;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{sync, thread};

use slub::{
    BlockTag, Config, CpuId, Gfp, Heap, Hosted, KernelBlock, KernelPages, Linux6, Mempool, Options,
    Order, PageRequest, Platform, Region, ZoneKind,
};

use crate::process::{alone, in_child};
use crate::{HEAP, KIB, MIB};

/// Runs `wait` on a thread while `hold` keeps it waiting. `hold` calls what it is given meanwhile,
/// which returns when that thread is asleep. If it never is, the watchdog ends the test.
fn assert_sleeps(hold: impl FnOnce(&(dyn Fn() + Sync)), wait: impl FnOnce() + Send) {
    let (status, [may_start, has_ended]) =
        (sync::OnceLock::new(), [(); 2].map(|()| AtomicBool::new(false)));
    // It does not allocate, since it runs wherever `hold` likes.
    let until_asleep = || {
        may_start.store(true, SeqCst);
        let (file, mut text): (&File, _) = (status.wait(), [0; 128]);
        while file.read_at(&mut text, 0).is_ok() && !text.windows(3).any(|it| it == b") S") {
            thread::yield_now();
        }
        assert!(!has_ended.load(SeqCst), "it did not have to wait");
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            status.set(File::open("/proc/thread-self/stat").unwrap()).unwrap();
            while !may_start.load(SeqCst) {
                thread::yield_now();
            }
            wait();
            has_ended.store(true, SeqCst);
        });
        status.wait();
        hold(&until_asleep);
    });
}

fn masked(body: &(dyn Fn() + Sync)) {
    HEAP.platform().run_on(CpuId::new(1), body);
}

/// A heap that cannot grow for requests with [`Gfp::DMA`].
fn small_heap() -> Heap<Hosted> {
    let (heap, memory) = (Heap::new(Hosted::new()), vec![0_u8; 256 * KIB].leak());
    heap.start(Options::new()).unwrap();
    let region = Region::new(memory.as_mut_ptr(), memory.len()).in_zone(ZoneKind::Dma);
    // SAFETY: the memory is leaked.
    unsafe { heap.add_region(region) }.unwrap();
    heap
}

#[test]
fn a_wait_for_a_cpu_sleeps() {
    alone(|| assert_sleeps(masked, || masked(&|| ())));
}

#[test]
fn a_forks_wait_sleeps() {
    static FORKED: AtomicBool = AtomicBool::new(false);
    extern "C" fn note_fork() {
        FORKED.store(true, SeqCst);
    }
    alone(|| {
        // SAFETY: the handler is a safe function.
        assert_eq!(unsafe { libc::pthread_atfork(None, Some(note_fork), None) }, 0);
        let hold = |until_asleep: &(dyn Fn() + Sync)| {
            masked(&|| {
                until_asleep();
                assert!(!FORKED.load(SeqCst));
            });
        };
        assert_sleeps(hold, || assert!(in_child(|| ()).success()));
    });
}

#[test]
fn a_wait_for_a_lock_sleeps() {
    /// It has no pages, and is asked for them under the lock of the start.
    struct Stalling(Barrier, AtomicUsize);
    // SAFETY: it gives no block.
    unsafe impl KernelPages for Stalling {
        fn alloc(&self, _: &PageRequest) -> Option<KernelBlock> {
            if self.1.fetch_add(1, SeqCst) == 0 {
                self.0.wait();
                self.0.wait();
            }
            None
        }
        unsafe fn attach(&self, _: NonNull<u8>, _: BlockTag) {}
        fn find(&self, _: usize) -> Option<BlockTag> {
            None
        }
        unsafe fn free(&self, _: NonNull<u8>, _: Order) {}
    }
    impl Config for &Stalling {
        type Engine = Linux6;
        type Pages = Stalling;
        type Hooks = ();
        fn hooks(&self) -> &() {
            &()
        }
        fn pages(&self) -> &Stalling {
            self
        }
    }
    static SOURCE: Stalling = Stalling(Barrier::new(2), AtomicUsize::new(0));
    alone(|| {
        let heap = Heap::with_hooks(Hosted::new(), &SOURCE);
        let ask = || assert!(heap.start(Options::new()).is_err());
        let hold = |until_asleep: &(dyn Fn() + Sync)| {
            thread::scope(|scope| {
                scope.spawn(ask);
                SOURCE.0.wait();
                until_asleep();
                SOURCE.0.wait();
            });
        };
        assert_sleeps(hold, ask);
    });
}

#[test]
fn a_wait_for_the_shrinkers_sleeps() {
    alone(|| {
        let heap = small_heap();
        let run_out =
            || while heap.alloc_pages(Order::ZERO, Gfp::KERNEL | Gfp::DMA, None).is_ok() {};
        let hold = |until_asleep: &(dyn Fn() + Sync)| {
            let once = sync::Once::new();
            let stall = || (once.call_once(until_asleep), 0).1;
            heap.with_shrinker(&stall, run_out).unwrap();
        };
        assert_sleeps(hold, run_out);
    });
}

#[test]
fn a_wait_for_a_mempools_element_sleeps() {
    alone(|| {
        let heap = small_heap();
        let pool = Mempool::of_pages(&heap, Order::ZERO, 1, Gfp::KERNEL | Gfp::DMA).unwrap();
        let last = std::iter::from_fn(|| pool.alloc(Gfp::ATOMIC).ok()).last().unwrap();
        let hold = |until_asleep: &(dyn Fn() + Sync)| {
            until_asleep();
            // SAFETY: it is the pool's, and live.
            unsafe { pool.free(last) };
        };
        assert_sleeps(hold, || assert!(pool.alloc(Gfp::KERNEL).is_ok()));
    });
}

#[test]
fn a_loop_of_relax_sleeps() {
    alone(|| {
        let is_done = AtomicBool::new(false);
        let hold = |until_asleep: &(dyn Fn() + Sync)| {
            until_asleep();
            is_done.store(true, SeqCst);
        };
        assert_sleeps(hold, || {
            while !is_done.load(SeqCst) {
                HEAP.platform().relax();
            }
        });
    });
}

/// The kernel ends the process if a real-time thread runs for 200 ms without a sleep, and the
/// watchdog if they take turns to spin. Without the privilege for `SCHED_FIFO` they are ordinary.
#[test]
fn real_time_threads_share_a_core_with_an_ordinary_one() {
    fn churn() {
        black_box((0..16).map(|_| Vec::<u8>::with_capacity(200_000)).collect::<Vec<_>>());
        black_box((0..64).map(|_| Vec::<u8>::with_capacity(4000)).collect::<Vec<_>>());
        black_box(Vec::<u8>::with_capacity(5 * MIB));
    }
    let real_time = |priority| {
        let priority = libc::sched_param { sched_priority: priority };
        // SAFETY: `priority` can be read.
        unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) };
        for round in 0..50 {
            thread::sleep(Duration::from_millis(5));
            if round % 25 == 24 { HEAP.reclaim() } else { churn() }
        }
    };
    alone(|| {
        let limit = libc::rlimit { rlim_cur: 200_000, rlim_max: 400_000 };
        // SAFETY: zeros are an empty set, and both values can be read.
        unsafe {
            let mut one: libc::cpu_set_t = mem::zeroed();
            libc::CPU_SET(libc::sched_getcpu() as usize, &mut one);
            assert_eq!(libc::sched_setaffinity(0, size_of_val(&one), &one), 0);
            assert_eq!(libc::setrlimit(libc::RLIMIT_RTTIME, &limit), 0);
        }
        thread::scope(|scope| {
            let threads: Vec<_> =
                (0..12).map(|n| scope.spawn(move || real_time(1 + n % 3))).collect();
            while !threads.iter().all(|thread| thread.is_finished()) {
                churn();
            }
        });
        HEAP.check().unwrap();
    });
}
