//! Faults that weaken one memory ordering. No sequentially consistent schedule shows any of them.

use super::catalog::{Edit, Fault};

const ATOMICS: &str = "sync/atomic.rs";
const PAIR: &str = "sync/pair.rs";

/// The locks' orderings are in `spin`. This script copies its source for the model checker, so an
/// edit here can change that copy.
const SPIN: &str = "../../tests/model/spin/build.rs";
const SPIN_COPIED: &str = r#"lines.join("\n")"#;

pub const FAULTS: &[Fault] = &[
    Fault {
        name: "unreleased-swap",
        what: "a slab's compare-and-swap does not release",
        test: "weak::a_remote_free_meets_a_refill",
        edits: &[Edit(PAIR, "AcqRel, Acquire).is_ok()", "Acquire, Acquire).is_ok()")],
    },
    Fault {
        name: "unacquired-swap",
        what: "a slab's compare-and-swap does not acquire",
        test: "weak::a_full_slab_is_reused_while_a_free_to_it_is_held_up",
        edits: &[Edit(
            PAIR,
            "AcqRel, Acquire).is_ok()",
            "core::sync::atomic::Ordering::Release, Acquire).is_ok()",
        )],
    },
    Fault {
        name: "relaxed-link-store",
        what: "the store of a link does not release",
        test: "weak::a_new_slab_is_found_by_its_address",
        edits: &[Edit(
            ATOMICS,
            "as_ptr()), Release)",
            "as_ptr()), core::sync::atomic::Ordering::Relaxed)",
        )],
    },
    Fault {
        name: "relaxed-link-load",
        what: "the load of a link does not acquire",
        test: "weak::a_new_slab_is_found_by_its_address",
        edits: &[Edit(
            ATOMICS,
            "new(self.0.load(Acquire))",
            "new(self.0.load(core::sync::atomic::Ordering::Relaxed))",
        )],
    },
    Fault {
        name: "relaxed-word-store",
        what: "the store of a word does not release",
        test: "weak::the_caches_of_kmalloc_are_used_as_soon_as_they_exist",
        edits: &[Edit(
            ATOMICS,
            "$stored, Release)",
            "$stored, core::sync::atomic::Ordering::Relaxed)",
        )],
    },
    Fault {
        name: "relaxed-word-load",
        what: "the load of a word does not acquire",
        test: "weak::the_caches_of_kmalloc_are_used_as_soon_as_they_exist",
        edits: &[Edit(
            ATOMICS,
            "self.0.load(Acquire) as",
            "self.0.load(core::sync::atomic::Ordering::Relaxed) as",
        )],
    },
    Fault {
        name: "relaxed-lock",
        what: "taking a lock does not acquire",
        test: "weak::a_zones_lock_orders_the_reuse_of_pages",
        edits: &[Edit(SPIN, SPIN_COPIED, r#"lines.join("\n").replace("::Acquire", "::Relaxed")"#)],
    },
    Fault {
        name: "relaxed-unlock",
        what: "dropping a lock does not release",
        test: "weak::a_new_cache_is_found_by_a_walk",
        edits: &[Edit(SPIN, SPIN_COPIED, r#"lines.join("\n").replace("::Release", "::Relaxed")"#)],
    },
];
