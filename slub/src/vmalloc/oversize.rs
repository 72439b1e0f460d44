//! The calls behind a platform's oversize blocks.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::panic::Location;
use core::ptr::NonNull;

use super::{Mapper, Vmalloc};
use crate::{Gfp, Hooks, Platform};

impl<M: Mapper, P: Platform, H: Hooks> Vmalloc<'_, M, P, H> {
    /// What [`Platform::alloc_oversize`] should call. It blocks where the platform says that it may.
    ///
    /// [`Platform::free_oversize`] calls [`vfree`](Self::vfree), or if the platform cannot tell its
    /// [`context`](Platform::context), [`vfree_atomic`](Self::vfree_atomic).
    pub fn alloc_oversize(&self, layout: Layout) -> Option<NonNull<u8>> {
        self.vmalloc_node(layout, Gfp::BY_CONTEXT, None).ok()
    }

    /// Moves the end of the area at `block`, if it is live.
    pub(super) fn resize(&self, block: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
        let start = block.addr().get();
        let end = start.checked_add(size.max(1).checked_next_multiple_of(Self::PAGE_SIZE)?)?;
        let (area, mut backing) = self.with_areas(|areas| areas.claim(start))?;
        let resize =
            |from, to| self.with_areas(|areas| areas.resize(self.window(), start..from, to));
        let resized = if !self.may_wait(Gfp::BY_CONTEXT) {
            end <= area.end
        } else if end <= area.end {
            self.unmap_from(start, &mut backing, (end - start) / Self::PAGE_SIZE);
            resize(area.end, end)
        } else {
            let (gfp, caller) = (Gfp::BY_CONTEXT, Location::caller());
            resize(area.end, end)
                && self
                    .fill(area.end..end, &mut backing, gfp, None, caller)
                    .inspect_err(|_| {
                        self.unmap_from(start, &mut backing, area.len() / Self::PAGE_SIZE);
                        resize(end, area.end);
                    })
                    .is_ok()
        };
        self.with_areas(|areas| areas.publish(start, backing));
        resized.then_some(block)
    }
}
