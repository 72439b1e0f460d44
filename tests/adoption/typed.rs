//! Typed caches and page blocks: every value is dropped once, and every object comes back.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::{env, iter, mem, ptr, thread};

use lab::host::{self, Host, HostHeap};
use lab::observer::Observed;
use slub::{
    AllocError, Cache, CacheBox, CacheFlags, CacheSpec, Constructed, ConstructedCache, Context,
    CpuId, CreateError, Gfp, Options, Order, PageBlock, Platform, TemplateCache,
};

use crate::support::{Hoard, MIB, PAGE, heap_of, leaves_nothing};

fn panics(body: impl FnOnce()) -> bool {
    catch_unwind(AssertUnwindSafe(body)).is_err()
}

/// A cache of its own, so that an object that is lost keeps a page.
fn unmerged(name: &str) -> CacheSpec<'_> {
    CacheSpec::new(name, 1).flags(CacheFlags::NO_MERGE)
}

#[test]
fn a_value_is_dropped_once_whichever_way_it_leaves() {
    let (heap, value) = (heap_of(2 * MIB), Arc::new(()));
    leaves_nothing(&heap, || {
        let cache = Cache::with_spec(&heap, unmerged("arc").flags(CacheFlags::DEBUG)).unwrap();
        let [dropped, moved, raw, sent] =
            [(); 4].map(|()| cache.alloc(value.clone(), Gfp::KERNEL).unwrap());
        let moved = CacheBox::into_inner(moved);
        // SAFETY: it is from this cache.
        let raw = unsafe { cache.from_raw(CacheBox::into_raw(raw)) };
        assert_eq!(Arc::strong_count(&value), 5);
        drop((dropped, moved, raw));
        thread::scope(|scope| _ = scope.spawn(|| heap.platform().on(CpuId::new(1), || drop(sent))));
        let _hoard = Hoard::new(&heap, Gfp::KERNEL);
        let all: Vec<_> = iter::from_fn(|| cache.alloc(value.clone(), Gfp::KERNEL).ok()).collect();
        assert_eq!(Arc::strong_count(&value), 1 + all.len());
    });
    assert_eq!(Arc::strong_count(&value), 1);
}

#[test]
fn a_forgotten_box_keeps_its_memory_when_the_cache_goes() {
    let heap = heap_of(2 * MIB);
    let cache = Cache::with_spec(&heap, unmerged("leaky")).unwrap();
    let value = CacheBox::into_raw(cache.alloc(7_u64, Gfp::KERNEL).unwrap());
    drop(cache);
    drop(Hoard::new(&heap, Gfp::KERNEL | Gfp::ZERO));
    // SAFETY: the object was never freed.
    assert_eq!(unsafe { value.read() }, 7);
    heap.check().unwrap();
}

#[test]
fn a_panic_in_drop_clone_or_a_constructor_loses_no_object() {
    struct Touchy(bool);
    impl Drop for Touchy {
        fn drop(&mut self) {
            assert!(!self.0);
        }
    }
    impl Clone for Touchy {
        fn clone(&self) -> Self {
            panic!("no clone")
        }
    }
    let heap = heap_of(2 * MIB);
    leaves_nothing(&heap, || {
        let cache = Cache::with_spec(&heap, unmerged("touchy")).unwrap();
        assert!(panics(|| drop(cache.alloc(Touchy(true), Gfp::KERNEL))));
        let cache = TemplateCache::new(cache, Touchy(false));
        assert!(panics(|| drop(cache.alloc(Gfp::KERNEL))));
        let built = ConstructedCache::<u8, _, _>::new(&heap, "built", |gfp| {
            if gfp == Gfp::ATOMIC { Err(AllocError) } else { panic!("no value") }
        });
        let built = built.unwrap();
        assert!(built.alloc(Gfp::ATOMIC).is_err() && panics(|| drop(built.alloc(Gfp::KERNEL))));
    });
}

#[test]
fn any_alignment_holds_even_for_a_type_of_no_size() {
    #[repr(align(8192))]
    #[derive(Clone)]
    struct Aligned<T>(T);
    let heap = heap_of(4 * MIB);
    leaves_nothing(&heap, || {
        let spec = CacheSpec::new("aligned", 1).align(16).flags(CacheFlags::RED_ZONE);
        let sized = TemplateCache::new(Cache::with_spec(&heap, spec).unwrap(), Aligned(3_u8));
        for value in [(); 5].map(|()| sized.alloc(Gfp::KERNEL).unwrap()) {
            assert!(ptr::from_ref(&*value).is_aligned() && value.0 == 3);
        }
        let empty = Cache::new(&heap, "empty").unwrap();
        let _hoard = Hoard::new(&heap, Gfp::KERNEL);
        assert!(ptr::from_ref(&*empty.alloc(Aligned(()), Gfp::NOWAIT).unwrap()).is_aligned());
    });
}

