//! `vmalloc`: scattered pages, mapped side by side in a window of addresses.
//!
//! An area is freed in the one order that is safe: unmap, flush every TLB, and only then give back
//! its pages and its addresses. A flush waits for other CPUs, so a caller who cannot wait leaves all
//! of that to the next one who can. No lock is held while the heap or the mapper is called.

#![allow(unsafe_code)]

mod areas;
mod inspect;
mod mapper;

use core::alloc::Layout;
use core::ops::Range;
use core::panic::Location;
use core::ptr::NonNull;

use areas::{Areas, Backing, Record, State};
pub use inspect::{GuardPage, GuardSide, VmallocUsage};
pub use mapper::Mapper;

use crate::page::PageList;
use crate::platform::{Env, Lock};
use crate::slab::SlabEnv;
use crate::slab::debug::report_pointer;
use crate::sync::Word;
use crate::{AllocError, Config, Fault, Gfp, Heap, NodeId, Platform, Shrinker};

/// Large allocations that need no contiguous memory, each between two guard pages.
///
/// It takes single pages from a heap, and has `M` map them in a window of addresses. Dropping it
/// leaves whatever is still allocated mapped.
///
/// ```
/// # use core::{ops::Range, ptr::NonNull};
/// use slub::{AllocError, Gfp, GuardSide, Heap, Hosted, Mapper, Vmalloc};
///
/// struct PageTables;
///
/// // SAFETY: a kernel edits its page tables here. This example never touches the window.
/// unsafe impl Mapper for PageTables {
///     unsafe fn map(&self, _: usize, _: NonNull<u8>, _: Gfp) -> Result<(), AllocError> {
///         Ok(())
///     }
///     unsafe fn unmap(&self, _: usize) {}
///     fn flush(&self, _: Range<usize>) {}
/// }
///
/// static HEAP: Heap<Hosted> = Heap::new(Hosted::new());
/// // SAFETY: as above.
/// static VMALLOC: Vmalloc<PageTables, Hosted> =
///     unsafe { Vmalloc::new(&HEAP, PageTables, 0x4000_0000 as *mut u8, 1 << 30) };
///
/// let stack = VMALLOC.vmalloc(16 << 10, Gfp::KERNEL)?;
/// let overflow = VMALLOC.guard_at(stack.addr().get() - 8);
/// assert_eq!(overflow.map(|guard| guard.side), Some(GuardSide::Below));
/// // SAFETY: it is live, and not used again.
/// unsafe { VMALLOC.vfree(stack) };
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
#[doc(alias("vmap_area", "vm_struct"))]
pub struct Vmalloc<'h, M, P, C = ()> {
    heap: &'h Heap<P, C>,
    mapper: M,
    start: *mut u8,
    len: usize,
    areas: Lock<Areas>,
    /// One more than the number of the CPU that holds `areas`, or zero.
    holder: Word,
}

// SAFETY: the window is the same on every CPU, and the records are touched only under the lock.
unsafe impl<M: Send, P: Sync, C: Sync> Send for Vmalloc<'_, M, P, C> {}
// SAFETY: as for `Send`.
unsafe impl<M: Sync, P: Sync, C: Sync> Sync for Vmalloc<'_, M, P, C> {}

impl<'h, M: Mapper, P: Platform, C: Config> Vmalloc<'h, M, P, C> {
    const PAGE_SIZE: usize = Heap::<P, C>::PAGE_SIZE;

    /// Serves the `len` bytes of addresses at `start`, with pages of `heap`.
    ///
    /// # Safety
    /// The window must be unmapped and used by nothing else, `mapper` must be able to map in it, and
    /// `start` must be good for reading and writing whatever it maps.
    pub const unsafe fn new(heap: &'h Heap<P, C>, mapper: M, start: *mut u8, len: usize) -> Self {
        let areas = Lock::new(Areas::new(Self::PAGE_SIZE));
        Self { heap, mapper, start, len, areas, holder: Word::new(0) }
    }

    /// The page tables.
    pub const fn mapper(&self) -> &M {
        &self.mapper
    }

    /// `size` bytes, rounded up to whole pages. A size of zero fails. A failure leaves nothing behind.
    #[doc(alias("vzalloc", "__vmalloc"))]
    #[track_caller]
    pub fn vmalloc(&self, size: usize, gfp: Gfp) -> Result<NonNull<u8>, AllocError> {
        self.vmalloc_node(Layout::from_size_align(size, 1).map_err(|_| AllocError)?, gfp, None)
    }

