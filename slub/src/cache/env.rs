//! What caches need of their environment, and the only places where [`Hooks`] are called.

#![forbid(unsafe_code)]

use core::ptr::NonNull;

use super::{CacheSet, CpuSlab, CpuStats, Slab};
use crate::error::PageError;
use crate::page::{Page, PageEnv, TablePage};
use crate::sheaf::CpuSheaves;
use crate::unwind::{abort_unwinding, on_unwind};
use crate::{Config, Event, Gfp, Hardening, Hooks, KmemCache, Order, Report};

pub(crate) trait CacheEnv: PageEnv {
    type Config: Config;
    /// How far the reclaiming for one allocation has come.
    type Reclaim;

    const STATS: bool = <Self::Config as Config>::STATS;
    const SHEAVES: bool = <<Self::Config as Config>::Engine as crate::Engine>::SHEAVES;
    const HARDENING: Hardening = <Self::Config as Config>::HARDENING;
    const CHECK_CONTEXT: bool = <Self::Config as Config>::CHECK_CONTEXT;

    /// A cache's per-CPU slot holds its [`CpuSlab`], then its sheaves and its counters if it has any.
    const SHEAVES_AT: usize = size_of::<CpuSlab>();
    const STATS_AT: usize =
        Self::SHEAVES_AT + if Self::SHEAVES { size_of::<CpuSheaves>() } else { 0 };
    const PER_CPU_BYTES: usize =
        Self::STATS_AT + if Self::STATS { size_of::<CpuStats>() } else { 0 };

    fn cache_set(&self) -> &CacheSet;
    fn hooks(&self) -> &<Self::Config as Config>::Hooks;

    /// After a shortage: frees some memory, as far as `gfp` allows, and says whether to try again.
    /// `progress` starts as `None`. The caller tries again itself, so that its stack is no deeper.
    fn reclaim_more(&self, gfp: Gfp, progress: &mut Option<Self::Reclaim>) -> bool;

    /// Releases an empty slab once a grace period has passed. It stays in its cache's count till then.
    fn retire(&self, slab: Slab);

    /// Gives the system the free memory that has gone unused for a while. With no thread of its own,
    /// a heap does this on the slow paths of allocation.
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
                Err(error) if error.is_shortage() && self.reclaim_more(gfp, &mut progress) => {}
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

    fn give_pages(&self, block: Page, cache: Option<&KmemCache>) {
        self.event(Event::PagesReturned { order: block.order(), node: block.node(), cache });
        self.source().give(block);
    }

    fn event(&self, event: Event<'_>) {
        if !Self::CALLBACKS {
            return;
        }
        if self.calls_hooks() {
            return run_hook(self, |hooks| hooks.event(event));
        }
        let untold = self.cpu_state().untold_pages();
        match event {
            Event::PagesTaken { order, .. } => untold.add_unlocked(order.pages() as isize),
            Event::PagesReturned { order, .. } => untold.add_unlocked(-(order.pages() as isize)),
            _ => {}
        }
    }

    fn fail_alloc(&self, cache: &KmemCache, gfp: Gfp) -> bool {
        call_hook(self, false, |hooks| hooks.fail_alloc(cache, gfp))
    }

    fn fail_pages(&self, order: Order, cache: Option<&KmemCache>) -> bool {
        call_hook(self, false, |hooks| hooks.fail_pages(order, cache))
    }

    fn charge(&self, object: NonNull<u8>, bytes: usize) -> bool {
        call_hook(self, true, |hooks| hooks.charge(object, bytes))
    }

    fn uncharge(&self, object: NonNull<u8>, bytes: usize) {
        call_hook(self, (), |hooks| hooks.uncharge(object, bytes));
    }

    /// A report may unwind. The only one that safe code can cause, of a blocking call in atomic
    /// context, is made before that call has changed anything.
    #[cold]
    fn report(&self, report: &Report<'_>) {
        self.hooks().report(report);
    }
}

fn call_hook<E: CacheEnv, R>(
    env: &E,
    unhooked: R,
    hook: impl FnOnce(&<E::Config as Config>::Hooks) -> R,
) -> R {
    if env.calls_hooks() { run_hook(env, hook) } else { unhooked }
}

/// Unwinding is like a task that never runs again: it leaks what it held. But a batch may be work
/// that another CPU waits for, so nothing unwinds out of one.
fn run_hook<E: CacheEnv, R>(env: &E, hook: impl FnOnce(&<E::Config as Config>::Hooks) -> R) -> R {
    let abort_if_awaited = || {
        if env.is_reentered() {
            abort_unwinding();
        }
    };
    on_unwind(|| hook(env.hooks()), abort_if_awaited)
}
