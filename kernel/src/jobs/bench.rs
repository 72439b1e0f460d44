//! The benchmark. The kernel's own heap is observed, so what is measured is another, without hooks.

use alloc::vec::Vec;
use core::{iter, slice};

use lab::bench::{self, Allocator, Contender, Global, Plan, Slab, Slob, Testbed, WithSheaves};
use slub::{Gfp, Heap, Hooks, Order, Platform};

use super::Outcome;
use crate::kernel::Kernel;
use crate::memory;

static PLAIN: Heap<Kernel> = bench::heap(Kernel, ());
static WITH_SHEAVES: Heap<Kernel, WithSheaves> = bench::heap(Kernel, WithSheaves);

/// Prints a line of `WORKLOAD OPERATIONS TICKS` for each sample, as Linux's module does.
pub fn run(plan: &Plan) -> Outcome {
    if plan.contender == Contender::Sheaves {
        give_spare_memory(&WITH_SHEAVES)?;
        return measure(&WITH_SHEAVES, plan);
    }
    give_spare_memory(&PLAIN)?;
    match plan.contender {
        Contender::Slub => measure(&PLAIN, plan),
        Contender::Slab => measure(&Slab::new(&PLAIN), plan),
        Contender::Slob => measure(Global(&slob()?), plan),
        _ => Err("that allocator does not run in this kernel".into()),
    }
}

fn give_spare_memory(heap: &Heap<Kernel, impl Hooks>) -> Outcome {
    let region = memory::take_spare().next().ok_or("no memory was spared")?;
    // SAFETY: spare memory is given only once.
    Ok(unsafe { heap.add_region(region) }?)
}

/// `slob`, over all of the plain heap's largest blocks.
fn slob() -> Result<Slob<'static>, &'static str> {
    let blocks = iter::from_fn(|| PLAIN.alloc_pages(Order::MAX, Gfp::NOWAIT, None).ok());
    let blocks: Vec<_> = blocks.collect();
    let first = blocks.iter().min().ok_or("too little memory was spared")?;
    let bytes = blocks.len() * Order::MAX.pages() * Heap::<Kernel>::PAGE_SIZE;
    // SAFETY: the heap has one region and had given nothing away, so the blocks are adjacent.
    Ok(Slob::new(unsafe { slice::from_raw_parts_mut(first.as_ptr().cast(), bytes) }))
}

fn measure(allocator: impl Allocator, plan: &Plan) -> Outcome {
    // SAFETY: reading the time-stamp counter has no effect.
    let clock = &|| unsafe { core::arch::x86_64::_rdtsc() };
    let testbed = Testbed { machine: &Kernel, cpus: Kernel.cpus(), clock };
    for (index, workload) in plan.workloads.iter().enumerate() {
        for sample in bench::measure(allocator, workload, testbed, plan.effort)? {
            println!("{index} {} {}", sample.operations, sample.ticks);
        }
    }
    Ok(())
}
