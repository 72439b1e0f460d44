//! Counts for `/proc` and `/sys`, and checks.

use crate::{HEAP, Handle, report};

/// `struct slub_counts`. Each has the name of its file in sysfs.
#[derive(Default)]
#[repr(C)]
struct Counts {
    slabs: usize,
    total_objects: usize,
    objects: usize,
    partial: usize,
    objects_partial: usize,
    cpu_slabs: usize,
}

#[unsafe(no_mangle)]
extern "C" fn slub_rs_counts(cache: Handle, node: u32) -> Counts {
    let cache = cache.view();
    let Some(node) = cache.nodes().find(|it| it.id().index() == node as usize) else {
        return Counts::default();
    };
    let usage = node.usage();
    let with_cpus = cache.cpus().flat_map(|cpu| cpu.slab().into_iter().chain(cpu.partial()));
    Counts {
        slabs: usage.slabs,
        total_objects: usage.objects,
        objects: usage.active_objects,
        partial: usage.partial_slabs,
        objects_partial: usage.active_in_partial,
        cpu_slabs: with_cpus.filter(|slab| slab.node() == node.id()).count(),
    }
}

#[unsafe(no_mangle)]
extern "C" fn slub_rs_cpu_partial(cache: Handle, cpu: u32) -> usize {
    cache.view().cpus().nth(cpu as usize).map_or(0, |cpu| cpu.partial().count())
}

#[unsafe(no_mangle)]
extern "C" fn slub_rs_validate(cache: Handle) -> usize {
    cache.view().validate()
}

/// Who last allocated the object around `address`, and who last freed it.
#[unsafe(no_mangle)]
unsafe extern "C" fn slub_rs_sites(cache: Handle, address: usize, sites: &mut [u64; 2]) {
    if let Some(slab) = cache.view().slab_at(address) {
        *sites = slab.tracks(slab.slot_of(address)).map(|track| track.map_or(0, |it| it.site));
    }
}

/// Whether the heap's invariants hold. All other CPUs are stopped.
#[unsafe(no_mangle)]
extern "C" fn slub_rs_check(report: bool) -> bool {
    let Err(violation) = HEAP.check() else { return true };
    if report {
        report::violation(violation);
    }
    false
}
