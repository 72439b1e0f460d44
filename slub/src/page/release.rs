//! Giving free pages back to the system unasked, on a platform that has a clock for it.
//!
//! A free that leaves a zone with more [backed](super::backing) free pages than its
//! [`Retention`](crate::platform::Retention) allows releases the surplus. When the limit falls with
//! time, the next allocation that takes a slow path does.

#![forbid(unsafe_code)]

use super::zone::{FreePages, LockedZone};
use super::{PageEnv, Pages, Zone};
use crate::Platform;

/// A zone may always keep so many bytes.
const ALWAYS_KEPT: usize = 4 << 20;

/// A zone's free pages of each kind.
#[derive(Clone, Copy, Default)]
pub(super) struct FreeCounts {
    backed: usize,
    unbacked: usize,
}

impl FreeCounts {
    pub fn of<E: PageEnv>(zone: &Zone, pages: &FreePages) -> Self {
        if !Pages::<E>::RELEASES {
            return Self::default();
        }
        Self { backed: pages.buddy.backed(), unbacked: zone.free.get() - pages.buddy.backed() }
    }
}

impl<E: PageEnv> LockedZone<'_, E> {
    /// The backed free pages that are not to be kept.
    #[inline]
    fn surplus(&self) -> usize {
        let kept = (ALWAYS_KEPT >> E::PAGE_SHIFT) + self.zone.retention.limit();
        self.pages.buddy.backed().saturating_sub(kept)
    }

    pub fn is_releasing(&self) -> bool {
        Pages::<E>::RELEASES && self.surplus() > 0 && self.allocator.releases_unasked()
    }

    /// Accounts for what has been taken and freed since `before`. The work is bounded by that.
    #[inline]
    pub fn settle(&mut self, before: FreeCounts) {
        if self.zone.retention.is_at_rest() && self.surplus() == 0 {
            return;
        }
        let Some(now) = self.allocator.env.platform().release_clock() else { return };
        let after = FreeCounts::of::<E>(self.zone, &self.pages);
        self.update_retention(now, before.unbacked.saturating_sub(after.unbacked));
        while self.pages.buddy.backed() > before.backed && self.release_one() {}
    }

    fn update_retention(&self, now: usize, fresh: usize) {
        self.zone.retention.update(now, self.pages.buddy.backed(), fresh);
        let last_look = &self.allocator.state().last_look;
        if self.zone.retention.limit() > 0 && last_look.get() == 0 {
            last_look.set(stamp(now));
        }
    }

    /// Releases the largest block that has backed pages, and says so, if there is a surplus.
    fn release_one(&mut self) -> bool {
        if self.surplus() == 0 {
            return false;
        }
        let Some((block, backed)) = self.pages.buddy.unback_largest() else { return false };
        self.allocator.release_if_free(self, block);
        self.zone.retention.note_release(backed);
        true
    }
}

/// A number that changes with the second `now`, and is not zero.
#[inline]
fn stamp(now: usize) -> usize {
    usize::from(now as u16) + 1
}

impl<E: PageEnv> Pages<'_, E> {
    pub(super) fn releases_unasked(self) -> bool {
        Self::RELEASES && self.env.platform().release_clock().is_some()
    }

    /// Releases what the zones have kept and not needed. It looks at them once in a second at most.
    pub fn release_unneeded(self) {
        if !Self::RELEASES || self.state().last_look.get() == 0 {
            return;
        }
        let Some(now) = self.env.platform().release_clock() else { return };
        if self.state().last_look.get() != stamp(now) {
            self.look_for_surplus();
        }
    }

    #[cold]
    #[inline(never)]
    fn look_for_surplus(self) {
        // A zone that still has a limit asks for another look.
        self.state().last_look.set(0);
        for zone in self.all_zones() {
            let release_one = || {
                let irq = self.env.mask();
                let mut zone = self.lock_zone(zone, &irq);
                let Some(now) = self.env.platform().release_clock() else { return false };
                zone.update_retention(now, 0);
                zone.release_one()
            };
            while release_one() {}
        }
    }
}
