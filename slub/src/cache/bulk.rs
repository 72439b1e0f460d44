//! Many objects in one call: interrupts are masked once, and each slab is updated once.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;

use super::{CacheEnv, Chain, Object, Request, Slab, Slabs};
use crate::debug::Freed;
use crate::ids::Caller;
use crate::{AllocError, Stat};

/// How many objects of other slabs a bulk free looks past, in search of more of the same slab.
const LOOKAHEAD: usize = 3;

impl<E: CacheEnv> Slabs<'_, E> {
    /// Fills all of `slots`, or none.
    #[doc(alias = "kmem_cache_alloc_bulk")]
    #[inline]
    pub fn alloc_bulk(
        self,
        request: Request,
        slots: &mut [MaybeUninit<Object>],
    ) -> Result<(), AllocError> {
        if slots.is_empty() {
            return Ok(());
        }
        self.pre_alloc_hook(request)?;
        let wanted = slots.len();
        let from_sheaves = if self.has_sheaves() { self.pop_sheaf_many(slots) } else { 0 };
        let filled = from_sheaves + self.fill(request, &mut slots[from_sheaves..]);
        // SAFETY: that many slots were written, from the first on.
        let objects = unsafe { core::slice::from_raw_parts_mut(slots.as_mut_ptr().cast(), filled) };

        let charged = if filled == wanted {
            objects.iter().take_while(|&&object| self.charge(object, request.gfp)).count()
        } else {
            0
        };
        if charged < wanted {
            self.undo_bulk(objects, charged, request.caller);
            return Err(AllocError);
        }
        for &object in &*objects {
            self.post_alloc_hook(object, request);
        }
        Ok(())
    }

    /// Writes objects to `slots` from the first on, until memory runs out, and says how many.
    /// Unsafe code reads that many.
    #[doc(alias = "__kmem_cache_alloc_bulk")]
    #[inline]
    fn fill(self, request: Request, slots: &mut [MaybeUninit<Object>]) -> usize {
        let mut filled = 0;
        while filled < slots.len() {
            filled += self.take_run(&mut slots[filled..]);
            let Some(slot) = slots.get_mut(filled) else { break };
            let Some(object) = self.refill_for_bulk(request) else { break };
            slot.write(object);
            filled += 1;
        }
        filled
    }

    #[inline(never)]
    fn refill_for_bulk(self, request: Request) -> Option<Object> {
        self.alloc_slow(request)
    }

    /// Takes as much of this CPU's free list as `slots` holds.
    pub(super) fn take_run(self, slots: &mut [MaybeUninit<Object>]) -> usize {
        if E::TINY {
            return 0;
        }
        let irq = self.env.mask();
        let cpu = self.cpus().local(&irq);
        let (mut head, mut taken, pointers) = (cpu.head(), 0, self.free_pointers());
        while let (Some(object), Some(slot)) = (head, slots.get_mut(taken)) {
            slot.write(object);
            head = pointers.get(object);
            taken += 1;
        }
        cpu.set_head(head);
        drop(irq);
        self.count_many(Stat::AllocFastpath, taken);
        taken
    }

    /// Frees the objects of a bulk allocation that failed, of which the first `charged` were charged.
    #[cold]
    fn undo_bulk(self, objects: &mut [Object], charged: usize, caller: Caller) {
        objects[..charged].iter().for_each(|&object| self.uncharge(object));
        // Linux leaves these in the opposite order to that of an ordinary bulk free.
        self.for_each_group(objects, caller, |slab, group| {
            group.reverse();
            self.free_group(slab, group, caller, Freed::Unused);
        });
    }

    /// Frees `objects`, and leaves them in another order.
    #[doc(alias = "kmem_cache_free_bulk")]
    #[inline]
    pub fn free_bulk(self, objects: &mut [Object], caller: Caller) {
        if self.has_sheaves() {
            return self.free_each(objects, caller);
        }
        self.for_each_group(objects, caller, |slab, group| {
            group.iter().for_each(|&object| self.free_hook(object, caller));
            self.free_group(slab, group, caller, Freed::Together);
        });
    }

    /// Puts objects that the hooks already know to be free back on their slabs.
    pub fn return_to_slabs(self, objects: &mut [Object], caller: Caller) {
        self.for_each_group(objects, caller, |slab, group| {
            self.free_group(slab, group, caller, Freed::Unused)
        });
    }

    /// Gathers objects of one slab at the end of the array, passes them to `each`, and goes on with the rest.
    #[doc(alias = "build_detached_freelist")]
    fn for_each_group(
        self,
        mut objects: &mut [Object],
        caller: Caller,
        mut each: impl FnMut(Slab, &mut [Object]),
    ) {
        while let Some(&last) = objects.last() {
            let mut group = objects.len() - 1;
            if let Some(slab) = self.slab_of(last, caller) {
                group = gather(objects, self.holds(slab));
                each(slab, &mut objects[group..]);
            }
            objects = &mut objects[..group];
        }
    }

    /// Frees objects of one slab in one step. The last of `group` becomes the head of the list.
    fn free_group(self, slab: Slab, group: &[Object], caller: Caller, how: Freed) {
        if self.always_locks() {
            return self.free_checked(slab, group, caller, how);
        }
        let Some((&tail, rest)) = group.split_first() else { return };
        let pointers = self.free_pointers();
        let head = rest.iter().fold(tail, |next, &object| {
            pointers.set(object, Some(next));
            object
        });
        self.free_chain(slab, Chain { head, tail, len: group.len() });
    }

    pub(super) fn free_chain(self, slab: Slab, chain: Chain) {
        if !self.push(chain, Some(slab)) {
            self.free_to_slab(slab, chain);
        }
    }
}

/// Moves the objects that are `ours` to the end, and returns where they start.
fn gather(objects: &mut [Object], ours: impl Fn(Object) -> bool) -> usize {
    let Some(first_miss) = objects.iter().rposition(|&object| !ours(object)) else { return 0 };
    let (mut group, mut misses) = (first_miss + 1, 1);
    for index in (0..first_miss).rev() {
        if ours(objects[index]) {
            group -= 1;
            objects.swap(index, group);
        } else {
            misses += 1;
            if misses == LOOKAHEAD {
                break;
            }
        }
    }
    group
}
