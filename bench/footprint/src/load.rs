//! A load that reaches the slow paths: every size class, runs of pages, resizing, and a full heap.

use crate::calls::{Block, Calls};

const SLOTS: usize = 509;

pub fn run(calls: &mut Calls) {
    let mut slots: [Option<Block>; SLOTS] = [const { None }; SLOTS];
    // Sizes of up to 128 bytes, then of up to twice that, and so on to 16 MiB.
    for largest in 7..=24 {
        for step in 0..SLOTS * 2 {
            let mixed = (step + (largest << 12)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 20;
            let size = 1 + (mixed >> 16) % (1 << (largest - mixed % 4));
            let slot = &mut slots[mixed % SLOTS];
            match (slot.take(), step % 3) {
                (None, _) => *slot = calls.alloc(size, 1 << (mixed % 61 / 56 * 13), step % 5 == 0),
                (Some(block), 0) => calls.free(block),
                (Some(mut block), turn) => {
                    let size = if turn == 1 { size } else { block.size + size / 8 };
                    calls.resize(&mut block, size);
                    *slot = Some(block);
                }
            }
        }
        if largest % 3 == 0 {
            slots.iter_mut().filter_map(Option::take).for_each(|block| calls.free(block));
        }
    }
}
