//! Where things lie in an object's slot, and how large a slab is. This is pure arithmetic.

#![forbid(unsafe_code)]

use crate::{CacheFlags, CacheSpec, Options, Order};

pub(crate) const WORD: usize = size_of::<usize>();

/// Linux's size for a [`Track`](crate::Track), so that layouts agree.
pub(crate) const TRACK_BYTES: usize = 32;

/// Every object can hold a word, and a `u64` where that needs more, as on 32-bit Arm.
#[doc(alias = "ARCH_SLAB_MINALIGN")]
const MIN_ALIGN: usize = if align_of::<u64>() > WORD { align_of::<u64>() } else { WORD };

/// What a slab's 15-bit count can hold.
#[doc(alias = "MAX_OBJS_PER_PAGE")]
pub(crate) const MAX_OBJECTS: usize = 0x7fff;

/// The facts about a machine that shape its caches.
#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    pub page_size: usize,
    pub cache_line: usize,
    pub cpus: usize,
    pub debugging: bool,
    /// Whether every slab has the smallest order that it can have.
    pub frugal: bool,
}

/// The shape of a cache's objects and slabs, under Linux's names.
///
/// A slab is a row of slots. In a plain cache a slot is just the object, and the free pointer
/// borrows a word in its middle, where small overflows from either side do not reach. With every
/// option on, it is:
///
/// ```text
/// | red zone | object | red zone | free pointer | 2 tracks | requested size | padding |
///            ^ 0                 ^ inuse, offset
/// |< red_left_pad                                                                     |
/// |<------------------------------------ size --------------------------------------->|
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheLayout {
    /// Where the free pointer is, from the start of the object.
    pub offset: usize,
    /// The bytes in a slot.
    pub size: usize,
    /// The bytes that the caller may use.
    pub object_size: usize,
    /// What each object is aligned to.
    pub align: usize,
    /// The bytes of the object and its right red zone, in whole words.
    pub inuse: usize,
    /// The bytes of the left red zone.
    pub red_left_pad: usize,
    /// Where the allocation's track is, with the free's behind it.
    pub tracks: Option<usize>,
    /// Where the size that `kmalloc` was asked for is.
    #[doc(alias = "orig_size")]
    pub requested_size: Option<usize>,
    /// Where the padding starts.
    pub padding: usize,
    /// A slab's order.
    #[doc(alias = "oo")]
    pub order: Order,
    /// The objects in a slab.
    pub objects: usize,
    /// A slab's order when memory is short.
    pub min_order: Order,
    /// The objects in such a slab.
    pub min_objects: usize,
}

impl CacheLayout {
    pub(super) const EMPTY: Self = Self {
        offset: 0,
        size: 0,
        object_size: 0,
        align: 0,
        inuse: 0,
        red_left_pad: 0,
        tracks: None,
        requested_size: None,
        padding: 0,
        order: Order::ZERO,
        objects: 0,
        min_order: Order::ZERO,
        min_objects: 0,
    };

    /// Lays out `spec`, whose size and alignment must be at most the largest block's.
    #[doc(alias = "calculate_sizes")]
    #[inline]
    pub(crate) fn new(spec: &CacheSpec<'_>, options: &Options, geometry: Geometry) -> Option<Self> {
        let has = |flag| geometry.debugging && spec.flags.contains(flag);
        let red_zone = has(CacheFlags::RED_ZONE);
        let keeps_requested_size = has(CacheFlags::STORE_USER | CacheFlags::KMALLOC);
        let align = geometry.alignment(spec, spec.size);

        // The right red zone has at least one byte.
        let inuse = (spec.size + usize::from(red_zone)).next_multiple_of(WORD);
        let mut end = inuse;
        let mut append = |wanted: bool, bytes: usize| {
            wanted.then(|| {
                end += bytes;
                end - bytes
            })
        };

        // A pointer inside the object would spoil its contents, or a pattern that is checked.
        let pointer_outside = spec.preserves_objects()
            || has(CacheFlags::POISON)
            || red_zone && (spec.size < WORD || keeps_requested_size);
        let offset = append(pointer_outside, WORD)
            .or(spec.free_pointer)
            .unwrap_or(spec.size / 2 / WORD * WORD);
        let tracks = append(has(CacheFlags::STORE_USER), 2 * TRACK_BYTES);
        let requested_size = append(keeps_requested_size, WORD);
        let padding = end;

        // With red zones, a spare word keeps an underflow of the next object off this one's tracks.
        let (spare, red_left_pad) = if red_zone { (WORD, align) } else { (0, 0) };
        let size = (red_left_pad + padding + spare + align - 1) & !(align - 1);

        let min_order = geometry.order_for(size)?;
        let order = if geometry.frugal { min_order } else { geometry.slab_order(size, options)? };
        Some(Self {
            offset,
            size,
            object_size: spec.size,
            align,
            inuse,
            red_left_pad,
            tracks,
            requested_size,
            padding,
            order,
            objects: geometry.objects(order, size),
            min_order,
            min_objects: geometry.objects(min_order, size),
        })
    }

    /// Whether the free pointer has a word of its own.
    pub(crate) fn pointer_is_outside(&self) -> bool {
        self.offset >= self.inuse
    }

    /// How many empty slabs a node keeps: larger objects mean more trips to the page allocator.
    pub(crate) fn default_min_partial(&self) -> usize {
        (self.size.ilog2() as usize / 2).clamp(5, 10)
    }
}

impl Geometry {
    pub fn order_for(self, bytes: usize) -> Option<Order> {
        Order::for_pages(bytes.div_ceil(self.page_size))
    }

    fn objects(self, order: Order, size: usize) -> usize {
        (self.page_size << order.get()) / size
    }

    #[doc(alias = "calculate_alignment")]
    pub fn alignment(self, spec: &CacheSpec<'_>, size: usize) -> usize {
        let by_line = spec.flags.contains(CacheFlags::HWCACHE_ALIGN);
        let line = if by_line { size.next_power_of_two().min(self.cache_line) } else { 0 };
        spec.align.max(line).max(MIN_ALIGN)
    }

    /// The smallest order that holds enough objects and wastes little.
    ///
    /// More CPUs want more objects in a slab, so that they contend for the node's lock less often.
    #[doc(alias = "calculate_order")]
    fn slab_order(self, size: usize, options: &Options) -> Option<Order> {
        let highest = options.max_order.max(options.min_order);
        let by_cpus = 4 * (self.cpus.ilog2() as usize + 2);
        let wanted = if options.min_objects == 0 { by_cpus } else { options.min_objects };
        let wanted = wanted.min(self.objects(highest, size).max(1));
        let lowest = self.order_for(wanted * size)?.max(options.min_order);

        if self.objects(lowest, size) > MAX_OBJECTS {
            return Order::all().rfind(|&order| self.objects(order, size) <= MAX_OBJECTS);
        }
        for &fraction in &[16, 8, 4, 2] {
            for order in (lowest.0..highest.0 + 1).map(Order) {
                let bytes = self.page_size << order.get();
                if bytes % size <= bytes / fraction {
                    return Some(order);
                }
            }
        }
        self.order_for(size)
    }
}
