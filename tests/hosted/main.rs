//! The hosted platform, as this test program's own global allocator.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, mpsc};
use std::thread;

use slub::{CacheFlags, CacheSpec, Gfp, Heap, Hosted, Options, Platform};

#[global_allocator]
static HEAP: Heap<Hosted> = Heap::new(Hosted::new());

static BEFORE_MAIN: AtomicUsize = AtomicUsize::new(0);

#[used]
#[unsafe(link_section = ".init_array")]
static ALLOCATE_BEFORE_MAIN: extern "C" fn() = {
    extern "C" fn allocate() {
        BEFORE_MAIN.store(Vec::leak(vec![7_u8; 100]).as_ptr().addr(), SeqCst);
    }
    allocate
};

#[test]
fn the_heap_sets_itself_up_before_main() {
    let Some(slub::inspect::Located::Slab(cache)) = HEAP.locate(BEFORE_MAIN.load(SeqCst)) else {
        panic!("the early allocation is not in a slab");
    };
    assert_eq!(cache.name(), "kmalloc-128");
}

#[test]
fn a_vector_grows_through_every_class_and_past_the_largest_block() {
    let mut numbers = Vec::new();
    (0..3_000_000_u64).for_each(|number| numbers.push(number));
    assert!(HEAP.locate(numbers.as_ptr().addr()).is_none());
    numbers.truncate(1000);
    numbers.shrink_to_fit();
    assert!(HEAP.locate(numbers.as_ptr().addr()).is_some());
    assert!(numbers.into_iter().eq(0..1000));
}

#[test]
fn a_thread_can_allocate_in_its_last_destructors() {
    struct Farewell(mpsc::Sender<String>);
    impl Drop for Farewell {
        fn drop(&mut self) {
            self.0.send("gone".repeat(50)).unwrap();
        }
    }
    thread_local!(static FAREWELL: RefCell<Option<Farewell>> = const { RefCell::new(None) });
    let (sender, receiver) = mpsc::channel();
    for _ in 0..50 {
        let farewell = Farewell(sender.clone());
        thread::spawn(|| FAREWELL.set(Some(farewell))).join().unwrap();
        assert_eq!(receiver.recv().unwrap().len(), 200);
    }
}

#[test]
fn more_threads_than_cpus_share_them_while_another_flushes() {
    let done = AtomicBool::new(false);
    let threads = 3 * HEAP.platform().cpus();
    let start = Barrier::new(threads);
    let work = |thread: usize| {
        start.wait();
        let mut map = BTreeMap::new();
        for step in 0..20_000 {
            if let Some(old) =
                map.insert(step % 251, format!("{thread}:{step:0width$}", width = step % 200))
            {
                assert_eq!(
                    old,
                    format!("{thread}:{:0width$}", step - 251, width = (step - 251) % 200)
                );
            }
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                HEAP.reclaim();
                thread::yield_now();
            }
        });
        let workers: Vec<_> =
            (0..threads).map(|thread| scope.spawn(move || work(thread))).collect();
        let outcomes: Vec<_> = workers.into_iter().map(|worker| worker.join().is_ok()).collect();
        done.store(true, SeqCst);
        assert!(!outcomes.contains(&false));
    });
}

#[test]
fn a_cache_is_destroyed_while_a_live_thread_still_holds_its_sheaves() {
    let heap = Heap::with_options(Hosted::new(), slub::Tuned, Options::new().with_sheaves());
    let cache = heap.create_cache(CacheSpec::new("held", 72).flags(CacheFlags::NO_MERGE)).unwrap();
    let (send_cache, receive_cache) = mpsc::channel();
    let finished = Barrier::new(2);
    thread::scope(|scope| {
        scope.spawn(|| {
            // SAFETY: the object was just allocated there.
            unsafe { cache.free(cache.alloc(Gfp::KERNEL).unwrap()) };
            send_cache.send(cache).unwrap();
            finished.wait();
        });
        let destroyed = receive_cache.recv().unwrap().destroy().is_ok();
        finished.wait();
        assert!(destroyed);
    });
    heap.check().unwrap();
}
