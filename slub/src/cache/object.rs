//! Free objects, and the pointers inside them that make a free list.

#![allow(unsafe_code)]

use core::iter;
use core::marker::PhantomData;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicPtr;

use super::{CacheEnv, Slabs};
use crate::Hardening;
use crate::sync::{self, Handle};

/// An object that the allocator holds: on a list, or on its way to or from one.
///
/// Making one is the unsafe step. After that, its cache may read and write its slot.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Object(NonNull<u8>);

impl Object {
    /// # Safety
    /// `address` must be an object of the cache that it will be used with, and nobody's but the
    /// caller's before anything is written through it.
    #[inline]
    pub unsafe fn new(address: NonNull<u8>) -> Self {
        Self(address)
    }

    /// # Safety
    /// `head` must be null, or have been read from a free list.
    #[inline]
    pub unsafe fn from_head(head: *mut u8) -> Option<Self> {
        NonNull::new(head).map(Self)
    }

    #[inline]
    pub fn to_head(object: Option<Self>) -> *mut u8 {
        object.map_or(ptr::null_mut(), |object| object.0.as_ptr())
    }

    #[inline]
    pub fn as_ptr(self) -> NonNull<u8> {
        self.0
    }

    #[inline]
    pub fn addr(self) -> usize {
        self.0.addr().get()
    }

    /// Whether it lies in the slab of `bytes` that holds `address`. A slab is aligned to its size.
    #[inline]
    pub fn is_in_slab(self, address: usize, bytes: usize) -> bool {
        self.addr() ^ address < bytes
    }
}

impl Handle for Object {
    #[inline]
    fn into_raw(self) -> NonNull<u8> {
        self.0
    }

    #[inline]
    unsafe fn from_raw(raw: NonNull<u8>) -> Self {
        Self(raw)
    }
}

/// Objects of one slab, linked from `head` to `tail`, on their way to a free list.
#[doc(alias = "detached_freelist")]
#[derive(Clone, Copy)]
pub(crate) struct Chain {
    pub head: Object,
    pub tail: Object,
    pub len: usize,
}

impl Chain {
    #[inline]
    pub fn of(object: Object) -> Self {
        Self { head: object, tail: object, len: 1 }
    }
}

/// Where a cache keeps its free pointers, and how it encodes them. A loop keeps a copy in registers,
/// where the compiler would read the cache again after each store.
pub(crate) struct FreePointers<E> {
    offset: usize,
    secret: usize,
    size: usize,
    env: PhantomData<E>,
}

crate::macros::impl_copy!([E] FreePointers<E>);

impl<E: CacheEnv> FreePointers<E> {
    /// What follows `object` on its free list. If `object` has just been taken by someone else, the
    /// result is noise: see [`sync::peek`].
    #[doc(alias("get_freepointer", "get_freepointer_safe"))]
    pub fn get(self, object: Object) -> Option<Object> {
        // SAFETY: the word is aligned, and in a slot that is or was this cache's, or for a stale view
        // that `index_of` has found in a block. Either lies in memory that the heap keeps mapped.
        let stored = unsafe { sync::peek(object.0, self.offset) };
        NonNull::new(self.encode(object, stored)).map(Object)
    }

    /// What follows `object` on its free list, if that is the next object in memory. The result
    /// is computed, and only compared with the free pointer, so a walk does not wait for each load.
    pub fn get_adjacent(self, object: Object) -> Option<Object> {
        let adjacent = NonNull::new(object.0.as_ptr().wrapping_add(self.size)).map(Object)?;
        (Object::to_head(self.get(object)).addr() == adjacent.addr()).then_some(adjacent)
    }

    #[doc(alias = "set_freepointer")]
    pub fn set(self, object: Object, next: Option<Object>) {
        self.write(object, self.encode(object, Object::to_head(next)));
    }

    /// The store is relaxed: whatever passes the object to another CPU releases it. See [`sync`].
    pub(super) fn write(self, object: Object, value: *mut u8) {
        sync::step();
        // SAFETY: the free pointer is an aligned word of the object's slot, and the object is ours.
        unsafe { AtomicPtr::from_ptr(object.0.add(self.offset).cast().as_ptr()) }
            .store(value, Relaxed);
    }

    /// Encodes or decodes a free pointer. Its own address is mixed in with its bytes reversed, or
    /// the high bits of the two would cancel out and lay bare the secret's.
    #[doc(alias("freelist_ptr_encode", "freelist_ptr_decode"))]
    fn encode(self, object: Object, pointer: *mut u8) -> *mut u8 {
        if !E::HARDENING.contains(Hardening::ENCODE_POINTERS) {
            return pointer;
        }
        let place = object.addr() + self.offset;
        object.0.as_ptr().with_addr(pointer.addr() ^ self.secret ^ place.swap_bytes())
    }
}

impl<E: CacheEnv> Slabs<'_, E> {
    pub fn free_pointers(self) -> FreePointers<E> {
        FreePointers {
            offset: self.cache.layout.offset,
            secret: self.cache.secret,
            size: self.cache.layout.size,
            env: PhantomData,
        }
    }

    /// See [`FreePointers::get`].
    pub fn next(self, object: Object) -> Option<Object> {
        self.free_pointers().get(object)
    }

    pub fn set_next(self, object: Object, next: Option<Object>) {
        self.free_pointers().set(object, next);
    }

    /// The objects of a free list that the caller owns.
    #[inline]
    pub fn follow(self, head: Option<Object>) -> impl Iterator<Item = Object> {
        iter::successors(head, move |&object| self.next(object))
    }

    /// Zeroes the first `bytes` of an object.
    pub fn zero(self, object: Object, bytes: usize) {
        debug_assert!(bytes <= self.cache.layout.size);
        // SAFETY: callers pass at most the object's size, and the object is ours.
        unsafe { object.0.write_bytes(0, bytes) };
    }
}
