//! What caches need of their environment, and the only places where [`Hooks`] are called.

#![forbid(unsafe_code)]

use core::ptr::NonNull;

use super::{CacheSet, CpuSlab, CpuStats, Slab};
use crate::error::PageError;
use crate::page::{Page, PageSource, TablePage};
use crate::platform::{Env, Guard, IrqGuard, Lock};
use crate::sheaf::CpuSheaves;
use crate::unwind::{abort_unwinding, on_unwind};
use crate::{Event, Gfp, Hardening, Hooks, KmemCache, Order, Report};

pub(crate) trait CacheEnv: Env {
    type Hooks: Hooks;
    /// How far the reclaiming for one allocation has come.
    type Reclaim;

    const STATS: bool = <Self::Hooks as Hooks>::STATS;
    const SHEAVES: bool = <Self::Hooks as Hooks>::SHEAVES;
    const HARDENING: Hardening = <Self::Hooks as Hooks>::HARDENING;
    const CHECK_CONTEXT: bool = <Self::Hooks as Hooks>::CHECK_CONTEXT;

    /// A cache's per-CPU slot holds its [`CpuSlab`], then its sheaves and its counters if it has any.
    const SHEAVES_AT: usize = size_of::<CpuSlab>();
    const STATS_AT: usize =
        Self::SHEAVES_AT + if Self::SHEAVES { size_of::<CpuSheaves>() } else { 0 };
    const PER_CPU_BYTES: usize =
        Self::STATS_AT + if Self::STATS { size_of::<CpuStats>() } else { 0 };

    fn cache_set(&self) -> &CacheSet;
    fn hooks(&self) -> &Self::Hooks;
    fn source(&self) -> impl PageSource;

    /// After a shortage: frees some memory, as far as `gfp` allows, and says whether to try again.
    /// `progress` starts as `None`. The caller tries again itself, so that its stack is no deeper.
    fn reclaim_more(&self, gfp: Gfp, progress: &mut Option<Self::Reclaim>) -> bool;

    /// Releases an empty slab once a grace period has passed. It stays in its cache's count till then.
    fn retire(&self, slab: Slab);

    /// Gives the system the free memory that has gone unused for a while. With no thread of its own,
    /// a heap does this on the slow paths of allocation.
    #[cfg_attr(not(slub_compact), inline(always))]
    fn release_unneeded(&self) {}

    /// Runs `attempt`. If memory is short and `gfp` allows, reclaims some and runs it again.
    #[inline]
    fn reclaiming<T>(
        &self,
        gfp: Gfp,
        attempt: impl Fn() -> Result<T, PageError>,
    ) -> Result<T, PageError> {
        let mut progress = None;
        loop {
            match attempt() {
                Err(PageError::Shortage) if self.reclaim_more(gfp, &mut progress) => {}
                outcome => return outcome,
            }
        }
    }

    /// A page for a table of the caches' own, if the hooks allow it.
    fn take_table<T>(&self, gfp: Gfp) -> Result<TablePage<T>, PageError> {
        let (order, cache) = (Order::ZERO, None);
        if self.fail_pages(order, cache) {
            return Err(PageError::Injected);
        }
        let table = TablePage::take(self.source(), gfp)?;
        self.event(Event::PagesTaken { order, node: table.page().node(), cache });
        Ok(table)
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn give_pages(&self, block: Page, cache: Option<&KmemCache>) {
        self.event(Event::PagesReturned { order: block.order(), node: block.node(), cache });
        self.source().give(block);
    }

    /// Takes one of a cache's locks on the way to or from an allocation, and tells the hooks.
    #[inline]
    fn lock<'g, T>(
        &self,
        lock: &'g Lock<T>,
        irq: &'g IrqGuard<'_, Self::Platform>,
        cache: &KmemCache,
    ) -> Guard<'g, T> {
        self.event(Event::Locked { cache: Some(cache) });
        lock.lock(irq)
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn event(&self, event: Event<'_>) {
        call_hook(self, (), |hooks| hooks.event(event));
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn fail_alloc(&self, cache: &KmemCache, gfp: Gfp) -> bool {
        call_hook(self, false, |hooks| hooks.fail_alloc(cache, gfp))
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn fail_pages(&self, order: Order, cache: Option<&KmemCache>) -> bool {
        call_hook(self, false, |hooks| hooks.fail_pages(order, cache))
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn charge(&self, object: NonNull<u8>, bytes: usize) -> bool {
        call_hook(self, true, |hooks| hooks.charge(object, bytes))
    }

    #[cfg_attr(not(slub_compact), inline(always))]
    fn uncharge(&self, object: NonNull<u8>, bytes: usize) {
        call_hook(self, (), |hooks| hooks.uncharge(object, bytes));
    }

    /// A report may unwind. The only one that safe code can cause, of a blocking call in atomic
    /// context, is made before that call has changed anything.
    #[cold]
    fn report(&self, report: &Report<'_>) {
        // A tiny heap holds no lock when it reports, so a hook may then use it.
        let _irq = if Self::TINY { None } else { self.mark_for_report() };
        self.hooks().report(report);
    }
}

/// Outside a critical section, unwinding is like a task that never runs again: it leaks what it held.
/// Inside one it would leave a list half changed.
#[cfg_attr(not(slub_compact), inline(always))]
fn call_hook<E: CacheEnv, R>(env: &E, unhooked: R, hook: impl FnOnce(&E::Hooks) -> R) -> R {
    if !E::CALLBACKS {
        return unhooked;
    }
    let abort_if_inside = || {
        if env.is_inside() {
            abort_unwinding();
        }
    };
    on_unwind(|| hook(env.hooks()), abort_if_inside)
}
