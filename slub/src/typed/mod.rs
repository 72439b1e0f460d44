//! Safe Rust on top: values that own their memory, and borrow the cache or heap that it is from.
//!
//! Nothing here relies on a destructor being run. A box that is forgotten stays a live object, and a
//! cache with live objects is left in its heap when it is dropped.

mod boxed;
mod cache;
mod constructed;
mod pages;
mod template;

pub use boxed::CacheBox;
pub use cache::Cache;
pub use constructed::{Constructed, ConstructedCache};
pub use pages::PageBlock;
pub use template::TemplateCache;
