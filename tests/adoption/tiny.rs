//! `Tiny`: what it leaves out, and that the rest of the heap works without it.

use std::alloc::{GlobalAlloc, Layout};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::NonNull;
use std::sync::Mutex;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

use lab::host::{self, Host};
use lab::machine::Machine;
use slub::{
    CacheFlags, CacheSpec, Config, ConstructedCache, Event, Gfp, Hardening, Heap, Hooks, NodeId,
    OneCpu, Options, Order, Region, Tiny, ZoneKind,
};

use crate::machines::{churn, leak};
use crate::support::{MIB, PAGE};

fn heap_of(bytes: usize) -> Heap<OneCpu, Tiny> {
    let heap = Heap::with_options(OneCpu, Tiny, Options::parse_or_panic("slab_debug"));
    // SAFETY: the memory is leaked.
    unsafe { heap.add_region(Region::new(leak(bytes), bytes)) }.unwrap();
    heap
}

fn names(heap: &Heap<OneCpu, Tiny>) -> Vec<String> {
    heap.caches().map(|cache| cache.name().to_owned()).collect()
}

#[test]
fn caches_are_made_on_first_use_with_one_page_slabs_and_no_debugging() {
    let heap = heap_of(24 << 10);
    assert_eq!(names(&heap), [""; 0]);
    let objects = [16, 100, 600].map(|size| heap.kmalloc(size, Gfp::KERNEL).unwrap());
    let expected = ["kmalloc-1k", "kmalloc-128", "kmalloc-16", "kmem_cache_node", "kmem_cache"];
    assert_eq!(names(&heap), expected);
    for cache in heap.caches() {
        assert_eq!((cache.layout().order, cache.is_debug()), (Order::ZERO, false));
        assert_eq!(cache.cpus().count(), 0);
    }
    assert!(heap.kmalloc(32, Gfp::KERNEL).is_err());
    // SAFETY: each is live, and freed once.
    objects.into_iter().for_each(|object| unsafe { heap.kfree(object.as_ptr()) });
    assert_eq!((heap.memory().used, heap.memory().cached), (2, 0), "no slab or page is kept");
    heap.kmalloc(32, Gfp::KERNEL | Gfp::RECLAIMABLE).unwrap();
    assert_eq!(names(&heap)[0], "kmalloc-rcl-32");
    heap.check().unwrap();
}

#[test]
fn own_caches_merge_construct_and_work_in_bulk() {
    let heap = heap_of(MIB);
    let spec = CacheSpec::new("inode", 3000).mergeable();
    let debug = heap.create_cache(spec.flags(CacheFlags::DEBUG));
    assert_eq!(debug.err(), Some(slub::CreateError::NoDebugging));
    let [cache, alias] = [spec; 2].map(|spec| heap.create_cache(spec).unwrap());
    assert_eq!((cache.id(), cache.layout().size, cache.layout().objects), (alias.id(), 3000, 1));
    let mut slots = [const { std::mem::MaybeUninit::uninit() }; 40];
    let objects = cache.alloc_bulk(Gfp::KERNEL, &mut slots).unwrap();
    assert_eq!(cache.live_objects(), 40);
    // SAFETY: they are live, and freed once.
    unsafe { cache.free_bulk(objects) };
    [alias, cache].into_iter().for_each(|cache| cache.destroy().unwrap());

    let strings = ConstructedCache::new(&heap, "string", |_| Ok(String::from("a "))).unwrap();
    strings.alloc(Gfp::KERNEL).unwrap().push_str("slab");
    drop(strings);
    heap.reclaim();
    assert_eq!(heap.memory().used, 2);
    heap.check().unwrap();
}

