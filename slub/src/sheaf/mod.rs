//! Sheaves: per-CPU arrays of free objects, in front of a cache's slabs.
//!
//! ```text
//! CPU:  main <-> spare  <--whole sheaves-->  its node's barn  <--runs of objects-->  slabs
//!       outbound        ---whole sheaves-->  another node's barn
//! ```
//!
//! A hit takes the CPU's [local lock](crate::Platform::local_trylock) and moves one pointer: no
//! masking, no locked instruction, and no look at the object. The spare keeps a CPU that works at the
//! edge of a sheaf away from the barn. The barn lets one CPU's frees feed another's allocations, at one
//! lock for each sheaf. Read [`alloc`], then [`free`], then [`remote`] and [`burst`].
//!
//! A sheaf that is being filled or emptied belongs to no CPU meanwhile, so no lock is held for that.
//! To the slabs, objects in sheaves are in use. Whenever a sheaf or the lock cannot be had, the slabs
//! serve.

mod alloc;
mod array;
mod barn;
mod burst;
mod cpu;
mod free;
mod remote;
mod reserve;
mod view;

use core::panic::Location;

pub(crate) use array::SHEAF_BYTES;
use array::Sheaf;
pub(crate) use barn::Barn;
use burst::Burst;
pub(crate) use cpu::CpuSheaves;
use cpu::LocalSheaves;
pub(crate) use view::SheafPeek;
pub use view::SheafView;

use crate::cache::{CacheEnv, Slabs};
use crate::platform::OfflineCpu;
use crate::{CpuId, NodeId, Stat};

impl<'a, E: CacheEnv> Slabs<'a, E> {
    pub fn has_sheaves(self) -> bool {
        E::SHEAVES && self.cache.sheaf_capacity > 0
    }

    /// The node whose barn this CPU uses. The CPU keeps the answer for its frees.
    fn find_home(self, cpu: &LocalSheaves<'_, E>) -> NodeId {
        if self.cache.sheaves_take_any {
            return NodeId::new(0);
        }
        let home = self.env.source().home_node(&self.env.mask());
        cpu.set_home(home);
        home
    }

    /// Makes `sheaf` this CPU's main one, and has the CPU `note` what was done to it. The caller may have
    /// moved, or an interrupt have loaded another.
    fn install(self, sheaf: Sheaf, note: impl FnOnce(&Burst)) {
        let Some(cpu) = self.lock_sheaves() else { return self.free_sheaf(sheaf) };
        note(cpu.burst());
        let home = self.find_home(&cpu);
        let displaced =
            cpu.replace_main(Some(sheaf)).and_then(|main| cpu.replace_spare(Some(main)));
        drop(cpu);
        if let Some(sheaf) = displaced {
            self.give_to_barn(home, sheaf);
        }
    }

    #[cold]
    #[inline(never)]
    fn give_to_barn(self, node: NodeId, sheaf: Sheaf) {
        let refused = self.lock_barn(node, &self.mask_to_lock()).offer(sheaf);
        refused.into_iter().for_each(|sheaf| self.free_sheaf(sheaf));
    }

    #[doc(alias = "sheaf_flush_unused")]
    fn empty_sheaf(self, sheaf: &mut Sheaf) {
        self.count_many(Stat::SheafFlush, sheaf.len());
        self.return_to_slabs(sheaf.take_all(), Location::caller());
    }

    #[inline(never)]
    fn free_sheaf(self, mut sheaf: Sheaf) {
        self.empty_sheaf(&mut sheaf);
        self.free_array(sheaf);
    }

    /// The main sheaf, the spare and the outbound sheaf of `cpu`.
    pub fn sheaves_of(self, cpu: CpuId) -> [Option<SheafPeek<'a>>; 3] {
        if self.has_sheaves() { self.sheaves().of_cpu(self.env, cpu).peek() } else { [None; 3] }
    }

    pub fn holds_sheaves(self, cpu: CpuId) -> bool {
        self.has_sheaves() && self.sheaves().of_cpu(self.env, cpu).has_any()
    }

    /// Frees the sheaves of a CPU that is `offline`, or else this CPU's, unless the caller has broken in
    /// on their use.
    #[doc(alias = "pcs_flush_all")]
    pub fn flush_sheaves(self, offline: Option<OfflineCpu>) {
        if self.has_sheaves() {
            let cpu =
                offline.map_or_else(|| self.lock_sheaves(), |it| Some(self.sheaves_of_offline(it)));
            let sheaves = cpu.map(|cpu| cpu.take_all());
            sheaves.into_iter().flatten().flatten().for_each(|sheaf| self.free_sheaf(sheaf));
        }
    }

    /// Empties every barn onto this CPU's lists and the slabs', a sheaf at a time.
    #[doc(alias = "barn_shrink")]
    pub fn empty_barns(self) {
        for (node, _) in self.cache.all_nodes().filter(|_| self.has_sheaves()) {
            for _ in 0..=2 * barn::MOST_ROOM {
                let _batch = self.caches().batch();
                let sheaf = self.lock_barn(node, &self.mask_to_lock()).take_any();
                let Some(sheaf) = sheaf else { break };
                self.free_sheaf(sheaf);
            }
        }
    }
}
