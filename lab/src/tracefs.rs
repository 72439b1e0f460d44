//! A heap's events as Linux's tracefs prints them, which `cargo xtask replay` reads back.
//!
//! A free is announced before it happens and an allocation after, so lines that are printed whole,
//! as their events come, never show two live objects at one address.

use core::fmt::{self, Display, Formatter};
use core::panic::Location;
use core::ptr::NonNull;
use core::time::Duration;

use slub::{CpuId, Event, Gfp, KmemCache};

const MODIFIERS: [(Gfp, &str); 6] = [
    (Gfp::DMA, "GFP_DMA"),
    (Gfp::DMA32, "GFP_DMA32"),
    (Gfp::ZERO, "__GFP_ZERO"),
    (Gfp::THISNODE, "__GFP_THISNODE"),
    (Gfp::RECLAIMABLE, "__GFP_RECLAIMABLE"),
    (Gfp::ACCOUNT, "__GFP_ACCOUNT"),
];

/// The lines before the first event.
pub fn header(cpus: usize) -> impl Display {
    fmt::from_fn(move |f| writeln!(f, "# tracer: nop\n#\n#   #P:{cpus}\n#"))
}

/// The start of an event's line.
pub fn columns(cpu: CpuId, time: Duration) -> impl Display {
    let (seconds, micros) = (time.as_secs(), time.subsec_micros());
    fmt::from_fn(move |f| {
        write!(f, "{:>16}-{:<7} [{cpu:03}] ..... {seconds:5}.{micros:06}: ", "slub", 1)
    })
}

/// The rest of the line, if `event` is an allocation or a free. It allocates nothing.
pub fn call(event: Event<'_>) -> Option<impl Display> {
    let line = fmt::from_fn(move |f| fields(f, event).and_then(|()| writeln!(f)));
    matches!(event, Event::Alloc { .. } | Event::Free { .. }).then_some(line)
}

fn fields(f: &mut Formatter<'_>, event: Event<'_>) -> fmt::Result {
    match event {
        Event::Alloc { cache, object, requested, allocated, gfp, node, caller, .. } => {
            common_fields(f, ["kmalloc", "kmem_cache_alloc"], cache, object, caller)?;
            write!(f, " bytes_req={requested} bytes_alloc={allocated} gfp_flags=")?;
            gfp_flags(f, gfp)?;
            let node = node.map_or(-1, |node| node.index() as isize);
            write!(f, " node={node} accounted={}", gfp.contains(Gfp::ACCOUNT))
        }
        Event::Free { cache, object, caller, .. } => {
            common_fields(f, ["kfree", "kmem_cache_free"], cache, object, caller)
        }
        _ => Ok(()),
    }
}

/// What all four events begin with. An allocation names its cache too, so none has to be guessed.
fn common_fields(
    f: &mut Formatter<'_>,
    [for_kmalloc, for_cache]: [&str; 2],
    cache: Option<&KmemCache>,
    object: NonNull<u8>,
    caller: &Location<'_>,
) -> fmt::Result {
    let cache = cache.filter(|cache| !cache.is_kmalloc());
    let event = if cache.is_some() { for_cache } else { for_kmalloc };
    write!(f, "{event}: call_site={}:{} ptr={:016x}", caller.file(), caller.line(), object.addr())?;
    cache.map_or(Ok(()), |cache| write!(f, " name={}", cache.name()))
}

fn gfp_flags(f: &mut Formatter<'_>, gfp: Gfp) -> fmt::Result {
    let context = [(Gfp::KERNEL, "GFP_KERNEL"), (Gfp::ATOMIC, "GFP_ATOMIC")];
    let context = context.into_iter().find(|&(flag, _)| gfp.contains(flag));
    f.write_str(context.map_or("GFP_NOWAIT", |(_, name)| name))?;
    let mut modifiers = MODIFIERS.into_iter().filter(|&(flag, _)| gfp.contains(flag));
    modifiers.try_for_each(|(_, name)| write!(f, "|{name}"))
}
