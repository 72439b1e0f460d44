//! Physical memory, page tables and the kernel's heap.

mod boot;
mod paging;
mod stack;
mod vmalloc;

use lab::job::{Exit, Setup};
use lab::observer::Observed;
use slub::{Hardening, Heap, NodeId, Options, Platform, Region, RegionError, Report, StartError};
use smp::SpinLock;

pub use self::boot::BootMemory;
pub use self::paging::is_mapped;
pub use self::stack::Stack;
pub use self::vmalloc::VMALLOC;
use crate::exit;
use crate::kernel::Kernel;

const PAGE_BYTES: u64 = 4096;
const HARDENING: u32 = if cfg!(feature = "hardened") { Hardening::all().bits() } else { 0 };

type KernelHooks = Observed<HARDENING>;

/// The kernel's heap.
#[global_allocator]
pub static HEAP: Heap<Kernel, KernelHooks> =
    Heap::with_hooks(Kernel, Observed::reporting_to(Some(log_bug)));

static SPARE: SpinLock<[Option<Spare>; NodeId::LIMIT]> = SpinLock::new([const { None }; _]);

struct Spare(Region);

// SAFETY: it owns its memory, which any CPU may use.
unsafe impl Send for Spare {}

fn log_bug(report: &Report<'_>) {
    eprintln!("{report}");
}

/// Finishes the page tables. The other CPUs must not have started, as their TLBs are not flushed.
pub fn map_all(ram: &mut BootMemory) {
    paging::map_high_memory(ram);
    paging::unmap_null(ram);
    vmalloc::make_tables(ram);
}

/// Gives the heap all of `ram`, except what `setup` reserves for a job's own heap.
pub fn start_heap(mut ram: BootMemory, setup: Setup, options: Options) {
    for node in NodeId::all(Kernel.nodes()) {
        if setup.spare_bytes > 0 && ram.has_node(node) {
            let region = ram.take_region(node, setup.spare_bytes);
            let region = region.unwrap_or_else(|| exit::with(Exit::OutOfMemory));
            SPARE.with(|spare| spare[node.index()] = Some(Spare(region)));
        }
    }
    for region in ram.into_regions() {
        // SAFETY: the region is mapped, and boot has not used it.
        match unsafe { HEAP.add_region(region) } {
            Ok(()) | Err(RegionError::TooSmall) => {}
            Err(error) => exit::fail(Exit::Failed, error),
        }
    }
    match HEAP.start(options) {
        Ok(()) => {}
        Err(StartError::OutOfMemory) => exit::with(Exit::OutOfMemory),
        Err(error) => exit::fail(Exit::Failed, error),
    }
    HEAP.register_shrinker(&VMALLOC).unwrap_or_else(|_| exit::with(Exit::OutOfMemory)).forget();
}

/// The memory of [`Setup::spare_bytes`]: a region for each node that has memory. Each is given once.
pub fn take_spare() -> impl Iterator<Item = Region> {
    SPARE
        .with(|spare| spare.each_mut().map(Option::take))
        .into_iter()
        .flatten()
        .map(|spare| spare.0)
}
