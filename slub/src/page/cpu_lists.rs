//! Each CPU's stock of small blocks, which keeps most slabs away from the zone's lock.
//!
//! A CPU stocks blocks of one zone only: the one that a plain request would try first.

#![forbid(unsafe_code)]

use core::ptr;

use super::{Page, PageEnv, PageStack, Pages, Role, Zone};
use crate::platform::IrqGuard;
use crate::sync::{Link, Word};
use crate::{Gfp, NodeId, Order, Platform};

/// Orders up to 3 are stocked: those of ordinary slabs.
const ORDERS: usize = 4;
/// The most pages that move between a CPU and its zone for one taking of the lock.
const BATCH: usize = 256;
/// The same when a CPU gives back all that it has, which is in no hurry.
const DRAIN_BATCH: usize = 64;
/// The most pages that a CPU keeps.
const MOST_STOCKED: usize = 4096;
/// Where pages go back to a system: what a CPU may keep however small its zone is, and all that it
/// keeps from when the zone has a surplus until it next restocks.
const STOCKED_ON_A_HOST: usize = 256;

/// All zeros is a valid value, with no zone yet.
#[doc(alias = "per_cpu_pages")]
#[repr(C)]
pub(crate) struct CpuPages {
    zone: Link<&'static Zone>,
    /// The most pages that the lists may hold between them.
    high: Word,
    /// The pages that they do hold.
    pages: Word,
    lists: [PageStack; ORDERS],
}

impl CpuPages {
    /// So many batches empty any CPU's lists, unless it is filling them meanwhile.
    pub const BATCHES: usize = MOST_STOCKED / DRAIN_BATCH + ORDERS + 1;

    #[inline]
    fn by_order(&self) -> impl Iterator<Item = (Order, &PageStack)> {
        Order::all().zip(&self.lists)
    }

    pub fn blocks(&self) -> impl Iterator<Item = (Order, Page)> {
        self.by_order().flat_map(|(order, list)| list.iter().map(move |block| (order, block)))
    }

    #[inline]
    pub fn pages(&self) -> usize {
        self.pages.get()
    }

    #[inline]
    fn stocks(&self, zone: &Zone) -> bool {
        self.zone.get().is_some_and(|own| ptr::eq(own, zone))
    }

    /// Counts `blocks` of `order` into the lists, or out of them if it is negative.
    #[inline]
    fn count_blocks(&self, order: Order, blocks: isize) {
        self.pages.add_unlocked(blocks << order.get());
    }

    /// Keeps `block`, unless it is foreign or large, the reserve needs it, or the stock would pass `most`.
    #[inline]
    fn keep(&self, block: Page, most: usize) -> bool {
        let order = block.order();
        let (Some(list), Some(zone)) = (self.lists.get(order.get()), self.zone.get()) else {
            return false;
        };
        let stocked = self.pages() + order.pages();
        if stocked > most || !zone.has(block) || zone.free.get() < zone.reserve.get() {
            return false;
        }
        block.set_role(Role::Cached);
        list.push(block);
        self.pages.set(stocked);
        true
    }

    /// How many blocks to move for one taking of the zone's lock.
    #[inline]
    fn batch(&self, order: Order) -> usize {
        (self.high.get() / ORDERS).min(BATCH) >> order.get()
    }
}

