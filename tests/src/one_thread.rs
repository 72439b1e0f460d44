//! The smallest platform, for a test to add its own methods to.

/// The required items of `Platform`, for one CPU that one thread uses and nothing interrupts.
#[macro_export]
macro_rules! one_thread {
    () => {
        type InterruptState = ();

        fn cpus(&self) -> usize {
            1
        }
        fn cpu(&self) -> slub::CpuId {
            slub::CpuId::new(0)
        }
        fn mask_interrupts(&self) {}
        unsafe fn restore_interrupts(&self, (): ()) {}
        fn run_on(&self, _: slub::CpuId, work: &(dyn Fn() + Sync)) {
            work();
        }
    };
}
