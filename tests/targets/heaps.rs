//! Three heaps and calls of them. The heap is generic, so only a program that names one makes the
//! compiler generate its code.

#![no_std]
#![no_main]

mod machine;

extern crate alloc;

use alloc::string::ToString;
use core::hint::black_box;
use core::mem::MaybeUninit;

use slub::{
    Cache, CacheSpec, Config, Gfp, Hardening, Heap, OneCpu, Options, Platform, Region, SelfTest,
    Tiny,
};

use machine::ManyCpus;

#[global_allocator]
static ONE: Heap<OneCpu> = Heap::new(OneCpu);
static TINY: Heap<OneCpu, Tiny> = Heap::with_hooks(OneCpu, Tiny);
static MANY: Heap<ManyCpus, Everything> = Heap::with_hooks(ManyCpus, Everything);
static SELF_TEST: SelfTest<8> = SelfTest::new();

/// Compiles in what the default hooks leave out.
struct Everything;

impl slub::Config for Everything {
    type Engine = slub::PerCache;
    type Pages = slub::Buddy;
    type Hooks = ();
    const STATS: bool = true;
    const HARDENING: Hardening = Hardening::all();

    fn hooks(&self) -> &() {
        &()
    }
}

#[unsafe(no_mangle)]
extern "C" fn _start([one, tiny, many]: &'static mut [[u8; 1 << 20]; 3]) {
    black_box(SELF_TEST.run(&ManyCpus).is_ok());
    SELF_TEST.interrupt(&ManyCpus);
    black_box((exercise(&ONE, one), exercise(&TINY, tiny), exercise(&MANY, many)));
}

fn exercise<P: Platform, C: Config>(heap: &Heap<P, C>, memory: &'static mut [u8]) -> Option<()> {
    let (size, gfp) = black_box((100, Gfp::KERNEL));
    heap.start(Options::parse(black_box("")).ok()?).ok()?;
    // SAFETY: the memory is borrowed for ever, and the reference is not used again.
    unsafe { heap.add_region(Region::new(memory.as_mut_ptr(), memory.len())) }.ok()?;

    let object = heap.kmalloc(size, gfp).ok()?;
    // SAFETY: each call is given the live object that the one before returned.
    unsafe { heap.kfree(heap.krealloc(object.as_ptr(), 2 * size, gfp).ok()?.as_ptr()) };

    black_box(Cache::new(heap, "typed").ok()?.alloc(size, gfp).ok()?);

    let cache = heap.create_cache(black_box(CacheSpec::new("raw", size))).ok()?;
    let mut slots = [MaybeUninit::uninit(); 16];
    let objects = cache.alloc_bulk(gfp, &mut slots).ok()?;
    // SAFETY: the cache has just allocated them.
    unsafe { cache.free_bulk(objects) };
    cache.destroy().ok()?;

    heap.reap();
    heap.reclaim();
    heap.flush_this_cpu();
    black_box(heap.slabinfo().to_string());
    heap.check().ok()
}
