//! Shows `kvmalloc` succeed in memory that is too fragmented for `kmalloc`.

use alloc::format;
use core::iter;
use core::ptr::NonNull;

use lab::machine::Machine;
use lab::marked::Marked;
use slub::{Gfp, Order};

use super::{Outcome, audit};
use crate::kernel::Kernel;
use crate::memory::{HEAP, VMALLOC};

/// The first page of each aligned stretch of this size is held.
const STRETCH: usize = 64 << 10;
const LARGE: usize = 64 << 20;

/// Single pages, each of which holds the address of the one before.
#[derive(Default)]
struct Pages(Option<NonNull<u8>>);

impl FromIterator<NonNull<u8>> for Pages {
    fn from_iter<I: IntoIterator<Item = NonNull<u8>>>(pages: I) -> Self {
        Self(pages.into_iter().fold(None, |earlier, page| {
            // SAFETY: this file collects only pages that it owns.
            unsafe { page.cast().write(earlier) };
            Some(page)
        }))
    }
}

impl Pages {
    /// Frees all but those that `keeps` picks.
    fn retain(mut self, keeps: impl Fn(usize) -> bool) -> Self {
        // SAFETY: each page is ours, and starts with the link that `from_iter` wrote.
        let all = iter::from_fn(|| self.0.inspect(|page| self.0 = unsafe { page.cast().read() }));
        all.filter(|&page| {
            let is_kept = keeps(page.addr().get());
            if !is_kept {
                // SAFETY: it is from `alloc_pages`, and its link has been read.
                unsafe { HEAP.free_pages(page) };
            }
            is_kept
        })
        .collect()
    }
}

pub fn run() -> Outcome {
    audit::audited(|| {
        let all: Pages =
            iter::from_fn(|| HEAP.alloc_pages(Order::ZERO, Gfp::ATOMIC, None).ok()).collect();
        let held = all.retain(|address| address.is_multiple_of(STRETCH));
        let outcome = allocate();
        held.retain(|_| false);
        outcome
    })
}

fn allocate() -> Outcome {
    HEAP.reclaim();
    println!(
        "With one page held in every {} KiB, the free blocks of each order are:",
        STRETCH >> 10
    );
    print!("{}", lab::export::buddyinfo(&HEAP));
    if HEAP.kmalloc(STRETCH, Gfp::KERNEL).is_ok() {
        return Err("memory is not fragmented after all".into());
    }
    println!("kmalloc of {} KiB fails.", STRETCH >> 10);

    let too_little = |_| format!("too little memory for {} MiB", LARGE >> 20);
    let block = VMALLOC.kvmalloc(LARGE, Gfp::KERNEL).map_err(too_little)?;
    // SAFETY: the block is new, and of that size.
    let mut marked = Some(unsafe { Marked::new(block, LARGE, smp::clock::cycles()) });
    let last_cpu = slub::CpuId::new(smp::topology().cpus() - 1);
    Kernel.run_task_on(last_cpu, &mut || _ = marked.take().map(Marked::release));
    println!(
        "kvmalloc of {} MiB succeeds at {block:p}, and CPU {last_cpu} reads it back.",
        LARGE >> 20
    );
    // SAFETY: it is from `kvmalloc`, and has been given up.
    unsafe { VMALLOC.kvfree(block.as_ptr()) };
    Ok(())
}
