//! The allocation slow path: this CPU's free list is empty, so find it another.

#![forbid(unsafe_code)]

use super::{CacheEnv, Object, Request, Slab, Slabs};
use crate::ids::Caller;
use crate::page::Page;
use crate::platform::IrqGuard;
use crate::random::mix;
use crate::{Gfp, NodeId, Platform, Stat};

impl<E: CacheEnv> Slabs<'_, E> {
    /// Allocates by way of a new free list, cheapest source first.
    #[doc(alias = "___slab_alloc")]
    pub fn alloc_slow(self, request: Request) -> Option<Object> {
        self.count(Stat::AllocSlowpath);
        if self.env.insists_on_no_node(request.gfp, request.node) {
            return None;
        }
        let insists = request.gfp.contains(Gfp::THISNODE);
        let node = request.node.filter(|&node| insists || self.env.source().has_memory(node));
        let from_cpu = if E::TINY { None } else { self.alloc_from_cpu(node, request.gfp) };
        from_cpu.or_else(|| self.alloc_from_nodes(request.gfp, node, request.size, request.caller))
    }

    /// Allocates from a slab that this CPU has already.
    pub(super) fn alloc_from_cpu(self, node: Option<NodeId>, gfp: Gfp) -> Option<Object> {
        if let Some(object) = self.take_remote_frees(node, gfp) {
            return Some(object);
        }
        self.take_cpu_partial(node, gfp)
    }

    /// Takes what has been freed to this CPU's slab. If it fails, the CPU is left with no slab.
    fn take_remote_frees(self, node: Option<NodeId>, gfp: Gfp) -> Option<Object> {
        let irq = self.env.mask();
        let cpu = self.cpus().local(&irq);
        let slab = cpu.slab.get()?;
        if !is_on(slab, node) || !self.suits(slab, gfp) {
            let (slab, head) = cpu.unload()?;
            drop(irq);
            self.count_many(Stat::AllocNodeMismatch, (!is_on(slab, node)).into());
            self.unfreeze(slab, head);
            return None;
        }
        // An interrupt may have freed something since the fast path looked, or this is another CPU.
        if let Some(object) = cpu.head() {
            cpu.set_head(self.next(object));
            return Some(object);
        }
        let (head, failed) = self.take_free_list(slab);
        match head {
            Some(object) => cpu.set_head(self.next(object)),
            // The slab is full, and now unfrozen. The first free to it will put it on a list.
            None => cpu.clear(),
        }
        drop(irq);
        self.count_swaps(failed);
        self.count(if head.is_some() { Stat::AllocRefill } else { Stat::DeactivateBypass });
        head
    }

    /// Takes the first slab on this CPU's partial list that is on `node` and suits `gfp`, and gives up
    /// those before it.
    fn take_cpu_partial(self, node: Option<NodeId>, gfp: Gfp) -> Option<Object> {
        while self.cpus().current(self.env.platform()).partial.len() > 0 {
            let irq = self.env.mask();
            let slab = Slab(self.cpus().local(&irq).partial.pop()?);
            if is_on(slab, node) && self.suits(slab, gfp) {
                return self.freeze(irq, slab).inspect(|_| self.count(Stat::CpuPartialAlloc));
            }
            drop(irq);
            self.return_to_nodes([slab].into_iter());
        }
        None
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
                Err(error) if error.is_shortage() && self.env.reclaim_more(gfp, &mut reclaim) => {
                    request.gfp = first
                }
                Err(_) => return None,
            }
        }
    }

    /// Whether one look shows that no node has a partial slab, as it does while a cache is growing.
    pub(super) fn lacks_partial(self) -> bool {
        !E::TINY
            && self.cache.nodes.len() == 1
            && self.cache.node(NodeId::new(0)).nr_partial.get() == 0
    }

    #[doc(alias = "get_partial")]
    #[inline(never)]
    pub(super) fn take_node_partial(self, &request: &Request) -> Option<Object> {
        let home = self.home_node();
        self.take_from_node(request.node.unwrap_or(home), request).or_else(|| {
            let may_roam = !request.gfp.contains(Gfp::THISNODE) && self.env.platform().nodes() > 1;
            may_roam.then(|| self.take_from_any_node(home, request))?
        })
    }

    /// The node with memory that is nearest to this CPU.
    #[inline]
    pub fn home_node(self) -> NodeId {
        if self.env.platform().nodes() == 1 {
            return NodeId::new(0);
        }
        self.env.source().home_node(&self.env.mask())
    }

    /// Uses up other nodes' surplus of partial slabs, which trades locality for memory.
    #[doc(alias = "get_any_partial")]
    fn take_from_any_node(self, home: NodeId, request: Request) -> Option<Object> {
        let ratio = self.cache.remote_node_defrag_ratio();
        let tid = || self.cpus().current(self.env.platform()).tid();
        let draw = if E::TINY { 0 } else { mix(tid() as u64) as usize % 1024 };
        if ratio == 0 || draw > ratio {
            return None;
        }
        self.env
            .source()
            .nodes_for_caller(home, request.gfp)
            .filter(|&node| self.cache.node(node).nr_partial.get() > self.cache.min_partial())
            .find_map(|node| self.take_from_node(node, request))
    }

    /// Takes the node's first partial slab, and while it has the lock, some more for later.
    #[doc(alias = "get_partial_node")]
    fn take_from_node(self, node: NodeId, request: Request) -> Option<Object> {
        if self.cache.node(node).nr_partial.get() == 0 {
            return None;
        }
        if self.always_locks() {
            return self.alloc_checked(node, None, &request);
        }
        let irq = self.mask_to_lock();
        let mut node = self.lock_node(node, &irq);
        let mut slabs = node.partial().filter(move |&slab| self.suits(slab, request.gfp));
        let slab = slabs.next()?;
        node.remove(slab);

        let (limit, mut extras) = (self.cache.cpu_partial_slabs(), 0);
        let cpu = self.cpus().local(&irq);
        for extra in slabs.take(if limit == 0 { 0 } else { limit / 2 + 1 }) {
            node.remove(extra);
            cpu.partial.push(extra.0);
            extras += 1;
        }
        drop(node);
        let object = self.freeze(irq, slab);
        self.count(Stat::AllocFromPartial);
        self.count_many(Stat::CpuPartialNode, extras);
        object
    }

    /// Makes `block` a slab, and allocates from it, unless a debug check fails. A constructor may be
    /// slow, so interrupts stay on meanwhile.
    #[inline(never)]
    pub(super) fn grow(self, block: Page, request: &Request) -> Option<Object> {
        let (slab, head) = self.make_slab(block)?;
        self.count(Stat::AllocSlab);
        self.count_slab(slab, 1);
        if self.always_locks() {
            return self.alloc_checked(slab.0.node(), Some(slab), request);
        }
        slab.set_state(slab.state().emptied().frozen(true));
        if self.suits(slab, request.gfp) {
            self.load_slab(self.env.mask(), slab, self.next(head));
        } else {
            // The rest of it is not for the fast path, which does not ask.
            self.unfreeze(slab, self.next(head));
        }
        Some(head)
    }

    /// Makes a partial slab this CPU's, and takes its first object. It ends the critical section.
    fn freeze(self, irq: IrqGuard<'_, E::Platform>, slab: Slab) -> Option<Object> {
        let (head, failed) = self.take_free_list(slab);
        self.load_slab(irq, slab, self.next(head?));
        self.count_swaps(failed);
        head
    }

    /// Makes a frozen slab this CPU's, with the free objects from `head` on. It ends the critical section.
    pub(super) fn load_slab(
        self,
        irq: IrqGuard<'_, E::Platform>,
        slab: Slab,
        head: Option<Object>,
    ) {
        let cpu = self.cpus().local(&irq);
        // While interrupts were on, something else may have found this CPU a slab.
        let displaced = cpu.unload();
        cpu.load(slab, self.slab_bytes(slab), head);
        drop(irq);
        if let Some((slab, head)) = displaced {
            self.unfreeze(slab, head);
            self.count(Stat::CpuslabFlush);
        }
    }

    /// Whether a caller with `gfp` may use `slab`, whose pages may be from a kernel's reserve.
    #[doc(alias = "pfmemalloc_match")]
    pub fn suits(self, slab: Slab, gfp: Gfp) -> bool {
        self.env.source().suits(slab.0, gfp)
    }
}

#[doc(alias = "node_match")]
#[inline]
fn is_on(slab: Slab, node: Option<NodeId>) -> bool {
    node.is_none_or(|node| slab.0.node() == node)
}
