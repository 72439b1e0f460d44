//! The only places where a heap calls its [`Hooks`].

use core::ptr::NonNull;

use crate::unwind::{abort_unwinding, on_unwind};
use crate::{Event, Gfp, Heap, Hooks, KmemCache, Order, Platform, Report};

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// Outside a critical section, unwinding is like a task that never runs again: it leaks what it
    /// held. Inside one it would leave a list half changed.
    #[inline(always)]
    fn call_hook<R>(&self, unhooked: R, hook: impl FnOnce(&H) -> R) -> R {
        if !H::CALLBACKS {
            return unhooked;
        }
        let abort_if_inside = || {
            if self.is_inside() {
                abort_unwinding();
            }
        };
        on_unwind(|| hook(self.hooks()), abort_if_inside)
    }

    #[inline(always)]
    pub(crate) fn event(&self, event: Event<'_>) {
        self.call_hook((), |hooks| hooks.event(event));
    }

    #[inline(always)]
    pub(crate) fn fail_alloc(&self, cache: &KmemCache, gfp: Gfp) -> bool {
        self.call_hook(false, |hooks| hooks.fail_alloc(cache, gfp))
    }

    #[inline(always)]
    pub(crate) fn fail_pages(&self, order: Order, cache: Option<&KmemCache>) -> bool {
        self.call_hook(false, |hooks| hooks.fail_pages(order, cache))
    }

    #[inline(always)]
    pub(crate) fn charge(&self, object: NonNull<u8>, bytes: usize) -> bool {
        self.call_hook(true, |hooks| hooks.charge(object, bytes))
    }

    #[inline(always)]
    pub(crate) fn uncharge(&self, object: NonNull<u8>, bytes: usize) {
        self.call_hook((), |hooks| hooks.uncharge(object, bytes));
    }

    /// A report may unwind. The only one that safe code can cause, of a blocking call in atomic
    /// context, is made before that call has changed anything.
    #[cold]
    pub(crate) fn report(&self, report: &Report<'_>) {
        let _irq = self.mark_for_report();
        self.hooks().report(report);
    }
}