    /// [`vmalloc`](Self::vmalloc) at any alignment, with pages from `node` if they can be.
    #[doc(alias = "__vmalloc_node")]
    #[track_caller]
    pub fn vmalloc_node(
        &self,
        layout: Layout,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<NonNull<u8>, AllocError> {
        let pages = layout.size().div_ceil(Self::PAGE_SIZE);
        let layout = Layout::from_size_align(pages * Self::PAGE_SIZE, layout.align());
        let layout = layout.ok().filter(|_| pages > 0).ok_or(AllocError)?;
        let may_wait = self.may_wait(gfp);
        if may_wait {
            self.purge();
        }
        let area = self.reserve(layout, gfp)?;
        let mut backing = Backing { frames: PageList::new(), charged: false };
        if let Err(error) = self.fill(area.clone(), &mut backing, gfp, node, Location::caller()) {
            self.release(area, backing, may_wait);
            return Err(error);
        }
        self.with_areas(|areas| areas.put(area.start, State::Live(backing)));
        Ok(self.pointer(area.start))
    }

    /// [`kmalloc`](crate::Heap::kmalloc), or [`vmalloc`](Self::vmalloc) if that fails for more than
    /// a page. So the memory may not be contiguous, and is aligned to a page at most.
    #[doc(alias = "kvzalloc")]
    #[track_caller]
    pub fn kvmalloc(&self, size: usize, gfp: Gfp) -> Result<NonNull<u8>, AllocError> {
        if size <= Self::PAGE_SIZE {
            return self.heap.kmalloc(size, gfp);
        }
        // With a fallback at hand, a large block is not worth reclaim.
        match self.heap.kmalloc(size, gfp - Gfp::KERNEL) {
            Err(AllocError) => self.vmalloc(size, gfp),
            contiguous => contiguous,
        }
    }

    /// Frees an allocation, and waits for the TLB flush. In [`Context::Atomic`](crate::Context) it is
    /// [`vfree_atomic`](Self::vfree_atomic). A pointer that is not live is reported to the hooks.
    ///
    /// # Safety
    /// `block` must be the caller's, and is not used again.
    #[track_caller]
    pub unsafe fn vfree(&self, block: NonNull<u8>) {
        let may_wait = self.heap.may_wait();
        self.free(block, may_wait);
        if may_wait {
            self.purge();
        }
    }

    /// Frees an allocation without blocking. Its pages and addresses come back with the next call
    /// that may block, or with [`purge`](Self::purge).
    ///
    /// # Safety
    /// As for [`vfree`](Self::vfree).
    #[track_caller]
    pub unsafe fn vfree_atomic(&self, block: NonNull<u8>) {
        self.free(block, false);
    }

    /// Frees what [`kvmalloc`](Self::kvmalloc), `kmalloc` or `vmalloc` gave. Null is ignored.
    ///
    /// # Safety
    /// As for [`kfree`](crate::Heap::kfree) or [`vfree`](Self::vfree), whichever it needs.
    #[track_caller]
    pub unsafe fn kvfree(&self, block: *mut u8) {
        // SAFETY: the caller gives it up, and only `vmalloc` hands out addresses of the window.
        unsafe {
            match NonNull::new(block).filter(|block| self.contains(block.addr().get())) {
                Some(block) => self.vfree(block),
                None => self.heap.kfree(block),
            }
        }
    }

    /// What [`Platform::alloc_oversize`] should call. It blocks where the platform says that it may.
    /// If that cannot tell, this [purges](Self::purge) only once it would otherwise fail.
    ///
    /// [`Platform::free_oversize`] calls [`vfree`](Self::vfree), or if the platform cannot tell its
    /// [`context`](Platform::context), [`vfree_atomic`](Self::vfree_atomic).
    pub fn alloc_oversize(&self, layout: Layout) -> Option<NonNull<u8>> {
        let attempt = || self.vmalloc_node(layout, Gfp::BY_CONTEXT, None).ok();
        attempt().or_else(|| if self.purge() > 0 { attempt() } else { None })
    }

    /// What [`Platform::resize_oversize`] should call. The block does not move, so it grows only if
    /// the addresses behind it are free. A caller that may not block changes no page.
    ///
    /// # Safety
    /// `block` must be live, the caller's, and from [`alloc_oversize`](Self::alloc_oversize). On
    /// success, only its first `size` bytes may be used.
    #[doc(alias = "vrealloc")]
    pub unsafe fn resize_oversize(&self, block: NonNull<u8>, size: usize) -> Option<NonNull<u8>> {
        let start = block.addr().get();
        let end = start.checked_add(size.max(1).checked_next_multiple_of(Self::PAGE_SIZE)?)?;
        let (area, mut backing) = self.with_areas(|areas| areas.claim(start))?;
        let resize =
            |old, new| self.with_areas(|areas| areas.resize(self.window(), start..old, new));
        // Where the area ends once this is done.
        let mut reached = area.end;
        if self.may_wait(Gfp::BY_CONTEXT) && resize(area.end, end.max(area.end)) {
            let (gfp, caller) = (Gfp::BY_CONTEXT, Location::caller());
            if self.fill(area.end..end, &mut backing, gfp, None, caller).is_ok() {
                reached = end;
            }
            self.unmap_from(start, &mut backing, (reached - start) / Self::PAGE_SIZE);
            resize(end.max(area.end), reached);
        }
        self.with_areas(|areas| areas.put(start, State::Live(backing)));
        Some(block).filter(|_| end <= reached)
    }

    /// Finishes the frees that could not wait, and says how many there were. It may block, so in
    /// atomic context it does nothing.
    ///
    /// Register the `Vmalloc` as a [`Shrinker`], and its heap calls this when memory is short.
    pub fn purge(&self) -> usize {
        if !self.heap.may_wait() {
            return 0;
        }
        let deferred = core::iter::from_fn(|| self.with_areas(Areas::claim_deferred));
        deferred.map(|(area, backing)| self.release(area, backing, true)).count()
    }

    #[track_caller]
    fn free(&self, block: NonNull<u8>, may_wait: bool) {
        let caller = Some(Location::caller());
        match self.with_areas(|areas| areas.claim(block.addr().get())) {
            Some((area, backing)) => self.release(area, backing, may_wait),
            None => report_pointer(self.heap, Fault::NotVmallocArea, None, block, caller),
        }
    }

    /// Takes addresses for `layout`.
    #[doc(alias = "alloc_vmap_area")]
    fn reserve(&self, layout: Layout, gfp: Gfp) -> Result<Range<usize>, AllocError> {
        let record = self.heap.kmalloc(size_of::<Record>(), gfp.urgency())?;
        // SAFETY: the object is new, fits a record, and is freed only once the tree lets go of it.
        let room = unsafe { record.cast().as_mut() };
        let area = self.with_areas(|areas| areas.take(self.window(), layout, room));
        // SAFETY: if there is no area, nothing has the record.
        area.ok_or(AllocError).inspect_err(|_| unsafe { self.heap.kfree(record.as_ptr()) })
    }

    /// Frees a busy area, now or later.
    #[doc(alias = "remove_vm_area")]
    fn release(&self, area: Range<usize>, mut backing: Backing, may_wait: bool) {
        if core::mem::take(&mut backing.charged) {
            self.heap.uncharge(self.pointer(area.start), area.len());
        }
        if backing.frames.len() > 0 && !may_wait {
            return self.with_areas(|areas| areas.defer(area.start, backing));
        }
        self.unmap_from(area.start, &mut backing, 0);
        if let Some(record) = self.with_areas(|areas| areas.give(area)) {
            // SAFETY: `reserve` allocated it, and the tree has let go of it.
            unsafe { self.heap.kfree(core::ptr::from_mut(record).cast()) };
        }
    }

    fn with_areas<R>(&self, body: impl FnOnce(&mut Areas) -> R) -> R {
        let irq = self.heap.mask();
        let mut areas = self.areas.lock(&irq);
        self.holder.set(irq.cpu().index() + 1);
        let result = body(&mut areas);
        self.holder.set(0);
        result
    }

    fn may_wait(&self, gfp: Gfp) -> bool {
        self.heap.resolve_context(gfp).contains(Gfp::KERNEL) && self.heap.may_wait()
    }

    fn window(&self) -> Range<usize> {
        self.start.addr()..self.start.addr().saturating_add(self.len)
    }

    /// An area starts above its guard, so never at null.
    fn pointer(&self, start: usize) -> NonNull<u8> {
        NonNull::new(self.start.with_addr(start)).unwrap_or(NonNull::dangling())
    }
}

impl<M: Mapper, P: Platform, C: Config> Shrinker for Vmalloc<'_, M, P, C> {
    fn shrink(&self) -> usize {
        self.purge()
    }
}

crate::macros::impl_debug!([M, P, C] Vmalloc<'_, M, P, C>, start, len);
