//! A pointer and a word that change together.

#![allow(unsafe_code)]

use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{AcqRel, Acquire};

#[cfg(target_pointer_width = "32")]
use {portable_atomic::AtomicU64 as AtomicDouble, u64 as Double};
#[cfg(target_pointer_width = "64")]
use {portable_atomic::AtomicU128 as AtomicDouble, u128 as Double};

use super::{Link, Word, step};

/// The two halves of a double-width compare-and-swap, in the order that they have in memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct PairValue {
    /// The first free object, or null.
    pub head: *mut u8,
    /// The word that changes with it: a CPU's `tid`, or a slab's counters.
    pub tag: usize,
}

impl PairValue {
    #[inline]
    fn bits(self) -> Double {
        let words = [self.head.expose_provenance(), self.tag].map(|word| word as Double);
        let [low, high] = if cfg!(target_endian = "big") { [words[1], words[0]] } else { words };
        high << usize::BITS | low
    }
}

/// The head of a free list, and the word that guards it: a CPU's `tid`, or a slab's counters.
///
/// It is read as two words, because a double-width load may compile to a locked write.
/// [`peek`](super::peek) says why the sizes may mix.
#[doc(alias = "freelist_aba_t")]
#[repr(C, align(16))]
pub(crate) struct Pair {
    head: Link<NonNull<u8>>,
    pub tag: Word,
}

impl Pair {
    /// An empty list.
    pub const fn new(tag: usize) -> Self {
        Self { head: Link::none(), tag: Word::new(tag) }
    }

    #[inline]
    pub fn head(&self) -> *mut u8 {
        self.head.get().map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    /// Both halves, the tag first. They may be from different times.
    #[inline]
    pub fn get(&self) -> PairValue {
        let tag = self.tag.get();
        PairValue { head: self.head(), tag }
    }

    /// Stores both halves, the tag last. No swap may run meanwhile.
    #[inline]
    pub fn set(&self, value: PairValue) {
        self.head.set(NonNull::new(value.head));
        self.tag.set(value.tag);
    }

    /// Whether this target is sure to have an instruction for [`compare_exchange`](Self::compare_exchange).
    #[inline(always)]
    pub fn can_swap() -> bool {
        AtomicDouble::is_always_lock_free()
    }

    /// Replaces `old` by `new`, atomically for all CPUs. It is called only if [`can_swap`](Self::can_swap).
    #[inline]
    pub fn compare_exchange(&self, old: PairValue, new: PairValue) -> bool {
        // As a constant, this keeps the fallback's table of locks out of even an unoptimised build.
        #[cfg(not(slub_model))]
        if const { !AtomicDouble::is_always_lock_free() } {
            unreachable!();
        }
        step();
        // By hand it needs fewer registers, which spares a remote free a tenth of its instructions.
        #[cfg(all(target_feature = "cmpxchg16b", target_pointer_width = "64", not(slub_model)))]
        if const { AtomicDouble::is_always_lock_free() } {
            // SAFETY: the pair is aligned, and `rbx` is put back. A locked instruction orders all accesses.
            return unsafe { super::cmpxchg16b!("lock cmpxchg16b [r9]", self, old, new) };
        }
        // SAFETY: a `Pair` is two atomic words, aligned for the double-width type.
        let double = unsafe { AtomicDouble::from_ptr(ptr::from_ref(self).cast_mut().cast()) };
        double.compare_exchange(old.bits(), new.bits(), AcqRel, Acquire).is_ok()
    }
}
