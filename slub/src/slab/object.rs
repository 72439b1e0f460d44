//! Free objects, and the pointers inside them that make a free list.

#![allow(unsafe_code)]

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::Relaxed;

use portable_atomic::AtomicPtr;

use super::{CacheCtx, SlabEnv};
use crate::Hardening;
use crate::record::WORD;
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

    /// The object that is being freed twice, if the chain has at either end the `head` that it is about
    /// to be put in front of, or has one object at both.
    #[inline]
    pub fn double(self, head: Option<Object>) -> Option<Object> {
        if head == Some(self.head) {
            Some(self.head)
        } else if self.len > 1 && (head == Some(self.tail) || self.head == self.tail) {
            Some(self.tail)
        } else {
            None
        }
    }
}

/// An array that is being filled with objects.
pub(crate) struct ObjectBuf<'a> {
    slots: &'a mut [MaybeUninit<Object>],
    /// The slots below this hold objects.
    len: usize,
}

impl<'a> ObjectBuf<'a> {
    #[inline]
    pub fn new(slots: &'a mut [MaybeUninit<Object>]) -> Self {
        Self { slots, len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.slots.len() - self.len
    }

    /// Adds as many of `objects` as there is room for, and takes no more from the iterator.
    #[inline]
    pub fn extend(&mut self, objects: impl IntoIterator<Item = Object>) {
        self.extend_by(self.room(), objects);
    }

    /// The same, but no more than `most`.
    #[inline]
    pub fn extend_by(&mut self, most: usize, objects: impl IntoIterator<Item = Object>) {
        let (start, most) = (self.len, most.min(self.room()));
        let pairs = self.slots[start..][..most].iter_mut().zip(objects);
        self.len += pairs.map(|(slot, object)| slot.write(object)).count();
    }

    /// Adds up to `most` objects of the free list from `head` on, and gives what is left of it.
    #[inline]
    pub fn take_list<E: SlabEnv>(
        &mut self,
        most: usize,
        pointers: FreePointers<E>,
        mut head: Option<Object>,
    ) -> Option<Object> {
        let (start, most, mut taken) = (self.len, most.min(self.room()), 0);
        let slots = &mut self.slots[start..][..most];
        while let (Some(object), Some(slot)) = (head, slots.get_mut(taken)) {
            head = pointers.get(*slot.write(object));
            taken += 1;
        }
        self.len += taken;
        head
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    #[inline]
    pub fn objects(&mut self) -> &mut [Object] {
        // SAFETY: so many slots hold objects.
        unsafe { core::slice::from_raw_parts_mut(self.slots.as_mut_ptr().cast(), self.len) }
    }
}

/// Where a cache keeps its free pointers, and how it encodes them. A loop keeps a copy in registers,
/// where the compiler would read the cache again after each store.
pub(crate) struct FreePointers<E> {
    offset: usize,
    secret: usize,
    env: PhantomData<E>,
}

crate::macros::impl_copy!([E] FreePointers<E>);

impl<E: SlabEnv> FreePointers<E> {
    /// What follows `object` on its free list. If `object` has just been taken by someone else, the
    /// result is noise: see [`sync::peek`].
    #[doc(alias("get_freepointer", "get_freepointer_safe"))]
    #[inline]
    pub fn get(self, object: Object) -> Option<Object> {
        // SAFETY: the word is aligned, and in a slot that is or was this cache's, or for a stale view
        // that `index_of` has found in a block. Either lies in memory that the heap keeps mapped.
        let stored = unsafe { sync::peek(object.0, self.offset) };
        NonNull::new(self.encode(object, stored)).map(Object)
    }

    #[doc(alias = "set_freepointer")]
    #[inline]
    pub fn set(self, object: Object, next: Option<Object>) {
        self.write(object, self.encode(object, Object::to_head(next)));
    }

    /// Links `objects` in their order, and gives the first and the last. The last one's pointer is not set.
    #[inline]
    pub fn link(self, mut objects: impl Iterator<Item = Object>) -> Option<(Object, Object)> {
        let head = objects.next()?;
        let tail = objects.fold(head, |before, object| {
            self.set(before, Some(object));
            object
        });
        Some((head, tail))
    }

    /// Zeroes the word, whatever the encoding.
    pub fn erase(self, object: Object) {
        self.write(object, ptr::null_mut());
    }

    /// The store is relaxed: whatever passes the object to another CPU releases it. See [`sync`].
    #[inline]
    fn write(self, object: Object, value: *mut u8) {
        sync::step();
        // SAFETY: the free pointer is an aligned word of the object's slot, and the object is ours.
        unsafe { AtomicPtr::from_ptr(object.0.add(self.offset).cast().as_ptr()) }
            .store(value, Relaxed);
    }

    /// Encodes or decodes a free pointer. Its own address is mixed in with its bytes reversed, or
    /// the high bits of the two would cancel out and lay bare the secret's.
    #[doc(alias("freelist_ptr_encode", "freelist_ptr_decode"))]
    #[inline]
    fn encode(self, object: Object, pointer: *mut u8) -> *mut u8 {
        if !E::HARDENING.contains(Hardening::ENCODE_POINTERS) {
            return pointer;
        }
        let place = object.addr() + self.offset;
        object.0.as_ptr().with_addr(pointer.addr() ^ self.secret ^ place.swap_bytes())
    }
}

impl<E: SlabEnv> CacheCtx<'_, E> {
    #[inline]
    pub fn free_pointers(self) -> FreePointers<E> {
        FreePointers { offset: self.layout.offset, secret: self.secret, env: PhantomData }
    }

    /// See [`FreePointers::get`].
    #[inline]
    pub fn next(self, object: Object) -> Option<Object> {
        self.free_pointers().get(object)
    }

    #[inline]
    pub fn set_next(self, object: Object, next: Option<Object>) {
        self.free_pointers().set(object, next);
    }

    /// Zeroes an object that is being freed. A free list is about to overwrite its free pointer, so that
    /// is spared: if this is a double free, the list that it is on stays whole until that is found.
    pub fn wipe(self, object: Object) {
        let (at, size) = (self.layout.offset, self.object_size());
        if self.sheaf_capacity > 0 || at >= size {
            return self.zero(object, size);
        }
        self.zero(object, at);
        // SAFETY: these bytes are the rest of the object, which is ours.
        unsafe { object.0.add(at + WORD).write_bytes(0, size.saturating_sub(at + WORD)) };
    }

    /// Zeroes an object, but no more than `most` bytes of it.
    #[inline]
    pub fn zero(self, object: Object, most: usize) {
        // SAFETY: the object is ours, and has so many bytes.
        unsafe { object.0.write_bytes(0, most.min(self.object_size())) };
    }
}
