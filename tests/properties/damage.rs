//! The invariant checker can fail: it finds what heap bugs and lost writes leave behind.

use std::collections::BTreeSet;
use std::ptr::NonNull;

use lab::host::{self, Host, HostHeap};
use lab::observer::Observed;
use slub::{CacheFlags, CacheSpec, CpuId, Gfp, Heap, Options, Order, RawCache, Region};

type Cache<'h> = RawCache<'h, Host, Observed>;

const SPEC: CacheSpec = CacheSpec::new("victim", 1024).flags(CacheFlags::NO_MERGE);

fn alloc_each<const N: usize>(cache: &Cache) -> [NonNull<u8>; N] {
    [(); N].map(|()| cache.alloc(Gfp::KERNEL).unwrap())
}

/// Frees `objects` on `cpu`, whether or not they are live.
fn free_on(cache: &Cache, cpu: usize, objects: &[NonNull<u8>]) {
    // SAFETY: a second free only tangles the lists, and the heap is not allocated from after one.
    let free = || objects.iter().for_each(|&object| unsafe { cache.free(object) });
    cache.heap().platform().on(CpuId::new(cpu), free);
}

fn set_free_pointer(cache: &Cache, object: NonNull<u8>, to: usize) {
    // SAFETY: the word lies in the heap's memory, which nothing else is using.
    unsafe { object.add(cache.layout().offset).cast::<usize>().write(to) };
}

/// The rule that `bug` breaks. It is given a cache, and three objects from CPU 0's slab.
fn broken_by(spec: CacheSpec, bug: impl FnOnce(&Cache, [NonNull<u8>; 3])) -> &'static str {
    let heap = host::heap(2, 1, Options::new()).unwrap();
    // Destroying the cache would follow the damaged lists.
    let cache = std::mem::ManuallyDrop::new(heap.create_cache(spec).unwrap());
    let objects = alloc_each(&cache);
    heap.check().unwrap();
    bug(&cache, objects);
    heap.check().expect_err("the damage went unnoticed").rule
}

#[test]
fn a_double_free_is_found_on_every_kind_of_list() {
    let on_cpu = broken_by(SPEC, |cache, [a, b, _]| free_on(cache, 0, &[a, b, a]));
    assert!(on_cpu.starts_with("a CPU's free list ends"), "{on_cpu}");
    let on_slab = broken_by(SPEC, |cache, [a, b, _]| free_on(cache, 1, &[a, b, a]));
    assert!(on_slab.starts_with("a slab's free list ends"), "{on_slab}");
    let on_both =
        broken_by(SPEC, |cache, [a, ..]| (0..2).for_each(|cpu| free_on(cache, cpu, &[a])));
    assert!(on_both.ends_with("shares nothing with the slab's"), "{on_both}");
    let in_sheaves = broken_by(SPEC.sheaves(8), |cache, [a, ..]| {
        (0..2).for_each(|cpu| free_on(cache, cpu, &[a]))
    });
    assert!(in_sheaves.starts_with("a sheaf holds"), "{in_sheaves}");
    let in_one_sheaf = broken_by(SPEC.sheaves(8), |cache, [a, b, _]| free_on(cache, 1, &[a, b, a]));
    assert_eq!(in_one_sheaf, in_sheaves);
}

#[test]
fn a_write_after_free_to_a_free_pointer_is_found() {
    let after = |cpu, to: fn(NonNull<u8>) -> usize| {
        broken_by(SPEC, |cache, [a, b, live]| {
            free_on(cache, cpu, &[a, b]);
            set_free_pointer(cache, b, to(live));
        })
    };
    assert!(after(0, |_| 0x4141_4141).starts_with("a CPU's free list ends"));
    assert!(after(1, |live| live.addr().get() + 8).starts_with("a slab's free list ends"));
    assert_eq!(after(1, |_| 0), "a slab's counts match its free list");
}

/// A heap's memory, as words that a test can read and write behind its back.
struct Memory(*mut [usize]);

impl Memory {
    fn words(&self) -> Vec<usize> {
        // SAFETY: it is never freed, and the heap is not being called.
        unsafe { &*self.0 }.to_vec()
    }

    /// Makes `call`. Then undoes each word that it wrote, one at a time, and notes what `check` says.
    fn lose_each_write<R>(
        &self,
        heap: &HostHeap,
        broken: &mut BTreeSet<&'static str>,
        call: impl FnOnce() -> R,
    ) -> R {
        let (before, result, after) = (self.words(), call(), self.words());
        // SAFETY: as in `words`. A word only gets a value that it has had, and only `check` sees it.
        let set = |index: usize, value| unsafe { (*self.0)[index] = value };
        let mut rules = BTreeSet::new();
        for index in (0..after.len()).filter(|&index| before[index] != after[index]) {
            set(index, before[index]);
            rules.extend(heap.check().err().map(|violation| violation.rule));
            set(index, after[index]);
        }
        heap.check().unwrap();
        assert!(!rules.is_empty(), "no write of this call was missed");
        broken.append(&mut rules);
        result
    }
}

/// A lost write is what a missing lock leaves behind.
#[test]
fn lost_writes_to_the_heaps_own_state_are_found() {
    const BYTES: usize = 2 << 20;
    let memory = Memory(Box::into_raw(vec![0; BYTES / size_of::<usize>()].into_boxed_slice()));
    let heap = Heap::with_hooks(Host::new(2, 1), Observed::new());
    // SAFETY: the memory is leaked, and has this size.
    unsafe { heap.add_region(Region::new(memory.0.cast(), BYTES)) }.unwrap();
    let cache = heap.create_cache(SPEC).unwrap();
    let mut broken = BTreeSet::new();
    let rules = &mut broken;

    for order in [0, 4].map(|order| Order::new(order).unwrap()) {
        let alloc = || heap.alloc_pages(order, Gfp::KERNEL, None).unwrap();
        let block = memory.lose_each_write(&heap, rules, alloc);
        // SAFETY: it has just been allocated.
        memory.lose_each_write(&heap, rules, || unsafe { heap.free_pages(block) });
    }
    let objects: [_; 40] = memory.lose_each_write(&heap, rules, || alloc_each(&cache));
    memory.lose_each_write(&heap, rules, || free_on(&cache, 1, &objects[10..]));
    memory.lose_each_write(&heap, rules, || cache.flush());
    memory.lose_each_write(&heap, rules, || free_on(&cache, 1, &objects[..10]));
    memory.lose_each_write(&heap, rules, || heap.reclaim());

    let expected = [
        "a CPU counts its free pages",
        "a CPU counts its partial slabs",
        "a CPU knows its slab's bounds",
        "a CPU without a slab has no free list",
        "a block knows its address and node",
        "a buddy list's links agree",
        "a node counts its partial slabs",
        "a node's links agree",
        "a slab is frozen exactly when it is a CPU's",
        "a slab's counts match its free list",
        "a slab's free list ends, and stays in the slab",
        "a zone counts its free pages",
        "blocks do not overlap, and a slab's pages lead to it",
        "each block is on exactly the list that its state calls for",
        "each node counts exactly its cache's slabs",
        "every page is in a block",
        "only a slab has a cache",
    ];
    let missed = Vec::from_iter(expected.iter().filter(|&rule| !broken.contains(rule)));
    assert!(missed.is_empty(), "nothing broke {missed:#?}, only {broken:#?}");
}
