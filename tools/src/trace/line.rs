//! Finds the event in a line, whichever tool printed it.
//!
//! ```text
//! tracefs          sh-364     [002] d..1.    22.401561: kfree: call_site=…
//!  with tgids      sh-364     (    364) [002] d..1.    22.401561: kfree: call_site=…
//!  latency format  sh-364       2d..1.  401us+: kfree: call_site=…
//!   verbose         sh   364   2 1 00000001 00000007 [00061e68] 0.401ms (+0.009ms): kfree: …
//!  function graph   2)               |  /* kfree: call_site=… */
//! trace-cmd        instance:   sh-364   [002]    22.401561: kfree:    call_site=…
//! perf script      sh   364 [002]    22.401561:   kmem:kfree: call_site=…
//!  without columns sh kmem:kfree: call_site=…
//! ```
//!
//! A task chooses its own name, which may look like any of these columns. So the event's name is
//! sought beyond the reach of the task's, and the CPU is sought backwards from there.

use lab::trace::RecordedCpu;

/// The longest name that a task can have.
const TASK_NAME_LEN: usize = 15;

/// What perf puts before the name of each of the events.
const PERF_PREFIX: &str = "kmem:";

const LOSS_MARKS: [&str; 4] = ["[LOST ", "EVENTS DROPPED]", "PERF_RECORD_LOST", " and lost "];

/// Which tracepoint fired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Kmalloc,
    /// Before Linux 6.1, the calls that name a node had events of their own.
    KmallocNode,
    CacheAlloc,
    CacheAllocNode,
    Kfree,
    CacheFree,
}

impl Kind {
    /// The event that frees what this one allocates.
    pub fn matching_free(self) -> Option<Self> {
        match self {
            Self::Kmalloc | Self::KmallocNode => Some(Self::Kfree),
            Self::CacheAlloc | Self::CacheAllocNode => Some(Self::CacheFree),
            Self::Kfree | Self::CacheFree => None,
        }
    }
}

/// A line that holds an event.
#[derive(Clone, Copy, Debug)]
pub struct EventLine<'a> {
    pub kind: Kind,
    pub cpu: Option<RecordedCpu>,
    /// All that follows the event's name.
    pub fields: &'a str,
}

/// What a line says.
#[derive(Debug)]
pub enum Meaning<'a> {
    Event(EventLine<'a>),
    /// The recorded machine has this many CPUs.
    Cpus(u16),
    /// An event of another tracepoint, on this CPU.
    OtherEvent(RecordedCpu),
    /// Some buffers have overwritten their oldest events.
    Overflow,
    /// Events are missing here, perhaps of a CPU that is named.
    Loss(Option<RecordedCpu>),
    /// A comment, a stack frame, or anything else.
    Other,
}

pub fn meaning(line: &str) -> Meaning<'_> {
    // A task's name may begin with `#` too.
    let comment = line.starts_with("# ");
    let line = line.trim_ascii();
    if !comment && let Some((header, name, fields)) = split_at_event_name(line) {
        return event(header, name, fields);
    }
    if tells_of_overflow(line) {
        return Meaning::Overflow;
    }
    if LOSS_MARKS.iter().any(|mark| line.contains(mark)) {
        let cpu = line.strip_prefix("CPU:").and_then(|rest| first_word(rest).parse().ok());
        return Meaning::Loss(cpu.map(RecordedCpu));
    }
    cpu_count(line).map_or(Meaning::Other, Meaning::Cpus)
}

/// The columns before the name of a line's event, the name, and what follows it.
fn split_at_event_name(line: &str) -> Option<(&str, &str, &str)> {
    let task_name_end = line.char_indices().nth(TASK_NAME_LEN)?.0;
    let mut word_ends = line.match_indices(':').map(|(colon, _)| colon).filter(|colon| {
        line.as_bytes().get(colon + 1).is_none_or(|next| next.is_ascii_whitespace())
    });
    word_ends.find_map(|colon| {
        let (before, fields) = (&line[..colon], line[colon + 1..].trim_ascii_start());
        let (header, name) = split_last_word(before);
        let column = split_last_word(header.trim_ascii_end()).1;
        let follows_column = colon >= task_name_end
            && may_precede_event(column)
            && name.starts_with(char::is_alphabetic);
        // No task's name is long enough to hold both one of the events and its first field.
        let needs_no_column = (header.is_empty() || name.starts_with(PERF_PREFIX))
            && kind(name).is_some()
            && starts_with_call_site(fields);
        (follows_column || needs_no_column).then_some((header, name, fields))
    })
}

