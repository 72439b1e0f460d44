//! Where a node's CPUs trade full sheaves for empty ones.

#![forbid(unsafe_code)]

use core::iter;

use super::SheafPeek;
use super::array::{Sheaf, SheafStack};
use crate::cache::{CacheEnv, Slabs};
use crate::platform::{Guard, IrqGuard, Lock};
use crate::sync::Byte;
use crate::{KmemCache, NodeId, Stat};

/// A barn keeps up to this many sheaves of each kind. It has room for two full ones at least, and for
/// more only while their objects stay within `MOST_BYTES`.
pub(super) const MOST_ROOM: usize = 10;
const MOST_BYTES: usize = 96 << 10;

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

    /// Whether a barn of `cache` that has `full` sheaves can take another.
    #[inline]
    fn has_room(cache: &KmemCache, full: u8) -> bool {
        let (full, bytes) = (usize::from(full), cache.sheaf_bytes());
        full < 2 || full < MOST_ROOM && bytes.saturating_mul(full + 1) <= MOST_BYTES
    }
}

/// A barn with its lock held.
pub(super) struct LockedBarn<'a> {
    stacks: Guard<'a, Stacks>,
    barn: &'a Barn,
    cache: &'a KmemCache,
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

    pub fn take_any(&mut self) -> Option<Sheaf> {
        self.take_full().or_else(|| self.take_empty())
    }

    /// Keeps `sheaf`, or gives it back if there is no room.
    #[inline]
    pub fn offer(&mut self, sheaf: Sheaf) -> Option<Sheaf> {
        let (Stacks { full, empty }, is_empty) = (&mut *self.stacks, sheaf.len() == 0);
        let (stack, len) =
            if is_empty { (empty, &self.barn.nr_empty) } else { (full, &self.barn.nr_full) };
        let had = len.get();
        if !(if is_empty { usize::from(had) < MOST_ROOM } else { Barn::has_room(self.cache, had) })
        {
            return Some(sheaf);
        }
        stack.push(sheaf);
        len.set(had + 1);
        None
    }
}

impl<'a, E: CacheEnv> Slabs<'a, E> {
    /// A look without the lock, like the next.
    pub(super) fn barn_has_full(self, node: NodeId) -> bool {
        self.cache.barn(node).nr_full.get() > 0
    }

    pub(super) fn barn_has_room(self, node: NodeId) -> bool {
        Barn::has_room(self.cache, self.cache.barn(node).nr_full.get())
    }

    pub(super) fn lock_barn<'g>(
        self,
        node: NodeId,
        irq: &'g IrqGuard<'_, E::Platform>,
    ) -> LockedBarn<'g>
    where
        'a: 'g,
    {
        let (barn, cache) = (self.cache.barn(node), self.cache);
        LockedBarn { stacks: barn.stacks.lock(irq), barn, cache }
    }

    /// Leaves `full` in a barn, and gives an empty sheaf if any can be had. If the barn has no room,
    /// `full` itself is emptied.
    #[doc(alias = "barn_replace_full_sheaf")]
    #[inline(never)]
    pub(super) fn trade_for_empty(self, node: NodeId, full: Option<Sheaf>) -> Option<Sheaf> {
        let (irq, is_offered) = (self.mask_to_lock(), full.is_some());
        let mut barn = self.lock_barn(node, &irq);
        let refused = full.and_then(|full| barn.offer(full));
        let empty = if refused.is_none() { barn.take_empty() } else { None };
        drop(barn);
        drop(irq);
        let Some(mut refused) = refused else {
            self.count_many(Stat::BarnPut, is_offered.into());
            return empty.or_else(|| self.new_sheaf());
        };
        self.empty_sheaf(&mut refused);
        Some(refused)
    }

    /// Runs `look` under a barn's lock on its sheaves, of which the full ones come first.
    pub fn look_in_barn<R>(
        self,
        node: NodeId,
        look: impl FnOnce(&mut dyn Iterator<Item = SheafPeek<'_>>) -> R,
    ) -> R {
        if !self.has_sheaves() {
            return look(&mut iter::empty());
        }
        let irq = self.env.mask();
        let stacks = self.cache.barn(node).stacks.lock(&irq);
        look(&mut stacks.full.iter().chain(stacks.empty.iter()).map(Sheaf::peek))
    }
}
