//! Matches frees with allocations. A pointer is only a name, which Linux soon gives out again.

use std::collections::HashMap;
use std::num::NonZeroU64;

use anyhow::{Result, ensure};
use lab::printable;
use lab::trace::{Action, Object, ObjectId, RecordedCpu, SiteId, Step, Trace};

use super::caches::Caches;
use super::cut::{self, Position};
use super::event::{Event, Request, decimal};

/// `KMALLOC_MAX_SIZE` with 4 KiB pages.
const MAX_SIZE: u64 = 4 << 20;
/// The most requested bytes that may be live at once. A replay really allocates and writes them.
const MAX_LIVE_MIB: u64 = 8 << 10;

/// A trace that is being built from events in file order.
#[derive(Default)]
pub struct Resolver {
    trace: Trace<'static>,
    live: HashMap<NonZeroU64, ObjectId>,
    sites: HashMap<Box<str>, SiteId>,
    caches: Caches,
    saw_pointer: bool,
}

impl Resolver {
    /// Notes that the recorded machine had at least `cpus` CPUs.
    pub fn machine_has(&mut self, cpus: impl Into<u32>) {
        self.trace.facts.cpus = self.trace.facts.cpus.max(cpus.into());
    }

    pub fn take(&mut self, cpu: RecordedCpu, event: &Event<'_>) -> Result<()> {
        self.machine_has(u32::from(cpu.0) + 1);
        self.saw_pointer |= event.pointer.is_some();
        let object = match (&event.request, event.pointer) {
            (Some(request), Some(pointer)) => {
                Some(self.allocate(cpu, pointer, request, event.call_site)?)
            }
            (Some(_), None) => {
                self.trace.facts.failed_allocations += 1;
                None
            }
            (None, pointer) => self.free(cpu, pointer, event.call_site),
        };
        match (object, event.cache_name) {
            (Some(object), Some(name)) => self.caches.name(&mut self.trace, object, name),
            _ => Ok(()),
        }
    }

    fn allocate(
        &mut self,
        cpu: RecordedCpu,
        pointer: NonZeroU64,
        request: &Request,
        call_site: &str,
    ) -> Result<ObjectId> {
        let size = if request.from_kmalloc { request.bytes_req } else { request.bytes_alloc };
        ensure!(size <= MAX_SIZE, "an allocation of {size} bytes is past the limit of {MAX_SIZE}");
        let site = self.site(call_site);
        let object = self.trace.objects.push(Object {
            cache: None,
            size: request.bytes_req as u32,
            site,
            cpu,
            node: request.node,
            zeroed: request.modifiers.zeroed,
            accounted: request.modifiers.accounted,
            reclaimable: request.modifiers.reclaimable,
        });
        let slot = if request.bytes_alloc <= MAX_SIZE { request.bytes_alloc } else { size };
        self.trace.slot_sizes.push(slot as u32);
        self.caches.add_object((!request.from_kmalloc).then_some(size as u32));
        if let Some(old) = self.live.insert(pointer, object) {
            self.trace.steps.push(Step { action: Action::UntracedFree, object: old, cpu });
        }
        self.trace.steps.push(Step { action: Action::Alloc, object, cpu });
        Ok(object)
    }

    fn free(
        &mut self,
        cpu: RecordedCpu,
        pointer: Option<NonZeroU64>,
        call_site: &str,
    ) -> Option<ObjectId> {
        let Some(object) = pointer.and_then(|pointer| self.live.remove(&pointer)) else {
            self.trace.facts.unmatched_frees += 1;
            return None;
        };
        let site = self.site(call_site);
        self.trace.free_sites.push(site);
        self.trace.steps.push(Step { action: Action::Free, object, cpu });
        Some(object)
    }

    fn site(&mut self, call_site: &str) -> SiteId {
        if let Some(&site) = self.sites.get(call_site) {
            return site;
        }
        let site = self.trace.sites.push(&site_name(call_site));
        self.sites.insert(call_site.into(), site);
        site
    }

    /// Whether `name` is new, and the beginning of a name that is known.
    pub fn is_cut_name(&self, name: Option<&str>) -> bool {
        name.is_some_and(|name| self.caches.is_cut_name(name))
    }

    pub fn failed_allocations(&self) -> u32 {
        self.trace.facts.failed_allocations
    }

    /// Whether there were allocations, and yet no event had a pointer.
    pub fn saw_only_null(&self) -> bool {
        !self.saw_pointer && self.failed_allocations() > 0
    }

    /// How far the trace has come.
    pub fn position(&self) -> Position {
        Position::end_of(&self.trace)
    }

    /// The trace from `start` on.
    pub fn finish(mut self, start: Position) -> Result<Trace<'static>> {
        self.caches.infer_the_rest(&mut self.trace)?;
        let trace = cut::keep_from(start, self.trace);
        let live = trace.peak_requested_bytes() >> 20;
        ensure!(
            live <= MAX_LIVE_MIB,
            "{live} MiB are live at once, past the limit of {MAX_LIVE_MIB} MiB"
        );
        Ok(trace)
    }
}

/// `f+0x1/0x9 [ext4]` as `f+0x1 [ext4]`: only tracefs prints the function's length.
fn site_name(call_site: &str) -> String {
    // An address that cannot be hexadecimal is decimal. Symbol tables have them in hexadecimal.
    if let Some(address) = decimal(call_site)
        && (call_site.len() > 16 || call_site.starts_with('-'))
    {
        return format!("{address:#x}");
    }
    let (place, module) = call_site.split_at(call_site.find(' ').unwrap_or(call_site.len()));
    match place.rsplit_once("/0x").map_or(place, |(place, _length)| place) {
        "" => "unknown".to_owned(),
        place => format!("{:.200}", printable(&[place, module].concat())),
    }
}
