//! The slowest calls: each allocation and each free is timed by itself.

use std::arch::x86_64::{_mm_lfence, _rdtsc};
use std::sync::Mutex;
use std::time::Instant;

use anyhow::Result;
use crossbeam_utils::CachePadded;
use lab::bench::{
    Allocator, NativeRequest, Object, OutOfMemory, Size, Testbed, WARM_ROUNDS, measure,
};

use crate::threads;

/// The nanoseconds that 99.9% of calls stay under, the reading of the clock included.
pub fn tail(
    allocator: impl Allocator,
    request: &NativeRequest,
    testbed: Testbed<'_>,
) -> Result<f64> {
    let timed = Timed { allocator, logs: (0..testbed.cpus).map(|_| Default::default()).collect() };
    let start = (Instant::now(), ticks());
    measure(&timed, &request.workload, testbed, request.effort)?;
    let nanoseconds_per_tick = start.0.elapsed().as_nanos() as f64 / (ticks() - start.1) as f64;

    let mut calls = Vec::new();
    for log in &timed.logs {
        let log = log.lock().expect("no thread has panicked");
        let warming = log.len() * WARM_ROUNDS / (WARM_ROUNDS + request.effort.samples as usize);
        calls.extend_from_slice(&log[warming..]);
    }
    let rank = calls.len() * 999 / 1000;
    Ok(f64::from(*calls.select_nth_unstable(rank).1) * nanoseconds_per_tick)
}

/// The time-stamp counter, read after all earlier instructions and before all later ones.
#[inline(always)]
fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has these instructions.
    unsafe {
        _mm_lfence();
        let ticks = _rdtsc();
        _mm_lfence();
        ticks
    }
}

struct Timed<A> {
    allocator: A,
    /// The ticks of each call, for each thread.
    logs: Vec<CachePadded<Mutex<Vec<u32>>>>,
}

impl<A> Timed<A> {
    #[inline(always)]
    fn time<T>(&self, call: impl FnOnce(&A) -> T) -> T {
        let start = ticks();
        let result = call(&self.allocator);
        self.log(ticks().saturating_sub(start));
        result
    }

    #[inline(never)]
    fn log(&self, ticks: u64) {
        let mut log = self.logs[threads::current()].lock().expect("no thread has panicked");
        log.push(ticks.try_into().unwrap_or(u32::MAX));
    }
}

// SAFETY: every call is passed on as it is.
unsafe impl<A: Allocator> Allocator for &Timed<A> {
    type Cache = A::Cache;

    fn create_cache(&self, size: Size) -> Result<A::Cache, OutOfMemory> {
        self.allocator.create_cache(size)
    }

    unsafe fn destroy_cache(&self, cache: A::Cache) {
        // SAFETY: the caller's duty is the same.
        unsafe { self.allocator.destroy_cache(cache) }
    }

    fn alloc(&self, cache: &A::Cache) -> Result<Object, OutOfMemory> {
        self.time(|allocator| allocator.alloc(cache))
    }

    unsafe fn free(&self, cache: &A::Cache, object: Object) {
        // SAFETY: the caller's duty is the same.
        self.time(|allocator| unsafe { allocator.free(cache, object) });
    }

    fn kmalloc(&self, size: Size) -> Result<Object, OutOfMemory> {
        self.time(|allocator| allocator.kmalloc(size))
    }

    unsafe fn kfree(&self, object: Object, size: Size) {
        // SAFETY: the caller's duty is the same.
        self.time(|allocator| unsafe { allocator.kfree(object, size) });
    }

    fn alloc_bulk(&self, cache: &A::Cache, objects: &mut [Object]) -> Result<(), OutOfMemory> {
        self.time(|allocator| allocator.alloc_bulk(cache, objects))
    }

    unsafe fn free_bulk(&self, cache: &A::Cache, objects: &mut [Object]) {
        // SAFETY: the caller's duty is the same.
        self.time(|allocator| unsafe { allocator.free_bulk(cache, objects) });
    }
}
