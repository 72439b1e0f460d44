//! What a check has found under a node's lock, kept until the hooks can be told.

#![forbid(unsafe_code)]

use core::cell::RefCell;

use super::dump::Dump;
use crate::cache::{CacheEnv, Object, Slab, Slabs, WORD};
use crate::ids::Caller;
use crate::{Event, Fault, KmemCache, Report};

/// Room for one report. So a call that can go on after a repair unlocks, tells, and starts again.
pub(super) struct Finding(RefCell<Found>);

struct Found {
    report: Option<Report<'static>>,
    /// Whether the faults are only what is left of a bug that was reported before.
    is_aftermath: bool,
    dump: Dump,
}

impl Finding {
    #[inline(always)]
    pub const fn new() -> Self {
        Self(RefCell::new(Found { report: None, is_aftermath: false, dump: Dump::EMPTY }))
    }

    pub fn is_some(&self) -> bool {
        self.0.borrow().report.is_some()
    }

    /// Makes what was just found an [`Event::Aftermath`], and no report.
    pub fn make_aftermath(&self) {
        self.0.borrow_mut().is_aftermath = true;
    }
}

/// The checks of one slab, on behalf of one call.
#[derive(Clone, Copy)]
pub(super) struct Site<'f> {
    pub slab: Slab,
    pub caller: Option<Caller>,
    pub finding: &'f Finding,
}

impl<E: CacheEnv> Slabs<'_, E> {
    /// Makes `faults` the finding, if there are any, and says whether all was well.
    pub(super) fn pass(
        self,
        site: Site<'_>,
        object: Option<Object>,
        faults: impl IntoIterator<Item = Fault>,
    ) -> bool {
        let mut faults = faults.into_iter();
        let Some(first) = faults.next() else { return true };
        self.find(site, object, first, &mut faults);
        false
    }

    /// Notes all that a report shows of `object`, which may be any address, or else of the slab.
    #[cold]
    #[inline(never)]
    fn find(
        self,
        Site { slab, caller, finding }: Site<'_>,
        object: Option<Object>,
        first: Fault,
        more: &mut dyn Iterator<Item = Fault>,
    ) {
        let Found { report, dump, .. } = &mut *finding.0.borrow_mut();
        let report = report.insert(Report::new(None, caller));
        report.add(first);
        more.for_each(|fault| report.add(fault));
        (report.slab, report.object) = (Some(slab.0.address()), object.map(Object::as_ptr));
        let mut bytes = None;
        if let Some(object) = object {
            let index = object.addr().wrapping_sub(slab.0.start()) / self.cache.layout.size;
            if index < self.capacity(slab) {
                let around = self.object_at(slab, index);
                [report.allocated, report.freed] = self.tracks(around);
                bytes = Some(self.slot(around));
            }
            let is_pointer = |it| matches!(it, Fault::FreePointerCorrupt | Fault::FreeChainCorrupt);
            if report.faults().any(is_pointer) {
                let pointer = object.addr() + self.cache.layout.offset;
                report.bad_pointer = pointer..pointer + WORD;
            }
        } else if matches!(first, Fault::Overwritten { .. }) {
            bytes = self.slab_padding(slab).map(|padding| padding.bytes);
        }
        dump.copy(bytes.unwrap_or(self.whole(slab).slice(0..0)), |at, byte| {
            report.is_bad(at, byte)
        });
    }

    /// Tells the hooks what was found, if anything, and forgets it. No lock may be held.
    #[inline]
    pub(super) fn tell(self, finding: &Finding) {
        if finding.is_some() {
            self.tell_found(finding, None);
        }
    }

    #[cold]
    #[inline(never)]
    fn tell_found(self, finding: &Finding, freed_to: Option<&KmemCache>) {
        let Found { report, is_aftermath, dump } = &mut *finding.0.borrow_mut();
        let Some(report) = report.take() else { return };
        if core::mem::take(is_aftermath) {
            let cache = self.cache;
            return report
                .faults()
                .for_each(|fault| self.env.event(Event::Aftermath { cache, fault }));
        }
        self.env.report(&Report { cache: Some(self.cache), freed_to, dump: Some(dump), ..report });
    }

    /// Reports that an object of this cache was freed to another.
    #[cold]
    #[inline(never)]
    pub(super) fn report_wrong_cache(
        self,
        slab: Slab,
        object: Object,
        freed_to: &KmemCache,
        caller: Caller,
    ) {
        let finding = &Finding::new();
        self.pass(
            Site { slab, caller: Some(caller), finding },
            Some(object),
            Some(Fault::WrongCache),
        );
        self.tell_found(finding, Some(freed_to));
    }
}
