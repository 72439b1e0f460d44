//! The letters of `slab_debug` that are no checks: `T` and `A`.

use std::fmt;
use std::sync::Mutex;

use slub::{CacheFlags, CacheSpec, Gfp, Heap, Hooks, KmemCache, Options, Platform, Region};

use crate::{MIB, heap_with};

/// One CPU with a log.
#[derive(Default)]
struct Logging(Mutex<Vec<String>>);

// SAFETY: each test uses its heap from one thread, which nothing interrupts.
unsafe impl Platform for Logging {
    slub_tests::one_thread!();

    fn log(&self, line: fmt::Arguments<'_>) {
        self.0.lock().unwrap().push(line.to_string());
    }
}

#[test]
fn t_logs_each_call_of_the_named_cache_and_of_no_other() {
    let (heap, memory) = (Heap::new(Logging::default()), vec![0_u8; MIB].leak());
    // SAFETY: the memory is leaked.
    unsafe { heap.add_region(Region::new(memory.as_mut_ptr(), MIB)) }.unwrap();
    heap.start(Options::parse("quiet slab_debug=T,traced").unwrap()).unwrap();
    let mut expected = Vec::new();
    for name in ["traced", "other"] {
        let cache = heap.create_cache(CacheSpec::new(name, 64)).unwrap();
        assert_eq!(cache.is_debug(), name == "traced");
        let objects = [(); 3].map(|()| cache.alloc(Gfp::NOWAIT).unwrap());
        // SAFETY: they have just been allocated there.
        objects.into_iter().for_each(|object| unsafe { cache.free(object) });
        for call in ["alloc", "free"].into_iter().filter(|_| name == "traced") {
            expected.extend(objects.map(|it| format!("TRACE traced {call} {it:p} at {}", file!())));
        }
    }
    let log = heap.platform().0.lock().unwrap();
    assert_eq!(Vec::from_iter(log.iter().map(|line| line.split(':').next().unwrap())), expected);
}

struct FailMarked;

impl Hooks for FailMarked {
    fn fail_alloc(&self, cache: &KmemCache, _: Gfp) -> bool {
        cache.flags().contains(CacheFlags::FAILSLAB)
    }
}

#[test]
fn a_marks_the_named_cache_for_failure_and_keeps_it_apart() {
    let heap = heap_with(FailMarked, 1, 1, 16, "slab_merge slab_debug=A,frail");
    let [frail, sound] =
        ["frail", "sound"].map(|name| heap.create_cache(CacheSpec::new(name, 64)).unwrap());
    assert!(frail.alloc(Gfp::KERNEL).is_err() && !frail.is_debug());
    assert!(sound.alloc(Gfp::KERNEL).is_ok() && heap.kmalloc(64, Gfp::KERNEL).is_ok());
}
