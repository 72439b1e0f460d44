//! The page allocator with nothing above it.

#![forbid(unsafe_code)]

use std::vec::Vec;

use super::{PageAllocator, PageEnv, PageLayout, Pages};
use crate::error::PageError;
use crate::platform::{CpuState, Env};
use crate::sync::Word;
use crate::{Buddy, Gfp, NodeId, OneCpu, Order};

struct Alone {
    cpus: CpuState,
    pages: PageAllocator,
    taken: Word,
}

impl Env for Alone {
    type Platform = OneCpu;

    const HAS_HOOKS: bool = true;

    fn platform(&self) -> &OneCpu {
        &OneCpu
    }

    fn cpu_state(&self) -> &CpuState {
        &self.cpus
    }
}

impl PageEnv for Alone {
    type Source = Buddy;

    const SLOT_BYTES: usize = 128;

    fn page_source(&self) -> &Buddy {
        &Buddy
    }

    fn page_allocator(&self) -> &PageAllocator {
        &self.pages
    }

    fn fail_block(&self, order: Order) -> bool {
        order == Order(7)
    }

    fn block_taken(&self, order: Order, _: NodeId) {
        self.taken.add(order.pages() as isize);
    }

    fn block_returned(&self, order: Order, _: NodeId) {
        self.taken.add(-(order.pages() as isize));
    }

    fn note_zone_lock(&self) {}
}

#[test]
fn blocks_and_runs_are_served_and_merged_again() {
    let env =
        Alone { cpus: CpuState::new(), pages: PageAllocator::new::<Alone>(), taken: Word::new(0) };
    let pages = Pages::of(&env);
    pages.add_leaked_memory(2 << 20);
    pages.start().unwrap();
    let before = (env.taken.get(), pages.largest_free(Gfp::ATOMIC));

    let take = |order| pages.take_run(PageLayout::block(Order(order)), Gfp::NOWAIT, None);
    let blocks: Vec<_> = (0..5).map(|order| take(order).unwrap()).collect();
    let run = pages.take_run(PageLayout::run(201), Gfp::NOWAIT, None).unwrap();
    assert!(blocks.iter().all(|block| pages.page_at(block.first.start()) == Some(block.first)));
    assert_eq!(env.taken.get(), before.0 + 31 + 201);
    assert_eq!(
        [7, 10].map(|order| take(order).err()),
        [PageError::Injected, PageError::TooLarge].map(Some)
    );

    blocks.into_iter().for_each(|block| pages.give_run(block));
    pages.give_run(run);
    pages.drain_cpu_pages();
    assert_eq!((env.taken.get(), pages.largest_free(Gfp::ATOMIC)), before);
}
