//! Debug caches: Linux's checks, reports and repairs.
//!
//! A debug cache takes the [plain path](super::plain). Each call checks and updates its slab under
//! the node's lock, and reports what it found afterwards.

mod bytes;
mod checks;
mod dump;
mod finding;
mod paint;
mod paths;
mod report;
mod track;
mod validate;

use core::ptr::NonNull;

pub(crate) use bytes::Marks;
pub(crate) use checks::FreeMap;
pub(super) use checks::check_empty_slab;
pub(crate) use finding::report_wrong_cache;
pub(super) use paint::paint_new_slab;
pub(super) use paths::{alloc, free};
pub(crate) use paths::{mark_allocated, set_requested_size};
pub use report::Report;
pub use track::Track;
pub(crate) use validate::validate_list;

use super::{CacheCtx, Chain, Object, SlabEnv};
use crate::ids::Caller;
use crate::{Context, Fault, Gfp, KmemCache, Platform};

/// Reports a bad call, about which there is no more to show than its pointer.
#[cold]
pub(crate) fn report_pointer(
    env: &impl SlabEnv,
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
pub(crate) fn check_context<E: SlabEnv>(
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

/// The check that every cache makes: it reports a [double](Chain::double), and says so.
#[inline]
pub(crate) fn caught_double_free(
    cache: CacheCtx<'_, impl SlabEnv>,
    chain: Chain,
    head: Option<Object>,
) -> bool {
    let Some(object) = chain.double(head) else { return false };
    report_double_free(cache, object);
    true
}

#[cold]
#[inline(never)]
pub(crate) fn report_double_free(cache: CacheCtx<'_, impl SlabEnv>, object: Object) {
    report_pointer(cache.env, Fault::AlreadyFree, Some(cache.record), object.as_ptr(), None);
}
