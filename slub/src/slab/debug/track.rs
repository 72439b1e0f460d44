//! Who allocated and who freed an object, kept in its slot.

#![forbid(unsafe_code)]

use core::fmt;
use core::panic::Location;

use crate::ids::Caller;
use crate::slab::{CacheCtx, SlabEnv};
use crate::{CacheFlags, CpuId, Platform};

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
        let Self { caller, cpu, time, .. } = self;
        write!(f, "at {}:{} on CPU {cpu}, time {time}", caller.file(), caller.line())
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Side {
    Alloc,
    Free,
}

impl Track {
    /// A track of this call, if the cache keeps them. The platform may allocate for it, so it is made
    /// before the node is locked.
    #[doc(alias = "set_track_prepare")]
    pub(crate) fn now(cache: CacheCtx<'_, impl SlabEnv>, caller: Caller) -> Option<Self> {
        let platform = cache.env.platform();
        cache.debugs(CacheFlags::STORE_USER).then(|| Self {
            caller,
            site: platform.call_site(),
            cpu: platform.cpu(),
            time: platform.now(),
        })
    }
}
