//! The allocation slow path: this CPU's free list is empty, so find it another.

#![forbid(unsafe_code)]

use super::{CacheEnv, CpuSlab, Object, Request, Slab, Slabs};
use crate::error::PageError;
use crate::ids::Caller;
use crate::page::{Page, PageSource};
use crate::platform::IrqGuard;
use crate::random::mix;
use crate::{Gfp, NodeId, Platform, Stat};

impl<E: CacheEnv> Slabs<'_, E> {
    /// Allocates by way of a new free list, cheapest source first.
    #[doc(alias = "___slab_alloc")]
    #[cfg_attr(not(slub_compact), inline(always))]
    pub fn alloc_slow(self, request: Request) -> Option<Object> {
        self.count(Stat::AllocSlowpath);
        let node = request.node.filter(|&node| self.env.source().has_memory(node));
        let from_cpu = if E::TINY { None } else { self.alloc_from_cpu(node, request.gfp) };
        from_cpu.or_else(|| {
            let object = self.alloc_from_nodes(request.gfp, node, request.size, request.caller)?;
            self.trace("alloc", &[object], request.caller);
            Some(object)
        })
    }

    /// Allocates from a slab that this CPU has already.
    #[cfg_attr(not(slub_compact), inline(always))]
    pub(super) fn alloc_from_cpu(self, node: Option<NodeId>, gfp: Gfp) -> Option<Object> {
        let irq = self.env.enter_critical();
        let cpu = self.cpus().local(&irq);
        if let Some(object) = self.take_remote_frees(cpu, node, gfp) {
            return Some(object);
        }
        self.take_cpu_partial(cpu, node, gfp)
    }

    /// Takes what has been freed to this CPU's slab. If it fails, the CPU is left with no slab.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn take_remote_frees(self, cpu: &CpuSlab, node: Option<NodeId>, gfp: Gfp) -> Option<Object> {
        let slab = cpu.slab.get()?;
        if !is_on(slab, node) {
            self.count(Stat::AllocNodeMismatch);
            self.deactivate(cpu);
            return None;
        }
        if !self.suits(slab, gfp) {
            self.deactivate(cpu);
            return None;
        }
        // An interrupt may have freed something since the fast path looked, or this is another CPU.
        if let Some(object) = cpu.head() {
            cpu.set_head(self.next(object));
            return Some(object);
        }
        let Some(object) = self.take_free_list(slab) else {
            // The slab is full, and now unfrozen. The first free to it will put it on a list.
            cpu.clear();
            self.count(Stat::DeactivateBypass);
            return None;
        };
        self.count(Stat::AllocRefill);
        cpu.set_head(self.next(object));
        Some(object)
    }

    /// Takes the first slab on this CPU's partial list that is on `node` and suits `gfp`, and gives up
    /// those before it. The CPU must have no slab.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn take_cpu_partial(self, cpu: &CpuSlab, node: Option<NodeId>, gfp: Gfp) -> Option<Object> {
        loop {
            let slab = Slab(cpu.partial.pop()?);
            if is_on(slab, node) && self.suits(slab, gfp) {
                self.count(Stat::CpuPartialAlloc);
                let head = self.take_free_list(slab)?;
                cpu.load(slab, self.slab_bytes(slab), self.next(head));
                return Some(head);
            }
            self.return_to_nodes([slab].into_iter());
            // That may have run a destructor that allocates.
            self.deactivate(cpu);
        }
    }

    /// Takes a node's partial slab, or else makes one. Reclaiming sends every CPU's slabs to the nodes,
    /// so only they need be tried again after it.
    #[inline(never)]
    fn alloc_from_nodes(
        self,
        gfp: Gfp,
        node: Option<NodeId>,
        size: usize,
        caller: Caller,
    ) -> Option<Object> {
        if self.always_locks() && self.is_under_report() {
            return None;
        }
        // A new slab on the node that was asked for is better than a partial one elsewhere.
        let first = if node.is_some() && !gfp.contains(Gfp::THISNODE) {
            Gfp::THISNODE | gfp & Gfp::CARRIED
        } else {
            gfp
        };
        let (mut request, mut reclaim) = (Request { gfp: first, node, size, caller }, None);
        loop {
            let partial =
                if self.lacks_partial() { None } else { self.take_node_partial(&request) };
            if partial.is_some() {
                return partial;
            }
            match self.take_slab_pages(request.gfp, request.node) {
                Ok(block) => match self.grow(block, &request) {
                    None => continue,
                    object => return object,
                },
                Err(_) if request.gfp != gfp => request.gfp = gfp,
                Err(PageError::Shortage) if self.env.reclaim_more(gfp, &mut reclaim) => {
                    request.gfp = first
                }
                Err(_) => return None,
            }
        }
    }

    /// Whether one look shows that no node has a partial slab, as it does while a cache is growing.
    #[cfg_attr(not(slub_compact), inline(always))]
    pub(super) fn lacks_partial(self) -> bool {
        !E::TINY
            && self.cache.nodes.len() == 1
            && self.cache.node(NodeId::new(0)).nr_partial.get() == 0
    }

    #[doc(alias = "get_partial")]
    #[inline(never)]
    pub(super) fn take_node_partial(self, &request: &Request) -> Option<Object> {
        let irq = self.env.enter_critical();
        let home = self.env.source().home_node(&irq);
        self.take_from_node(&irq, request.node.unwrap_or(home), request).or_else(|| {
            let may_roam = !request.gfp.contains(Gfp::THISNODE) && self.env.platform().nodes() > 1;
            may_roam.then(|| self.take_from_any_node(&irq, home, request))?
        })
    }

    /// Uses up other nodes' surplus of partial slabs, which trades locality for memory.
    #[doc(alias = "get_any_partial")]
    fn take_from_any_node(
        self,
        irq: &IrqGuard<'_, E::Platform>,
        home: NodeId,
        request: Request,
    ) -> Option<Object> {
        let ratio = self.cache.remote_node_defrag_ratio();
        let draw =
            if E::TINY { 0 } else { mix(self.cpus().local(irq).tid() as u64) as usize % 1024 };
        if ratio == 0 || draw > ratio {
            return None;
        }
        self.env
            .source()
            .nodes_for_caller(home, request.gfp)
            .filter(|&node| self.cache.node(node).nr_partial.get() > self.cache.min_partial())
            .find_map(|node| self.take_from_node(irq, node, request))
    }

    /// Takes the node's first partial slab, and while it has the lock, some more for later.
    #[doc(alias = "get_partial_node")]
    fn take_from_node(
        self,
        irq: &IrqGuard<'_, E::Platform>,
        node: NodeId,
        request: Request,
    ) -> Option<Object> {
        if self.cache.node(node).nr_partial.get() == 0 {
            return None;
        }
        let mut node = self.lock_node(node, irq);
        let mut slabs = node.partial().filter(move |&slab| self.suits(slab, request.gfp));
        if self.always_locks() {
            return slabs.find_map(|slab| self.alloc_checked(&mut node, slab, request));
        }
        let cpu = self.cpus().local(irq);
        let slab = slabs.next()?;
        node.remove(slab);
        self.count(Stat::AllocFromPartial);

        let limit = self.cache.cpu_partial_slabs();
        for extra in slabs.take(if limit == 0 { 0 } else { limit / 2 + 1 }) {
            node.remove(extra);
            cpu.partial.push(extra.0);
            self.count(Stat::CpuPartialNode);
        }
        drop(node);
        self.take_free_list(slab).map(|head| self.activate(cpu, slab, head))
    }

    /// Makes `block` a slab, and allocates from it, unless a debug check fails. A constructor may be
    /// slow, so interrupts stay on meanwhile.
    #[inline(never)]
    pub(super) fn grow(self, block: Page, &request: &Request) -> Option<Object> {
        let (slab, head) = self.make_slab(block)?;
        let irq = self.env.enter_critical();
        self.count(Stat::AllocSlab);
        self.count_slab(&irq, slab, 1);
        if !self.always_locks() {
            slab.set_state(slab.state().emptied().frozen(true));
            if !self.suits(slab, request.gfp) {
                // The rest of it is not for the fast path, which does not ask.
                self.unfreeze(slab, self.next(head));
                return Some(head);
            }
            return Some(self.activate(self.cpus().local(&irq), slab, head));
        }
        let mut node = self.lock_node(slab.0.node(), &irq);
        node.add_to_head(slab);
        self.alloc_checked(&mut node, slab, request)
    }

    /// Makes a frozen slab this CPU's, with the free objects behind `head`, which is the caller's.
    #[inline]
    fn activate(self, cpu: &CpuSlab, slab: Slab, head: Object) -> Object {
        self.load_slab(cpu, slab, self.next(head));
        head
    }

    /// Makes a frozen slab this CPU's, with the free objects from `head` on.
    #[inline]
    pub(super) fn load_slab(self, cpu: &CpuSlab, slab: Slab, head: Option<Object>) {
        // While interrupts were on, something else may have found this CPU a slab.
        while self.deactivate(cpu) {
            self.count(Stat::CpuslabFlush);
        }
        cpu.load(slab, self.slab_bytes(slab), head);
    }

    /// Whether a caller with `gfp` may use `slab`, whose pages may be from a kernel's reserve.
    #[doc(alias = "pfmemalloc_match")]
    #[cfg_attr(not(slub_compact), inline(always))]
    pub(super) fn suits(self, slab: Slab, gfp: Gfp) -> bool {
        self.env.source().suits(slab.0, gfp)
    }
}

#[doc(alias = "node_match")]
#[cfg_attr(not(slub_compact), inline(always))]
fn is_on(slab: Slab, node: Option<NodeId>) -> bool {
    node.is_none_or(|node| slab.0.node() == node)
}