#[test]
fn a_full_heap_shrinks_a_block_in_place_and_calls_its_shrinkers() {
    let heap = heap_of(64 << 10);
    let layout = |size| Layout::from_size_align(size, 8).unwrap();
    let hoard = Mutex::new(Vec::new());
    let free_one = || {
        let page = hoard.try_lock().ok().and_then(|mut hoard| hoard.pop());
        let page = page.map(std::ptr::with_exposed_provenance_mut);
        // SAFETY: the hoard had the only pointer to it.
        page.and_then(NonNull::new).map(|page| unsafe { heap.free_pages(page) }).iter().count()
    };
    // SAFETY: each block is used with the layout that it has at the time.
    heap.with_shrinker(&free_one, || unsafe {
        let block = heap.alloc(layout(5 * PAGE));
        block.write_bytes(7, 5 * PAGE);
        assert_eq!(heap.realloc(block, layout(5 * PAGE), 8 * PAGE), block);
        while let Ok(page) = heap.alloc_pages(Order::ZERO, Gfp::ATOMIC, None) {
            hoard.lock().unwrap().push(page.as_ptr().expose_provenance());
        }
        let in_use = hoard.lock().unwrap();
        assert_eq!(heap.realloc(block, layout(8 * PAGE), 300), block);
        assert_eq!(heap.realloc(block, layout(300), 512), block);
        assert!(heap.realloc(block, layout(512), 513).is_null() && block.add(299).read() == 7);
        drop(in_use);
        heap.kmalloc(700, Gfp::KERNEL).unwrap();
        heap.dealloc(block, layout(512));
        assert_eq!(heap.memory().largest_free, 8);
    })
    .unwrap();
    heap.check().unwrap();
}

#[test]
fn a_bad_free_panics() {
    let heap = heap_of(MIB);
    // SAFETY: the heap finds that this is not its memory, and touches nothing.
    let free = AssertUnwindSafe(|| unsafe { heap.kfree(leak(PAGE)) });
    assert_eq!(
        catch_unwind(free).unwrap_err().downcast_ref(),
        Some(&"the heap was given a bad pointer")
    );
}

/// A tiny heap with hooks of its user's.
#[derive(Default)]
struct Watched(PageCount);

#[derive(Default)]
struct PageCount(AtomicIsize);

impl slub::Config for Watched {
    type Engine = slub::Plain;
    type Pages = slub::FrugalBuddy;
    type Hooks = PageCount;
    const HARDENING: Hardening = Hardening::all().difference(Hardening::RANDOM_KMALLOC);

    fn hooks(&self) -> &PageCount {
        &self.0
    }
}

impl Hooks for PageCount {
    fn event(&self, event: Event<'_>) {
        match event {
            Event::PagesTaken { order, .. } => self.0.fetch_add(order.pages() as isize, Relaxed),
            Event::PagesReturned { order, .. } => self.0.fetch_sub(order.pages() as isize, Relaxed),
            _ => 0,
        };
    }
}

#[test]
fn with_hardening_a_double_free_is_reported() {
    let heap = Heap::with_hooks(Host::<12>::new(1, 1), Watched::default());
    host::add_memory(&heap, NodeId::new(0), ZoneKind::Normal, MIB).unwrap();
    let [object, _kept] = [64; 2].map(|size| heap.kmalloc(size, Gfp::KERNEL).unwrap());
    // SAFETY: the heap finds the second free, and changes nothing.
    let free = || unsafe { heap.kfree(object.as_ptr()) };
    free();
    let panic = catch_unwind(AssertUnwindSafe(free)).unwrap_err();
    assert!(panic.downcast_ref::<String>().unwrap().contains("already free"));
    heap.check().unwrap();
}

#[test]
fn many_cpus_and_nodes_race_to_make_its_caches() {
    fn churned<C: Config>(hooks: C) -> Heap<Host, C> {
        let heap = Heap::with_hooks(Host::new(4, 2), hooks);
        for node in NodeId::all(2) {
            host::add_memory(&heap, node, ZoneKind::Normal, 8 * MIB).unwrap();
        }
        heap.platform().run_task_on_all(&|cpu| {
            assert_eq!(churn(&heap, 16 * PAGE, cpu.index() as u64), 2000);
        });
        heap.check().unwrap();
        let is_own = |name: &str| name.starts_with("kmem_cache");
        assert!(heap.caches().all(|cache| is_own(cache.name()) || cache.usage().slabs == 0));
        assert_eq!(heap.caches().count(), 2 + 11);
        heap
    }
    churned(Tiny);
    let heap = churned(Watched::default());
    assert_eq!(heap.hooks().0.load(Relaxed), heap.memory().used as isize);
}
