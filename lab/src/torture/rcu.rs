//! Readers that go on using objects which others free: by `kfree_rcu`, and to a type-safe cache.

use alloc::vec;
use core::array;
use core::ptr::{self, NonNull};
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use slub::{CacheFlags, CacheSpec, Config, CreateError, Gfp, Heap, Platform, RawCache, RcuHead};

use super::{Activity, Counts, Facilities};
use crate::rng::Rng;
use crate::stress::Count;

const SLOTS: usize = 16;
/// How often a reader looks at its object, to give a wrong free time to happen.
const LOOKS: usize = 20;

/// A reader must find the record's own address in every word of `seal`.
#[repr(C)]
struct Record {
    seal: [AtomicUsize; 60],
    head: RcuHead,
}

impl Record {
    fn construct(at: NonNull<u8>) {
        let seal = array::from_fn(|_| AtomicUsize::new(at.addr().get()));
        // SAFETY: both callers give an unused object of this size.
        unsafe { at.cast().write(Self { seal, head: RcuHead::new() }) };
    }
}

pub struct Rcu<'h, P: Platform, C: Config> {
    machine: &'h dyn Facilities,
    type_safe: RawCache<'h, P, C>,
    /// Records from `kmalloc`, and from `type_safe`.
    published: [[AtomicPtr<Record>; SLOTS]; 2],
    reads: Count,
    deferred_frees: Count,
    type_safe_frees: Count,
}

impl<'h, P: Platform, C: Config> Rcu<'h, P, C> {
    pub fn new(heap: &'h Heap<P, C>, machine: &'h dyn Facilities) -> Result<Self, CreateError> {
        let spec =
            CacheSpec::new("torture-rcu", size_of::<Record>()).constructor(Record::construct);
        let type_safe = heap.create_cache(spec.flags(CacheFlags::TYPESAFE_BY_RCU))?;
        let (published, reads, deferred_frees, type_safe_frees) = Default::default();
        Ok(Self { machine, type_safe, published, reads, deferred_frees, type_safe_frees })
    }

    fn read(&self, slot: &AtomicPtr<Record>) {
        self.machine.rcu_read(&|| {
            let Some(record) = NonNull::new(slot.load(SeqCst)) else { return };
            // SAFETY: within the section, the heap keeps a seal that was published at its start.
            let seal = unsafe { &(*record.as_ptr()).seal };
            let mut words = seal.iter().cycle().take(LOOKS * seal.len());
            let is_whole = words.all(|word| word.load(Relaxed) == record.addr().get());
            assert!(is_whole, "{record:p} was reused under a reader");
            self.reads.add(1);
        });
    }

    fn replace_deferred(&self, slot: &AtomicPtr<Record>, new: Option<NonNull<u8>>) {
        let Some(old) = publish(slot, new) else { return };
        // SAFETY: it is from `kmalloc`, no new reader can find it, and its head is unused.
        unsafe {
            let head = NonNull::new_unchecked(&raw mut (*old.as_ptr()).head);
            self.type_safe.heap().kfree_rcu(old.cast(), head);
        }
        self.deferred_frees.add(1);
    }

    fn replace_type_safe(&self, slot: &AtomicPtr<Record>, new: Option<NonNull<u8>>) {
        let Some(old) = publish(slot, new) else { return };
        // SAFETY: it is the cache's, whose flag allows for readers that still have it.
        unsafe { self.type_safe.free(old.cast()) };
        self.type_safe_frees.add(1);
    }
}

/// Returns the record that it replaces.
fn publish(slot: &AtomicPtr<Record>, new: Option<NonNull<u8>>) -> Option<NonNull<Record>> {
    NonNull::new(slot.swap(new.map_or(ptr::null_mut(), |new| new.cast().as_ptr()), SeqCst))
}

impl<P: Platform, C: Config> Activity for Rcu<'_, P, C> {
    fn step(&self, rng: &mut Rng) {
        let [deferred, type_safe] = self.published.each_ref().map(|slots| &slots[rng.below(SLOTS)]);
        match rng.below(200) {
            0 => self.type_safe.shrink(),
            1..60 => {
                let new = self.type_safe.heap().kmalloc(size_of::<Record>(), Gfp::KERNEL).ok();
                self.replace_deferred(deferred, new.inspect(|&new| Record::construct(new)));
            }
            60..120 => self.replace_type_safe(type_safe, self.type_safe.alloc(Gfp::KERNEL).ok()),
            120..160 => self.read(deferred),
            _ => self.read(type_safe),
        }
    }

    fn finish(&self) -> Counts {
        let [deferred, type_safe] = &self.published;
        deferred.iter().for_each(|slot| self.replace_deferred(slot, None));
        type_safe.iter().for_each(|slot| self.replace_type_safe(slot, None));
        vec![
            ("RCU readers", self.reads.get()),
            ("kfree_rcu", self.deferred_frees.get()),
            ("frees to a TYPESAFE_BY_RCU cache", self.type_safe_frees.get()),
        ]
    }
}
