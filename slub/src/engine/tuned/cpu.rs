//! The sheaves that one CPU holds of a cache.

#![allow(unsafe_code)]

use core::ptr::NonNull;
use core::slice;

use crate::platform::{LocalLock, OfflineCpu, PerCpu};
use crate::record::WORD;
use crate::sheaf::{Sheaf, SheafPeek, Slots};
use crate::slab::search::home_node;
use crate::slab::{CacheCtx, Object, ObjectBuf, SlabEnv};
use crate::sync::{Byte, Link, Word};
use crate::{CacheSpec, NodeId};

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
pub(super) struct CpuSheaves {
    main: Link<Slots>,
    top: Link<NonNull<Object>>,
    end: Link<NonNull<Object>>,
    spare: Parked,
    outbound: Parked,
    /// The node of the objects in the main sheaf and the spare.
    home: Byte,
    /// The node of those in the outbound sheaf.
    bound_for: Byte,
}

static_assertions::const_assert!(size_of::<CpuSheaves>() <= 64);

/// A place for a sheaf other than the main one.
struct Parked {
    slots: Link<Slots>,
    len: Word,
}

#[inline]
pub(super) fn cpus(cache: CacheCtx<'_, impl SlabEnv>) -> PerCpu<CpuSheaves> {
    // SAFETY: zeros are a CPU with no sheaves. Only this engine's steps call this, and no other engine's
    // are given the same cache.
    unsafe { cache.engine_state() }
}

impl CpuSheaves {
    /// Of the main sheaf. For another CPU it may be noise.
    #[inline]
    fn len(&self) -> usize {
        self.top.as_ptr().addr().wrapping_sub(self.main.as_ptr().addr()) / WORD
    }

    pub fn has_any(&self) -> bool {
        [&self.main, &self.spare.slots, &self.outbound.slots].iter().any(|it| it.get().is_some())
    }

    /// The main sheaf, the spare and the outbound one. Any CPU may look.
    pub fn peek(&self) -> [Option<SheafPeek<'_>>; 3] {
        let peek = |slots: &Link<Slots>, len: usize| {
            // SAFETY: the array was this CPU's sheaf just now, and `self` lies in the same heap.
            Some(unsafe { SheafPeek::new(slots.get()?, len) })
        };
        let parked = |sheaf: &Parked| peek(&sheaf.slots, sheaf.len.get());
        [peek(&self.main, self.len()), parked(&self.spare), parked(&self.outbound)]
    }
}

/// A CPU's sheaves, and the sole right to them: its local lock, or else the CPU is offline.
pub(super) struct LocalSheaves<'a, E: SlabEnv> {
    /// As a reference, this would be tested for null in each `Option` of the whole.
    cpu: *const CpuSheaves,
    cache: CacheCtx<'a, E>,
    _lock: Option<LocalLock<'a, E::Platform>>,
}

impl<'a, E: SlabEnv> LocalSheaves<'a, E> {
    /// This CPU's sheaves for a hit, which turns into a miss if this fails.
    #[inline]
    pub fn lock_fast(cache: CacheCtx<'a, E>) -> Option<Self> {
        Some(Self::under(cache, LocalLock::try_fast(cache.env.platform())?))
    }

    /// This CPU's sheaves, unless the caller has broken in on the use of any cache's. While they hold no
    /// object, they move to the node that is now nearest.
    #[inline]
    pub fn lock(cache: CacheCtx<'a, E>) -> Option<Self> {
        let local = Self::under(cache, LocalLock::try_new(cache.env.platform())?);
        if !cache.objects_are_alike() && local.top().is_none() && local.cpu().spare.len.get() == 0 {
            local.cpu().home.set(home_node(cache.env).index() as u8);
        }
        Some(local)
    }

    #[inline]
    fn under(cache: CacheCtx<'a, E>, lock: LocalLock<'a, E::Platform>) -> Self {
        Self { cpu: cpus(cache).current(cache.env.platform()), cache, _lock: Some(lock) }
    }

    pub fn of_offline(cache: CacheCtx<'a, E>, cpu: OfflineCpu) -> Self {
        Self { cpu: cpus(cache).of_cpu(cache.env, cpu.id()), cache, _lock: None }
    }

    #[inline]
    fn cpu(&self) -> &CpuSheaves {
        // SAFETY: it was a reference into the slot of the cache, which `cache` keeps.
        unsafe { &*self.cpu }
    }

    #[inline]
    fn capacity(&self) -> usize {
        self.cache.sheaf_capacity.min(CacheSpec::SHEAF_LIMIT)
    }

    #[inline]
    pub fn home(&self) -> NodeId {
        node_in(&self.cpu().home)
    }

    /// Where the next object would go, and whether that is `limit`, which is `main` or `end`.
    #[inline]
    fn top_beside<T>(&self, limit: &Link<NonNull<T>>) -> (*mut Object, bool) {
        let top = self.cpu().top.as_ptr();
        // SAFETY: only the holder of `self` writes the limits.
        (top.cast(), top == unsafe { limit.as_ptr_unshared() })
    }

