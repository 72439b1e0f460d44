//! Giving free pages back to the system.
//!
//! On a platform with a clock, a free that leaves a zone with more [backed](super::free_lists) free
//! pages than its [`Retention`](crate::platform::Retention) allows releases the surplus. When the
//! limit falls with time, the next allocation that takes a slow path does.

#![allow(unsafe_code)]

use super::{LockedZone, Page, PageEnv, Pages, Role, Run};
use crate::Platform;

/// A zone may always keep so many bytes.
const ALWAYS_KEPT: usize = 4 << 20;

/// Accounts for what has been taken and freed under the lock. The work is bounded by that.
impl<E: PageEnv> Drop for LockedZone<'_, E> {
    fn drop(&mut self) {
        let Some((free, backed)) = self.at_locking.filter(|_| Pages::<E>::RELEASES) else { return };
        if self.zone.retention.is_at_rest() && !self.has_surplus() {
            return;
        }
        let Some(now) = self.pages.release_clock() else { return };
        let unbacked = self.zone.free.get() - self.lists.backed;
        self.update_retention(now, (free - backed).saturating_sub(unbacked));
        while self.lists.backed > backed && self.release_one() {}
    }
}

impl<E: PageEnv> LockedZone<'_, E> {
    /// Whether it has backed free pages that are not to be kept.
    pub fn has_surplus(&self) -> bool {
        self.lists.backed > (ALWAYS_KEPT >> E::PAGE_SHIFT) + self.zone.retention.limit()
    }

    fn update_retention(&self, now: usize, fresh: usize) {
        self.zone.retention.update(now, self.lists.backed, fresh);
        let last_look = &self.pages.buddy().last_look;
        if self.zone.retention.limit() > 0 && last_look.get() == 0 {
            last_look.set(stamp(now));
        }
    }

    /// Releases the largest block that has backed pages, and says so, if there is a surplus.
    fn release_one(&mut self) -> bool {
        if !self.has_surplus() {
            return false;
        }
        let Some((block, backed)) = self.lists.unback_largest() else { return false };
        self.release_if_free(block);
        self.zone.retention.note_release(backed);
        true
    }

    fn release_if_free(&self, block: Page) {
        if block.is(Role::Free) && self.zone.has(block) {
            let bytes = Pages::<E>::run_bytes(Run::of_block(block));
            // SAFETY: the block is free, and its zone's lock keeps it so.
            unsafe { self.pages.env.platform().release_pages(bytes) };
        }
    }
}

/// A number that changes with the second `now`, and is not zero.
fn stamp(now: usize) -> usize {
    usize::from(now as u16) + 1
}

impl<E: PageEnv> Pages<'_, E> {
    /// Whether the zones count which of their free pages are backed.
    pub(super) const RELEASES: bool = E::Platform::RELEASES_PAGES && !E::FRUGAL;

    /// The time, if pages are released unasked.
    pub(super) fn release_clock(self) -> Option<usize> {
        if Self::RELEASES { self.env.platform().release_clock() } else { None }
    }

    /// Releases what the zones have kept and not needed. It looks at them once in a second at most.
    pub fn release_unneeded(self) {
        let last_look = if Self::RELEASES { self.buddy().last_look.get() } else { 0 };
        if last_look != 0 && self.release_clock().is_some_and(|now| stamp(now) != last_look) {
            self.release_surplus();
        }
    }

    #[cold]
    fn release_surplus(self) {
        // A zone that still has a limit asks for another look.
        self.buddy().last_look.set(0);
        for zone in self.all_zones() {
            let release_one = || {
                let irq = self.env.mask();
                let mut zone = self.lock_zone(zone, &irq);
                let Some(now) = self.release_clock() else { return false };
                zone.update_retention(now, 0);
                zone.release_one()
            };
            while release_one() {}
        }
    }

    /// Offers the platform every free block that has descriptors, one for each taking of its lock.
    pub fn release_free_pages(self) {
        for (_, block) in self.blocks().filter(|(_, block)| block.is(Role::Free)) {
            let (Some(zone), irq) = (self.zone_of(block), self.env.mask()) else { continue };
            self.lock_zone(zone, &irq).release_if_free(block);
        }
    }
}
