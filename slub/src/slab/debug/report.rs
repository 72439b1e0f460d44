//! What the heap says when it finds a bug.

#![forbid(unsafe_code)]

use core::fmt;
use core::ops::Range;
use core::panic::Location;
use core::ptr::NonNull;

use super::dump::Dump;
use crate::compat::display_with;
use crate::{Fault, KmemCache, Track};

/// The most faults that one object can have.
const FAULTS: usize = 8;

/// A heap bug, with all the damage that it did to one object or slab. See
/// [`Hooks::report`](crate::Hooks::report).
///
/// Printing it gives the whole story, with a hex dump of the bytes as they were found. That
/// allocates nothing.
///
/// ```
/// use core::sync::atomic::{AtomicBool, Ordering::Relaxed};
/// use slub::{CacheFlags, CacheSpec, Gfp, Heap, Hooks, Hosted, Report};
///
/// struct Console(AtomicBool);
///
/// impl Hooks for Console {
///     fn report(&self, report: &Report<'_>) {
///         self.0.store(report.to_string().contains("Right Redzone overwritten"), Relaxed);
///     }
/// }
///
/// let heap = Heap::with_hooks(Hosted::new(), Console(AtomicBool::new(false)));
/// let cache = heap.create_cache(CacheSpec::new("victim", 32).flags(CacheFlags::DEBUG))?;
/// let object = cache.alloc(Gfp::KERNEL)?;
/// // SAFETY: the byte too many lands in the red zone.
/// unsafe {
///     object.write_bytes(0, 33);
///     cache.free(object);
/// }
/// assert!(heap.hooks().0.load(Relaxed));
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Report<'a> {
    /// The cache that the object or slab belongs to.
    pub cache: Option<&'a KmemCache>,
    /// The cache that it was freed to, if that is another.
    pub freed_to: Option<&'a KmemCache>,
    /// The object, or the pointer that was passed for one.
    pub object: Option<NonNull<u8>>,
    /// Where its slab starts.
    pub slab: Option<NonNull<u8>>,
    /// The call that ran into the bug, which need not be the one that caused it.
    pub caller: Option<&'static Location<'static>>,
    /// Who last allocated the object, with [`CacheFlags::STORE_USER`](crate::CacheFlags).
    pub allocated: Option<Track>,
    /// Who last freed it.
    pub freed: Option<Track>,
    pub(super) faults: [Option<Fault>; FAULTS],
    /// What to dump, and which of it is a bad free pointer.
    pub(super) dump: Option<&'a Dump>,
    pub(super) bad_pointer: Range<usize>,
}

impl Report<'_> {
    pub(super) const EMPTY: Self = Self {
        cache: None,
        freed_to: None,
        object: None,
        slab: None,
        caller: None,
        allocated: None,
        freed: None,
        faults: [None; FAULTS],
        dump: None,
        bad_pointer: 0..0,
    };

    pub(super) fn has_faults(&self) -> bool {
        self.faults[0].is_some()
    }

    pub(super) fn add(&mut self, fault: Fault) {
        if let Some(slot) = self.faults.iter_mut().find(|slot| slot.is_none()) {
            *slot = Some(fault);
        }
    }

    /// What is wrong, in the order that it was found. There is at least one.
    pub fn faults(&self) -> impl Iterator<Item = Fault> + use<> {
        self.faults.into_iter().flatten()
    }

    /// The end of the story alone: which bytes are wrong, and the hex dump. Each line starts with a
    /// newline. It is for a kernel that prints the rest in its own way.
    pub fn damage(&self) -> impl fmt::Display {
        let origin = self.object.or(self.slab).map_or(0, |origin| origin.addr().get());
        display_with(move |f| {
            for fault in self.faults() {
                let Fault::Overwritten { area, start, end, expected } = fault else { continue };
                let [from, to] = [start, end - 1].map(|it| it.wrapping_sub(origin) as isize);
                write!(f, "\n  bytes      {from:+} to {to:+} should be {expected:#04x} ({area})")?;
            }
            self.dump.map_or(Ok(()), |dump| dump.write(f, origin, |at, byte| self.is_bad(at, byte)))
        })
    }

    fn is_bad(&self, address: usize, byte: u8) -> bool {
        let spoils = |fault| {
            let Fault::Overwritten { start, end, expected, .. } = fault else { return false };
            (start..end).contains(&address) && byte != expected
        };
        self.bad_pointer.contains(&address) || self.faults().any(spoils)
    }
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BUG {}:", self.cache.map_or("heap", KmemCache::name))?;
        for (index, fault) in self.faults().enumerate() {
            write!(f, "{} {fault}", if index == 0 { "" } else { ";" })?;
        }
        for (label, pointer) in [("object", self.object), ("slab", self.slab)] {
            if let Some(pointer) = pointer {
                write!(f, "\n  {label:10} {pointer:p}")?;
            }
        }
        if let Some(cache) = self.freed_to {
            write!(f, "\n  freed to   {}", cache.name())?;
        }
        for (label, track) in [("allocated", self.allocated), ("freed", self.freed)] {
            if let Some(track) = track {
                write!(f, "\n  {label:10} {track}")?;
            }
        }
        if let Some(caller) = self.caller {
            write!(f, "\n  found      at {}:{}", caller.file(), caller.line())?;
        }
        write!(f, "{}", self.damage())
    }
}