impl<E: PageEnv> Pages<'_, E> {
    fn cpu_pages<'g>(self, irq: &'g IrqGuard<'_, E::Platform>) -> Option<&'g CpuPages> {
        if E::TINY { None } else { Some(&self.state().cpu_data.get()?.local(irq).pages) }
    }

    /// Serves a request from this CPU's stock, if its zone is the one that the request would try first.
    #[doc(alias = "rmqueue_pcplist")]
    pub(super) fn take_cached(
        self,
        irq: &IrqGuard<'_, E::Platform>,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Option<Page> {
        let cpu = self.cpu_pages(irq)?;
        let list = cpu.lists.get(order.get())?;
        let zone = cpu.zone.get().filter(|zone| zone.suits(gfp, node))?;
        let block = list.pop()?;
        block.set_role(Role::Pages);
        let stocked = cpu.pages() - order.pages();
        cpu.pages.set(stocked);
        zone.note_use(stocked);
        Some(block)
    }

    /// Notes the use of `zone`, from which pages have just been taken directly.
    pub(super) fn note_use(self, zone: &Zone) {
        let irq = self.env.mask();
        let cpu = self.cpu_pages(&irq).filter(|cpu| cpu.stocks(zone));
        zone.note_use(cpu.map_or(0, CpuPages::pages));
    }

    /// Points this CPU at its best zone, which can change when memory is added. It fails while the
    /// CPU has stock of another.
    #[inline(never)]
    fn choose_zone(self, irq: &IrqGuard<'_, E::Platform>, cpu: &CpuPages) -> Option<&'static Zone> {
        let zone = self.best_zone(irq.node(), Gfp::NOWAIT)?;
        if !cpu.stocks(zone) {
            if cpu.pages() > 0 {
                return None;
            }
            cpu.zone.set(Some(zone));
        }
        // All CPUs together hold at most an eighth of the zone, and nothing of a tiny one.
        let mut share = zone.spanned.get() / (8 * self.env.platform().cpus());
        if share < STOCKED_ON_A_HOST && self.releases_unasked() {
            share = STOCKED_ON_A_HOST;
        }
        cpu.high.set(if share < ORDERS { 0 } else { share.min(MOST_STOCKED) });
        Some(zone)
    }

    /// Fills this CPU's list of `order` if it is empty, and serves the request from it.
    #[inline(never)]
    pub(super) fn take_restocked(
        self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Option<Page> {
        let irq = self.env.mask();
        let cpu = self.cpu_pages(&irq)?;
        let is_empty = cpu.lists.get(order.get())?.len() == 0;
        let has_locked = is_empty && self.restock(&irq, cpu, order, gfp, node);
        let block = self.take_cached(&irq, order, gfp, node);
        drop(irq);
        if has_locked {
            self.env.note_zone_lock();
        }
        block
    }

    /// It says whether it locked a zone.
    #[doc(alias = "rmqueue_bulk")]
    #[inline]
    fn restock(
        self,
        irq: &IrqGuard<'_, E::Platform>,
        cpu: &CpuPages,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> bool {
        // The old zone's stock goes back first, a batch for each call.
        let Some(zone) = self.choose_zone(irq, cpu) else { return self.spill_batch(irq) };
        let wanted = cpu.batch(order);
        if wanted == 0 || !zone.suits(gfp, node) {
            return false;
        }
        let (list, floor) = (&cpu.lists[order.get()], zone.reserve.get());
        let mut zone = self.lock_zone(zone, irq);
        while list.len() < wanted {
            let Some(run) = zone.take_adjacent(order, wanted - list.len(), floor) else { break };
            // The lowest address ends up on top.
            list.extend(run.rev().inspect(|block| block.set_role(Role::Cached)));
        }
        cpu.count_blocks(order, list.len() as isize);
        true
    }

    /// Keeps a freed block on this CPU, if that has room for it.
    #[doc(alias = "free_unref_page")]
    pub(super) fn give_cached(self, irq: &IrqGuard<'_, E::Platform>, block: Page) -> bool {
        self.cpu_pages(irq).is_some_and(|cpu| cpu.keep(block, cpu.high.get()))
    }

    /// The same, for which the CPU may have to choose its zone, or make room.
    #[inline]
    pub(super) fn give_and_trim(self, block: Page) -> bool {
        let irq = self.env.mask();
        let Some(cpu) = self.cpu_pages(&irq).filter(|_| block.order().get() < ORDERS) else {
            return false;
        };
        let zone = cpu.zone.get().or_else(|| self.choose_zone(&irq, cpu));
        let Some(zone) = zone.filter(|_| cpu.keep(block, usize::MAX)) else { return false };
        if cpu.pages() > cpu.high.get() {
            self.trim(&irq, cpu, zone);
            drop(irq);
            self.env.note_zone_lock();
        }
        true
    }

    /// Returns a batch from the list that holds the most pages.
    #[inline(never)]
    fn trim(self, irq: &IrqGuard<'_, E::Platform>, cpu: &CpuPages, zone: &Zone) {
        let longest = cpu.by_order().max_by_key(|(order, list)| list.len() * order.pages());
        if let Some((order, _)) = longest {
            self.spill(irq, cpu, zone, order, cpu.batch(order).max(1));
        }
    }

    /// Returns up to `most` blocks of `order` to the zone.
    #[doc(alias = "free_pcppages_bulk")]
    fn spill(
        self,
        irq: &IrqGuard<'_, E::Platform>,
        cpu: &CpuPages,
        zone: &Zone,
        order: Order,
        most: usize,
    ) {
        let list = &cpu.lists[order.get()];
        let mut zone = self.lock_zone(zone, irq);
        let blocks = most.min(list.len());
        let mut spilled = list.take(blocks);
        // Blocks that were freed in the order of their addresses, up or down, go back as one range,
        // except in a build for size.
        let mut next = spilled.next();
        while let Some(first) = next {
            let (mut low, mut high) = (first, first);
            loop {
                next = spilled.next();
                match next {
                    _ if cfg!(slub_for_size) => break,
                    Some(block) if block.precedes(low, order) => low = block,
                    Some(block) if high.precedes(block, order) => high = block,
                    _ => break,
                }
            }
            zone.give_adjacent(low, high);
        }
        cpu.count_blocks(order, -(blocks as isize));
        if zone.is_releasing() {
            cpu.high.set(cpu.high.get().min(STOCKED_ON_A_HOST));
        }
    }

    /// Returns a batch of this CPU's stock to its zone, and says whether there was any.
    pub fn drain_batch(self) -> bool {
        let had_any = self.spill_batch(&self.env.mask());
        if had_any {
            self.env.note_zone_lock();
        }
        had_any
    }

    fn spill_batch(self, irq: &IrqGuard<'_, E::Platform>) -> bool {
        let Some(cpu) = self.cpu_pages(irq) else { return false };
        let stocked = cpu.by_order().find(|(_, list)| list.len() > 0);
        let (Some((order, _)), Some(zone)) = (stocked, cpu.zone.get()) else { return false };
        self.spill(irq, cpu, zone, order, DRAIN_BATCH >> order.get());
        true
    }

    /// Returns this CPU's stock to its zone, and says whether there was any.
    #[doc(alias = "drain_local_pages")]
    pub fn drain_cpu_pages(self) -> bool {
        let mut batches = 0;
        while !E::TINY && batches < CpuPages::BATCHES && self.drain_batch() {
            batches += 1;
        }
        batches > 0
    }
}
