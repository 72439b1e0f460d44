//! Gives the heap the device tree's memory.

use core::ops::Range;
use core::ptr;

use arrayvec::ArrayVec;
use fdt::Fdt;
use fdt::node::FdtNode;
use slub::{Region, RegionError};

use crate::platform::HEAP;

const MOST_HOLES: usize = 32;

unsafe extern "C" {
    /// Set by `link.ld`.
    static image_end: u8;
}

/// Adds the memory above the kernel's image, but for the tree itself and what it reserves.
///
/// # Safety
/// `tree` must be this machine's, and at `tree_start`. Nothing else may use that memory.
pub unsafe fn add_all(tree: &Fdt<'_>, tree_start: usize) {
    let mut holes = ArrayVec::<_, MOST_HOLES>::new();
    holes.push(0..(&raw const image_end).addr());
    holes.push(tree_start..tree_start + tree.total_size());
    holes.extend(tree.memory_reservations().map(|hole| span(hole.address(), hole.size())));
    if let Some(reserved) = tree.find_node("/reserved-memory") {
        holes.extend(reserved.children().flat_map(ranges));
    }
    let is_memory = |node: &FdtNode<'_, '_>| {
        node.property("device_type").is_some_and(|kind| kind.as_str() == Some("memory"))
    };
    for range in tree.all_nodes().filter(is_memory).flat_map(ranges) {
        for_each_part(range, &holes, &|free| {
            let region = Region::new(ptr::with_exposed_provenance_mut(free.start), free.len());
            // SAFETY: this memory is at its physical address, and outside all that is in use.
            match unsafe { HEAP.add_region(region) } {
                Ok(()) | Err(RegionError::TooSmall) => {}
                Err(error) => panic!("the heap refuses {free:#x?}: {error}"),
            }
        });
    }
}

/// Calls `visit` with each part of `range` that is in none of `holes`.
fn for_each_part(range: Range<usize>, holes: &[Range<usize>], visit: &impl Fn(Range<usize>)) {
    match holes {
        _ if range.is_empty() => {}
        [] => visit(range),
        [hole, rest @ ..] if hole.is_empty() => for_each_part(range, rest, visit),
        [hole, rest @ ..] => {
            for_each_part(range.start..range.end.min(hole.start), rest, visit);
            for_each_part(range.start.max(hole.end)..range.end, rest, visit);
        }
    }
}

fn ranges(node: FdtNode<'_, '_>) -> impl Iterator<Item = Range<usize>> {
    node.reg().into_iter().flatten().map(|reg| span(reg.starting_address, reg.size.unwrap_or(0)))
}

fn span(start: *const u8, bytes: usize) -> Range<usize> {
    start.addr()..start.addr() + bytes
}
