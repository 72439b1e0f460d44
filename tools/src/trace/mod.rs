//! Reads the `kmem` events that tracefs, `trace-cmd report` or `perf script` printed.
//!
//! One pass does it. `line` finds the event in a line, `event` reads its fields, `resolve`
//! turns pointers into objects, and `caches` works out which cache each came from. If buffers
//! overflowed, `rings` finds the part that every CPU covers, and `cut` drops the rest.

mod caches;
mod cut;
mod event;
mod gfp;
mod line;
mod resolve;
mod rings;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use lab::trace::Trace;

use crate::input::{Input, Limits, Line};
use crate::output;
use event::{Event, FieldError, Shape};
use line::{EventLine, Kind, Meaning};
use resolve::Resolver;
use rings::Rings;

/// The most events in a trace.
const MAX_EVENTS: u32 = 50_000_000;
/// How large a trace may be.
pub const LIMITS: Limits = Limits { line: 1 << 20, total: 16 << 30 };

/// So many allocations of one family, and not one free, mean that its frees were not recorded.
const MANY_ALLOCATIONS: u32 = 100;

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
        output::note(format_args!("warning: {warning}"));
    }
    Ok(trace)
}

/// Whether `line` holds one of the events of a trace.
pub fn is_event(line: &str) -> bool {
    matches!(line::meaning(line), Meaning::Event(_))
}

/// Whether `line` is an event of any tracepoint, or from a tracer's header.
pub fn is_from_a_tracer(line: &str) -> bool {
    line.starts_with("# tracer:") || !matches!(line::meaning(line), Meaning::Other)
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
    let (mut warnings, first_loss) = (reader.warnings(), reader.first_loss);
    let mut trace = reader.resolver.finish(reader.rings.common_start()).context(name.clone())?;
    trace.facts.has_loss = first_loss.is_some();
    warnings.extend(first_loss.map(|line| loss_warning(line, trace.facts.left_out)));
    warnings.extend(input.truncated().then(|| "the gzip stream is cut short".to_owned()));
    let warnings = warnings.iter().map(|warning| format!("{name}: {warning}")).collect();
    Ok((trace, warnings))
}

fn loss_warning(line: u64, left_out: u32) -> String {
    let effect = match left_out {
        0 => "some objects miss their allocation or their free".to_owned(),
        _ => format!("the first {left_out}, which not every CPU's buffer covers, are left out"),
    };
    format!("line {line} says that events were lost, so {effect}; record with a larger buffer")
}

/// What the lines so far have said.
#[derive(Default)]
struct Reader {
    resolver: Resolver,
    rings: Rings,
    events: u32,
    events_by_kind: HashMap<Kind, u32>,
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
            Meaning::OtherEvent(cpu) => self.rings.add_event(cpu, self.resolver.position()),
            Meaning::Overflow => {
                self.first_loss.get_or_insert(line.number);
                self.rings.add_overflow();
            }
            Meaning::Loss(cpu) => {
                self.first_loss.get_or_insert(line.number);
                if let Some(cpu) = cpu {
                    self.rings.add_loss(cpu);
                }
            }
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
        *self.events_by_kind.entry(found.kind).or_default() += 1;
        let cpu = found.cpu.unwrap_or_default();
        self.rings.add_event(cpu, self.resolver.position());
        self.resolver.take(cpu, &event)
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
        let counted = counted.map(|(count, what)| format!("{what}: {count}"));
        end.into_iter().chain(counted).chain(self.missing_events()).collect()
    }

    /// A warning if some of the tracepoints seem not to have been enabled.
    fn missing_events(&self) -> Option<String> {
        let counts = |free| {
            let kinds = self.events_by_kind.iter();
            let allocations = kinds.filter(|(kind, _)| kind.matching_free() == Some(free));
            let frees = self.events_by_kind.get(&free).copied().unwrap_or(0);
            (allocations.map(|(_, count)| count).sum::<u32>(), frees)
        };
        let lack = match (counts(Kind::Kfree), counts(Kind::CacheFree)) {
            _ if self.events < 2 => return None,
            ((0, _), (0, _)) => "no allocations",
            ((_, 0), (_, 0)) => "no frees, so every object seems to leak",
            ((MANY_ALLOCATIONS.., 0), _) => "no kfree, so kmalloc's objects seem to leak",
            (_, (MANY_ALLOCATIONS.., 0)) => "no kmem_cache_free, so caches' objects seem to leak",
            _ => return None,
        };
        Some(format!(
            "the trace has {lack}; enable all of the events kmalloc, kfree, kmem_cache_alloc and \
             kmem_cache_free"
        ))
    }
}
