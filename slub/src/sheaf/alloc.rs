//! Allocating from sheaves: the main one, the spare, one of the barn's, or one filled afresh.

#![forbid(unsafe_code)]

use core::mem::MaybeUninit;

use super::LocalSheaves;
use crate::cache::{CacheEnv, Object, Request, Slabs};
use crate::{Gfp, NodeId, Stat};

impl<E: CacheEnv> Slabs<'_, E> {
    #[doc(alias = "alloc_from_pcs")]
    pub fn pop_sheaf(self) -> Option<Object> {
        let cpu = self.lock_sheaves_fast()?;
        let object = cpu.pop()?;
        drop(cpu);
        self.count(Stat::AllocCpuSheaf);
        Some(object)
    }

    /// Allocates when the main sheaf is empty.
    #[doc(alias = "__pcs_replace_empty_main")]
    pub fn refill_sheaves(self, request: Request) -> Option<Object> {
        let cpu = self.lock_sheaves()?;
        let object = if cpu.top().is_some() || load_spare(&cpu) {
            let object = cpu.pop();
            drop(cpu);
            object
        } else if let Some(home) = self.stocked_barn(&cpu) {
            self.load_from_barn(cpu, home, LocalSheaves::pop)
        } else {
            let (empty, growth) = (cpu.replace_main(None), cpu.burst().growth());
            drop(cpu);
            let mut sheaf = empty.or_else(|| self.new_sheaf())?;
            // Stocking up is never worth reclaiming, or the reserve. The caller can still try those.
            let request = Request { gfp: request.gfp & (Gfp::THISNODE | Gfp::CARRIED), ..request };
            self.fill_sheaf(&mut sheaf, request, growth / 4);
            if self.has_reserve_slabs() {
                self.return_reserve(&mut sheaf);
            }
            let (filled, object) = (sheaf.len(), sheaf.pop());
            self.count_many(Stat::SheafRefill, filled);
            self.install(sheaf, |burst| burst.note_refill(filled));
            object
        };
        object.inspect(|_| self.count(Stat::AllocCpuSheaf))
    }

    /// This CPU's node, if its barn has a full sheaf.
    fn stocked_barn(self, cpu: &LocalSheaves<'_, E>) -> Option<NodeId> {
        Some(self.find_home(cpu)).filter(|&home| self.barn_has_full(home))
    }

    /// Swaps an empty main sheaf for a full one, if the barn still has any, and lets `take` take from it.
    #[doc(alias = "barn_replace_empty_sheaf")]
    #[inline(never)]
    fn load_from_barn<'c, R>(
        self,
        cpu: LocalSheaves<'c, E>,
        home: NodeId,
        take: impl FnOnce(&LocalSheaves<'c, E>) -> R,
    ) -> R {
        let irq = self.env.mask();
        let mut barn = self.lock_barn(home, &irq);
        let full = barn.take_full();
        let loaded = usize::from(full.is_some());
        let empty = full.and_then(|full| cpu.replace_spare(cpu.replace_main(Some(full))));
        let unwanted = empty.and_then(|empty| barn.offer(empty));
        drop(barn);
        drop(irq);
        let taken = take(&cpu);
        drop(cpu);
        self.note_lock();
        self.count_many(Stat::BarnGet, loaded);
        if let Some(sheaf) = unwanted {
            self.free_sheaf(sheaf);
        }
        taken
    }

    /// Takes what the sheaves and the barn have for a bulk allocation, and says how many.
    #[inline]
    pub fn pop_sheaf_many(self, slots: &mut [MaybeUninit<Object>]) -> usize {
        let mut taken = 0;
        while taken < slots.len() {
            let Some(cpu) = self.lock_sheaves() else { break };
            let rest = &mut slots[taken..];
            taken += if cpu.top().is_some() || load_spare(&cpu) {
                cpu.pop_many(rest)
            } else if let Some(home) = self.stocked_barn(&cpu) {
                self.load_from_barn(cpu, home, |cpu| cpu.pop_many(rest))
            } else {
                break;
            };
        }
        self.count_many(Stat::AllocCpuSheaf, taken);
        taken
    }
}

/// Swaps an empty main sheaf for the spare, if that has objects.
fn load_spare(cpu: &LocalSheaves<'_, impl CacheEnv>) -> bool {
    let has_objects = cpu.spare_len().is_some_and(|len| len > 0);
    if has_objects {
        cpu.swap();
    }
    has_objects
}
