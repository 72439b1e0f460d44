//! The grammar of each command, and the limits on its numbers.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use slub::{CacheFlags, CacheSpec, CpuId, NodeId, Order};

use super::error::refuse;
use super::words::Words;
use super::{CacheOptions, Command, CommandError, Shape};

/// How each command is written, and what it does.
pub(crate) const USAGE: [(&str, &str); 18] = [
    ("machine cpus=N [nodes=M]", "names the machine"),
    ("cpu N", "runs later commands on CPU N"),
    (
        "cache NAME SIZE [align=N] [hwcache] [ctor] [debug=FZPU] [min_partial=N] [cpu_partial=N] \
         [merge] [defrag=never] [sheaves=N]",
        "makes a cache",
    ),
    ("alloc CACHE VAR [node=N] [thisnode]", "allocates an object"),
    ("free VAR [offset=N]", "frees an object"),
    ("alloc_bulk CACHE VAR...", "allocates several objects at once"),
    ("free_bulk VAR...", "frees several objects of one cache at once"),
    ("shrink CACHE", "flushes the CPUs and frees empty slabs"),
    ("validate CACHE", "flushes the CPUs and checks every listed slab"),
    ("destroy CACHE", "destroys a cache"),
    ("show CACHE", "prints the lists of each CPU and node"),
    ("poke VAR OFFSET BYTE", "writes a byte in or near an object"),
    ("pages max_order=N | none | any", "limits the slabs that caches can get"),
    ("kmalloc VAR SIZE", "allocates by size"),
    ("krealloc VAR SIZE", "resizes what kmalloc gave"),
    ("kfree VAR", "frees by address"),
    ("preempt alloc CACHE VAR", "on the host, stops a fast path before its cmpxchg"),
    ("resume", "on the host, lets the preempted call go on"),
];

/// The largest size, alignment or offset. Past 4 MiB a cache is not refused, but fails as in Linux.
const MOST_BYTES: usize = 1 << 30;
/// The most that `min_partial` and `cpu_partial` can be.
const MOST_TUNABLE: usize = 1 << 20;
/// The most objects of one bulk call.
const MOST_BULK: usize = 4096;

/// The first word of a usage.
pub(crate) fn verb_of(usage: &str) -> &str {
    usage.split_once(' ').map_or(usage, |(verb, _)| verb)
}

/// Reads a command that has no comment or result. Gives its tidy spelling too.
pub(super) fn parse(text: &str) -> Result<(Command<'_>, String), CommandError> {
    let mut words = Words::new(text)?;
    let verb = words.keyword("command")?;
    let verbs = USAGE.map(|(usage, _)| verb_of(usage));
    let Some(known) = verbs.iter().position(|known| *known == verb) else {
        refuse!("unknown command `{verb}`; a script has {}", verbs.join(", "));
    };
    arguments(&verb, &mut words)
        .and_then(|command| Ok((command, words.finish()?)))
        .map_err(|error| CommandError::new(format!("{error} (usage: {})", USAGE[known].0)))
}

fn arguments<'a>(verb: &str, words: &mut Words<'a>) -> Result<Command<'a>, CommandError> {
    const OFFSET: isize = MOST_BYTES as isize;
    const KMALLOC: usize = isize::MAX as usize;
    Ok(match verb {
        "machine" => Command::Machine(shape(words)?),
        "cpu" => Command::Cpu(CpuId::new(words.number("CPU", 0..=CpuId::LIMIT - 1)?)),
        "cache" => Command::Cache {
            name: words.name("cache")?,
            size: words.number("size", 1..=MOST_BYTES)?,
            options: cache_options(words)?,
        },
        "alloc" => {
            let (cache, var) = (words.name("cache")?, words.name("variable")?);
            let options = words.options(&["node=", "thisnode"])?;
            let node = options.number("node=", 0..=NodeId::LIMIT - 1)?.map(NodeId::new);
            Command::Alloc { cache, var, node, this_node: options.has("thisnode") }
        }
        "free" => Command::Free {
            var: words.name("variable")?,
            offset: words.options(&["offset="])?.number("offset=", -OFFSET..=OFFSET)?.unwrap_or(0),
        },
        "alloc_bulk" => Command::AllocBulk { cache: words.name("cache")?, vars: bulk(words)? },
        "free_bulk" => Command::FreeBulk { vars: bulk(words)? },
        "shrink" => Command::Shrink { cache: words.name("cache")? },
        "validate" => Command::Validate { cache: words.name("cache")? },
        "destroy" => Command::Destroy { cache: words.name("cache")? },
        "show" => Command::Show { cache: words.name("cache")? },
        "poke" => Command::Poke {
            var: words.name("variable")?,
            offset: words.number("offset", -OFFSET..=OFFSET)?,
            byte: words.number("byte", 0..=u8::MAX)?,
        },
        "pages" => Command::Pages { max_order: max_order(words)? },
        "kmalloc" => Command::Kmalloc {
            var: words.name("variable")?,
            size: words.number("size", 0..=KMALLOC)?,
        },
        "krealloc" => Command::Krealloc {
            var: words.name("variable")?,
            size: words.number("size", 0..=KMALLOC)?,
        },
        "kfree" => Command::Kfree { var: words.name("variable")? },
        "preempt" => {
            if words.keyword("call")? != "alloc" {
                refuse!("only `alloc` can be preempted");
            }
            Command::Preempt { cache: words.name("cache")?, var: words.name("variable")? }
        }
        "resume" => Command::Resume,
        _ => unreachable!("`{verb}` is in USAGE and has no grammar"),
    })
}

