//! The defences that a heap can be built with.

#![forbid(unsafe_code)]

bitflags::bitflags! {
    /// Defences against an attacker who can corrupt or read the heap. See
    /// [`Config::HARDENING`](crate::Config::HARDENING).
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Hardening: u32 {
        /// Free pointers are mixed with a secret and their own address.
        #[doc(alias = "SLAB_FREELIST_HARDENED")]
        const ENCODE_POINTERS = 1 << 0;
        /// A new slab hands out its objects in random order.
        #[doc(alias = "SLAB_FREELIST_RANDOM")]
        const SHUFFLE = 1 << 1;
        /// Memory is zeroed when it is allocated.
        const INIT_ON_ALLOC = 1 << 2;
        /// Memory is zeroed when it is freed.
        const INIT_ON_FREE = 1 << 3;
        /// Each `kmalloc` class has 16 caches, and each call site is assigned one at random.
        #[doc(alias = "RANDOM_KMALLOC_CACHES")]
        const RANDOM_KMALLOC = 1 << 4;
        /// Memory is zeroed if [`Options::init_on_alloc`](crate::Options::init_on_alloc) or
        /// [`init_on_free`](crate::Options::init_on_free) says so when the heap starts. Otherwise this
        /// costs one test in each call.
        const INIT_BY_OPTIONS = 1 << 5;
    }
}

impl Hardening {
    pub(crate) const NEEDS_ENTROPY: Self =
        Self::ENCODE_POINTERS.union(Self::SHUFFLE).union(Self::RANDOM_KMALLOC);
}
