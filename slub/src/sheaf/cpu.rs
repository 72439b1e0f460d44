//! The sheaves that one CPU holds of a cache.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::slice;

use super::array::{LIMIT, Sheaf, Slots};
use super::{Burst, SheafPeek};
use crate::NodeId;
use crate::cache::{CacheEnv, Object, Slabs, WORD};
use crate::platform::{LocalLock, OfflineCpu};
use crate::sync::{Byte, Link, Word};

/// One CPU's sheaves, changed only through a [`LocalSheaves`]. All zeros is none.
///
/// The lengths are kept here while the sheaves are loaded, so that a hit reads one cache line besides
/// the slot. Without a main sheaf its three words are zero, which reads as both empty and full.
///
/// ```text
/// | object | object | object |        |        |
/// ^ main                     ^ top             ^ end
/// ```
#[doc(alias = "slub_percpu_sheaves")]
#[repr(C)]
pub(crate) struct CpuSheaves {
    main: Link<Slots>,
    top: Link<NonNull<Object>>,
    end: Link<NonNull<Object>>,
    spare: Link<Slots>,
    spare_len: Word,
    outbound: Link<Slots>,
    outbound_len: Word,
    burst: Burst,
    /// The node of every object in the outbound sheaf, or [`MIXED`].
    bound_for: Byte,
    /// The CPU's node, as it was when a sheaf was last loaded.
    home: Byte,
}

static_assertions::const_assert!(size_of::<CpuSheaves>() <= 64);

const MIXED: u8 = u8::MAX;

impl CpuSheaves {
    /// Of the main sheaf. For another CPU it may be noise.
    #[inline]
    fn len(&self) -> usize {
        self.top.as_ptr().addr().wrapping_sub(self.main.as_ptr().addr()) / WORD
    }

    pub fn has_any(&self) -> bool {
        [&self.main, &self.spare, &self.outbound].iter().any(|sheaf| sheaf.get().is_some())
    }

    /// The main sheaf, the spare and the outbound one. Any CPU may look.
    pub fn peek(&self) -> [Option<SheafPeek<'_>>; 3] {
        let peek = |array: &Link<Slots>, len: usize| {
            // SAFETY: the array was this CPU's sheaf just now, and `self` lies in the same heap.
            Some(unsafe { SheafPeek::new(array.get()?, len) })
        };
        [
            peek(&self.main, self.len()),
            peek(&self.spare, self.spare_len.get()),
            peek(&self.outbound, self.outbound_len.get()),
        ]
    }
}

/// A CPU's sheaves, and the sole right to them: its local lock, or else the CPU is offline.
pub(super) struct LocalSheaves<'a, E: CacheEnv> {
    /// As a reference, this would be tested for null in each `Option` of the whole.
    cpu: *const CpuSheaves,
    slabs: Slabs<'a, E>,
    _lock: Option<LocalLock<'a, E::Platform>>,
}

impl<'a, E: CacheEnv> Slabs<'a, E> {
    /// This CPU's sheaves, unless the caller has broken in on the use of any cache's.
    pub(super) fn lock_sheaves(self) -> Option<LocalSheaves<'a, E>> {
        self.sheaves_under(LocalLock::try_new(self.env.platform()))
    }

    /// The same for a hit, which turns into a miss if this fails.
    pub(super) fn lock_sheaves_fast(self) -> Option<LocalSheaves<'a, E>> {
        self.sheaves_under(LocalLock::try_fast(self.env.platform()))
    }

    fn sheaves_under(
        self,
        lock: Option<LocalLock<'a, E::Platform>>,
    ) -> Option<LocalSheaves<'a, E>> {
        let _lock = Some(lock?);
        Some(LocalSheaves { cpu: self.sheaves().current(self.env.platform()), slabs: self, _lock })
    }

    pub(super) fn sheaves_of_offline(self, cpu: OfflineCpu) -> LocalSheaves<'a, E> {
        LocalSheaves { cpu: self.sheaves().of_cpu(self.env, cpu.id()), slabs: self, _lock: None }
    }
}

