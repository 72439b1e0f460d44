//! Sheaves: per-CPU arrays of free objects, in front of a cache's slabs.
//!
//! ```text
//! CPU:  main <-> spare  <--whole sheaves-->  node: barn  <--bulk calls-->  slabs
//! ```
//!
//! A hit masks interrupts and moves one pointer: no atomic instruction, and no look at the object or
//! its slab. The spare keeps a CPU that works at the edge of a sheaf away from the barn. The barn
//! lets one CPU's frees feed another's allocations, at one lock for each sheaf.
//!
//! A sheaf that is being filled or emptied belongs to no CPU meanwhile, so interrupts can stay on.
//! To the slabs, objects in sheaves are in use. Whenever a sheaf cannot be had, the slabs serve.

mod array;
mod barn;

use core::mem::MaybeUninit;
use core::panic::Location;

use array::Sheaf;
pub use array::SheafView;
pub(crate) use array::{CpuSheaves, SHEAF_BYTES};
pub(crate) use barn::Barn;
use barn::LockedBarn;

use crate::cache::{CacheEnv, Chain, Object, Request, Slab, Slabs};
use crate::ids::Caller;
use crate::page::PageSource;
use crate::platform::IrqGuard;
use crate::{CpuId, Gfp, NodeId, Stat};

impl<'a, E: CacheEnv> Slabs<'a, E> {
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn has_sheaves(self) -> bool {
        E::SHEAVES && self.cache.sheaf_capacity > 0
    }

    #[doc(alias = "alloc_from_pcs")]
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn pop_sheaf(self) -> Option<Object> {
        let object = self.sheaves().local(&self.env.enter_critical()).pop();
        object.inspect(|_| self.count(Stat::AllocCpuSheaf))
    }

