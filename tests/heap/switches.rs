//! Wiping and hooks that are switched when the heap starts, and the one way in and out that they rely on.

use std::alloc::{GlobalAlloc, Layout};
use std::mem::MaybeUninit;
use std::sync::Mutex;

use lab::host::{HeapBuilder, HostHeap};
use slub::{Buddy, Config, Event, Gfp, Hardening, Hooks, KmemCache, Options, PerCache, StartError};

use crate::{MIB, bytes, kfree_all, scribble, unmerged};

/// Notes each call that it is asked or told of.
#[derive(Default)]
struct Log(Mutex<Vec<String>>);

impl Log {
    fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

impl Hooks for Log {
    const STEPS: bool = false;

    fn event(&self, event: Event<'_>) {
        self.0.lock().unwrap().push(match event {
            Event::Alloc { requested, .. } => format!("alloc {requested}"),
            Event::Free { .. } => "free".into(),
            Event::PagesTaken { .. } | Event::PagesReturned { .. } => return,
            step => format!("{step:?}"),
        });
    }

    fn fail_alloc(&self, _: &KmemCache, _: Gfp) -> bool {
        self.0.lock().unwrap().push("ask".into());
        false
    }
}

#[derive(Default)]
struct Switched(Log);

impl Config for Switched {
    type Engine = PerCache;
    type Pages = Buddy;
    type Hooks = Log;
    const HARDENING: Hardening = Hardening::INIT_BY_OPTIONS;

    fn hooks(&self) -> &Log {
        &self.0
    }
}

fn unstarted<C: Config>(config: C) -> HostHeap<C> {
    HeapBuilder::new(1, 1).node_bytes(4 * MIB).build(config).unwrap()
}

fn started(command_line: &'static str, switch: impl FnOnce(&mut Options)) -> HostHeap<Switched> {
    let (heap, mut options) =
        (unstarted(Switched::default()), Options::parse(command_line).unwrap());
    switch(&mut options);
    heap.start(options).unwrap();
    heap
}

#[test]
fn memory_is_wiped_when_the_options_say_so_and_only_then() {
    for command_line in ["", "slab_sheaves", "slab_debug=F"] {
        for (on_alloc, on_free) in [(false, false), (true, false), (false, true)] {
            let heap = started(command_line, |options| {
                (options.init_on_alloc, options.init_on_free) = (on_alloc, on_free);
            });
            for size in [64, 20_000] {
                let object = heap.kmalloc(size, Gfp::KERNEL).unwrap();
                scribble(object, 0, 64, 0xff);
                kfree_all(&heap, [object]);
                assert_eq!(bytes(object, 32) == [0; 32], on_free);
                assert_eq!(heap.kmalloc(size, Gfp::KERNEL), Ok(object));
                assert_eq!(bytes(object, 64) == [0; 64], on_alloc || on_free);
            }
        }
    }
}

#[test]
fn a_heap_that_cannot_wipe_refuses_the_option() {
    let mut options = Options::new();
    options.init_on_free = true;
    assert_eq!(unstarted(()).start(options), Err(StartError::NoInit));
}

#[test]
fn each_way_in_asks_and_tells_the_hooks_once_unless_they_are_off() {
    for (command_line, hooks) in [("", true), ("slab_debug", true), ("", false)] {
        let heap = started(command_line, |options| options.hooks = hooks);
        let cache = heap.create_cache(unmerged(40)).unwrap();
        let layout = Layout::from_size_align(33, 16).unwrap();
        heap.hooks().take();
        // SAFETY: each object is live, and freed once.
        unsafe {
            heap.kfree(heap.kmalloc(100, Gfp::KERNEL).unwrap().as_ptr());
            heap.dealloc(heap.alloc(layout), layout);
            cache.free(cache.alloc(Gfp::KERNEL).unwrap());
            cache
                .free_bulk(cache.alloc_bulk(Gfp::KERNEL, &mut [MaybeUninit::uninit(); 2]).unwrap());
        }
        let told = "ask, alloc 100, free, ask, alloc 33, free, ask, alloc 40, free, \
                    ask, alloc 40, alloc 40, free, free";
        assert_eq!(heap.hooks().take().join(", "), if hooks { told } else { "" });
    }
}

#[test]
fn a_layout_s_size_is_told_as_it_is_even_by_the_call_that_starts_the_heap() {
    let heap = unstarted(Switched::default());
    // SAFETY: the size is not zero.
    assert!(!unsafe { heap.alloc(Layout::from_size_align(33, 16).unwrap()) }.is_null());
    assert_eq!(heap.hooks().take(), ["ask", "alloc 33"]);
}
