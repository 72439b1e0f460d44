//! `kmalloc` with nothing above it: no reclaim, and no start on demand.

#![forbid(unsafe_code)]

use core::panic::Location;
use core::ptr::NonNull;

use super::{Kmalloc, KmallocEnv, KmallocState};
use crate::cache::{CacheEnv, CacheSet, Caches, Request, Slab};
use crate::page::{PageAllocator, PageEnv, Pages};
use crate::platform::{CpuState, Env};
use crate::{AllocError, Buddy, Gfp, NodeId, OneCpu, Options, Order};

pub(super) struct Alone(CpuState, PageAllocator, CacheSet, KmallocState);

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
    type Source = Buddy;

    const SLOT_BYTES: usize = 128;

    fn page_source(&self) -> &Buddy {
        &Buddy
    }

    fn page_allocator(&self) -> &PageAllocator {
        &self.1
    }

    fn fail_block(&self, _: Order) -> bool {
        false
    }

    fn block_taken(&self, _: Order, _: NodeId) {}
    fn block_returned(&self, _: Order, _: NodeId) {}
    fn note_zone_lock(&self) {}
}

impl CacheEnv for Alone {
    type Config = ();
    type Reclaim = ();

    fn cache_set(&self) -> &CacheSet {
        &self.2
    }

    fn hooks(&self) -> &() {
        &()
    }

    fn reclaim_more(&self, _: Gfp, _: &mut Option<()>) -> bool {
        false
    }

    fn retire(&self, _: Slab) {
        unreachable!("the platform has no grace periods");
    }
}

impl KmallocEnv for Alone {
    fn kmalloc_state(&self) -> &KmallocState {
        &self.3
    }

    fn start_on_demand<R>(&self, _: impl FnOnce(&Options) -> R) -> Option<R> {
        None
    }
}

impl Alone {
    fn new() -> Self {
        let env = Self(CpuState::new(), PageAllocator::new(), CacheSet::new(), KmallocState::new());
        Pages::of(&env).add_leaked_memory(1 << 20);
        env
    }

    pub fn started() -> Self {
        let (env, options) = (Self::new(), Options::new());
        Pages::of(&env).start().unwrap();
        Caches::of(&env).start(&options).and_then(|()| Kmalloc::of(&env).start(&options)).unwrap();
        env
    }

    pub fn kmalloc(&self, size: usize) -> Result<NonNull<u8>, AllocError> {
        let request = Request { gfp: Gfp::KERNEL, node: None, size, caller: Location::caller() };
        Kmalloc::of(self).serve(request)
    }
}

#[test]
fn each_size_gets_its_class_once_the_layers_have_started() {
    assert_eq!(Alone::new().kmalloc(1), Err(AllocError));
    let env = Alone::started();
    for (size, class) in [(1, 8), (65, 96), (193, 256), (8192, 8192)] {
        let (_, owner) = Caches::of(&env).slab_at(env.kmalloc(size).unwrap().addr().get()).unwrap();
        assert_eq!(Caches::of(&env).find_cache(owner).unwrap().object_size(), class);
    }
    assert_eq!(Kmalloc::of(&env).large_at(env.kmalloc(8193).unwrap()).unwrap().order().pages(), 4);
}