/// Whether `fields` begin with the call site, after any `(symbol+0x12)` or `[FAILED TO PARSE]`.
fn starts_with_call_site(fields: &str) -> bool {
    let after_symbol = || fields.strip_prefix('(')?.split_once(' ').map(|(_, rest)| rest);
    let rest = fields.strip_prefix("[FAILED TO PARSE] ").or_else(after_symbol);
    rest.unwrap_or(fields).trim_ascii_start().starts_with("call_site=")
}

fn split_last_word(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().rposition(|byte| byte.is_ascii_whitespace()).map_or(0, |at| at + 1))
}

/// Whether `word` is a time, a count, a CPU or a function graph's `/*`.
fn may_precede_event(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_digit() || matches!(c, ':' | '[' | '(' | '/'))
}

fn kind(name: &str) -> Option<Kind> {
    Some(match name.strip_prefix(PERF_PREFIX).unwrap_or(name) {
        "kmalloc" => Kind::Kmalloc,
        "kmalloc_node" => Kind::KmallocNode,
        "kmem_cache_alloc" => Kind::CacheAlloc,
        "kmem_cache_alloc_node" => Kind::CacheAllocNode,
        "kfree" => Kind::Kfree,
        "kmem_cache_free" => Kind::CacheFree,
        _ => return None,
    })
}

fn event<'a>(header: &str, name: &str, fields: &'a str) -> Meaning<'a> {
    // A kprobe may have the same name. It prints `(address)`, and no call site.
    let kprobe = fields.starts_with('(') && !fields.contains("call_site=");
    let cpu = cpu(header, name.starts_with(PERF_PREFIX)).map(RecordedCpu);
    match kind(name).filter(|_| !kprobe) {
        Some(kind) => {
            Meaning::Event(EventLine { kind, cpu, fields: fields.trim_end_matches("*/") })
        }
        None => cpu.map_or(Meaning::Other, Meaning::OtherEvent),
    }
}

fn cpu(header: &str, from_perf: bool) -> Option<u16> {
    let mut columns = header.split_ascii_whitespace().rev();
    if from_perf {
        return columns.find_map(bracketed_cpu);
    }
    // The verbose latency format ends with the time since the last event, and brackets a time stamp.
    if columns.clone().next().is_some_and(|last| last.starts_with("(+") && last.ends_with("):")) {
        return columns.nth(6)?.parse().ok();
    }
    let in_graph = |word: &str| word.strip_suffix(')')?.parse().ok();
    columns.find_map(|word| {
        bracketed_cpu(word).or_else(|| in_graph(word)).or_else(|| latency_cpu(word))
    })
}

/// The CPU in `[002]`, or in `[002]d..1.`.
fn bracketed_cpu(word: &str) -> Option<u16> {
    let (number, flags) = word.strip_prefix('[')?.split_once(']')?;
    number.parse().ok().filter(|_| flags.is_empty() || are_latency_flags(flags))
}

/// The CPU in `2d..1.`.
fn latency_cpu(word: &str) -> Option<u16> {
    let (number, flags) = word.split_at(word.find(|c: char| !c.is_ascii_digit())?);
    number.parse().ok().filter(|_| are_latency_flags(flags))
}

/// Kernels print four flags or more. The first is for interrupts. The second, for rescheduling, is
/// never a digit, as it would be in the fraction of a time.
fn are_latency_flags(flags: &str) -> bool {
    matches!(flags.as_bytes(), [b'.' | b'd' | b'D' | b'b' | b'X', second, _, _, ..] if !second.is_ascii_digit())
        && flags.bytes().all(|flag| flag == b'.' || flag.is_ascii_alphanumeric())
}

/// Tracefs's header counts the events that were kept and written, and a mark shows where each CPU's
/// begin if those differ.
fn tells_of_overflow(line: &str) -> bool {
    let overwritten = || {
        let counts = (line.strip_prefix("# entries-in-buffer/entries-written:"))
            .or_else(|| Some(line.strip_prefix("# latency:")?.split_once('#')?.1))?;
        let (kept, written) = first_word(counts).trim_end_matches(',').split_once('/')?;
        Some(kept != written)
    };
    line.contains(" buffer started ####") || overwritten() == Some(true)
}

/// The number in tracefs's `#P:8`, trace-cmd's `cpus=8` or perf's `# nrcpus avail : 8`.
fn cpu_count(line: &str) -> Option<u16> {
    let count = (line.strip_prefix("cpus="))
        .or_else(|| line.strip_prefix("# nrcpus avail : "))
        .or_else(|| Some(line.strip_prefix('#')?.split_once("#P:")?.1))?;
    count.trim_end_matches(')').parse().ok()
}

/// With tracefs's `fields` option a number is printed twice, as in `0x40 (64)`.
pub fn first_word(value: &str) -> &str {
    value.split_ascii_whitespace().next().unwrap_or("")
}
