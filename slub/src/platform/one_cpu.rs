//! A platform for a machine with one CPU, which needs only a way to mask interrupts.

#![allow(unsafe_code)]

use critical_section::RestoreState;

use crate::{CpuId, Platform};

/// One CPU, with pages of `1 << PAGE_SHIFT` bytes, whose interrupts are masked by the
/// [`critical_section`] crate.
///
/// The kernel provides that crate's implementation, or takes one from its CPU's support crate. If
/// that also keeps other CPUs out, this works on many CPUs too, as if behind one lock.
///
/// ```
/// use slub::{Gfp, Heap, OneCpu, Region};
///
/// static HEAP: Heap<OneCpu> = Heap::new(OneCpu);
///
/// let memory = vec![0_u8; 1 << 20].leak();
/// // SAFETY: the memory is leaked, and so the heap's for good.
/// unsafe { HEAP.add_region(Region::new(memory.as_mut_ptr(), memory.len())) }?;
/// assert!(HEAP.kmalloc(100, Gfp::KERNEL).is_ok());
/// # Ok::<(), slub::RegionError>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct OneCpu<const PAGE_SHIFT: u32 = 12>;

// SAFETY: critical sections nest, order memory, and keep out everything else that enters one.
unsafe impl<const SHIFT: u32> Platform for OneCpu<SHIFT> {
    type InterruptState = RestoreState;

    const PAGE_SHIFT: u32 = SHIFT;

    #[inline]
    fn cpus(&self) -> usize {
        1
    }

    #[inline]
    fn cpu(&self) -> CpuId {
        CpuId::new(0)
    }

    #[inline]
    fn mask_interrupts(&self) -> RestoreState {
        // SAFETY: only the unsafe `restore_interrupts` releases, and its caller vouches for the order.
        // Safe code can leave a section open, as forgetting a guard does. That keeps others out for
        // too long, and lets nobody in.
        unsafe { critical_section::acquire() }
    }

    #[inline]
    unsafe fn restore_interrupts(&self, state: RestoreState) {
        // SAFETY: the caller passes the state of its latest `acquire`.
        unsafe { critical_section::release(state) }
    }

    fn run_on(&self, _: CpuId, work: &(dyn Fn() + Sync)) {
        critical_section::with(|_| work());
    }
}
