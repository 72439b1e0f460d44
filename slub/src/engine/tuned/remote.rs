//! Objects of other nodes, which a CPU collects in its outbound sheaf and sends home together.
//!
//! Freed one by one, each would cost a locked instruction on a descriptor of that node. A sheaf costs
//! one lock of that node's barn, where the CPU that allocated them finds them again.

#![forbid(unsafe_code)]

use super::Sheaf;
use crate::cache::{CacheEnv, Object, Slabs};
use crate::ids::Caller;
use crate::{NodeId, Stat};

impl<E: CacheEnv> Slabs<'_, E> {
    /// Frees an object of `node`, for which the outbound sheaf had no room.
    #[cold]
    #[inline(never)]
    pub(super) fn free_to_full_outbound(self, object: Object, node: NodeId, caller: Caller) {
        let sheaf = match self.lock_sheaves().and_then(|cpu| cpu.replace_outbound(None)) {
            Some((full, Some(home))) => self.trade_for_empty(home, Some(full)),
            Some((mixed, None)) => Some(self.send_some_home(mixed)),
            None => self.new_sheaf(),
        };
        let Some(mut sheaf) = sheaf else { return self.free_without_sheaves(object, caller) };
        let bound_for = (sheaf.len() == 0).then_some(node);
        sheaf.push(object);
        // The caller may have moved, or an interrupt have started another.
        let displaced = match self.lock_sheaves() {
            Some(cpu) => cpu.replace_outbound(Some((sheaf, bound_for))).map(|(other, _)| other),
            None => Some(sheaf),
        };
        self.count(Stat::FreeCpuSheaf);
        displaced.into_iter().for_each(|sheaf| self.free_sheaf(sheaf));
    }

    /// Sends the objects of the oldest one's node home, and gives a sheaf of the others.
    fn send_some_home(self, mut mixed: Sheaf) -> Sheaf {
        let home = mixed.objects().first().and_then(|&oldest| self.node_of(oldest));
        let Some((home, mut others)) = home.and_then(|home| Some((home, self.new_sheaf()?))) else {
            self.empty_sheaf(&mut mixed);
            return mixed;
        };
        mixed.move_to(&mut others, |object| self.node_of(object) != Some(home));
        if let Some(empty) = self.trade_for_empty(home, Some(mixed)) {
            self.free_array(empty);
        }
        others
    }
}
