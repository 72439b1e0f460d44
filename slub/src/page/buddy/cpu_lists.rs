//! Each CPU's stock of small blocks, which keeps most slabs away from the zone's lock.
//!
//! A CPU stocks blocks of one zone only: the one that a plain request would try first.

#![forbid(unsafe_code)]

use core::{mem, ptr};

use super::{LockedZone, Page, PageEnv, Pages, Role, Zone};
use crate::page::PageStack;
use crate::platform::IrqGuard;
use crate::sync::{Link, Word};
use crate::{CpuId, Gfp, NodeId, Order, Platform};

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
    pub const BATCHES: usize = (MOST_STOCKED + ORDERS * BATCH) / DRAIN_BATCH + ORDERS;

    pub fn blocks(&self) -> impl Iterator<Item = (Order, Page)> {
        let lists = Order::all().zip(&self.lists);
        lists.flat_map(|(order, list)| list.iter().map(move |block| (order, block)))
    }

    #[inline]
    pub fn pages(&self) -> usize {
        self.pages.get()
    }

    fn stocks(&self, zone: &Zone) -> bool {
        self.zone.get().is_some_and(|own| ptr::eq(own, zone))
    }

    /// How many pages to move for one taking of the zone's lock.
    fn batch(&self) -> usize {
        (self.high.get() / ORDERS).min(BATCH)
    }
}

/// Whether a request may be served from `zone`. One that names no node takes any.
#[inline]
fn suits(zone: &Zone, gfp: Gfp, node: Option<NodeId>) -> bool {
    node.is_none_or(|node| node == zone.node)
        && (!gfp.intersects(Gfp::ZONES) || zone.kind <= gfp.zone())
}

