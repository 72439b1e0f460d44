//! Who allocated and who freed an object, kept in its slot.

#![forbid(unsafe_code)]

use core::fmt;
use core::panic::Location;

use crate::cache::{CacheEnv, Object, Slabs};
use crate::ids::Caller;
use crate::{CacheFlags, CpuId, Platform};

/// Linux's size for one, so that layouts agree.
pub(crate) const TRACK_BYTES: usize = 32;

/// One allocation or free of an object.
#[doc(alias = "track")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Track {
    /// The call site.
    pub caller: &'static Location<'static>,
    /// The platform's [`call_site`](crate::Platform::call_site).
    pub site: u64,
    /// The CPU.
    pub cpu: CpuId,
    /// The platform's [`now`](crate::Platform::now).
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

impl<E: CacheEnv> Slabs<'_, E> {
    /// A track of this call, if the cache keeps them. The platform may allocate for it, so it is made
    /// before the node is locked.
    #[doc(alias = "set_track_prepare")]
    pub fn new_track(self, caller: Caller) -> Option<Track> {
        let platform = self.env.platform();
        self.debugs(CacheFlags::STORE_USER).then(|| Track {
            caller,
            site: platform.call_site(),
            cpu: platform.cpu(),
            time: platform.now(),
        })
    }

    /// The object's last allocation and its last free. The caller holds the node's lock and has seen
    /// that the slab is this cache's, or holds one of its objects.
    pub fn tracks(self, object: Object) -> [Option<Track>; 2] {
        [Side::Alloc, Side::Free].map(|side| self.track(object, side))
    }
}
