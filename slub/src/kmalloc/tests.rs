//! `kmalloc` with nothing above it: no reclaim, and no start on demand.

use core::panic::Location;

use super::{Kmalloc, KmallocEnv, KmallocState};
use crate::cache::{CacheEnv, CacheSet, Caches, Request, Slab};
use crate::page::{PageAllocator, PageEnv, PageSource, Pages};
use crate::platform::{CpuState, Env};
use crate::{AllocError, Gfp, NodeId, OneCpu, Options, Order, Region};

struct Alone(CpuState, PageAllocator, CacheSet, KmallocState);

// SAFETY: one thread uses it.
unsafe impl Sync for Alone {}

impl Env for Alone {
    type Platform = OneCpu;

    const CALLBACKS: bool = false;

    fn platform(&self) -> &OneCpu {
        &OneCpu
    }

    fn cpu_state(&self) -> &CpuState {
        &self.0
    }
}

impl PageEnv for Alone {
    const SLOT_BYTES: usize = 128;

    fn page_allocator(&self) -> &PageAllocator {
        &self.1
    }

    fn fail_block(&self, _: Order) -> bool {
        false
    }

    fn block_taken(&self, _: Order, _: NodeId) {}
    fn block_returned(&self, _: Order, _: NodeId) {}
    fn zone_locking(&self) {}
}

impl CacheEnv for Alone {
    type Hooks = ();

    fn cache_set(&self) -> &CacheSet {
        &self.2
    }

    fn hooks(&self) -> &() {
        &()
    }

    fn source(&self) -> impl PageSource {
        Pages::of(self)
    }

    fn reclaim_for<T>(&self, _: Gfp, _: &dyn Fn() -> Option<T>) -> Option<T> {
        None
    }

    fn retire(&self, _: Slab) {
        unreachable!("the platform has no grace periods");
    }
}

impl KmallocEnv for Alone {
    fn kmalloc_state(&self) -> &KmallocState {
        &self.3
    }

    fn start_on_demand(&self) -> Result<(), AllocError> {
        Err(AllocError)
    }
}

#[test]
fn each_size_gets_its_class_once_the_layers_have_started() {
    let env = Alone(CpuState::new(), PageAllocator::new(), CacheSet::new(), KmallocState::new());
    let (kmalloc, memory) = (Kmalloc::of(&env), std::vec![0_u8; 1 << 20].leak());
    let serve = |size| {
        kmalloc.serve(Request { gfp: Gfp::KERNEL, node: None, size, caller: Location::caller() })
    };
    // SAFETY: the memory is leaked.
    unsafe { Pages::of(&env).add_region(Region::new(memory.as_mut_ptr(), memory.len())) }.unwrap();
    assert_eq!(serve(1), Err(AllocError));

    Pages::of(&env).start().unwrap();
    Caches::of(&env).start(&Options::new()).and_then(|()| kmalloc.start(&Options::new())).unwrap();
    for (size, class) in [(1, 8), (65, 96), (193, 256), (8192, 8192), (8193, 16384)] {
        let object = serve(size).unwrap().as_ptr();
        // SAFETY: it is live, and freed once.
        unsafe {
            assert_eq!(kmalloc.ksize(object), class);
            kmalloc.kfree(object);
        }
    }
}