impl<'a, E: PageEnv> Pages<'a, E> {
    pub fn cpu_lists_of(self, cpu: CpuId) -> Option<&'a CpuPages> {
        if E::FRUGAL {
            None
        } else {
            Some(&self.state().cpu_data.get()?.of_cpu(self.env, cpu).pages)
        }
    }

    fn cpu_lists<'g>(self, irq: &'g IrqGuard<'_, E::Platform>) -> Option<&'g CpuPages> {
        if E::FRUGAL { None } else { Some(&self.state().cpu_data.get()?.local(irq).pages) }
    }

    /// Serves a request from this CPU's stock.
    #[doc(alias = "rmqueue_pcplist")]
    pub(super) fn take_cached(self, order: Order, gfp: Gfp, node: Option<NodeId>) -> Option<Page> {
        let irq = self.env.mask();
        let cpu = self.cpu_lists(&irq)?;
        let list = cpu.lists.get(order.get())?;
        let zone = cpu.zone.get().filter(|zone| suits(zone, gfp, node))?;
        let block = list.pop()?;
        block.set_role(Role::Pages);
        let stocked = cpu.pages() - order.pages();
        cpu.pages.set(stocked);
        zone.note_use(stocked);
        Some(block)
    }

    /// Keeps a freed block on this CPU and says so, unless it is large or another zone's, or the
    /// reserve needs it.
    #[doc(alias = "free_unref_page")]
    pub(super) fn give_cached(self, block: Page) -> bool {
        let (irq, order) = (self.env.mask(), block.order());
        let Some(cpu) = self.cpu_lists(&irq).filter(|_| order.get() < ORDERS) else { return false };
        let Some(zone) = cpu.zone.get() else { return false };
        if !zone.has(block) || zone.free.get() < zone.reserve.get() {
            return false;
        }
        block.set_role(Role::Cached);
        cpu.lists[order.get()].push(block);
        let stocked = cpu.pages() + order.pages();
        cpu.pages.set(stocked);
        if stocked > cpu.high.get() {
            let batch = cpu.batch();
            drop(irq);
            self.spill(batch);
        }
        true
    }

    /// Frees a block that this CPU did not keep. If it has only ever freed, it has no zone yet, and
    /// now gets one.
    #[cold]
    pub(super) fn give_uncached(self, block: Page) {
        self.give_to_zone(block);
        let irq = self.env.mask();
        if let Some(cpu) = self.cpu_lists(&irq).filter(|cpu| cpu.zone.get().is_none()) {
            self.choose_zone(&irq, cpu);
        }
    }

    /// Notes the use of `zone`, from which pages have just been taken directly.
    pub(super) fn note_use(self, zone: &Zone) {
        let irq = self.env.mask();
        let cpu = self.cpu_lists(&irq).filter(|cpu| cpu.stocks(zone));
        zone.note_use(cpu.map_or(0, CpuPages::pages));
    }

    /// Points this CPU at its best zone, which can change when memory is added. It fails while the
    /// CPU has stock of another.
    fn choose_zone(self, irq: &IrqGuard<'_, E::Platform>, cpu: &CpuPages) -> Option<&'static Zone> {
        let zone = self.best_zone(irq.node(), Gfp::NOWAIT)?;
        if cpu.pages() > 0 && !cpu.stocks(zone) {
            return None;
        }
        cpu.zone.set(Some(zone));
        // All CPUs together hold at most an eighth of the zone, and nothing of a tiny one.
        let mut share = zone.total.get() / (8 * self.env.platform().cpus());
        if self.release_clock().is_some() {
            share = share.max(STOCKED_ON_A_HOST);
        }
        cpu.high.set(if share < ORDERS { 0 } else { share.min(MOST_STOCKED) });
        Some(zone)
    }

    /// Fills this CPU's list of `order` if it is empty, and serves the request from it.
    #[doc(alias = "rmqueue_bulk")]
    pub(super) fn take_restocked(
        self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Option<Page> {
        let irq = self.env.mask();
        let cpu = self.cpu_lists(&irq)?;
        let list = cpu.lists.get(order.get()).filter(|list| list.len() == 0)?;
        let Some(zone) = self.choose_zone(&irq, cpu) else {
            // The old zone's stock goes back first, a batch for each call.
            drop(irq);
            self.drain_batch();
            return None;
        };
        let wanted = cpu.batch() >> order.get();
        if wanted == 0 || !suits(zone, gfp, node) {
            return None;
        }
        let mut zone = self.lock_zone(zone, &irq);
        while list.len() < wanted && zone.stock(list, order, wanted - list.len()).is_some() {}
        cpu.pages.add_unlocked((list.len() << order.get()) as isize);
        drop(zone);
        let block = self.take_cached(order, gfp, node);
        drop(irq);
        self.env.note_zone_lock();
        block
    }

    /// Returns up to `most` pages, and at least a block, from this CPU's list that holds the most.
    /// It says whether there was any.
    #[doc(alias = "free_pcppages_bulk")]
    #[cold]
    fn spill(self, most: usize) -> bool {
        let irq = self.env.mask();
        let Some(cpu) = self.cpu_lists(&irq).filter(|cpu| cpu.pages() > 0) else { return false };
        let longest = (0..ORDERS).max_by_key(|&order| cpu.lists[order].len() << order);
        let Some((order, zone)) = longest.zip(cpu.zone.get()) else { return false };
        let blocks = (most >> order).max(1).min(cpu.lists[order].len());
        let mut zone = self.lock_zone(zone, &irq);
        zone.give_all(cpu.lists[order].take(blocks));
        cpu.pages.add_unlocked(-((blocks << order) as isize));
        if zone.has_surplus() && self.release_clock().is_some() {
            cpu.high.set(cpu.high.get().min(STOCKED_ON_A_HOST));
        }
        drop(zone);
        drop(irq);
        self.env.note_zone_lock();
        true
    }

    /// Returns a batch of this CPU's stock to its zone, and says whether there was any.
    pub fn drain_batch(self) -> bool {
        !E::FRUGAL && self.spill(DRAIN_BATCH)
    }

    /// Returns this CPU's stock to its zone, and says whether there was any.
    #[doc(alias = "drain_local_pages")]
    pub fn drain_cpu_pages(self) -> bool {
        (0..CpuPages::BATCHES).take_while(|_| self.drain_batch()).count() > 0
    }
}

/// Neighbours move as one, since splitting and merging them one by one would cost more than making
/// slabs of them does.
impl<E: PageEnv> LockedZone<'_, E> {
    /// Cuts the smallest free block, or a part of it, into at most `most` of `order` for `list`.
    fn stock(&mut self, list: &PageStack, order: Order, most: usize) -> Option<()> {
        let around = self.find(order, self.zone.reserve.get())?;
        let most = most.min(self.zone.spare(Gfp::NOWAIT) >> order.get());
        let whole = around.order().min(Order(order.0 + most.ilog2() as u8));
        let pages = self.take(around, around.start(), whole, Role::Cached)?.span(E::PAGE_SHIFT);
        let region = self.pages.region_at(pages.start)?;
        // The lowest address ends up on top.
        let starts = pages.step_by(E::block_bytes(order)).rev();
        list.extend(
            starts.map_while(|at| region.start_block(at, order, Role::Cached, E::PAGE_SHIFT)),
        );
        Some(())
    }

    fn give_all(&mut self, blocks: impl Iterator<Item = Page>) {
        let mut neighbours = 0..0;
        for block in blocks {
            block.set_role(Role::Interior);
            let pages = block.span(E::PAGE_SHIFT);
            if pages.end == neighbours.start {
                neighbours.start = pages.start;
            } else if pages.start == neighbours.end {
                neighbours.end = pages.end;
            } else {
                self.give(mem::replace(&mut neighbours, pages));
            }
        }
        self.give(neighbours);
    }
}
