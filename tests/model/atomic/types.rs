//! The atomic types, with those of their methods that the allocator and `spin` call.

use core::cell::Cell;
use core::ptr;
use core::sync::atomic::Ordering::{self, Relaxed};

use crate::observer::{Access, Operation, observe, report};

thread_local! {
    static DOUBLE_WIDTH: Cell<bool> = const { Cell::new(true) };
}

/// Says whether this thread's machine has a double-width compare-and-swap.
pub fn set_double_width(has_one: bool) {
    DOUBLE_WIDTH.set(has_one);
}

/// A value that an observer sees as a number.
trait Bits: Copy {
    fn bits(self) -> u128;
    fn from_bits(bits: u128) -> Self;
}

impl Bits for bool {
    fn bits(self) -> u128 {
        self.into()
    }

    fn from_bits(bits: u128) -> Self {
        bits != 0
    }
}

impl<T> Bits for *mut T {
    fn bits(self) -> u128 {
        self.expose_provenance() as u128
    }

    fn from_bits(bits: u128) -> Self {
        ptr::with_exposed_provenance_mut(bits as usize)
    }
}

macro_rules! atomic {
    ($name:ident $(<$param:ident>)?, $value:ty) => {
        /// The type of this name in `portable-atomic`, with each access observed.
        #[derive(Default)]
        #[repr(transparent)]
        pub struct $name $(<$param>)? (portable_atomic::$name $(<$param>)?);

        #[expect(missing_docs, reason = "each method is that of `portable-atomic`")]
        impl $(<$param>)? $name $(<$param>)? {
            pub const fn new(value: $value) -> Self {
                Self(portable_atomic::$name::new(value))
            }

            /// # Safety
            /// For `'a`, `place` must be valid, and aligned for this type.
            #[inline]
            pub unsafe fn from_ptr<'a>(place: *mut $value) -> &'a Self {
                // SAFETY: the caller guarantees that `place` is valid and aligned, and `Self` has
                // the value's size.
                unsafe { &*place.cast() }
            }

            #[inline]
            pub fn is_always_lock_free() -> bool {
                size_of::<Self>() <= size_of::<usize>() || DOUBLE_WIDTH.get()
            }

            #[inline]
            pub fn load(&self, order: Ordering) -> $value {
                observe(self, Operation::Load(order))
                    .map_or_else(|| self.0.load(order), Bits::from_bits)
            }

            #[inline]
            pub fn store(&self, value: $value, order: Ordering) {
                let left = observe(self, Operation::Store(order, value.bits()));
                self.0.store(left.map_or(value, Bits::from_bits), order);
            }

            #[inline]
            pub fn compare_exchange(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                let operation = if self.0.load(Relaxed) == old {
                    Operation::Update(success, new.bits())
                } else {
                    Operation::FailedUpdate(failure)
                };
                observe(self, operation);
                self.0.compare_exchange(old, new, success, failure)
            }

            /// It never fails spuriously, so that a schedule can be repeated.
            #[inline]
            pub fn compare_exchange_weak(
                &self,
                old: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                self.compare_exchange(old, new, success, failure)
            }
        }
    };
}

macro_rules! atomic_numbers {
    ($($name:ident: $number:ty),*) => {$(
        atomic!($name, $number);

        impl $name {
            /// Adds with wrapping, and returns the old value.
            #[inline]
            pub fn fetch_add(&self, delta: $number, order: Ordering) -> $number {
                let sum = self.0.load(Relaxed).wrapping_add(delta);
                observe(self, Operation::Update(order, sum.bits()));
                self.0.fetch_add(delta, order)
            }
        }

        impl Bits for $number {
            #[inline]
            fn bits(self) -> u128 {
                self as u128
            }

            #[inline]
            fn from_bits(bits: u128) -> Self {
                bits as Self
            }
        }
    )*};
}

atomic!(AtomicBool, bool);
atomic!(AtomicPtr<T>, *mut T);
atomic_numbers!(AtomicU8: u8, AtomicU32: u32, AtomicU64: u64, AtomicU128: u128, AtomicUsize: usize);

/// What the allocator's racy read of the free pointer at `address` gives, if not what is in memory.
#[inline]
pub fn peek(address: usize) -> Option<*mut u8> {
    report(Access { address, bytes: size_of::<*mut u8>(), operation: Operation::Peek })
        .map(Bits::from_bits)
}
