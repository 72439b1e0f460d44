//! Checking every slab on a node's list.

#![forbid(unsafe_code)]

use super::FreeMap;
use super::finding::{Finding, Site};
use super::paint::{Liveness, Pattern};
use super::paths::Verdict;
use crate::NodeId;
use crate::cache::{CacheEnv, Object, Slab, Slabs};
use crate::ids::Caller;
use crate::page::Role;

impl<E: CacheEnv> Slabs<'_, E> {
    /// Rotates a node's list of slabs in `role` once round, and checks one for each taking of the lock.
    #[inline(never)]
    pub fn validate_list(self, node: NodeId, role: Role, caller: Caller) -> usize {
        let len = self.lock_node(node, &self.mask_to_lock()).lists.with(role, |list| list.len());
        let (finding, mut checked) = (&Finding::new(), 0);
        while checked < len {
            let irq = self.mask_to_lock();
            let mut node = self.lock_node(node, &irq);
            let Some(slab) = node.lists.with(role, |list| list.first()).map(Slab) else { break };
            let verdict = self.validate(Site { slab, caller: Some(caller), finding });
            match verdict {
                Verdict::Sound => node.lists.with(role, |list| list.rotate()),
                Verdict::Repaired => {}
                Verdict::Refused => self.fence_off(&mut node, slab),
            }
            checked += usize::from(verdict != Verdict::Repaired);
            drop(node);
            drop(irq);
            self.tell(finding);
        }
        checked
    }

    /// Checks a slab, and its objects up to the first bad one, which leaves the slab fit for use.
    #[doc(alias = "validate_slab")]
    #[inline(never)]
    fn validate(self, site: Site<'_>) -> Verdict {
        if !self.check_counts(site, site.slab.state()) {
            return Verdict::Refused;
        }
        if self.check_slab_padding(site) {
            self.search_free_list(site, None);
        }
        if site.finding.is_some() {
            return Verdict::Repaired;
        }
        for window in FreeMap::windows(self.capacity(site.slab)) {
            let free = self.free_objects(site.slab, &window);
            for (index, object) in window.clone().zip(self.objects_from(site.slab, window.start)) {
                let liveness = if free.contains(index) { Liveness::Free } else { Liveness::Live };
                if liveness == Liveness::Live && self.mark_stray_live(site, object)
                    || !self.check_object(site, object, liveness, true)
                {
                    return Verdict::Sound;
                }
            }
        }
        Verdict::Sound
    }

    /// Deals with an object that is painted as free but is on no list, which only a repair or a
    /// refused bulk free leaves behind. From now on it counts as live.
    fn mark_stray_live(self, site: Site<'_>, object: Object) -> bool {
        let damage = |liveness| self.patterns(object, liveness).filter_map(Pattern::damage);
        let is_stray =
            damage(Liveness::Live).next().is_some() && damage(Liveness::Free).next().is_none();
        if is_stray {
            damage(Liveness::Live).for_each(|fault| site.finding.add(Some(fault)));
            site.finding.make_aftermath();
            self.patterns(object, Liveness::Live).for_each(Pattern::paint);
        }
        is_stray
    }
}
