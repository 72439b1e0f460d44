//! A machine with no interrupts, on which only the first CPU ever starts. The optimiser cannot see
//! that, and so keeps the code for many CPUs and nodes.

use core::hint::black_box;
use core::panic::PanicInfo;
use core::sync::atomic::{Ordering, compiler_fence};

use slub::{CpuId, Platform};

pub struct ManyCpus;

// SAFETY: one CPU runs, and takes no interrupts. The fences keep accesses between the two calls.
unsafe impl Platform for ManyCpus {
    type InterruptState = ();

    fn cpus(&self) -> usize {
        black_box(8)
    }

    fn cpu(&self) -> CpuId {
        CpuId::new(black_box(0))
    }

    fn nodes(&self) -> usize {
        black_box(2)
    }

    fn mask_interrupts(&self) {
        compiler_fence(Ordering::SeqCst);
    }

    unsafe fn restore_interrupts(&self, (): ()) {
        compiler_fence(Ordering::SeqCst);
    }

    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        if cpu == self.cpu() {
            work();
        }
    }

    #[cfg(target_arch = "x86_64")]
    fn cpu_base(&self) -> usize {
        // SAFETY: this machine starts with the `GS` base in the first word behind `GS`.
        unsafe { slub::x86_64::cpu_base_at::<0>() }
    }

    #[cfg(target_arch = "x86_64")]
    fn compare_exchange_on_cpu(
        &self,
        pair: slub::CpuPair<'_, Self>,
        old: slub::PairValue,
        new: slub::PairValue,
    ) -> bool {
        // SAFETY: this machine has `cmpxchg16b`, and `cpu_base` is the `GS` base.
        unsafe { slub::x86_64::compare_exchange(pair, old, new) }
    }
}

critical_section::set_impl!(ManyCpus);

// SAFETY: one CPU runs, and takes no interrupts. The fences keep accesses between the two calls.
unsafe impl critical_section::Impl for ManyCpus {
    unsafe fn acquire() {
        compiler_fence(Ordering::SeqCst);
    }

    unsafe fn release((): ()) {
        compiler_fence(Ordering::SeqCst);
    }
}

#[panic_handler]
fn panic(info: &PanicInfo<'_>) -> ! {
    loop {
        black_box(info);
    }
}