/// Stores `new` and its length, and gives the sheaf that was there.
#[inline]
fn exchange(array: &Link<Slots>, len: &Word, new: Option<Sheaf>) -> Option<Sheaf> {
    // SAFETY: the CPU gives up a sheaf that it was given, whose slots below `len` hold objects.
    let old = array.get().map(|array| unsafe { Sheaf::from_raw(array, len.get()) });
    let (new, new_len) = Sheaf::into_raw(new);
    len.set(new_len);
    array.set(new);
    old
}

impl<E: CacheEnv> LocalSheaves<'_, E> {
    fn cpu(&self) -> &CpuSheaves {
        // SAFETY: it was a reference into the slot of the cache, which `slabs` keeps.
        unsafe { &*self.cpu }
    }

    /// Where the next object would go, and whether that is `limit`, which is `main` or `end`.
    fn top_beside<T>(&self, limit: &Link<NonNull<T>>) -> (*mut Object, bool) {
        let top = self.cpu().top.as_ptr().cast::<Object>();
        // SAFETY: only the holder of `self` writes the limits.
        (top, top.cast() == unsafe { limit.as_ptr_unshared() })
    }

    pub fn pop(&self) -> Option<Object> {
        let (top, false) = self.top_beside(&self.cpu().main) else { return None };
        // SAFETY: the top is above the start of an array, and the slots below it hold objects.
        unsafe {
            let slot = NonNull::new_unchecked(top.sub(1));
            self.cpu().top.set(Some(slot));
            Some(slot.read())
        }
    }

    /// It fails if there is no room, or if `object` is the newest one already.
    pub fn push(&self, object: Object) -> bool {
        let (top, false) = self.top_beside(&self.cpu().end) else { return false };
        // SAFETY: the top is below the end of an array. The word under it is an object, or the array's
        // link, which is null while a CPU has it.
        unsafe {
            if top.sub(1).cast::<Option<Object>>().read() == Some(object) {
                return false;
            }
            top.write(object);
            self.cpu().top.set(Some(NonNull::new_unchecked(top.add(1))));
        }
        true
    }

    /// Pops into `slots` until either runs out, and says how many.
    pub fn pop_many(&self, slots: &mut [MaybeUninit<Object>]) -> usize {
        let Some(top) = self.cpu().top.get() else { return 0 };
        let count = self.cpu().len().min(slots.len());
        // SAFETY: so many slots below the top hold objects.
        let (top, taken) =
            unsafe { (top.sub(count), slice::from_raw_parts(top.sub(count).as_ptr(), count)) };
        slots.iter_mut().zip(taken.iter().rev()).for_each(|(slot, &object)| _ = slot.write(object));
        self.cpu().top.set(Some(top));
        count
    }

    /// Pushes as many of `objects` as there is room for, and says how many.
    pub fn push_many(&self, objects: &[Object]) -> usize {
        let Some(top) = self.cpu().top.get() else { return 0 };
        let count = objects.len().min((self.cpu().end.as_ptr().addr() - top.addr().get()) / WORD);
        // SAFETY: so many slots are free from the top on, and `objects` is the caller's own.
        unsafe {
            top.as_ptr().copy_from_nonoverlapping(objects.as_ptr(), count);
            self.cpu().top.set(Some(top.add(count)));
        }
        count
    }

    /// The object that [`pop`](Self::pop) would give.
    pub fn top(&self) -> Option<Object> {
        let (top, false) = self.top_beside(&self.cpu().main) else { return None };
        // SAFETY: the top is above the start of an array, and the slots below it hold objects.
        Some(unsafe { top.sub(1).read() })
    }

    /// Makes `array`, which has `len` objects, the main sheaf.
    fn load(&self, array: Option<Slots>, len: usize) {
        let capacity = self.slabs.cache.sheaf_capacity.min(LIMIT);
        // SAFETY: an array has `LIMIT` slots, and `len` of them are filled.
        let slot = |index| array.map(|array| unsafe { array.add(index) });
        self.cpu().main.set(array);
        self.cpu().top.set(slot(len));
        self.cpu().end.set(slot(capacity.max(len)));
    }

    /// Loads `new` as the main sheaf, and gives the old.
    pub fn replace_main(&self, new: Option<Sheaf>) -> Option<Sheaf> {
        let cpu = self.cpu();
        // SAFETY: the CPU gives up a sheaf that it was given, whose slots below the top hold objects.
        let old = cpu.main.get().map(|array| unsafe { Sheaf::from_raw(array, cpu.len()) });
        let (new, len) = Sheaf::into_raw(new);
        self.load(new, len);
        old
    }

    pub fn replace_spare(&self, new: Option<Sheaf>) -> Option<Sheaf> {
        exchange(&self.cpu().spare, &self.cpu().spare_len, new)
    }

    /// Makes the spare the main sheaf, and the main sheaf the spare.
    pub fn swap(&self) {
        let cpu = self.cpu();
        let (new, new_len) = (cpu.spare.get(), cpu.spare_len.get());
        cpu.spare.set(cpu.main.get());
        cpu.spare_len.set(cpu.len());
        self.load(new, new_len);
    }

    /// How many objects the spare has, if there is one.
    pub fn spare_len(&self) -> Option<usize> {
        self.cpu().spare.get().map(|_| self.cpu().spare_len.get())
    }

    /// Adds an object of `node` to the outbound sheaf, if there is one with room.
    pub fn push_outbound(&self, object: Object, node: NodeId) -> bool {
        let (index, capacity) =
            (self.cpu().outbound_len.get(), self.slabs.cache.sheaf_capacity.min(LIMIT));
        let Some(array) = self.cpu().outbound.get().filter(|_| index < capacity) else {
            return false;
        };
        // SAFETY: the index is below the number of slots.
        unsafe { array.add(index).write(object) };
        self.cpu().outbound_len.set(index + 1);
        if usize::from(self.cpu().bound_for.get()) != node.index() {
            self.cpu().bound_for.set(MIXED);
        }
        true
    }

    pub fn outbound_top(&self) -> Option<Object> {
        let index = self.cpu().outbound_len.get().checked_sub(1)?;
        // SAFETY: slots below the length hold objects.
        Some(unsafe { self.cpu().outbound.get()?.add(index).read() })
    }

    /// Replaces the outbound sheaf. Each goes with its objects' node, if they all have the same.
    pub fn replace_outbound(
        &self,
        new: Option<(Sheaf, Option<NodeId>)>,
    ) -> Option<(Sheaf, Option<NodeId>)> {
        let (new, node) = new.unzip();
        let old_node = Some(self.cpu().bound_for.get()).filter(|&node| node != MIXED);
        self.cpu().bound_for.set(node.flatten().map_or(MIXED, |node| node.index() as u8));
        let old = exchange(&self.cpu().outbound, &self.cpu().outbound_len, new)?;
        Some((old, old_node.map(|node| NodeId::new(node.into()))))
    }

    /// Leaves the CPU without a sheaf.
    pub fn take_all(&self) -> [Option<Sheaf>; 3] {
        self.burst().end();
        let outbound = self.replace_outbound(None).map(|(sheaf, _)| sheaf);
        [self.replace_main(None), self.replace_spare(None), outbound]
    }

    pub fn home(&self) -> NodeId {
        NodeId::new(usize::from(self.cpu().home.get()) % NodeId::LIMIT)
    }

    pub fn set_home(&self, home: NodeId) {
        self.cpu().home.set(home.index() as u8);
    }

    pub fn burst(&self) -> &Burst {
        &self.cpu().burst
    }
}
