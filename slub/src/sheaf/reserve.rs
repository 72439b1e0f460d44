//! Objects of slabs from a kernel's reserve. A sheaf serves any caller, so they stay out of sheaves.

#![forbid(unsafe_code)]

use core::panic::Location;

use super::Sheaf;
use crate::cache::{CacheEnv, Object, Slabs};

impl<E: CacheEnv> Slabs<'_, E> {
    #[cold]
    pub(super) fn is_from_reserve(self, object: Object) -> bool {
        let slab = self.caches().slab_at(object.addr());
        slab.is_some_and(|(slab, _)| self.env.source().is_reserve(slab.0))
    }

    /// Sends back those that a refill has taken. It starts with this CPU's free list, which a caller who
    /// may use the reserve can have loaded.
    #[cold]
    #[inline(never)]
    pub(super) fn return_reserve(self, sheaf: &mut Sheaf) {
        for index in (0..sheaf.len()).rev() {
            let object = sheaf.objects()[index];
            if self.is_from_reserve(object) {
                sheaf.remove(index..index + 1);
                self.return_to_slabs(&mut [object], Location::caller());
            }
        }
    }
}
