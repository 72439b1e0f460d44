//! The "what if" of a replay: words such as `slab_max_order=1 cpus=2`.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, bail};
use lab::printable;
use lab::replay::Merging;
use slub::{CpuId, NodeId, Options};

const TUNABLE: RangeInclusive<usize> = 0..=1_000_000;

/// What `--compare` tries by itself, besides other numbers of CPUs.
const WORTH_COMPARING: [&str; 9] = [
    "slab_max_order=0",
    "slab_max_order=1",
    "slab_min_order=3",
    "cpu_partial=0",
    "cpu_partial=256",
    "min_partial=0",
    "min_partial=50",
    "merge",
    "sheaves",
];

/// How a replay differs from the usual one.
#[derive(Default)]
pub struct Settings {
    words: Vec<String>,
    pub options: Options,
    pub merging: Merging,
    pub cpus: Option<usize>,
    pub nodes: Option<usize>,
    pub cpu_partial: Option<usize>,
    pub min_partial: Option<usize>,
}

impl Settings {
    pub fn parse(text: &str) -> Result<Self> {
        let words = text.split_whitespace().map(printable).collect();
        let mut settings = Self { words, ..Self::default() };
        let mut boot_options = Vec::new();
        for word in text.split_whitespace() {
            let context = || format!("bad setting `{}`", printable(word));
            boot_options.extend(settings.take(word).with_context(context)?);
        }
        settings.options = Options::parse(boot_options.join(" ").leak())?;
        Ok(settings)
    }

    /// One change at a time, for a trace of `cpus` CPUs.
    pub fn worth_comparing(cpus: usize) -> Result<Vec<Self>> {
        let counts = [1, cpus / 2].into_iter().collect::<std::collections::BTreeSet<_>>();
        let fewer = counts.into_iter().filter(|count| (1..cpus).contains(count));
        let fewer = fewer.rev().map(|count| Self::parse(&format!("cpus={count}")));
        WORTH_COMPARING.into_iter().map(Self::parse).chain(fewer).collect()
    }

    pub fn label(&self) -> String {
        if self.words.is_empty() { "default".to_owned() } else { self.words.join(" ") }
    }

    /// Applies `word`, and gives the boot option that it stands for, if any.
    fn take<'a>(&mut self, word: &'a str) -> Result<Option<&'a str>> {
        match word.split_once('=').map_or((word, None), |(key, value)| (key, Some(value))) {
            ("cpus", value) => self.cpus = Some(number(value, 1..=CpuId::LIMIT)?),
            ("nodes", value) => self.nodes = Some(number(value, 1..=NodeId::LIMIT)?),
            ("cpu_partial", value) => self.cpu_partial = Some(number(value, TUNABLE)?),
            ("min_partial", value) => self.min_partial = Some(number(value, TUNABLE)?),
            ("merge", None) | ("slab_merge" | "slub_merge", _) => self.merging = Merging::BySize,
            ("sheaves", None) => return Ok(Some("slab_sheaves")),
            _ if word.starts_with("slab_") || word.starts_with("slub_") => return Ok(Some(word)),
            _ => bail!(
                "the settings are cpus=N, nodes=N, cpu_partial=N, min_partial=N, merge, sheaves, \
                 and boot options that begin with slab_"
            ),
        }
        Ok(None)
    }
}

fn number(value: Option<&str>, range: RangeInclusive<usize>) -> Result<usize> {
    let number = value.and_then(|value| value.parse().ok()).filter(|n| range.contains(n));
    number.with_context(|| format!("expected a number from {} to {}", range.start(), range.end()))
}
