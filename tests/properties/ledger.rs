//! The model: a map of the blocks that are live. It knows nothing of slabs or lists.

use std::alloc::Layout;
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::slice;

use slub::CacheId;

/// Which call made a block, and so which may free it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Cache { constructed: bool },
    Kmalloc,
    Global(Layout),
    Pages,
}

#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub start: NonNull<u8>,
    pub len: usize,
    pub origin: Origin,
    /// The cache that must count it as live.
    pub cache: Option<CacheId>,
    /// What it must have been charged.
    pub charge: usize,
}

impl Block {
    pub fn address(&self) -> usize {
        self.start.addr().get()
    }

    fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: a `Block` is only used while its memory is live, by one thread.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }

    pub fn fill(mut self, byte: u8) {
        self.bytes().fill(byte);
    }

    pub fn is_all(mut self, byte: u8) -> bool {
        let bytes = self.bytes();
        bytes
            .split_first()
            .is_none_or(|(&first, rest)| first == byte && *rest == bytes[..rest.len()])
    }
}

#[derive(Default)]
pub struct Ledger {
    /// Each block, and the byte that it is filled with.
    blocks: BTreeMap<usize, (Block, u8)>,
    entered: usize,
}

impl Ledger {
    /// Notes a new block, which must not overlap any other, and fills it.
    pub fn enter(&mut self, block: Block) {
        let before = self.blocks.range(..block.address() + block.len).next_back();
        let apart = before.is_none_or(|(start, (other, _))| start + other.len <= block.address());
        assert!(apart, "memory was handed out twice: {block:?} overlaps {before:?}");
        self.entered += 1;
        let stamp = self.entered as u8 | 0x80;
        block.fill(stamp);
        self.blocks.insert(block.address(), (block, stamp));
    }

    /// Forgets a block, which must be intact, and returns what it is filled with.
    pub fn remove(&mut self, block: Block) -> u8 {
        let (_, stamp) = self.blocks.remove(&block.address()).expect("it is live");
        assert!(block.is_all(stamp), "a live block was overwritten: {block:?}");
        stamp
    }

    /// Every block, by address.
    pub fn blocks(&self) -> impl Iterator<Item = Block> {
        self.blocks.values().map(|&(block, _)| block)
    }
}
