//! Reads the `kmem` events that tracefs, `trace-cmd report` or `perf script` printed.
//!
//! One pass does it. `line` finds the event in a line, `event` reads its fields, `resolve`
//! turns pointers into objects, and `caches` works out which cache each came from.

mod caches;
mod event;
mod gfp;
mod line;
mod resolve;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use lab::trace::Trace;

use crate::input::{Input, Limits, Line};
use event::{Event, FieldError, Shape};
use line::{EventLine, Kind, Meaning};
use resolve::Resolver;

/// The most events in a trace.
const MAX_EVENTS: u32 = 50_000_000;
/// How large a trace may be.
pub const LIMITS: Limits = Limits { line: 1 << 20, total: 16 << 30 };

const HOW_TO_SHOW_POINTERS: &str = "run `echo nohash-ptr > trace_options` in /sys/kernel/tracing \
    and read `trace` again, or record with trace-cmd or perf";

/// Reads a trace, and prints any warnings on standard error.
pub fn read(input: Input<'_>) -> Result<Trace<'static>> {
    read_at_most(input, MAX_EVENTS)
}

/// Like [`read`], with a limit of the caller's.
pub fn read_at_most(input: Input<'_>, max_events: u32) -> Result<Trace<'static>> {
    let (trace, warnings) = parse(input, max_events)?;
    for warning in warnings {
        eprintln!("warning: {warning}");
    }
    Ok(trace)
}

/// A generous guess at the bytes that a heap with `cpus` CPUs needs for `trace`.
///
/// A size class can double a request, and partial slabs add to that. Besides, each CPU keeps a slab
/// of each cache that it has used, which on a large server is most of the memory.
pub fn memory_to_hold(trace: &Trace<'_>, cpus: usize) -> u64 {
    const KMALLOC_CACHES: usize = 26;
    const SLAB_BYTES: u64 = 32 << 10;
    const MOST_CPU_SLABS: usize = 1 << 17;
    let cpu_slabs = cpus.min(trace.facts.cpus as usize) * (trace.caches.len() + KMALLOC_CACHES);
    let cpu_slabs = cpu_slabs.min(trace.objects.len()).min(MOST_CPU_SLABS);
    3 * trace.peak_requested_bytes() + cpu_slabs as u64 * SLAB_BYTES
}

/// Whether `line` holds one of the events of a trace.
pub fn is_event(line: &str) -> bool {
    matches!(line::meaning(line), Meaning::Event(_))
}

/// The trace in `input`, and warnings about it.
pub fn parse(mut input: Input<'_>, max_events: u32) -> Result<(Trace<'static>, Vec<String>)> {
    let name = input.name().to_owned();
    let mut reader = Reader::default();
    while let Some(line) = input.next_line()? {
        if let Some((number, error)) = &reader.unreadable
            && !line.text.trim().is_empty()
        {
            bail!("{name}:{number}: {error}");
        }
        reader.take(&line).with_context(|| format!("{name}:{}", line.number))?;
        ensure!(
            reader.events <= max_events,
            "{name} has more than the limit of {max_events} events; take a part of it"
        );
    }
    reader.check().context(name.clone())?;
    let mut warnings = reader.warnings();
    warnings.extend(input.truncated().then(|| "the gzip stream is cut short".to_owned()));
    let warnings = warnings.iter().map(|warning| format!("{name}: {warning}")).collect();
    Ok((reader.resolver.finish().context(name)?, warnings))
}

/// What the lines so far have said.
#[derive(Default)]
struct Reader {
    resolver: Resolver,
    events: u32,
    events_without_cpu: u32,
    /// How the latest event of each kind looked, to tell whether the last line is whole.
    shapes: HashMap<Kind, Shape>,
    first_loss: Option<u64>,
    /// An event with a bad field. That is forgiven only in the last line, which may be cut short.
    unreadable: Option<(u64, FieldError)>,
    cut_short: Option<u64>,
    unended: Option<u64>,
}

impl Reader {
    fn take(&mut self, line: &Line<'_>) -> Result<()> {
        self.unended = (!line.ended && !line.text.trim().is_empty()).then_some(line.number);
        match line::meaning(&line.text) {
            Meaning::Event(event) => self.take_event(line, event)?,
            Meaning::Cpus(cpus) => self.resolver.machine_has(cpus),
            Meaning::Loss => _ = self.first_loss.get_or_insert(line.number),
            Meaning::Other => {}
        }
        Ok(())
    }

    fn take_event(&mut self, line: &Line<'_>, found: EventLine<'_>) -> Result<()> {
        let (event, shape) = match Event::parse(found) {
            Ok(parsed) => parsed,
            Err(error @ FieldError::Withheld) => bail!("{error}; {HOW_TO_SHOW_POINTERS}"),
            Err(error) => {
                self.unreadable = Some((line.number, error));
                self.cut_short = Some(line.number);
                return Ok(());
            }
        };
        let usual = self.shapes.insert(found.kind, shape);
        if !line.ended
            && (shape.falls_short_of(usual) || self.resolver.is_cut_name(event.cache_name))
        {
            self.cut_short = Some(line.number);
            return Ok(());
        }
        self.events += 1;
        self.events_without_cpu += u32::from(found.cpu.is_none());
        self.resolver.take(found.cpu.unwrap_or_default(), &event)
    }

    /// Refuses a file that gave nothing to replay.
    fn check(&self) -> Result<()> {
        if let (0, Some((number, error))) = (self.events, &self.unreadable) {
            bail!("its only event, in line {number}, is unreadable: {error}");
        }
        ensure!(
            self.events > 0,
            "no kmalloc, kfree, kmem_cache_alloc or kmem_cache_free events were found; record \
             some with `trace-cmd record -e 'kmem:k*' COMMAND` and print them with \
             `trace-cmd report` (docs/traces.md has other ways)"
        );
        ensure!(
            !self.resolver.saw_only_null(),
            "every pointer is null, so the kernel withheld them; {HOW_TO_SHOW_POINTERS}"
        );
        Ok(())
    }

    fn warnings(&self) -> Vec<String> {
        let loss = self.first_loss.map(|line| {
            format!(
                "line {line} says that events were lost, so some objects miss their allocation \
                 or their free; record with a larger buffer"
            )
        });
        let end = match (self.cut_short, self.unended) {
            (Some(line), _) => {
                Some(format!("the last line ({line}) is cut short, and is left out"))
            }
            (_, Some(line)) => Some(format!("the last line ({line}) may be cut short")),
            (None, None) => None,
        };
        let counted = [
            (self.events_without_cpu, "events that name no CPU, and are put on CPU 0"),
            (self.resolver.failed_allocations(), "allocations that failed, and are skipped"),
        ];
        let counted = counted.into_iter().filter(|&(count, _)| count > 0);
        loss.into_iter().chain(end).chain(counted.map(|(n, what)| format!("{what}: {n}"))).collect()
    }
}
