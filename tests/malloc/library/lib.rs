//! A shared library with a hosted heap as its global allocator, which `unload.rs` builds and loads.

use std::hint::black_box;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use slub::{Heap, Hosted};

#[global_allocator]
static HEAP: Heap<Hosted> = Heap::new(Hosted::new());

static CALLS: AtomicUsize = AtomicUsize::new(0);
/// Like most statics, it is never freed.
static NAMES: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Allocates objects, pages and oversize blocks, and says how many calls this load has had before.
#[unsafe(no_mangle)]
pub extern "C" fn work() -> usize {
    let objects: Vec<_> = (1..100).map(|n| vec![n as u8; n * 40]).collect();
    assert!(black_box(objects).iter().all(|object| object[0] as usize * 40 == object.len()));
    for size in [300_000, 5 << 20, 5 << 20, 5 << 20] {
        black_box(Vec::<u8>::with_capacity(size));
    }
    let mut names = NAMES.lock().unwrap();
    names.truncate(10);
    names.push("kept".repeat(10));
    CALLS.fetch_add(1, SeqCst)
}

/// A destructor of the library's own may still use the heap.
#[used]
#[unsafe(link_section = ".fini_array")]
static AT_END: extern "C" fn() = {
    extern "C" fn look_at_names() {
        assert!(NAMES.lock().unwrap().iter().all(|name| name.to_uppercase().starts_with("KEPT")));
    }
    look_at_names
};