    /// Whether any object can go in a sheaf unseen: none is another node's, and none needs a check.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn takes_any_object(self) -> bool {
        E::HARDENING.is_empty() && self.cache.nodes.len() == 1
    }

    #[doc(alias = "free_to_pcs")]
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn free_to_sheaf(self, object: Object, caller: Caller) {
        if !(self.takes_any_object()
            && self.push_counted(self.sheaves().local(&self.env.enter_critical()), object))
        {
            self.free_to_sheaf_or_lists(object, caller);
        }
    }

    #[inline(never)]
    fn free_to_sheaf_or_lists(self, object: Object, caller: Caller) {
        if !self.push_sheaf(object) {
            self.free_to_lists(object, caller);
        }
    }

    /// Keeps `object` on this CPU, unless it is another node's, or no sheaf can be had.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn push_sheaf(self, object: Object) -> bool {
        let irq = self.env.enter_critical();
        if !self.is_local(&irq, object) {
            return false;
        }
        let cpu = self.sheaves().local(&irq);
        if !E::HARDENING.is_empty() && self.caught_double_free(Chain::of(object), cpu.top()) {
            return true;
        }
        let kept = cpu.push(object);
        drop(irq);
        if kept {
            self.count(Stat::FreeCpuSheaf);
        }
        kept || self.push_with_new_sheaf(object)
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn is_local(self, irq: &IrqGuard<'_, E::Platform>, object: Object) -> bool {
        let is_home = |(slab, _): (Slab, _)| slab.0.node() == self.env.source().home_node(irq);
        self.cache.nodes.len() == 1 || self.caches().slab_at(object.addr()).is_some_and(is_home)
    }

    /// Allocates when the main sheaf is empty: from the spare, the barn, or a sheaf filled afresh.
    #[doc(alias = "__pcs_replace_empty_main")]
    pub fn refill_sheaves(self, request: Request) -> Option<Object> {
        let empty = {
            let irq = self.env.enter_critical();
            let cpu = self.sheaves().local(&irq);
            if cpu.top().is_some() || self.load_full(&irq, cpu) {
                return self.pop_sheaf();
            }
            self.replace_main(cpu, None)
        };
        let mut sheaf = empty.or_else(|| self.new_sheaf())?;
        // Stocking up is never worth reclaiming, or the reserve. The caller can still try those.
        let request = Request { gfp: request.gfp & (Gfp::THISNODE | Gfp::CARRIED), ..request };
        self.fill_sheaf(&mut sheaf, request);
        self.count_many(Stat::SheafRefill, sheaf.len());
        let object = sheaf.pop().inspect(|_| self.count(Stat::AllocCpuSheaf));
        self.install(sheaf);
        object
    }

    /// Swaps an empty main sheaf for the spare or one of the barn's, if they have objects.
    fn load_full(self, irq: &IrqGuard<'_, E::Platform>, cpu: &CpuSheaves) -> bool {
        if cpu.spare_len().is_some_and(|len| len > 0) {
            self.swap_sheaves(cpu);
            return true;
        }
        let home = self.env.source().home_node(irq);
        if self.cache.node(home).nr_full_sheaves.get() == 0 {
            return false;
        }
        let mut barn = self.lock_barn(home, irq);
        let Some(full) = barn.take_full() else { return false };
        let unwanted = cpu
            .replace_spare(self.replace_main(cpu, Some(full)))
            .and_then(|empty| barn.offer(empty));
        drop(barn);
        self.count(Stat::BarnGet);
        unwanted.into_iter().for_each(|sheaf| self.free_sheaf(sheaf));
        true
    }

    /// Frees when the main sheaf is full. That becomes the spare, and the old spare goes to the barn
    /// in trade for an empty one, or else is emptied into its slabs.
    #[doc(alias = "__pcs_replace_full_main")]
    #[cold]
    #[inline(never)]
    fn push_with_new_sheaf(self, object: Object) -> bool {
        let reusable = {
            let irq = self.env.enter_critical();
            let cpu = self.sheaves().local(&irq);
            if cpu.spare_len().is_some_and(|len| len < self.cache.sheaf_capacity) {
                self.swap_sheaves(cpu);
                return self.push_counted(cpu, object);
            }
            let spare = cpu.replace_spare(self.replace_main(cpu, None));
            self.trade_for_empty(&irq, spare)
        };
        let Some(mut sheaf) = reusable.or_else(|| self.new_sheaf()) else { return false };
        self.empty_sheaf(&mut sheaf);
        self.install(sheaf);
        self.push_counted(self.sheaves().local(&self.env.enter_critical()), object)
    }

    /// Leaves `full` in the barn and takes an empty sheaf. If there is no room, it comes back itself.
    fn trade_for_empty(
        self,
        irq: &IrqGuard<'_, E::Platform>,
        full: Option<Sheaf>,
    ) -> Option<Sheaf> {
        let home = self.env.source().home_node(irq);
        if full.is_some() && self.cache.node(home).nr_full_sheaves.get() == barn::ROOM {
            return full;
        }
        let mut barn = self.lock_barn(home, irq);
        let offered = full.is_some();
        let refused = full.and_then(|full| barn.offer(full));
        self.count_many(Stat::BarnPut, (offered && refused.is_none()).into());
        refused.or_else(|| barn.take_empty())
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn push_counted(self, cpu: &CpuSheaves, object: Object) -> bool {
        let kept = cpu.push(object);
        self.count_many(Stat::FreeCpuSheaf, kept.into());
        kept
    }

    /// Makes `sheaf` this CPU's main one. An interrupt may have loaded another meanwhile.
    fn install(self, sheaf: Sheaf) {
        let irq = self.env.enter_critical();
        let cpu = self.sheaves().local(&irq);
        let displaced =
            self.replace_main(cpu, Some(sheaf)).and_then(|main| cpu.replace_spare(Some(main)));
        let unwanted = displaced
            .and_then(|spare| self.lock_barn(self.env.source().home_node(&irq), &irq).offer(spare));
        unwanted.into_iter().for_each(|sheaf| self.free_sheaf(sheaf));
    }

    /// Takes what the main sheaf has for a bulk allocation, and says how many.
    #[inline]
    pub fn pop_sheaf_many(self, slots: &mut [MaybeUninit<Object>]) -> usize {
        let irq = self.env.enter_critical();
        let cpu = self.sheaves().local(&irq);
        let mut taken = cpu.pop_many(slots);
        while taken < slots.len() && self.load_full(&irq, cpu) {
            taken += cpu.pop_many(&mut slots[taken..]);
        }
        self.count_many(Stat::AllocCpuSheaf, taken);
        taken
    }

    /// Frees `objects`: at once those that the main sheaf has room for, and the rest one by one.
    #[inline]
    pub fn free_each(self, mut objects: &[Object], caller: Caller) {
        if self.takes_any_object() {
            let irq = self.env.enter_critical();
            let kept = self.sheaves().local(&irq).push_many(objects);
            // Interrupts are still masked, so nobody has allocated them again.
            objects[..kept].iter().for_each(|&object| self.free_hook(object, caller));
            self.count_many(Stat::FreeCpuSheaf, kept);
            objects = &objects[kept..];
        }
        // Masking once makes each object's own masking cheap.
        for some in objects.chunks(self.cache.sheaf_capacity) {
            let _irq = self.env.enter_critical();
            some.iter().for_each(|&object| self.free(object, caller));
        }
    }

    fn swap_sheaves(self, cpu: &CpuSheaves) {
        cpu.replace_spare(self.replace_main(cpu, cpu.replace_spare(None)));
    }

    fn replace_main(self, cpu: &CpuSheaves, new: Option<Sheaf>) -> Option<Sheaf> {
        cpu.replace_main(new, self.cache.sheaf_capacity)
    }

    fn lock_barn<'g>(self, node: NodeId, irq: &'g IrqGuard<'_, E::Platform>) -> LockedBarn<'g>
    where
        'a: 'g,
    {
        let node = self.cache.node(node);
        LockedBarn {
            barn: self.env.lock(&node.barn, irq, self.cache),
            nr_full: &node.nr_full_sheaves,
        }
    }

    #[doc(alias = "sheaf_flush_unused")]
    fn empty_sheaf(self, sheaf: &mut Sheaf) {
        self.count_many(Stat::SheafFlush, sheaf.len());
        self.return_to_slabs(sheaf.take_all(), Location::caller());
    }

    fn free_sheaf(self, mut sheaf: Sheaf) {
        self.empty_sheaf(&mut sheaf);
        self.free_array(sheaf);
    }

    /// The main sheaf and the spare of `cpu`.
    pub fn sheaves_of(self, cpu: CpuId) -> [Option<SheafView>; 2] {
        if self.has_sheaves() { self.sheaves().of_cpu(self.env, cpu).views() } else { [None; 2] }
    }

    pub fn holds_sheaves(self, cpu: CpuId) -> bool {
        self.has_sheaves() && self.sheaves().of_cpu(self.env, cpu).has_any()
    }

    /// Frees the sheaves of `cpu`, which is the caller's own with interrupts masked, or is offline.
    #[doc(alias = "pcs_flush_all")]
    pub fn flush_sheaves(self, cpu: CpuId) {
        if self.has_sheaves() {
            let sheaves = self.sheaves();
            let cpu = sheaves.of_cpu(self.env, cpu);
            [self.replace_main(cpu, None), cpu.replace_spare(None)]
                .into_iter()
                .flatten()
                .for_each(|sheaf| self.free_sheaf(sheaf));
        }
    }

    /// Empties every barn onto this CPU's lists and the slabs', a sheaf at a time.
    #[doc(alias = "barn_shrink")]
    pub fn empty_barns(self) {
        for (node, _) in self.cache.all_nodes().filter(|_| self.has_sheaves()) {
            let free_one = |irq: &IrqGuard<'_, E::Platform>| {
                let sheaf = self.lock_barn(node, irq).take_any();
                sheaf.map(|sheaf| self.free_sheaf(sheaf)).is_some()
            };
            (0..=2 * barn::ROOM).take_while(|_| self.caches().maintain(free_one)).for_each(drop);
        }
    }
}
