//! Allocating from sheaves: the main one, the spare, one of the barn's, or one filled afresh.

#![forbid(unsafe_code)]

use core::mem::MaybeUninit;

use super::LocalSheaves;
use crate::cache::{CacheEnv, Object, Request, Slabs};
use crate::{Gfp, NodeId, Stat};

impl<E: CacheEnv> Slabs<'_, E> {
    #[doc(alias = "alloc_from_pcs")]
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn pop_sheaf(self) -> Option<Object> {
        let cpu = self.lock_sheaves_fast()?;
        let object = cpu.pop()?;
        drop(cpu);
        self.count(Stat::AllocCpuSheaf);
        Some(object)
    }

    /// Allocates when the main sheaf is empty.
    #[doc(alias = "__pcs_replace_empty_main")]
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn refill_sheaves(self, request: Request) -> Option<Object> {
        let cpu = self.lock_sheaves()?;
        let object = if cpu.top().is_some() || self.load_full(&cpu) {
            let object = cpu.pop();
            drop(cpu);
            object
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

    /// Swaps an empty main sheaf for the spare or one of the barn's, if they have objects.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn load_full(self, cpu: &LocalSheaves<'_, E>) -> bool {
        if cpu.spare_len().is_some_and(|len| len > 0) {
            cpu.swap();
            return true;
        }
        let home = self.find_home(cpu);
        self.barn_has_full(home) && self.load_from_barn(cpu, home)
    }

    #[doc(alias = "barn_replace_empty_sheaf")]
    #[inline(never)]
    fn load_from_barn(self, cpu: &LocalSheaves<'_, E>, home: NodeId) -> bool {
        let irq = self.env.enter_critical();
        let mut barn = self.lock_barn(home, &irq);
        let Some(full) = barn.take_full() else { return false };
        let unwanted =
            cpu.replace_spare(cpu.replace_main(Some(full))).and_then(|empty| barn.offer(empty));
        drop(barn);
        self.count(Stat::BarnGet);
        unwanted.into_iter().for_each(|sheaf| self.free_sheaf(sheaf));
        true
    }

    /// Takes what the sheaves and the barn have for a bulk allocation, and says how many.
    #[inline]
    pub fn pop_sheaf_many(self, slots: &mut [MaybeUninit<Object>]) -> usize {
        let Some(cpu) = self.lock_sheaves() else { return 0 };
        let mut taken = cpu.pop_many(slots);
        while taken < slots.len() && self.load_full(&cpu) {
            taken += cpu.pop_many(&mut slots[taken..]);
        }
        drop(cpu);
        self.count_many(Stat::AllocCpuSheaf, taken);
        taken
    }
}
