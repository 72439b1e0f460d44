//! `vmalloc` and `kvmalloc`. Their addresses are soon used again, so a CPU that kept a stale
//! translation would read or write the wrong page, and break a pattern.

use alloc::vec;

use slub::{Config, Gfp, Mapper, Platform, Vmalloc};

use super::{Activity, Counts};
use crate::marked::Marked;
use crate::rng::Rng;
use crate::stress::{Count, Exchange, any_size};

const SIZE_BITS: usize = 20;

pub struct Areas<'h, M, P, C> {
    vmalloc: &'h Vmalloc<'h, M, P, C>,
    blocks: Exchange<Marked>,
    mapped: Count,
    deferred: Count,
}

impl<'h, M: Mapper, P: Platform, C: Config> Areas<'h, M, P, C> {
    pub fn new(vmalloc: &'h Vmalloc<'h, M, P, C>) -> Self {
        let (mapped, deferred) = Default::default();
        Self { vmalloc, blocks: Exchange::new(8), mapped, deferred }
    }

    fn allocate(&self, rng: &mut Rng) -> Option<Marked> {
        let size = any_size(SIZE_BITS, rng);
        let allocate = if rng.chance(70) { Vmalloc::vmalloc } else { Vmalloc::kvmalloc };
        let block = allocate(self.vmalloc, size, Gfp::KERNEL).ok()?;
        self.mapped.add(self.vmalloc.contains(block.addr().get()).into());
        // SAFETY: it is new, and of that size.
        Some(unsafe { Marked::new(block, size, rng.bits()) })
    }

    fn free(&self, block: Marked, may_wait: bool) {
        let block = block.release();
        // SAFETY: it is from `vmalloc` if it is in the window, and it has been given up.
        unsafe {
            if may_wait || !self.vmalloc.contains(block.addr().get()) {
                self.vmalloc.kvfree(block.as_ptr());
            } else {
                self.vmalloc.vfree_atomic(block);
                self.deferred.add(1);
            }
        }
    }
}

impl<M: Mapper, P: Platform, C: Config> Activity for Areas<'_, M, P, C> {
    fn step(&self, rng: &mut Rng) {
        if let Some(old) = self.blocks.trade(self.allocate(rng), rng) {
            self.free(old, rng.chance(70));
        }
    }

    fn finish(&self) -> Counts {
        self.blocks.drain().for_each(|block| self.free(block, true));
        self.vmalloc.purge();
        vec![("vmalloc areas", self.mapped.get()), ("  freed without waiting", self.deferred.get())]
    }
}