    /// The object that [`pop`](Self::pop) would give.
    #[inline]
    pub fn top(&self) -> Option<Object> {
        let (top, false) = self.top_beside(&self.cpu().main) else { return None };
        // SAFETY: the top is above the start of an array, and the slots below it hold objects.
        Some(unsafe { top.sub(1).read() })
    }

    #[inline]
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
    #[inline]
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

    /// Moves the newest objects to `buf` until either runs out.
    #[inline]
    pub fn pop_into(&self, buf: &mut ObjectBuf<'_>) {
        let Some(top) = self.cpu().top.get() else { return };
        let count = self.cpu().len().min(buf.room());
        // SAFETY: so many slots below the top hold objects.
        unsafe {
            buf.extend(slice::from_raw_parts(top.sub(count).as_ptr(), count).iter().copied());
            self.cpu().top.set(Some(top.sub(count)));
        }
    }

    /// Pushes as many of `objects` as there is room for, and says how many.
    #[inline]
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

    /// Whether the main sheaf has an object, if need be by changing places with the spare.
    #[inline]
    pub fn load_objects(&self) -> bool {
        self.top().is_some() || self.swap_if(self.cpu().spare.len.get() > 0)
    }

    /// Whether the spare had room, and so is now the main sheaf.
    #[inline]
    pub fn load_room(&self) -> bool {
        self.swap_if(self.has_spare() && self.cpu().spare.len.get() < self.capacity())
    }

    #[inline]
    fn swap_if(&self, wanted: bool) -> bool {
        if wanted {
            self.replace_spare(self.replace_main(self.replace_spare(None)));
        }
        wanted
    }

    #[inline]
    pub fn has_spare(&self) -> bool {
        self.cpu().spare.slots.get().is_some()
    }

    /// Loads `new` as the main sheaf, and gives the old.
    #[inline]
    pub fn replace_main(&self, new: Option<Sheaf>) -> Option<Sheaf> {
        let cpu = self.cpu();
        // SAFETY: the CPU gives up a sheaf that it was given, whose slots below the top hold objects.
        let old = cpu.main.get().map(|slots| unsafe { Sheaf::from_raw(slots, cpu.len()) });
        let (new, len) = Sheaf::into_raw(new);
        // SAFETY: neither a length nor the capacity is above the number of an array's slots.
        let slot = |index| new.map(|slots| unsafe { slots.add(index) });
        cpu.main.set(new);
        cpu.top.set(slot(len));
        cpu.end.set(slot(self.capacity().max(len)));
        old
    }

    #[inline]
    pub fn replace_spare(&self, new: Option<Sheaf>) -> Option<Sheaf> {
        self.replace(&self.cpu().spare, new)
    }

    /// Replaces the outbound sheaf by one for `node`, and gives the old with its node.
    pub fn replace_outbound(&self, new: Option<Sheaf>, node: NodeId) -> (Option<Sheaf>, NodeId) {
        let was_for = node_in(&self.cpu().bound_for);
        self.cpu().bound_for.set(node.index() as u8);
        (self.replace(&self.cpu().outbound, new), was_for)
    }

    #[inline]
    fn replace(&self, place: &Parked, new: Option<Sheaf>) -> Option<Sheaf> {
        // SAFETY: the CPU gives up a sheaf that it was given, whose slots below `len` hold objects.
        let old = place.slots.get().map(|slots| unsafe { Sheaf::from_raw(slots, place.len.get()) });
        let (new, len) = Sheaf::into_raw(new);
        place.len.set(len);
        place.slots.set(new);
        old
    }

    /// Adds an object to the outbound sheaf, if there is one for `node` with room.
    #[inline]
    pub fn push_outbound(&self, object: Object, node: NodeId) -> bool {
        let Parked { slots, len } = &self.cpu().outbound;
        let index = len.get();
        let fits = index < self.capacity() && node_in(&self.cpu().bound_for) == node;
        let Some(slots) = slots.get().filter(|_| fits) else { return false };
        // SAFETY: the index is below the number of slots.
        unsafe { slots.add(index).write(object) };
        len.set(index + 1);
        true
    }

    #[inline]
    pub fn outbound_top(&self) -> Option<Object> {
        let Parked { slots, len } = &self.cpu().outbound;
        let index = len.get().checked_sub(1)?;
        // SAFETY: slots below the length hold objects.
        Some(unsafe { slots.get()?.add(index).read() })
    }

    /// Leaves the CPU without a sheaf.
    pub fn take_all(&self) -> [Option<Sheaf>; 3] {
        [
            self.replace_main(None),
            self.replace_spare(None),
            self.replace(&self.cpu().outbound, None),
        ]
    }
}

#[inline]
fn node_in(byte: &Byte) -> NodeId {
    NodeId::new(usize::from(byte.get()) % NodeId::LIMIT)
}
