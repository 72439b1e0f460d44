//! The hooks of a heap for a small machine.

#![forbid(unsafe_code)]

use crate::{Hooks, Report};

/// The smallest heap: the same code, with what serves speed and debugging compiled out.
///
/// | a tiny heap has | so |
/// |---|---|
/// | no per-CPU data | every call takes its node's lock, and [`CacheView::cpus`](crate::CacheView::cpus) is empty |
/// | no stock | an empty slab is freed at once, whatever its `min_partial` |
/// | the smallest orders | a slab is one page, unless an object needs more |
/// | `kmalloc` caches made on first use | an unused size class costs nothing |
/// | no debugging | [`CacheFlags::DEBUG`](crate::CacheFlags::DEBUG) is refused, `slab_debug` is ignored as in Linux, and a bad free panics without details |
/// | only whole blocks above half a page | 20 KiB take an aligned 32 KiB, `realloc` copies, and the limit is [`KMALLOC_MAX_SIZE`](crate::Heap::KMALLOC_MAX_SIZE) |
/// | descriptors written up front | interrupts stay masked for that while a region is added |
///
/// ```
/// use slub::{Gfp, Heap, OneCpu, Region, Tiny};
///
/// static HEAP: Heap<OneCpu, Tiny> = Heap::with_hooks(OneCpu, Tiny);
///
/// let memory = vec![0_u8; 32 << 10].leak();
/// // SAFETY: the memory is leaked, and so the heap's for good.
/// unsafe { HEAP.add_region(Region::new(memory.as_mut_ptr(), memory.len())) }?;
/// assert!([16, 100, 600].into_iter().all(|size| HEAP.kmalloc(size, Gfp::KERNEL).is_ok()));
/// # Ok::<(), slub::RegionError>(())
/// ```
#[doc(alias = "CONFIG_SLUB_TINY")]
#[derive(Clone, Copy, Debug, Default)]
pub struct Tiny;

impl Hooks for Tiny {
    const TINY: bool = true;
    const CHECK_CONTEXT: bool = false;
    const CALLBACKS: bool = false;

    #[inline]
    fn report(&self, _: &Report<'_>) {
        panic!("the heap was given a bad pointer");
    }
}
