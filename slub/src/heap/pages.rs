//! Giving a heap memory, taking whole pages from it, and taking back an offline CPU's.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;
use core::panic::Location;
use core::ptr::NonNull;

use crate::kmalloc::Kmalloc;
use crate::page::Pages;
use crate::platform::{Env, OfflineCpu};
use crate::{
    AllocError, Config, CpuId, FrameSource, Gfp, Heap, NodeId, Order, Platform, Region, RegionError,
};

impl<P: Platform, C: Config> Heap<P, C> {
    /// Gives the heap `region` for good. It can be called at any time, from any CPU.
    ///
    /// The start of the region holds the descriptors of its pages: 64 bytes each, and a header.
    /// They are written as the pages come into use, so the call takes the same time for any size.
    ///
    /// ```
    /// use slub::{Heap, OneCpu, Region};
    ///
    /// let heap: Heap<OneCpu> = Heap::new(OneCpu);
    /// let memory = vec![0_u8; 1 << 20].leak();
    /// // SAFETY: the memory is leaked, and so the heap's for good.
    /// unsafe { heap.add_region(Region::new(memory.as_mut_ptr(), memory.len())) }?;
    /// assert!(heap.memory().free > 250);
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    ///
    /// # Safety
    /// Unless the call fails, the memory must be readable, writable and used by nothing else for as
    /// long as the heap or anything allocated from it is.
    #[doc(alias("add_memory", "memblock_free_all"))]
    pub unsafe fn add_region(&self, region: Region) -> Result<(), RegionError> {
        self.check_takes_memory()?;
        // SAFETY: the caller's promise is passed on.
        unsafe { Pages::of(self).add_region(region) }
    }

    /// Gives the heap `region`, which starts where an earlier region of the same node and zone ends.
    /// Allocations of pages can then span the seam. Slabs do not, and if the seam is not aligned, they
    /// are the first to use the small blocks beside it.
    ///
    /// Its descriptors, 1/64 of its size, are allocated from the heap. If the heap has no room for
    /// them they go at the extension's start, and nothing spans that seam.
    ///
    /// ```
    /// use slub::{Heap, OneCpu, Region};
    ///
    /// let heap: Heap<OneCpu> = Heap::new(OneCpu);
    /// let memory = vec![0_u8; 2 << 20].leak().as_mut_ptr();
    /// // SAFETY: the memory is leaked, and both halves are parts of it.
    /// unsafe {
    ///     heap.add_region(Region::new(memory, 1 << 20))?;
    ///     heap.extend_region(Region::new(memory.add(1 << 20), 1 << 20))?;
    /// }
    /// assert!(heap.memory().largest_free > 400);
    /// # Ok::<(), slub::RegionError>(())
    /// ```
    ///
    /// # Safety
    /// As for [`add_region`](Self::add_region). The earlier region's pointer must be good for this
    /// memory too, as it is when both are parts of one mapping.
    pub unsafe fn extend_region(&self, region: Region) -> Result<(), RegionError> {
        self.check_takes_memory()?;
        // SAFETY: the caller's promise is passed on.
        unsafe { Pages::of(self).extend_region(region) }
    }

    /// The bytes that [`add_frames`](Self::add_frames) needs to describe a span of `len` bytes.
    pub const fn descriptor_bytes(len: usize) -> usize {
        Pages::<Self>::metadata_bytes(len)
    }

