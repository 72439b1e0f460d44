//! Who allocated and who freed an object, kept in its slot.

use core::fmt;
use core::panic::Location;
use core::ptr::NonNull;

use crate::cache::{CacheEnv, Object, Slabs};
use crate::ids::Caller;
use crate::random::mix;
use crate::{CpuId, Platform};

/// Linux's size for one, so that layouts agree.
pub(crate) const TRACK_BYTES: usize = 32;

/// One allocation or free of an object.
#[doc(alias = "track")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Track {
    /// The call site.
    pub caller: &'static Location<'static>,
    /// The CPU.
    pub cpu: CpuId,
    /// The platform's [`now`](Platform::now).
    pub time: u64,
}

impl fmt::Display for Track {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "at {}:{} on CPU {}, time {}",
            self.caller.file(),
            self.caller.line(),
            self.cpu,
            self.time
        )
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Side {
    Alloc,
    Free,
}

/// A track lies right where overflows go, so it is sealed, and a broken seal hides it.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct Stored {
    caller: *const Location<'static>,
    cpu: usize,
    time: u64,
    seal: u64,
}

static_assertions::const_assert!(size_of::<Stored>() <= TRACK_BYTES);

impl Stored {
    fn expected_seal(self) -> u64 {
        let Self { caller, cpu, time, .. } = self;
        [caller.addr() as u64, cpu as u64, time].into_iter().fold(1, |seal, word| mix(seal ^ word))
    }
}

impl<E: CacheEnv> Slabs<'_, E> {
    fn track_place(self, object: Object, side: Side) -> Option<NonNull<Stored>> {
        // SAFETY: the layout has room for two tracks there.
        self.cache
            .layout
            .tracks
            .map(|at| unsafe { object.as_ptr().add(at + side as usize * TRACK_BYTES).cast() })
    }

    #[doc(alias = "set_track")]
    pub(super) fn record(self, object: Object, side: Side, caller: Caller) {
        let Some(place) = self.track_place(object, side) else { return };
        let platform = self.env.platform();
        let stored = Stored { caller, cpu: platform.cpu().index(), time: platform.now(), seal: 0 };
        // SAFETY: tracks are the allocator's part of the slot, and aligned to a word.
        unsafe { place.write_volatile(Stored { seal: stored.expected_seal(), ..stored }) };
    }

    #[doc(alias = "get_track")]
    fn track(self, object: Object, side: Side) -> Option<Track> {
        // SAFETY: any bytes are a valid `Stored`, and tracks are written only under the node's lock.
        let stored = unsafe { self.track_place(object, side)?.read_volatile() };
        let Stored { caller, cpu, time, seal } = stored;

        (seal == stored.expected_seal()).then(|| Track {
            // SAFETY: no object covers these bytes, so only `record` writes them, or an overflow in
            // unsafe code, which breaks the seal. The callers keep the slab this cache's.
            caller: unsafe { &*caller },
            cpu: CpuId::new(cpu),
            time,
        })
    }

    /// The object's last allocation and its last free. The caller holds the node's lock and has seen
    /// that the slab is this cache's, or holds one of its objects.
    pub fn tracks(self, object: Object) -> [Option<Track>; 2] {
        [Side::Alloc, Side::Free].map(|side| self.track(object, side))
    }
}
