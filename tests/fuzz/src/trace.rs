//! Traces: the reader of `slub-tools`, with the decoding of its input.

use std::collections::HashSet;

use anyhow::Result;
use lab::trace::{Action, Trace};
use slub::CacheSpec;
use slub_tools::input::{Input, Limits};

use crate::{Verdict, assert_printable};

/// Low enough that a small gzip stream cannot unpack for long.
const LIMITS: Limits = Limits { line: 1 << 16, total: 1 << 20 };

/// A file is refused with a cause, or gives a trace that can be replayed. The same text gives the
/// same trace with CRLF and a byte-order mark, and in UTF-16.
pub fn check(input: &[u8]) -> Verdict {
    let (trace, warnings) = match read(input) {
        Ok(read) => read,
        Err(error) => {
            assert_printable(&format!("{error:#}"));
            return Verdict::Refused;
        }
    };
    warnings.iter().for_each(|warning| assert_printable(warning));
    assert_steps_pair_up(&trace);
    assert_caches_can_be_made(&trace);
    trace.sites.iter().for_each(assert_printable);
    assert_eq!(Trace::decode(&trace.encode()), Ok(trace.clone()));

    let is_plain = |text: &&str| !text.contains(['\r', '\0', '\u{feff}']) && text.len() < 2000;
    if let Some(text) = str::from_utf8(input).ok().filter(is_plain) {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [windows.into_bytes(), utf16] {
            assert_eq!(read(&bytes).unwrap(), (trace.clone(), warnings.clone()));
        }
    }
    Verdict::Accepted
}

fn read(bytes: &[u8]) -> Result<(Trace<'static>, Vec<String>)> {
    slub_tools::trace::parse(Input::new("input", bytes, LIMITS)?, u32::MAX)
}

/// Objects are allocated in order, and each is freed at most once, afterwards.
fn assert_steps_pair_up(trace: &Trace<'_>) {
    let mut live = Vec::new();
    for step in trace.steps.iter() {
        assert!(u32::from(step.cpu.0) < trace.facts.cpus);
        if step.action == Action::Alloc {
            assert_eq!(step.object.index(), live.len());
            assert_eq!(trace.objects.get(step.object).cpu, step.cpu);
            live.push(true);
        } else {
            assert!(std::mem::take(&mut live[step.object.index()]), "freed twice: {step:?}");
        }
    }
    assert_eq!(live.len(), trace.objects.len());
}

fn assert_caches_can_be_made(trace: &Trace<'_>) {
    let mut names = HashSet::new();
    for name in trace.cache_names.iter() {
        assert_printable(name);
        assert!(name.len() <= CacheSpec::NAME_LIMIT, "{name:?} is too long");
        assert!(!name.contains(char::is_whitespace) && names.insert(name), "{name:?}");
    }
    assert_eq!(names.len(), trace.caches.len());
    for object in trace.objects.iter() {
        assert!(object.site.index() < trace.sites.iter().count() && object.size <= 4 << 20);
        if let Some(cache) = object.cache.map(|id| trace.caches.get(id)) {
            assert!(object.size <= cache.object_size && cache.object_size <= cache.size);
        }
    }
}