fn shape(words: &mut Words<'_>) -> Result<Shape, CommandError> {
    let options = words.options(&["cpus=", "nodes="])?;
    let nodes = options.number("nodes=", 1..=NodeId::LIMIT)?.unwrap_or(1);
    Shape::new(options.number("cpus=", 1..=CpuId::LIMIT)?.unwrap_or(nodes), nodes)
}

fn bulk<'a>(words: &mut Words<'a>) -> Result<Vec<&'a str>, CommandError> {
    let vars = words.names("variable")?;
    if vars.len() > MOST_BULK {
        refuse!("{} objects in one call are past the limit of {MOST_BULK}", vars.len());
    }
    Ok(vars)
}

fn max_order(words: &mut Words<'_>) -> Result<Option<Order>, CommandError> {
    let options = words.options(&["max_order=", "none", "any"])?;
    if options.count() != 1 {
        refuse!("give exactly one limit");
    }
    let order = options.number("max_order=", 0..=63)?.and_then(Order::new);
    Ok((!options.has("none")).then_some(order.unwrap_or(Order::MAX)))
}

fn cache_options(words: &mut Words<'_>) -> Result<CacheOptions, CommandError> {
    const KNOWN: [&str; 9] = [
        "align=",
        "hwcache",
        "ctor",
        "debug=",
        "min_partial=",
        "cpu_partial=",
        "merge",
        "defrag=",
        "sheaves=",
    ];
    let options = words.options(&KNOWN)?;
    let align = options.number("align=", 0..=MOST_BYTES)?.unwrap_or(0);
    if align != 0 && !align.is_power_of_two() {
        refuse!("the alignment must be a power of two, not {align}");
    }
    let never_defrag = match options.value("defrag=") {
        None | Some("always") => false,
        Some("never") => true,
        Some(other) => refuse!("`defrag=` takes `never` or `always`, not `{other}`"),
    };
    let mut flags = debug_flags(options.value("debug=").unwrap_or(""))?;
    let sheaves = options.number("sheaves=", 0..=CacheSpec::SHEAF_LIMIT)?;
    if !flags.is_empty() && sheaves > Some(0) {
        refuse!("a debug cache has no sheaves");
    }
    flags.set(CacheFlags::HWCACHE_ALIGN, options.has("hwcache"));
    flags.set(CacheFlags::NO_MERGE, !options.has("merge"));
    Ok(CacheOptions {
        align,
        flags,
        ctor: options.has("ctor"),
        never_defrag,
        min_partial: options.number("min_partial=", 0..=MOST_TUNABLE)?,
        cpu_partial: options.number("cpu_partial=", 0..=MOST_TUNABLE)?,
        sheaves,
    })
}

fn debug_flags(letters: &str) -> Result<CacheFlags, CommandError> {
    let flag = |letter| match CacheFlags::from_letter(letter) {
        Some(flag) => Ok(flag),
        None => refuse!("`debug=` takes the letters F, Z, P and U, not `{letter}`"),
    };
    letters.chars().map(flag).collect()
}
