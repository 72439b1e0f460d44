//! Several CPUs that cannot interrupt each other.

use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::Mutex;
use std::{iter, thread};

use lab::marked::Marked;
use lab::observer::Observed;
use lab::rng::Rng;
use slub::{CacheSpec, CpuId, Gfp, Heap, NoInterrupts, Options, SelfTest};

use crate::support::{MIB, leaked_region, leaves_nothing};

const CPUS: usize = 4;

thread_local!(static CPU: Cell<usize> = const { Cell::new(0) });

fn heap(options: &'static str) -> Heap<NoInterrupts<CPUS>, Observed> {
    // SAFETY: threads that run at once have different numbers.
    let heap =
        Heap::with_hooks(unsafe { NoInterrupts::new(|| CpuId::new(CPU.get())) }, Observed::new());
    // SAFETY: the memory is leaked.
    unsafe { heap.add_region(leaked_region(4 * MIB)) }.unwrap();
    heap.start(Options::parse(options).unwrap()).unwrap();
    heap
}

fn on_every_cpu(task: impl Fn(usize) + Sync) {
    thread::scope(|scope| {
        for cpu in 0..CPUS {
            let task = &task;
            scope.spawn(move || (CPU.set(cpu), task(cpu)));
        }
    });
}

#[test]
fn the_platform_keeps_its_contract() {
    let (heap, test) = (heap(""), SelfTest::<CPUS>::new());
    on_every_cpu(|_| assert_eq!(test.run(heap.platform()).unwrap().cpus, CPUS));
}

#[test]
fn one_cpu_gets_the_stock_of_others_that_never_call_again() {
    let heap = heap("slab_sheaves");
    let cache = heap.create_cache(CacheSpec::new("packet", 2000)).unwrap();
    on_every_cpu(|_| {
        let objects = [(); 300].map(|()| cache.alloc(Gfp::KERNEL).unwrap());
        // SAFETY: they are live.
        objects.into_iter().for_each(|object: NonNull<u8>| unsafe { cache.free(object) });
    });
    assert!(iter::from_fn(|| heap.kmalloc(1024, Gfp::KERNEL).ok()).count() > 3700);
    cache.destroy().unwrap();
}

#[test]
fn cpus_allocate_free_and_flush_each_other_at_once() {
    for options in ["", "slab_sheaves"] {
        let heap = heap(options);
        let places: [Mutex<Option<Marked>>; 200] = std::array::from_fn(|_| Mutex::default());
        let replace = |place: usize, new| {
            let old: Option<Marked> = std::mem::replace(&mut places[place].lock().unwrap(), new);
            // SAFETY: it is live, and this thread has taken it.
            old.into_iter().for_each(|old| unsafe { heap.kfree(old.release().as_ptr()) });
        };
        leaves_nothing(&heap, || {
            on_every_cpu(|cpu| {
                let mut rng = Rng::new(cpu as u64);
                for turn in 0..20_000 {
                    let size = 32 << rng.below(7);
                    let object = heap.kmalloc(size, Gfp::KERNEL).unwrap();
                    // SAFETY: the object is new, and has this size.
                    replace(rng.below(200), Some(unsafe { Marked::new(object, size, rng.bits()) }));
                    if turn % 500 == 0 {
                        heap.reclaim();
                    }
                }
            });
            (0..200).for_each(|place| replace(place, None));
        });
    }
}
