//! `whatis`: an address's cache, slab, list and state. It never reads the address itself.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use slub::inspect::{BlockUse, Located, ObjectState, SlabPlace, SlabView};
use slub::{CacheView, Config, Platform};

use super::Shell;
use crate::script::{CommandError, refuse};

type Facts = Vec<(&'static str, String)>;

impl<P: Platform, const H: u32> Shell<'_, P, H> {
    pub(super) fn whatis(&self, word: &str) -> Result<String, CommandError> {
        let address = self.address(word)?;
        let facts = match self.session.heap().locate(address) {
            Some(Located::Slab(cache)) => slab_facts(&cache, address),
            Some(Located::Block { start, order, node, usage, .. }) => Vec::from([
                ("block", format!("order {order} at {start:p}, on node {node}")),
                ("state", block_state(usage).into()),
            ]),
            _ => return Ok(format!("{address:#x} is not in the heap\n")),
        };
        let lines = facts.iter().map(|(label, fact)| format!("  {label:10} {fact}\n"));
        Ok(format!("{address:#x}\n{}", String::from_iter(lines)))
    }

    /// A variable or a hexadecimal number, and perhaps a decimal or `0x` offset from it.
    fn address(&self, word: &str) -> Result<usize, CommandError> {
        let hex = |word: &str| usize::from_str_radix(word.trim_start_matches("0x"), 16).ok();
        let base = |word: &str| match self.session.variable(word) {
            Some(variable) => Some(variable.object.map_or(0, |object| object.addr().get())),
            None => hex(&word.to_ascii_lowercase()),
        };
        let sum = || {
            let (start, offset) = word.split_at(word.rfind(['+', '-'])?);
            let (sign, digits) = offset.split_at(1);
            let offset =
                if digits.starts_with("0x") { hex(digits)? } else { digits.parse().ok()? };
            if sign == "+" {
                base(start)?.checked_add(offset)
            } else {
                base(start)?.checked_sub(offset)
            }
        };
        match base(word).or_else(sum) {
            Some(address) => Ok(address),
            None => refuse!("`{}` is no variable and no hexadecimal address", word.escape_debug()),
        }
    }
}

fn slab_facts(cache: &CacheView<'_, impl Platform, impl Config>, address: usize) -> Facts {
    let mut facts = Vec::from([("cache", cache.name().into())]);
    // The shell allocates too, so a slab of kmalloc's may have gone since it was found.
    let Some(slab) = cache.slab_at(address) else { return facts };
    let (serial, start, order, node) = (slab.serial(), slab.address(), slab.order(), slab.node());
    facts.push(("slab", format!("s{serial}, order {order} at {start:p}, on node {node}")));
    facts.push(("list", list(slab)));

    let index = slab.slot_of(address);
    let Some((object, state)) = slab.object(index).zip(cache.object_state(address)) else {
        facts.push(("object", "none: this is the padding at the slab's end".into()));
        return facts;
    };
    let offset = address.wrapping_sub(object.addr().get()) as isize;
    let size = cache.object_size();
    let side = if (0..size as isize).contains(&offset) { "within" } else { "outside" };
    let object =
        format!("s{serial}.{index} at {object:p}; offset {offset} is {side} its {size} bytes");
    facts.extend([("object", object), ("state", object_state(state))]);
    let tracks = ["allocated", "freed"].into_iter().zip(slab.tracks(index));
    facts.extend(tracks.filter_map(|(label, track)| Some((label, format!("{}", track?)))));
    facts
}

fn list(slab: SlabView<'_, impl Platform, impl Config>) -> String {
    match slab.place() {
        SlabPlace::Cpu(cpu) => format!("none: it is CPU {cpu}'s active slab"),
        SlabPlace::CpuPartial(cpu) => format!("CPU {cpu}'s partial list"),
        SlabPlace::NodePartial => format!("node {}'s partial list", slab.node()),
        SlabPlace::Full => "none that allocates: the slab is full".into(),
        SlabPlace::Fenced => "none: a bug fenced the slab off".into(),
        other => format!("{other:?}"),
    }
}

fn object_state(state: ObjectState) -> String {
    match state {
        ObjectState::Live => "live".into(),
        ObjectState::OnSlabList => "free, on the slab's free list".into(),
        ObjectState::OnCpuList(cpu) => format!("free, on CPU {cpu}'s free list"),
        ObjectState::InSheaf(cpu) => format!("free, in a sheaf of CPU {cpu}"),
        ObjectState::InBarn(node) => format!("free, in the barn of node {node}"),
        other => format!("{other:?}"),
    }
}

fn block_state(usage: BlockUse) -> &'static str {
    match usage {
        BlockUse::Free => "free, on a buddy list",
        BlockUse::Cached => "free, on a CPU's list of pages",
        BlockUse::Large => "live: a large kmalloc",
        BlockUse::PerCpu => "live: the heap's per-CPU data",
        _ => "live: pages",
    }
}
