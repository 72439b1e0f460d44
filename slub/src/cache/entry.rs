//! One allocation or free from start to end: the hooks and options around the paths themselves.
//!
//! In a heap without hooks or hardening, all of this folds away but the choice of fast or slow path.

#![forbid(unsafe_code)]

use core::ptr::NonNull;

use super::{CacheEnv, Chain, Object, Request, Slab, Slabs};
use crate::debug::{Freed, check_context, report_pointer};
use crate::ids::Caller;
use crate::{AllocError, CacheFlags, Event, Fault, Gfp, Hardening};

impl<E: CacheEnv> Slabs<'_, E> {
    #[doc(alias = "slab_alloc_node")]
    pub fn alloc(self, request: Request) -> Result<NonNull<u8>, AllocError> {
        let object = if E::SHEAVES && !self.has_sheaves() && request.node.is_none() {
            self.pre_alloc_hook(request)?;
            self.alloc_without_sheaves(request.gfp, request.size, request.caller)
                .ok_or(AllocError)?
        } else {
            match self.alloc_quick(request)? {
                Some(object) => object,
                None => self.alloc_after_miss(request)?,
            }
        };
        self.finish_alloc(object, request)
    }

    /// Where some caches have sheaves, the others' fast path is a call. Inlined beside a sheaf's, it
    /// would have each caller save the registers that its swap needs.
    #[inline(never)]
    fn alloc_without_sheaves(self, gfp: Gfp, size: usize, caller: Caller) -> Option<Object> {
        self.pop(None).or_else(|| self.alloc_missed(gfp, size, caller))
    }

    /// The first step of [`alloc`](Self::alloc): the hooks' consent, and the fast path.
    pub fn alloc_quick(self, request: Request) -> Result<Option<Object>, AllocError> {
        self.pre_alloc_hook(request)?;
        let node = request.node;
        Ok(if self.has_sheaves() && node.is_none() { self.pop_sheaf() } else { self.pop(node) })
    }

    /// The second, if the first found nothing.
    pub fn alloc_after_miss(self, request: Request) -> Result<Object, AllocError> {
        match request {
            Request { node: Some(_), .. } => self.alloc_missed_on_node(request),
            Request { gfp, size, caller, .. } => self.alloc_missed(gfp, size, caller),
        }
        .ok_or(AllocError)
    }

    /// The last: the charge, the zeroing and the event.
    pub fn finish_alloc(self, object: Object, request: Request) -> Result<NonNull<u8>, AllocError> {
        if !self.charge(object, request.gfp) {
            self.return_to_slabs(&mut [object], request.caller);
            return Err(AllocError);
        }
        Ok(self.post_alloc_hook(object, request))
    }

    /// The request comes in pieces, so that the fast path need not build it in memory.
    #[cold]
    #[inline(never)]
    fn alloc_missed(self, gfp: Gfp, size: usize, caller: Caller) -> Option<Object> {
        self.env.release_unneeded();
        let request = Request { gfp, node: None, size, caller };
        let from_sheaves = if self.has_sheaves() { self.refill_sheaves(request) } else { None };
        from_sheaves.or_else(|| self.alloc_slow(request))
    }

    #[cold]
    #[inline(never)]
    fn alloc_missed_on_node(self, request: Request) -> Option<Object> {
        self.alloc_slow(request)
    }

    #[doc(alias = "slab_pre_alloc_hook")]
    pub(super) fn pre_alloc_hook(self, request: Request) -> Result<(), AllocError> {
        check_context(self.env, request.gfp, Some(self.cache), request.caller);
        if self.env.fail_alloc(self.cache, request.gfp) { Err(AllocError) } else { Ok(()) }
    }

    pub(super) fn charge(self, object: Object, gfp: Gfp) -> bool {
        if self.cache.has(CacheFlags::ACCOUNT) {
            self.env.charge(object.as_ptr(), self.cache.layout.size)
        } else {
            !(E::CALLBACKS && gfp.contains(Gfp::ACCOUNT)) || self.charge_singly(object, gfp)
        }
    }

    /// Whether any of its objects may have been charged.
    pub fn may_have_charges(self) -> bool {
        E::CALLBACKS && (self.cache.has(CacheFlags::ACCOUNT) || self.has_single_charges())
    }

    pub fn uncharge(self, object: Object) {
        if self.cache.has(CacheFlags::ACCOUNT)
            || self.has_single_charges() && self.forget_charge(object)
        {
            self.env.uncharge(object.as_ptr(), self.cache.layout.size);
        }
    }

    /// Zeroes what needs it, and tells the hooks.
    #[doc(alias = "slab_post_alloc_hook")]
    pub(super) fn post_alloc_hook(self, object: Object, request: Request) -> NonNull<u8> {
        let Request { gfp, node, size, caller } = request;
        let cache = self.cache;
        let by_default = E::HARDENING.contains(Hardening::INIT_ON_ALLOC) && self.may_wipe();
        if by_default || gfp.contains(Gfp::ZERO) {
            let all = cache.object_size();
            self.zero(
                object,
                if cache.layout.requested_size.is_some() { size.min(all) } else { all },
            );
        } else if Self::HIDES_FREE_POINTER && !cache.layout.pointer_is_outside() {
            self.free_pointers().write(object, core::ptr::null_mut());
        }
        let (object, allocated) = (object.as_ptr(), cache.layout.size);
        self.env.event(Event::Alloc {
            cache: Some(cache),
            object,
            requested: size,
            allocated,
            gfp: gfp & Gfp::all(),
            node,
            caller,
        });
        object
    }

    /// A stale free pointer would spoil a wiped object, or help to work out the secret.
    const HIDES_FREE_POINTER: bool =
        E::HARDENING.intersects(Hardening::INIT_ON_FREE.union(Hardening::ENCODE_POINTERS));

    pub fn may_wipe(self) -> bool {
        !self.cache.preserves_objects() && !self.cache.has(CacheFlags::POISON)
    }

    /// Frees what the caller says is a live object of this cache.
    #[doc(alias = "slab_free")]
    pub fn free(self, object: Object, caller: Caller) {
        match self.intercept(object, caller) {
            true => {}
            false if E::SHEAVES => self.free_without_sheaves(object, caller),
            false => self.free_to_lists(object, caller),
        }
    }

    /// The same, for a caller that has looked up the object's `slab`.
    pub fn free_in(self, slab: Slab, object: Object, caller: Caller) {
        if E::SHEAVES {
            self.free(object, caller);
        } else if !self.intercept(object, caller) && !self.push(Chain::of(object), Some(slab)) {
            self.free_elsewhere(slab, object, caller);
        }
    }

    /// What comes before the free lists: the hooks, then the sheaves. True if the free ends there.
    fn intercept(self, object: Object, caller: Caller) -> bool {
        if E::HARDENING.contains(Hardening::INIT_ON_FREE) && self.slab_of(object, caller).is_none()
        {
            return true;
        }
        self.free_hook(object, caller);
        self.free_to_sheaves(object, caller)
    }

    /// Tells the hooks, and wipes the object if need be. A debug cache does that after its checks.
    #[doc(alias = "slab_free_hook")]
    pub fn free_hook(self, object: Object, caller: Caller) {
        self.env.event(Event::Free { cache: Some(self.cache), object: object.as_ptr(), caller });
        if !self.debugs(CacheFlags::DEBUG) {
            self.uncharge(object);
        }
        if !self.always_locks() {
            self.wipe(object);
        }
    }

    /// Zeroes an object that is being freed, if the heap is hardened so.
    pub fn wipe(self, object: Object) {
        if E::HARDENING.contains(Hardening::INIT_ON_FREE) && self.may_wipe() {
            self.zero(object, self.cache.object_size());
        }
    }

    pub fn free_to_lists(self, object: Object, caller: Caller) {
        if E::TINY {
            self.free_after_search(object, caller);
        } else if !self.push(Chain::of(object), None) {
            self.free_missed(object, caller);
        }
    }

    /// A call, for the reason that [`alloc_without_sheaves`](Self::alloc_without_sheaves) is one.
    #[inline(never)]
    pub fn free_without_sheaves(self, object: Object, caller: Caller) {
        self.free_to_lists(object, caller);
    }

    /// From here on, each step that is not inlined is its caller's last, so no register is saved.
    #[inline(never)]
    fn free_missed(self, object: Object, caller: Caller) {
        match self.caches().guess_owner(object.addr()) {
            Some((cache, slab)) if self.cache.is(cache) => {
                self.free_elsewhere(slab, object, caller)
            }
            _ => self.free_after_search(object, caller),
        }
    }

    #[cold]
    #[inline(never)]
    fn free_after_search(self, object: Object, caller: Caller) {
        if let Some(slab) = self.slab_of(object, caller) {
            self.free_elsewhere(slab, object, caller);
        }
    }

    /// Frees to a slab that is not this CPU's, as no slab of a debug cache is.
    #[inline(never)]
    fn free_elsewhere(self, slab: Slab, object: Object, caller: Caller) {
        if self.always_locks() {
            self.free_one_checked(slab, object, caller);
        } else {
            self.free_to_slab(slab, Chain::of(object));
        }
    }

    #[cold]
    #[inline(never)]
    fn free_one_checked(self, slab: Slab, object: Object, caller: Caller) {
        self.free_checked(slab, &[object], caller, Freed::Alone);
    }

    /// The slab of an object that is being freed. If it is not this cache's, the free is dealt with.
    #[doc(alias = "cache_from_obj")]
    pub(super) fn slab_of(self, object: Object, caller: Caller) -> Option<Slab> {
        match self.caches().slab_at(object.addr()) {
            Some((slab, cache)) if self.cache.is(cache) => Some(slab),
            _ => {
                self.free_misdirected(object, caller);
                None
            }
        }
    }

    /// Reports a chain that has the object that it is about to be put in front of at either end, or
    /// that has one object at both.
    pub fn caught_double_free(self, chain: Chain, head: Option<Object>) -> bool {
        if head == Some(chain.head) {
            self.report_double_free(chain.head);
        } else if chain.len > 1 && (head == Some(chain.tail) || chain.head == chain.tail) {
            self.report_double_free(chain.tail);
        } else {
            return false;
        }
        true
    }

    #[cold]
    #[inline(never)]
    pub fn report_double_free(self, object: Object) {
        report_pointer(self.env, Fault::AlreadyFree, Some(self.cache), object.as_ptr(), None);
    }
}
