//! What a command did, and how a transcript spells it.

use alloc::format;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt::{self, Display};

use slub::inspect::{SheafView, SlabView};
use slub::{CacheView, Config, KmemCache, Platform, Stat};

use crate::observer::Bugs;

/// The result of a command. It prints as what follows the command in a transcript.
#[derive(Debug, Default)]
pub struct Outcome {
    /// The words after `=>` and before the events. `None` if the command has no `=>`.
    pub answer: Option<String>,
    /// The cache's counters that rose, and by how much, in Linux's order.
    pub events: Vec<(Stat, usize)>,
    /// What the heap reported.
    pub bugs: Bugs,
    /// The lines that `show` prints below itself.
    pub lists: Vec<String>,
}

impl Outcome {
    pub(super) fn answering(answer: impl Into<String>) -> Self {
        Self { answer: Some(answer.into()), ..Self::default() }
    }
}

impl Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.answer.as_deref() {
            None if self.bugs.titles.is_empty() => {}
            None | Some("") => write!(f, " =>")?,
            Some(answer) => write!(f, " => {answer}")?,
        }
        self.events.iter().try_for_each(|(stat, count)| match count {
            1 => write!(f, " {}", stat.name()),
            _ => write!(f, " {}*{count}", stat.name()),
        })?;
        self.bugs.titles.iter().try_for_each(|title| write!(f, " bug=\"{title}\""))?;
        self.lists.iter().try_for_each(|line| write!(f, "\n=> {line}"))
    }
}

/// Where an object is, in words that are the same on every run: `s3.12`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Place {
    /// How many slabs the cache had made before this one.
    pub slab: usize,
    /// The object's index in the slab.
    pub object: usize,
}

impl Place {
    /// The place of `address`, if it is in a slab of `cache`.
    pub fn of(cache: &CacheView<'_, impl Platform, impl Config>, address: usize) -> Option<Self> {
        let slab = cache.slab_at(address)?;
        Some(Self { slab: slab.serial(), object: slab.slot_of(address) })
    }
}

impl Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s{}.{}", self.slab, self.object)
    }
}

/// The answer to `cache`.
pub(super) fn layout(cache: &KmemCache) -> String {
    let layout = cache.layout();
    let always = [
        ("size", layout.size),
        ("align", layout.align),
        ("inuse", layout.inuse),
        ("offset", layout.offset),
        ("red_left_pad", layout.red_left_pad),
        ("order", layout.order.get()),
        ("objects", layout.objects),
        ("min_order", layout.min_order.get()),
        ("min_partial", cache.min_partial()),
        ("cpu_partial", cache.cpu_partial()),
        ("cpu_partial_slabs", cache.cpu_partial_slabs()),
    ];
    let sheaves = Some(("sheaves", cache.sheaf_capacity())).filter(|&(_, capacity)| capacity > 0);
    join(always.into_iter().chain(sheaves).map(|(name, value)| format!("{name}={value}")), " ")
}

/// The lines of `show`.
pub(crate) fn lists(cache: &CacheView<'_, impl Platform, impl Config>) -> Vec<String> {
    let sheaf = |sheaf: SheafView| {
        format!(" [{}]", join(sheaf.objects().filter_map(|at| Place::of(cache, at)), ","))
    };
    let unless_empty = |heading, items: String| (!items.is_empty()).then(|| heading + &*items);
    let mut lines = Vec::new();
    for cpu in cache.cpus() {
        let id = cpu.id();
        let sheaves = cpu.sheaves().into_iter().flatten().map(sheaf).collect();
        lines.extend(unless_empty(format!("cpu{id} sheaves"), sheaves));
        lines.extend(cpu.outbound_sheaf().map(|it| format!("cpu{id} outbound{}", sheaf(it))));
        lines.extend(cpu.slab().map(|active| {
            format!("cpu{id} freelist {} slab{}", free_list(cpu.free_list()), slab(active))
        }));
        lines.extend(unless_empty(format!("cpu{id} partial"), cpu.partial().map(slab).collect()));
    }
    for node in cache.nodes() {
        let (id, usage) = (node.id(), node.usage());
        let partial: String = node.partial().map(slab).collect();
        lines.extend(unless_empty(format!("node{id} barn"), node.barn().map(sheaf).collect()));
        lines.push(format!(
            "node{id} slabs={} objects={} partial{partial}",
            usage.slabs, usage.objects
        ));
    }
    lines
}

fn slab(slab: SlabView<'_, impl Platform, impl Config>) -> String {
    format!(
        " s{}:{}/{}{}",
        slab.serial(),
        slab.inuse(),
        slab.objects(),
        free_list(slab.free_list())
    )
}

/// A free list in order, with rising runs folded: `[7,2-5]`.
fn free_list(indices: impl Iterator<Item = usize>) -> String {
    let indices = Vec::from_iter(indices);
    let runs = indices.chunk_by(|before, after| before + 1 == *after).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        alone => alone[0].to_string(),
    });
    format!("[{}]", join(runs, ","))
}

pub(super) fn join(items: impl IntoIterator<Item = impl Display>, between: &str) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(between)
}
