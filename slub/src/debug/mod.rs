//! Debug caches: Linux's checks, reports and repairs.
//!
//! A debug cache never gives a slab to a CPU, so the fast paths always miss and need no test for it.
//! Each call checks and updates its slab under the node's lock, and reports what it found afterwards.

mod bytes;
mod checks;
mod dump;
mod fault;
mod finding;
mod paint;
mod paths;
mod report;
mod track;
mod validate;

use core::ptr::NonNull;

pub(crate) use checks::FreeMap;
pub use fault::{Area, Fault};
pub(crate) use paths::Freed;
pub use report::Report;
pub(crate) use track::TRACK_BYTES;
pub use track::Track;

use crate::cache::{CacheEnv, Object, Slabs};
use crate::ids::Caller;
use crate::{Context, Gfp, KmemCache, Platform};

/// Reports a bad call, about which there is no more to show than its pointer.
#[cold]
pub(crate) fn report_pointer<E: CacheEnv>(
    env: &E,
    fault: Fault,
    cache: Option<&KmemCache>,
    pointer: NonNull<u8>,
    caller: Option<Caller>,
) {
    let mut report = Report { cache, caller, object: Some(pointer), ..Report::EMPTY };
    report.add(fault);
    env.report(&report);
}

#[doc(alias = "might_alloc")]
pub(crate) fn check_context<E: CacheEnv>(
    env: &E,
    gfp: Gfp,
    cache: Option<&KmemCache>,
    caller: Caller,
) {
    if E::CHECK_CONTEXT && gfp.contains(Gfp::KERNEL) && env.platform().context() == Context::Atomic
    {
        let mut report = Report { cache, caller: Some(caller), ..Report::EMPTY };
        report.add(Fault::BlockingInAtomicContext);
        env.report(&report);
    }
}

impl<E: CacheEnv> Slabs<'_, E> {
    /// Reports the free of something that is not this cache's. If it is another's, frees it there.
    #[cold]
    #[inline(never)]
    pub fn free_misdirected(self, object: Object, caller: Caller) {
        let Some((slab, owner)) = self.caches().slab_at(object.addr()).filter(|_| !E::TINY) else {
            return report_pointer(
                self.env,
                Fault::NotSlabMemory,
                Some(self.cache),
                object.as_ptr(),
                Some(caller),
            );
        };
        // The pointer may be stale, so its cache is looked up, not trusted.
        let Some(owner) = self.caches().find_cache(owner) else {
            return report_pointer(
                self.env,
                Fault::BadCachePointer,
                Some(self.cache),
                object.as_ptr(),
                Some(caller),
            );
        };
        owner.slabs().report_wrong_cache(slab, object, self.cache, caller);
        if owner.slabs().index_of(slab, object.addr()).is_some() {
            owner.slabs().free_to_lists(object, caller);
        }
    }
}