    /// Lets the heap take pages from the kernel's own frame allocator, and give them back.
    ///
    /// Every block of `source` lies in `span`. The heap does not touch the rest of the span, which
    /// may have holes. `descriptors` needs [`descriptor_bytes`](Self::descriptor_bytes) bytes. A block
    /// can come from anywhere in the span, so they are all written now, with interrupts on.
    ///
    /// ```
    /// use std::ptr::NonNull;
    /// use std::sync::Mutex;
    ///
    /// use slub::{FrameSource, Gfp, Heap, OneCpu, Order, Region};
    ///
    /// /// A stack of single frames, by their addresses.
    /// struct Frames(Mutex<Vec<usize>>);
    ///
    /// // SAFETY: each frame is in the span, and on the stack at most once.
    /// unsafe impl FrameSource for Frames {
    ///     fn alloc(&self, order: Order) -> Option<NonNull<u8>> {
    ///         let frame = self.0.lock().unwrap().pop_if(|_| order == Order::ZERO)?;
    ///         NonNull::new(frame as *mut u8)
    ///     }
    ///
    ///     unsafe fn free(&self, frame: NonNull<u8>, _: Order) {
    ///         self.0.lock().unwrap().push(frame.as_ptr() as usize);
    ///     }
    /// }
    ///
    /// static FRAMES: Frames = Frames(Mutex::new(Vec::new()));
    /// static HEAP: Heap<OneCpu> = Heap::new(OneCpu);
    ///
    /// let span = vec![0_u8; 1 << 20].leak().as_mut_ptr();
    /// let first = (span as usize).next_multiple_of(4096);
    /// FRAMES.0.lock().unwrap().extend((first..).step_by(4096).take(255));
    /// let descriptors = Box::new_uninit_slice(Heap::<OneCpu>::descriptor_bytes(1 << 20));
    /// // SAFETY: the span is leaked.
    /// unsafe { HEAP.add_frames(Region::new(span, 1 << 20), Box::leak(descriptors), &FRAMES) }?;
    /// HEAP.kmalloc(100, Gfp::KERNEL)?;
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    ///
    /// # Safety
    /// `span`'s pointer must be good for reading and writing the blocks that `source` hands out.
    pub unsafe fn add_frames(
        &self,
        span: Region,
        descriptors: &'static mut [MaybeUninit<u8>],
        source: &'static dyn FrameSource,
    ) -> Result<(), RegionError> {
        self.check_takes_memory()?;
        // SAFETY: the caller's promise is passed on.
        unsafe { Pages::of(self).add_frames(span, descriptors, source) }
    }

    fn check_takes_memory(&self) -> Result<(), RegionError> {
        self.platform.kernel_pages().map_or(Ok(()), |_| Err(RegionError::HasKernelPages))
    }

    /// A block of pages, aligned to its size, from `node` or else this CPU's, if it can be.
    ///
    /// This works before the heap has started, and does not start it.
    ///
    /// ```
    /// use slub::{Gfp, Order};
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// let block = heap.alloc_pages(Order::new(2).unwrap(), Gfp::KERNEL, None)?;
    /// assert_eq!(block.addr().get() % (4 * 4096), 0);
    /// // SAFETY: it is live, and not used again.
    /// unsafe { heap.free_pages(block) };
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias("alloc_pages_node", "__get_free_pages"))]
    #[track_caller]
    pub fn alloc_pages(
        &self,
        order: Order,
        gfp: Gfp,
        node: Option<NodeId>,
    ) -> Result<NonNull<u8>, AllocError> {
        Kmalloc::of(self).alloc_pages(order, gfp, node, Location::caller())
    }

    /// Frees a block of pages.
    ///
    /// # Safety
    /// `block` must be live and from [`alloc_pages`](Self::alloc_pages), and is not used again.
    #[track_caller]
    pub unsafe fn free_pages(&self, block: NonNull<u8>) {
        // SAFETY: the caller's promise is passed on.
        unsafe { Kmalloc::of(self).free_pages(block) }
    }

    /// Gives back the slabs and sheaves of a CPU that has gone offline, from another. It does not block.
    /// Free pages that the CPU kept stay with it.
    ///
    /// # Panics
    /// If the platform has no such CPU.
    ///
    /// # Safety
    /// Until this returns, `cpu` must not use the heap, and nobody else may call this for it.
    #[doc(alias = "slub_cpu_dead")]
    pub unsafe fn flush_offline_cpu(&self, cpu: CpuId) {
        // SAFETY: the caller's promise is passed on.
        let offline = unsafe { OfflineCpu::new(cpu) };
        if !Heap::<P, C>::TINY && !self.is_reentered() {
            self.flush_caches(cpu, |cache| cache.flush_offline(offline));
        }
    }
}