#[test]
fn a_type_or_spec_that_cannot_be_served_is_refused() {
    let heap = heap_of(2 * MIB);
    assert_eq!(Cache::<[u8; 8 * MIB], _, _>::new(&heap, "huge").err(), Some(CreateError::BadSize));
    let odd = Cache::<u64, _, _>::with_spec(&heap, CacheSpec::new("odd", 8).align(3));
    assert_eq!(odd.err(), Some(CreateError::BadAlign));
}

#[test]
fn constructed_values_last_until_their_slab_is_freed() {
    static ALIVE: AtomicUsize = AtomicUsize::new(0);
    struct Costly(usize);
    impl Drop for Costly {
        fn drop(&mut self) {
            ALIVE.fetch_sub(1, Relaxed);
        }
    }
    for options in ["", "slab_debug", "slab_sheaves"] {
        let heap = host::heap(2, 1, Options::new()).unwrap();
        heap.start(Options::parse(options).unwrap()).unwrap();
        leaves_nothing(&heap, || {
            let build = |_| Ok(Costly(ALIVE.fetch_add(1, Relaxed)));
            let cache = ConstructedCache::new(&heap, "costly", build).unwrap();
            cache.alloc(Gfp::KERNEL).unwrap().0 = 77;
            assert!(cache.alloc(Gfp::ZERO).is_err());
            assert_eq!((cache.alloc(Gfp::NOWAIT).unwrap().0, ALIVE.load(Relaxed)), (77, 1));
            drop((0..5000).map(|_| cache.alloc(Gfp::KERNEL).unwrap()).collect::<Vec<_>>());
            cache.view().shrink();
            assert_eq!(ALIVE.load(Relaxed), 0);
            drop(cache.alloc(Gfp::KERNEL));
        });
        assert_eq!(ALIVE.load(Relaxed), 0);
    }
}

#[test]
fn a_destructor_runs_masked_and_may_use_its_own_cache() {
    static DROPPED: AtomicUsize = AtomicUsize::new(0);
    type Loan = Constructed<'static, Link, Host, Observed>;
    struct Link(Option<(Loan, &'static HostHeap)>);
    impl Drop for Link {
        fn drop(&mut self) {
            let masked =
                self.0.iter().filter(|held| held.1.platform().context() == Context::Atomic);
            DROPPED.fetch_add(masked.count(), Relaxed);
        }
    }
    let heap: &'static HostHeap = Box::leak(Box::new(heap_of(2 * MIB)));
    let cache = ConstructedCache::new(heap, "link", |_| Ok(Link(None))).unwrap();
    let cache: &'static ConstructedCache<'_, _, _, _> = Box::leak(Box::new(cache));
    leaves_nothing(heap, || {
        let count = 20 * cache.view().layout().objects;
        let loans = || (0..count).map(|_| cache.alloc(Gfp::KERNEL).unwrap()).collect::<Vec<_>>();
        for (mut outer, inner) in iter::zip(loans(), loans()) {
            outer.0 = Some((inner, heap));
        }
        heap.reclaim();
        assert_eq!(DROPPED.load(Relaxed), count);
    });
}

/// It would otherwise unwind through whichever allocation was reclaiming.
#[test]
fn a_panic_in_a_constructed_values_destructor_aborts() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("boom");
        }
    }
    if env::var_os("SLUB_BOMB").is_some() {
        let heap = heap_of(2 * MIB);
        let cache = ConstructedCache::new(&heap, "bomb", |_| Ok(Bomb)).unwrap();
        drop(cache.alloc(Gfp::KERNEL));
        return heap.reclaim();
    }
    let mut again = Command::new(env::current_exe().unwrap());
    again.args(["--no-capture", "destructor_aborts"]).env("SLUB_BOMB", "");
    let stderr = again.current_dir(env!("CARGO_TARGET_TMPDIR")).output().unwrap().stderr;
    assert!(String::from_utf8_lossy(&stderr).contains("panicked where it must not unwind"));
}

#[test]
fn page_blocks_are_aligned_zeroed_and_freed() {
    let heap = heap_of(2 * MIB);
    leaves_nothing(&heap, || {
        for order in Order::all().take(6) {
            let mut dirty = PageBlock::uninit(&heap, order, Gfp::KERNEL, None).unwrap();
            dirty.fill(mem::MaybeUninit::new(1));
            drop(dirty);
            let block = PageBlock::zeroed(&heap, order, Gfp::KERNEL, None).unwrap();
            assert!(*block == vec![0; PAGE << order.get()]);
            assert!(block.as_ptr().addr().is_multiple_of(block.len()));
        }
        assert!(PageBlock::zeroed(&heap, Order::MAX, Gfp::KERNEL, None).is_err());
    });
}
