//! Finds the event in a line, whichever tool printed it.
//!
//! ```text
//! tracefs          sh-364     [002] d..1.    22.401561: kfree: call_site=…
//!  with tgids      sh-364     (    364) [002] d..1.    22.401561: kfree: call_site=…
//!  latency format  sh-364       2d..1.  401us+: kfree: call_site=…
//!  function graph   2)               |  /* kfree: call_site=… */
//! trace-cmd        instance:   sh-364   [002]    22.401561: kfree:    call_site=…
//! perf script      sh   364 [002]    22.401561:   kmem:kfree: call_site=…
//! ```
//!
//! A task chooses its own name, which may look like any of these columns. So the event's name is
//! sought beyond the reach of the task's, and the CPU is sought backwards from there.

use lab::trace::RecordedCpu;

/// The longest name that a task can have.
const TASK_NAME_LEN: usize = 15;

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
    /// A buffer overflowed.
    Loss,
    /// A comment, a stack frame, another event, or anything else.
    Other,
}

pub fn meaning(line: &str) -> Meaning<'_> {
    // A task's name may begin with `#` too.
    let comment = line.starts_with("# ");
    let line = line.trim_ascii();
    if !comment && let Some((header, name, fields)) = split_at_event_name(line) {
        return event(header, name, fields).map_or(Meaning::Other, Meaning::Event);
    }
    if tells_of_loss(line) {
        return Meaning::Loss;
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
        let in_place = match split_last_word(header.trim_ascii_end()).1 {
            "" => fields.starts_with("call_site="),
            column => colon >= task_name_end && may_precede_event(column),
        };
        (in_place && name.starts_with(char::is_alphabetic)).then_some((header, name, fields))
    })
}

fn split_last_word(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().rposition(|byte| byte.is_ascii_whitespace()).map_or(0, |at| at + 1))
}

/// Whether `word` is a time, a count, a CPU or a function graph's `/*`.
fn may_precede_event(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_digit() || matches!(c, ':' | '[' | '(' | '/'))
}

fn event<'a>(header: &str, name: &str, fields: &'a str) -> Option<EventLine<'a>> {
    let kind = match name.strip_prefix("kmem:").unwrap_or(name) {
        "kmalloc" => Kind::Kmalloc,
        "kmalloc_node" => Kind::KmallocNode,
        "kmem_cache_alloc" => Kind::CacheAlloc,
        "kmem_cache_alloc_node" => Kind::CacheAllocNode,
        "kfree" => Kind::Kfree,
        "kmem_cache_free" => Kind::CacheFree,
        _ => return None,
    };
    // A kprobe may have the same name. It prints `(address)`, and no call site.
    let kprobe = fields.starts_with('(') && !fields.contains("call_site=");
    let cpu = header.split_ascii_whitespace().rev().find_map(cpu_column);
    (!kprobe).then(|| EventLine { kind, cpu, fields: fields.trim_end_matches("*/") })
}

/// The CPU in `[002]`, `2)` or `2d..1.`.
fn cpu_column(word: &str) -> Option<RecordedCpu> {
    let bracketed = word.strip_prefix('[').and_then(|word| word.strip_suffix(']'));
    let number = bracketed.or_else(|| word.strip_suffix(')')).or_else(|| {
        let (number, flags) = word.split_at(word.find(['.', 'd', 'D', 'b', 'X'])?);
        (matches!(flags.len(), 4..=6) && !flags.ends_with(':')).then_some(number)
    });
    number?.parse().ok().map(RecordedCpu)
}

fn tells_of_loss(line: &str) -> bool {
    const MARKS: [&str; 5] =
        ["[LOST ", "EVENTS DROPPED]", "PERF_RECORD_LOST", " and lost ", " buffer started ####"];
    let overwritten = || {
        let counts = line.strip_prefix("# entries-in-buffer/entries-written:")?;
        let (kept, written) = counts.split_ascii_whitespace().next()?.split_once('/')?;
        Some(kept != written)
    };
    MARKS.iter().any(|mark| line.contains(mark)) || overwritten() == Some(true)
}

/// The number in tracefs's `#P:8`, trace-cmd's `cpus=8` or perf's `# nrcpus avail : 8`.
fn cpu_count(line: &str) -> Option<u16> {
    let count = (line.strip_prefix("cpus="))
        .or_else(|| line.strip_prefix("# nrcpus avail : "))
        .or_else(|| Some(line.strip_prefix('#')?.split_once("#P:")?.1))?;
    count.trim_end_matches(')').parse().ok()
}
