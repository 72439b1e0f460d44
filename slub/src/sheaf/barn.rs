//! Where a node's CPUs trade full sheaves for empty ones.

#![allow(unsafe_code)]

use core::iter;

use super::array::{Sheaf, SheafStack};
use super::{SheafEnv, SheafPeek};
use crate::platform::{Guard, IrqGuard, Lock};
use crate::slab::CacheCtx;
use crate::sync::Byte;
use crate::{KmemCache, NodeId, Platform};

#[doc(alias = "node_barn")]
pub(crate) struct Barn {
    stacks: Lock<Stacks>,
    /// Their lengths, which change under the lock, and can be read without it.
    nr_full: Byte,
    nr_empty: Byte,
}

struct Stacks {
    /// These have at least one object each, and are nearly always full.
    full: SheafStack,
    empty: SheafStack,
}

impl Barn {
    pub const fn new() -> Self {
        let stacks = Lock::new(Stacks { full: SheafStack::new(), empty: SheafStack::new() });
        Self { stacks, nr_full: Byte::new(0), nr_empty: Byte::new(0) }
    }

    /// # Panics
    /// If the cache has no sheaves.
    #[inline]
    pub fn of(cache: &KmemCache, node: NodeId) -> &Self {
        // SAFETY: only `Caches::build` gives a record these, and it writes a `Barn` in each.
        unsafe { cache.barns.get_as(node) }
    }

    #[inline]
    pub fn nr_full(&self) -> usize {
        self.nr_full.get().into()
    }

    #[inline]
    pub fn lock<'a>(&'a self, irq: &'a IrqGuard<'_, impl Platform>) -> LockedBarn<'a> {
        LockedBarn { stacks: self.stacks.lock(irq), barn: self }
    }
}

/// A barn with its lock held.
pub(crate) struct LockedBarn<'a> {
    stacks: Guard<'a, Stacks>,
    barn: &'a Barn,
}

impl LockedBarn<'_> {
    #[inline]
    pub fn take_full(&mut self) -> Option<Sheaf> {
        self.stacks.full.pop().inspect(|_| self.barn.nr_full.set(self.barn.nr_full.get() - 1))
    }

    #[inline]
    pub fn take_empty(&mut self) -> Option<Sheaf> {
        self.stacks.empty.pop().inspect(|_| self.barn.nr_empty.set(self.barn.nr_empty.get() - 1))
    }

    /// Keeps `sheaf`, or gives it back if there are `most` of its kind already.
    #[inline]
    pub fn offer(&mut self, sheaf: Sheaf, most: u8) -> Result<(), Sheaf> {
        let (stack, len) = if sheaf.len() == 0 {
            (&mut self.stacks.empty, &self.barn.nr_empty)
        } else {
            (&mut self.stacks.full, &self.barn.nr_full)
        };
        let had = len.get();
        if had >= most {
            return Err(sheaf);
        }
        stack.push(sheaf);
        len.set(had + 1);
        Ok(())
    }
}

/// Frees the sheaves that the cache's barns have now, one in each batch.
#[doc(alias = "barn_shrink")]
pub(crate) fn empty_barns(cache: CacheCtx<'_, impl SheafEnv>) {
    for node in NodeId::all(cache.barns.len()) {
        let barn = Barn::of(cache.record, node);
        for _ in 0..barn.nr_full() + usize::from(barn.nr_empty.get()) {
            let batch = cache.env.batch();
            cache.note_lock();
            let mut barn = barn.lock(&batch.marked.irq);
            let Some(sheaf) = barn.take_full().or_else(|| barn.take_empty()) else { break };
            drop(barn);
            sheaf.free(cache);
        }
    }
}

/// Runs `look` under a barn's lock on its sheaves, of which the full ones come first.
pub(crate) fn look_in_barn<R>(
    cache: CacheCtx<'_, impl SheafEnv>,
    node: NodeId,
    look: impl FnOnce(&mut dyn Iterator<Item = SheafPeek<'_>>) -> R,
) -> R {
    if cache.barns.len() == 0 {
        return look(&mut iter::empty());
    }
    let irq = cache.env.mask();
    let stacks = Barn::of(cache.record, node).stacks.lock(&irq);
    look(&mut stacks.full.iter().chain(stacks.empty.iter()).map(Sheaf::peek))
}
