//! Frees that wait for a grace period: whole slabs of type-safe caches, and single objects.
//!
//! Both wait in queues, oldest first, each with the name of its period. The heap polls the
//! platform, so it needs no callback, and no fixed address.
//!
//! Slabs are few, and share one queue. Objects have a queue on each CPU, so that deferring and reaping
//! them writes nothing that another CPU uses. A heap without those keeps them beside the slabs.

#![allow(unsafe_code)]

mod heads;

use core::mem::MaybeUninit;
use core::panic::Location;
use core::ptr::NonNull;

use heads::Heads;
pub use heads::RcuHead;

use crate::cache::{Caches, Owned, Slab, Slabs};
use crate::kmalloc::Kmalloc;
use crate::page::{ListSnapshot, PageList, PageSource, Pages, Role};
use crate::platform::{Batches, Env, Lock, PerCpu};
use crate::sync::{Link, Word};
use crate::{Config, Heap, Platform};

/// The most objects that one critical section frees.
const BATCH: usize = 32;
/// A CPU reaps its own queue after so many additions, whether or not anyone asks. Doing so more often
/// would have the platform start more grace periods.
const REAP_EVERY: usize = 1024;

pub(crate) struct Deferred {
    shared: Lock<Shared>,
    per_cpu: Link<PerCpu<CpuQueue>>,
}

struct Shared {
    /// A slab's period is in its descriptor's tag.
    slabs: PageList,
    objects: Heads,
}

/// One CPU's objects. Any CPU may reap them.
#[repr(C)]
struct CpuQueue {
    /// Not zero while it has any.
    has_objects: Word,
    /// Not zero if this CPU has added to the shared queue, and not seen it empty since.
    has_shared: Word,
    /// Each lasts from taking some objects until they are freed.
    reaping: Batches,
    /// Other CPUs look at those three, so what changes with each object is a cache line away.
    gap: [u8; GAP],
    objects: Lock<Heads>,
    /// How many objects were ever added.
    added: Word,
}

const GAP: usize = 64 - 2 * size_of::<Word>() - size_of::<Batches>();

static_assertions::const_assert!(size_of::<CpuQueue>() <= 128);

impl Deferred {
    pub const fn new() -> Self {
        let shared = Lock::new(Shared { slabs: PageList::new(), objects: Heads::new() });
        Self { shared, per_cpu: Link::none() }
    }
}

