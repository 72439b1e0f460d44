//! `kmalloc`: memory of any size, from the smallest cache that fits, or else from whole pages.

mod class;
mod global;
mod large;
mod layout;
mod oversize;
mod realloc;
mod resize;
mod table;

use core::num::NonZero;
use core::panic::Location;
use core::ptr::NonNull;

use class::Class;
pub(crate) use oversize::Stranded;
pub(crate) use table::KmallocCaches;

use crate::cache::{Object, Request, Slabs};
use crate::heap::Caller;
use crate::{AllocError, Gfp, Heap, Hooks, NodeId, Order, Platform};

/// What `kmalloc` gives for a size of zero. It can be freed, but not read or written.
pub const ZERO_SIZE_PTR: NonNull<u8> = NonNull::without_provenance(NonZero::new(16).unwrap());

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// The largest size that `kmalloc` can serve: 4 MiB, with pages of 4 KiB.
    pub const KMALLOC_MAX_SIZE: usize = Self::block_bytes(Order::MAX);

    /// At least `size` bytes, aligned to the largest power of two that divides `size`, and to a word.
    ///
    /// ```
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    /// let object = heap.kmalloc(512, slub::Gfp::KERNEL)?;
    /// assert_eq!(object.addr().get() % 512, 0);
    /// // SAFETY: it is live, and not used again.
    /// unsafe { heap.kfree(object.as_ptr()) };
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[inline(always)]
    #[track_caller]
    pub fn kmalloc(&self, size: usize, gfp: Gfp) -> Result<NonNull<u8>, AllocError> {
        self.serve(Request { gfp, node: None, size, caller: Location::caller() })
    }

    /// [`kmalloc`](Self::kmalloc), from `node` if it can be.
    #[inline]
    #[track_caller]
    pub fn kmalloc_node(
        &self,
        size: usize,
        gfp: Gfp,
        node: NodeId,
    ) -> Result<NonNull<u8>, AllocError> {
        self.serve(Request { gfp, node: Some(node), size, caller: Location::caller() })
    }

    /// [`kmalloc`](Self::kmalloc), zeroed.
    #[inline]
    #[track_caller]
    pub fn kzalloc(&self, size: usize, gfp: Gfp) -> Result<NonNull<u8>, AllocError> {
        self.kmalloc(size, gfp | Gfp::ZERO)
    }

    /// Room for `count` things of `size` bytes. It fails if the product overflows.
    #[inline]
    #[track_caller]
    pub fn kmalloc_array(
        &self,
        count: usize,
        size: usize,
        gfp: Gfp,
    ) -> Result<NonNull<u8>, AllocError> {
        self.kmalloc(count.checked_mul(size).ok_or(AllocError)?, gfp)
    }

    /// [`kmalloc_array`](Self::kmalloc_array), zeroed.
    ///
    /// ```
    /// use slub::Gfp;
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// let counts = heap.kcalloc(16, size_of::<u32>(), Gfp::KERNEL)?.cast::<[u32; 16]>();
    /// // SAFETY: it has this size, and is zeroed.
    /// assert_eq!(unsafe { counts.read() }, [0; 16]);
    /// assert!(heap.kcalloc(usize::MAX, 2, Gfp::KERNEL).is_err());
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[inline]
    #[track_caller]
    pub fn kcalloc(&self, count: usize, size: usize, gfp: Gfp) -> Result<NonNull<u8>, AllocError> {
        self.kmalloc_array(count, size, gfp | Gfp::ZERO)
    }

    /// A copy of `bytes`.
    #[track_caller]
    pub fn kmemdup(&self, bytes: &[u8], gfp: Gfp) -> Result<NonNull<u8>, AllocError> {
        let copy = self.kmalloc(bytes.len(), gfp)?;
        // SAFETY: the copy is new, and large enough.
        unsafe { copy.as_ptr().copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        Ok(copy)
    }

    /// The size that `kmalloc` rounds `size` up to. A size that it cannot serve stays as it is.
    ///
    /// ```
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    /// assert_eq!([70, 100, 9000].map(|size| heap.kmalloc_size_roundup(size)), [96, 128, 16384]);
    /// ```
    pub const fn kmalloc_size_roundup(&self, size: usize) -> usize {
        match Self::order_for(size) {
            Some(_) if size == 0 => 0,
            Some(_) if size <= Self::LARGEST_CLASS => Class::of(size).size(),
            Some(order) => Self::block_bytes(order),
            None => size,
        }
    }

    #[doc(alias = "__do_kmalloc_node")]
    #[inline(always)]
    fn serve(&self, request: Request) -> Result<NonNull<u8>, AllocError> {
        if self.refuses_call() {
            return Err(AllocError);
        }
        let Request { gfp, node, size, caller } = request;
        match self.small_cache(size.wrapping_sub(1), gfp, caller) {
            Some(cache) => cache.alloc(Request { gfp: Self::with_charging(gfp), ..request }),
            None => self.serve_other(gfp, node, size, caller),
        }
    }

    /// `gfp` for the cache that it picks, which need not be an accounted one.
    #[inline(always)]
    fn with_charging(gfp: Gfp) -> Gfp {
        if H::CALLBACKS && gfp.contains(Gfp::ACCOUNT) { gfp | Gfp::CHARGE_SINGLY } else { gfp }
    }

    /// Everything but a small size from a heap that has started.
    #[cold]
    #[inline(never)]
    fn serve_other(
        &self,
        gfp: Gfp,
        node: Option<NodeId>,
        size: usize,
        caller: Caller,
    ) -> Result<NonNull<u8>, AllocError> {
        let request = Request { gfp, node, size, caller };
        if size == 0 {
            return Ok(ZERO_SIZE_PTR);
        }
        self.ensure_started()?;
        if size > Self::LARGEST_CLASS {
            return self.kmalloc_large(request);
        }
        let cache = self.class_cache(Class::of(size), gfp, caller).ok_or(AllocError)?;
        cache.alloc(Request { gfp: Self::with_charging(gfp), ..request })
    }

    /// Frees what `kmalloc` gave, or an object of any cache, from any CPU and any context. Null and
    /// [`ZERO_SIZE_PTR`] are ignored.
    ///
    /// # Safety
    /// Any other `object` must be live and from this heap, and is not used again. Its cache must
    /// not be destroyed before this call has returned.
    #[inline(always)]
    #[track_caller]
    pub unsafe fn kfree(&self, object: *mut u8) {
        match self.guess_owner(object.addr()) {
            Some(_) if self.refuses_call() => {}
            // SAFETY: no page holds null. A live object keeps its cache, and the caller gives it up.
            Some((cache, slab)) => unsafe {
                let object = Object::new(NonNull::new_unchecked(object));
                Slabs { heap: self, cache: cache.as_ref() }.free_in(
                    slab,
                    object,
                    Location::caller(),
                );
            },
            // SAFETY: the caller's promise is passed on.
            None => unsafe { self.kfree_other(object, Location::caller()) },
        }
    }

    /// Everything but an object of a slab in the region that was guessed.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree).
    #[cold]
    #[inline(never)]
    unsafe fn kfree_other(&self, object: *mut u8, caller: Caller) {
        if !(self.refuses_call() && self.slab_at(object.addr()).is_some()) {
            // SAFETY: the caller's promise is passed on.
            unsafe { self.free_by_address(object, caller) };
        }
    }

    /// # Safety
    /// As for [`kfree`](Self::kfree). If the object is in a slab, the caller must not be a hook.
    #[inline(always)]
    pub(crate) unsafe fn free_by_address(&self, object: *mut u8, caller: Caller) {
        let Some(object) = NonNull::new(object).filter(|&object| object != ZERO_SIZE_PTR) else {
            return;
        };
        let page = self.page_at(object.addr().get());
        match page.and_then(|page| page.cache.get()) {
            // SAFETY: a live object keeps its cache, and the caller gives it up.
            Some(cache) => unsafe {
                Slabs { heap: self, cache: cache.as_ref() }.free(Object::new(object), caller);
            },
            None => self.kfree_large(page, object, caller),
        }
    }

    /// The cache of `object`, unless it is not in a slab.
    ///
    /// # Safety
    /// If it is in a slab, it must be a live object that the caller owns.
    #[doc(alias = "virt_to_cache")]
    #[inline]
    unsafe fn owner_of(&self, object: NonNull<u8>) -> Option<(Slabs<'_, P, H>, Object)> {
        let cache = self.page_at(object.addr().get())?.cache.get()?;
        // SAFETY: a cache with a live object cannot be destroyed.
        Some(unsafe { (Slabs { heap: self, cache: cache.as_ref() }, Object::new(object)) })
    }
}
