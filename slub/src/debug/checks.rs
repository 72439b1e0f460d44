//! The checks of a slab, its free list and one object. Each makes at most one finding, then repairs
//! what it can, so that the same damage is not reported again.

#![forbid(unsafe_code)]

use core::ops::Range;

use super::finding::{Finding, Site};
use super::paint::{Liveness, Pattern};
use crate::Fault;
use crate::cache::{CacheEnv, Object, Slab, SlabState, Slabs};

/// The free ones among [`WINDOW`] of a slab's objects. That is all of a usual slab, and a map of the
/// largest would take 4 KiB of a kernel's stack.
#[doc(alias = "object_map")]
pub(crate) struct FreeMap([u64; WINDOW / 64]);

const WINDOW: usize = 2048;

impl FreeMap {
    /// The indices of so many objects, in ranges that one map each covers.
    pub fn windows(objects: usize) -> impl Iterator<Item = Range<usize>> {
        (0..objects).step_by(WINDOW).map(move |first| first..objects.min(first + WINDOW))
    }

    /// `index` is of the window that the map was made for.
    pub fn contains(&self, index: usize) -> bool {
        self.0[index % WINDOW / 64] & 1 << (index % 64) != 0
    }
}

impl<E: CacheEnv> Slabs<'_, E> {
    /// Whether the counts of `state` are possible.
    #[doc(alias = "check_slab")]
    pub(super) fn check_counts(self, site: Site<'_>, state: SlabState) -> bool {
        let (inuse, objects, capacity) = (state.inuse(), state.objects(), self.capacity(site.slab));
        let too_many = (objects > capacity).then_some(Fault::TooManyObjects { objects, capacity });
        let overused = (inuse > objects).then_some(Fault::TooManyInUse { inuse, objects });
        self.pass(site, None, too_many.or(overused))
    }

    /// Whether the bytes behind the last object are whole.
    #[doc(alias = "slab_pad_check")]
    pub(super) fn check_slab_padding(self, site: Site<'_>) -> bool {
        let Some(padding) = self.slab_padding(site.slab) else { return true };
        let is_whole = self.pass(site, None, padding.damage());
        if !is_whole {
            padding.paint();
        }
        is_whole
    }

    /// Whether an object's patterns are whole, and with `and_pointer`, its free pointer too.
    pub(super) fn check_object(
        self,
        site: Site<'_>,
        object: Object,
        liveness: Liveness,
        and_pointer: bool,
    ) -> bool {
        let has_pointer =
            and_pointer && (liveness == Liveness::Free || self.cache.layout.pointer_is_outside());
        let bad_pointer = has_pointer && !self.may_be_listed(site.slab, self.next(object));
        self.patterns(object, liveness).for_each(|pattern| site.finding.add(pattern.damage()));
        if self.pass(site, Some(object), bad_pointer.then_some(Fault::FreePointerCorrupt)) {
            return true;
        }
        self.patterns(object, liveness).for_each(Pattern::paint);
        if bad_pointer {
            self.set_next(object, None);
        }
        false
    }

    pub(super) fn may_be_listed(self, slab: Slab, object: Option<Object>) -> bool {
        object.is_none_or(|object| self.index_of(slab, object.addr()).is_some())
    }

    /// Whether `wanted` is on the slab's free list. If it is not, the whole list has been checked,
    /// cut short where it was broken, and the counts set to match. Objects cut off count as in use.
    #[doc(alias = "on_freelist")]
    pub(super) fn search_free_list(self, site: Site<'_>, wanted: Option<Object>) -> bool {
        let (slab, state, capacity) = (site.slab, site.slab.state(), self.capacity(site.slab));
        let (mut last, mut len) = (None, 0);
        for object in self.follow_with_care(slab, state.free).take(capacity) {
            if Some(object) == wanted {
                return true;
            }
            (last, len) = (Some(object), len + 1);
        }
        let broken = last.map_or(state.free, |last| self.next(last)).is_some();
        if broken && last.is_none() {
            site.finding.add(Some(Fault::FreePointerCorrupt));
        } else {
            let (inuse, objects, counted) = (state.inuse(), state.objects(), capacity - len);
            site.finding.add(broken.then_some(Fault::FreeChainCorrupt));
            site.finding
                .add((objects != capacity).then_some(Fault::TooFewObjects { objects, capacity }));
            site.finding.add((inuse != counted).then_some(Fault::WrongCount { inuse, counted }));
        }
        if !self.passes(site, last.filter(|_| broken)) {
            last.into_iter().for_each(|last| self.set_next(last, None));
            // Cutting a list that ran in a circle makes it shorter than the walk was.
            let head = last.and(state.free);
            slab.set_state(SlabState::new(head, capacity - self.follow(head).count(), capacity));
        }
        false
    }

    /// The objects of one of a slab's [windows](FreeMap::windows) that are on its own free list.
    #[doc(alias = "__fill_map")]
    pub fn free_objects(self, slab: Slab, window: &Range<usize>) -> FreeMap {
        let mut map = FreeMap([0; WINDOW / 64]);
        self.follow_with_care(slab, slab.state().free)
            .filter_map(|object| self.index_of(slab, object.addr()))
            .filter(|index| window.contains(index))
            .for_each(|index| map.0[index % WINDOW / 64] |= 1 << (index % 64));
        map
    }

    /// The last look at a slab before its pages go back.
    #[inline(never)]
    pub fn check_empty_slab(self, slab: Slab) {
        let site = Site { slab, caller: None, finding: &Finding::new() };
        self.check_slab_padding(site);
        self.tell(site.finding);
        for object in self.objects(slab) {
            self.check_object(site, object, Liveness::Free, true);
            self.tell(site.finding);
        }
    }
}
