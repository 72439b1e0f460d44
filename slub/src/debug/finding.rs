//! What a check has found under a node's lock, kept until the hooks can be told.

#![forbid(unsafe_code)]

use core::cell::RefCell;

use super::dump::Dump;
use crate::cache::{CacheEnv, Object, Slab, Slabs, WORD};
use crate::ids::Caller;
use crate::{Area, Event, Fault, KmemCache, Report};

/// Room for one report. So a call that can go on after a repair unlocks, tells, and starts again.
pub(super) struct Finding(RefCell<Found>);

struct Found {
    /// It has no faults while nothing is found.
    report: Report<'static>,
    /// Whether the faults are only what is left of a bug that was reported before.
    is_aftermath: bool,
    dump: Dump,
}

impl Finding {
    /// It is copied from a constant. Put together on the stack, it would take twice its size there.
    #[inline(always)]
    pub const fn new() -> Self {
        const {
            let found = Found { report: Report::EMPTY, is_aftermath: false, dump: Dump::EMPTY };
            Self(RefCell::new(found))
        }
    }

    pub fn is_some(&self) -> bool {
        self.0.borrow().report.has_faults()
    }

    /// Notes a fault, if there is one. For a report, [`Slabs::passes`] must follow.
    pub fn add(&self, fault: Option<Fault>) {
        if let Some(fault) = fault {
            self.0.borrow_mut().report.add(fault);
        }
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
    /// Notes a fault, if there is one, and says whether all is well.
    pub(super) fn pass(self, site: Site<'_>, object: Option<Object>, fault: Option<Fault>) -> bool {
        site.finding.add(fault);
        self.passes(site, object)
    }

    /// Whether no fault has been noted. If one has, it is of `object`, or else of the slab.
    #[inline]
    pub(super) fn passes(self, site: Site<'_>, object: Option<Object>) -> bool {
        let has_faults = site.finding.is_some();
        if has_faults {
            self.describe(site, object);
        }
        !has_faults
    }

    /// Notes all that a report shows of `object`, which may be any address, or else of the slab.
    #[cold]
    #[inline(never)]
    fn describe(self, Site { slab, caller, finding }: Site<'_>, object: Option<Object>) {
        let Found { report, dump, .. } = &mut *finding.0.borrow_mut();
        (report.slab, report.caller) = (Some(slab.0.address()), caller);
        report.object = object.map(Object::as_ptr);
        let (mut bytes, mut damage) = (None, 0);
        for fault in report.faults.iter().flatten() {
            match (*fault, object) {
                (Fault::Overwritten { area: Area::SlabPadding, start, .. }, _) => {
                    (bytes, damage) = (self.slab_padding(slab).map(|it| it.bytes), start);
                }
                // The other patterns lie at the ends of a slot.
                (
                    Fault::Overwritten { area: Area::Poison | Area::KmallocRedzone, start, .. },
                    _,
                ) => damage = start,
                (Fault::FreePointerCorrupt | Fault::FreeChainCorrupt, Some(object)) => {
                    let pointer = object.addr() + self.cache.layout.offset;
                    report.bad_pointer = pointer..pointer + WORD;
                    if damage == 0 {
                        damage = pointer;
                    }
                }
                _ => {}
            }
        }
        let index =
            object.map(|it| it.addr().wrapping_sub(slab.0.start()) / self.cache.layout.size);
        if let Some(index) = index.filter(|&index| index < self.capacity(slab)) {
            let around = self.object_at(slab, index);
            [report.allocated, report.freed] = self.tracks(around);
            bytes = Some(self.slot(around));
        }
        dump.copy(bytes.unwrap_or(self.whole(slab).slice(0..0)), damage);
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
        let report = core::mem::replace(report, Report::EMPTY);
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
