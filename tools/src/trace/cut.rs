//! Drops the beginning of a trace, as if the recording had begun later.

use std::collections::HashMap;

use lab::trace::{Action, Facts, Id, Object, SiteId, Step, Trace};

/// A place between two events: how many of each thing come before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    steps: usize,
    objects: usize,
    unmatched_frees: u32,
    failed_allocations: u32,
}

impl Position {
    pub fn end_of(trace: &Trace<'_>) -> Self {
        let Facts { unmatched_frees, failed_allocations, .. } = trace.facts;
        let (steps, objects) = (trace.steps.len(), trace.objects.len());
        Self { steps, objects, unmatched_frees, failed_allocations }
    }
}

/// The part of `whole` from `start` on, with only the caches and call sites that it uses.
pub fn keep_from(start: Position, whole: Trace<'static>) -> Trace<'static> {
    if start == Position::default() {
        return whole;
    }
    let mut part = Trace { facts: whole.facts, ..Trace::default() };
    part.facts.unmatched_frees -= start.unmatched_frees;
    part.facts.failed_allocations -= start.failed_allocations;
    let dropped = whole.steps.iter().take(start.steps);
    let dropped = dropped.filter(|step| step.action != Action::UntracedFree).count() as u32;
    part.facts.left_out = dropped + start.unmatched_frees + start.failed_allocations;

    let (mut caches, mut sites) = (HashMap::new(), HashMap::new());
    let mut keep_site = |site: SiteId| {
        *sites.entry(site.index()).or_insert_with(|| part.sites.push(whole.sites.get(site)))
    };
    for id in whole.objects.ids().skip(start.objects) {
        let object = whole.objects.get(id);
        let site = keep_site(object.site);
        let cache = object.cache.map(|cache| {
            *caches.entry(cache.index()).or_insert_with(|| {
                part.cache_names.push(whole.cache_names.get(cache));
                part.caches.push(whole.caches.get(cache))
            })
        });
        part.objects.push(Object { site, cache, ..object });
        part.slot_sizes.push(whole.slot_bytes(id));
    }
    let frees = whole.steps.iter().filter(|step| step.action == Action::Free);
    for (step, site) in frees.zip(whole.free_sites.iter()) {
        if step.object.index() >= start.objects {
            part.free_sites.push(keep_site(site));
        }
    }
    for step in whole.steps.iter().skip(start.steps) {
        match step.object.index().checked_sub(start.objects) {
            Some(index) => _ = part.steps.push(Step { object: Id::new(index), ..step }),
            None => part.facts.unmatched_frees += u32::from(step.action == Action::Free),
        }
    }
    part
}