impl<P: Platform, C: Config> Heap<P, C> {
    /// Frees `object` once a grace period has passed. It does not block or allocate.
    ///
    /// Later calls free the earlier objects that are due, and so does an allocation that finds no free
    /// pages. [`reap`](Self::reap) frees them sooner.
    ///
    /// ```
    /// use core::ptr::NonNull;
    /// use slub::{Heap, Platform, RcuHead};
    ///
    /// struct Route {
    ///     gateway: u32,
    ///     head: RcuHead,
    /// }
    ///
    /// /// # Safety
    /// /// `route` must be from `heap`, and out of the reach of new readers.
    /// unsafe fn retire(heap: &Heap<impl Platform>, route: NonNull<Route>) {
    ///     // SAFETY: the caller gives up the route, and its head lies inside it.
    ///     unsafe {
    ///         let head = NonNull::new_unchecked(&raw mut (*route.as_ptr()).head);
    ///         heap.kfree_rcu(route.cast(), head);
    ///     }
    /// }
    /// ```
    ///
    /// # Panics
    /// If the platform has no [`grace_periods`](Platform::grace_periods).
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree), but that readers who already have the object may go on using
    /// it. `head` must lie inside it, and be used for nothing else.
    #[inline]
    pub unsafe fn kfree_rcu(&self, object: NonNull<u8>, head: NonNull<RcuHead>) {
        let periods =
            self.platform.grace_periods().expect("kfree_rcu needs Platform::grace_periods");
        // SAFETY: a head is ours from this call until it is reaped.
        let push = |heads: &mut Heads| unsafe { heads.push(object, head, periods.begin()) };
        let Some(queues) = self.cpu_queues() else {
            self.reap();
            return push(&mut self.deferred.shared.lock(&self.mask()).objects);
        };
        let irq = self.mask();
        let own = queues.local(&irq);
        let mut heads = own.objects.lock(&irq);
        if heads.is_empty() {
            own.has_objects.set(1);
        }
        push(&mut heads);
        let added = own.added.get().wrapping_add(1);
        own.added.set(added);
        drop(heads);
        drop(irq);
        if added % REAP_EVERY == 0 {
            self.reap_this_cpu();
        }
    }

    /// Gives each CPU a queue, if that is of any use and there is room. It is the last step of a start.
    #[inline]
    pub(super) fn make_cpu_queues(&self) {
        if Heap::<P, C>::TINY || self.platform.grace_periods().is_none() {
            return;
        }
        let Ok(slot) = Pages::of(self).alloc_per_cpu() else { return };
        for cpu in self.cpu_ids() {
            let (has_objects, has_shared, added) = Default::default();
            let (objects, reaping) = (Lock::new(Heads::new()), Batches::new());
            let queue =
                CpuQueue { has_objects, has_shared, reaping, gap: [0; GAP], objects, added };
            let copy = slot.at(self.cpu_state().base_of(&self.platform, cpu));
            // SAFETY: the slot is new and ours, and each copy has 128 bytes or more, aligned to 16.
            unsafe { copy.cast::<CpuQueue>().cast_mut().write(queue) };
        }
        // SAFETY: every copy is now a queue, and the slot is never freed.
        self.deferred.per_cpu.set(Some(unsafe { slot.beside(0) }));
    }

    #[inline]
    fn cpu_queues(&self) -> Option<PerCpu<CpuQueue>> {
        if Heap::<P, C>::TINY { None } else { self.deferred.per_cpu.get_without_step() }
    }

    fn busy_queues(&self) -> impl Iterator<Item = &CpuQueue> {
        self.all_queues().filter(|queue| queue.has_objects.get() != 0)
    }

    fn all_queues(&self) -> impl Iterator<Item = &CpuQueue> {
        let all =
            move |queues: PerCpu<CpuQueue>| self.cpu_ids().map(move |cpu| queues.of_cpu(self, cpu));
        self.cpu_queues().into_iter().flat_map(all)
    }

    /// Queues an empty slab, after freeing those that are due. It stays in its cache's count, which keeps the cache alive.
    #[doc(alias = "rcu_free_slab")]
    pub(super) fn defer_slab(&self, slab: Slab) {
        if !self.is_reentered() {
            self.reap_shared();
        }
        let irq = self.mask();
        let mut shared = self.deferred.shared.lock(&irq);
        slab.0.set_role(Role::Retired);
        slab.0.pair.tag.set(self.platform.grace_periods().map_or(0, |periods| periods.begin()));
        shared.slabs.push_back(slab.0);
        if let Some(queues) = self.cpu_queues() {
            queues.local(&irq).has_shared.set(1);
        }
    }

    /// Frees all whose grace period has ended. It does not block. Called now and then, such as from the
    /// timer's interrupt, it keeps the last few from waiting until memory runs short.
    pub fn reap(&self) {
        self.reap_if_any();
    }

    /// The same, which says whether anything was waiting.
    #[inline]
    pub(super) fn reap_if_any(&self) -> bool {
        let has_any =
            self.platform.grace_periods().is_some() && self.has_deferred() && !self.is_reentered();
        if has_any {
            self.reap_all();
        }
        has_any
    }

    /// [`reap`](Self::reap) for what this CPU has deferred. It leaves other CPUs' cache lines alone, so
    /// it is the better one for a tick that every CPU takes.
    pub fn reap_this_cpu(&self) {
        let Some(queues) = self.cpu_queues() else { return self.reap() };
        let own = queues.current(&self.platform);
        if own.has_objects.get() | own.has_shared.get() == 0 || self.is_reentered() {
            return;
        }
        while self.reap_batch(own) {}
        if own.has_shared.get() != 0 {
            self.reap_shared();
            let irq = self.mask();
            let shared = self.deferred.shared.lock(&irq);
            own.has_shared.set(shared.slabs.len().min(1));
        }
    }

    /// Waits until everything that is waiting for a grace period now has been freed. It blocks.
    pub fn rcu_barrier(&self) {
        let Some(periods) = self.platform.grace_periods().filter(|_| !self.is_reentered()) else {
            return;
        };
        let period = self.has_deferred().then(|| {
            let _irq = self.mask();
            periods.begin()
        });
        let has_ended = |period| {
            let _irq = self.mask();
            periods.has_ended(period)
        };
        while period.is_some_and(|period| !has_ended(period)) {
            self.platform.relax();
        }
        self.reap_all();
        self.wait_for_reapers();
    }

    pub(super) fn has_deferred(&self) -> bool {
        let irq = self.mask();
        let shared = self.deferred.shared.lock(&irq);
        let has_shared = !shared.objects.is_empty() || shared.slabs.len() > 0;
        drop(shared);
        drop(irq);
        has_shared || !Heap::<P, C>::TINY && self.busy_queues().next().is_some()
    }

    fn reap_all(&self) {
        if !Heap::<P, C>::TINY {
            self.busy_queues().for_each(|queue| while self.reap_batch(queue) {});
        }
        self.reap_shared();
    }

    /// Waits until each batch that is being freed is done, and so has left its caches.
    pub(super) fn wait_for_reapers(&self) {
        self.all_queues().for_each(|queue| queue.reaping.wait(&self.platform));
        Caches::of(self).wait_for_batches();
    }

    /// Frees some of a CPU's objects whose period has ended, and says whether there may be more.
    fn reap_batch(&self, queue: &CpuQueue) -> bool {
        let Some(periods) = self.platform.grace_periods() else { return false };
        let reaping = queue.reaping.begin(self);
        let (mut batch, mut len) = ([const { MaybeUninit::uninit() }; BATCH], 0);
        let (mut heads, mut ended) = (queue.objects.lock(&reaping.marked.irq), None);
        let mut has_ended = |period| {
            let has_ended = ended == Some(period) || periods.has_ended(period);
            ended = has_ended.then_some(period);
            has_ended
        };
        while len < BATCH {
            let Some(object) = heads.pop_if(&mut has_ended) else { break };
            batch[len].write(object);
            len += 1;
        }
        if len > 0 && heads.is_empty() {
            queue.has_objects.set(0);
        }
        drop(heads);
        for object in &batch[..len] {
            // SAFETY: so many were written. Each was given up to `kfree_rcu`, and its readers are gone.
            unsafe { Kmalloc::of(self).free_by_address(object.assume_init(), Location::caller()) };
        }
        len == BATCH
    }

    fn reap_shared(&self) {
        while self.reap_one() {}
    }

    /// Frees one shared object or slab, if the grace period of any has ended.
    fn reap_one(&self) -> bool {
        let _batch = Caches::of(self).batch();
        if let Some(object) = self.next_expired_object() {
            // SAFETY: it was given up to `kfree_rcu`, and its readers are gone.
            unsafe { Kmalloc::of(self).free_by_address(object, Location::caller()) };
            return true;
        }
        let Some(slab) = self.next_expired_slab() else { return false };
        if let Some(cache) = slab.0.cache() {
            // SAFETY: the slab is still counted, and a destroy waits for this batch.
            Slabs { env: self, cache: unsafe { cache.as_ref() } }.release(slab);
        }
        true
    }

    fn next_expired_object(&self) -> Option<NonNull<u8>> {
        let (periods, irq) = (self.platform.grace_periods()?, self.mask());
        let mut shared = self.deferred.shared.lock(&irq);
        shared.objects.pop_if(|period| periods.has_ended(period))
    }

    fn next_expired_slab(&self) -> Option<Slab> {
        let (periods, irq) = (self.platform.grace_periods()?, self.mask());
        let mut shared = self.deferred.shared.lock(&irq);
        let page = shared.slabs.first().filter(|page| periods.has_ended(page.pair.tag.get()))?;
        shared.slabs.remove(page);
        Some(Slab(page))
    }

    /// The slabs that wait for a grace period.
    pub(crate) fn retired_slabs(&self) -> ListSnapshot {
        self.deferred.shared.lock(&self.mask()).slabs.snapshot()
    }
}
