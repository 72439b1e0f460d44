//! Sheaves, which are arrays of free objects, and barns, where a node keeps them. This is storage: an
//! [engine](crate::engine) decides what moves, and when.
//!
//! To the slabs, objects in sheaves are in use.

mod array;
mod barn;
mod view;

use core::ptr::NonNull;

pub(crate) use array::{SHEAF_BYTES, Sheaf, Slots};
pub(crate) use barn::{Barn, empty_barns, look_in_barn};
pub(crate) use view::SheafPeek;
pub use view::SheafView;

use crate::slab::SlabEnv;

/// What sheaves need of their heap: memory for the arrays, which is another cache's.
///
/// # Safety
/// An array must have [`SHEAF_BYTES`], be aligned to a word, and be the caller's until it is freed.
/// It must stay readable after that.
#[allow(unsafe_code)]
pub(crate) unsafe trait SheafEnv: SlabEnv {
    /// It does not wait, and uses no sheaf.
    fn alloc_array(&self) -> Option<NonNull<u8>>;

    /// # Safety
    /// `array` must be live and from [`alloc_array`](Self::alloc_array), and is not used again.
    unsafe fn free_array(&self, array: NonNull<u8>);
}
