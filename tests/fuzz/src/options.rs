//! Boot options: [`Options::parse`].

use std::ptr;

use lab::host::HeapBuilder;
use lab::observer::Observed;
use slub::{CacheSpec, Gfp, Options, Order};

use crate::{Verdict, assert_printable};

/// A line is refused with a cause, or gives options that are in range and start a working heap.
/// Other words before it change nothing.
pub fn check(input: &[u8]) -> Verdict {
    const OTHER_WORDS: &str = "quiet console=ttyS0 ";
    let line = format!("{OTHER_WORDS}{}", String::from_utf8_lossy(input));
    // SAFETY: all that borrows from the line is dropped before it, and no panic carries a reference
    // out. Leaking each line instead would use up the fuzzer's memory.
    let longer: &'static str = unsafe { &*ptr::from_ref(line.as_str()) };

    let parsed = Options::parse(&longer[OTHER_WORDS.len()..]);
    let options = match (parsed, Options::parse(longer)) {
        (Ok(options), Ok(again)) => {
            assert_eq!(settings(&options), settings(&again));
            options
        }
        (Err(error), Err(again)) => {
            assert_printable(&error.to_string());
            assert_eq!(error.to_string(), again.to_string());
            assert!(line.contains("slab") || line.contains("slub"), "{error}");
            return Verdict::Refused;
        }
        different => panic!("other words changed the verdict: {different:?}"),
    };
    assert!(options.min_order <= options.max_order && options.max_order <= Order::MAX);
    if line.contains("slab") || line.contains("slub") {
        use_a_heap_with(options);
    } else {
        assert_eq!(settings(&options), settings(&Options::new()));
    }
    Verdict::Accepted
}

fn settings(options: &Options) -> (Order, Order, usize, bool, bool) {
    (options.min_order, options.max_order, options.min_objects, options.merge, options.sheaves)
}

fn use_a_heap_with(options: Options) {
    let heap = HeapBuilder::new(1, 1).node_bytes(64 << 20).build(Observed::new()).unwrap();
    heap.start(options).unwrap();
    let cache = heap.create_cache(CacheSpec::new("dentry", 192).mergeable()).unwrap();
    let order = cache.layout().order;
    assert!((options.min_order..=options.max_order).contains(&order), "{order:?}");
    assert!(options.merge || cache.name() == "dentry");
    let object = cache.alloc(Gfp::KERNEL).unwrap();
    // SAFETY: it has just been allocated there.
    unsafe { cache.free(object) };
    assert_eq!(heap.hooks().take_bugs().text, "");
}
