//! One native measurement: reads a [`NativeRequest`] from standard input, and prints a number on
//! each line. `cargo xtask bench --mode native` runs it, and gathers the numbers.

mod floor;
#[cfg(feature = "hardened")]
mod hardened;
mod latency;
mod memory;
mod peers;
mod threads;

use std::alloc::System;
use std::io::{self, Read, Write};

use anyhow::{Context, Result, bail};
use lab::bench::{
    Allocator, Contender, Global, Metric, NativeRequest, Slab, Slob, WithSheaves, Workload, heap,
    measure,
};
use slub::{Heap, Hooks, Hosted, Region};

use memory::Arena;
use threads::Threads;

static PLAIN: Heap<Hosted> = heap(Hosted::new(), ());
static WITH_SHEAVES: Heap<Hosted, WithSheaves> = heap(Hosted::new(), WithSheaves);

fn main() -> Result<()> {
    let mut input = Vec::new();
    io::stdin().read_to_end(&mut input)?;
    let request: NativeRequest = postcard::from_bytes(&input)
        .context("run this through `cargo xtask bench --mode native`")?;
    if request.metric == Metric::Memory {
        memory::forbid_huge_pages()?;
    }
    for value in set_up_and_run(&request)? {
        writeln!(io::stdout(), "{value}")?;
    }
    Ok(())
}

fn set_up_and_run(request: &NativeRequest) -> Result<Vec<f64>> {
    let arena = || memory::arena(request.arena << 20);
    match request.contender {
        Contender::Slub => run(fed(&PLAIN, arena()?)?, request),
        Contender::Sheaves => run(fed(&WITH_SHEAVES, arena()?)?, request),
        Contender::Slab => run(&Slab::new(fed(&PLAIN, arena()?)?), request),
        #[cfg(feature = "c-peers")]
        Contender::Mimalloc => run(Global(&peers::Mimalloc), request),
        #[cfg(feature = "c-peers")]
        Contender::Jemalloc => run(Global(&tikv_jemallocator::Jemalloc), request),
        #[cfg(feature = "c-peers")]
        Contender::Snmalloc => run(Global(&snmalloc_rs::SnMalloc), request),
        Contender::Glibc => run(Global(&System), request),
        Contender::Talc => run(Global(&peers::talc(arena()?)), request),
        Contender::Rlsf => run(Global(&peers::Rlsf::new(arena()?)), request),
        Contender::BuddySystem => run(Global(&peers::buddy_system(arena()?)), request),
        Contender::BuddySlab => run(Global(&peers::buddy_slab(arena()?)?), request),
        Contender::Slob => run(Global(&Slob::new(arena()?)), request),
        Contender::CasFloor if matches!(request.workload, Workload::Pair | Workload::PairCall) => {
            run(floor::CasFloor, request)
        }
        #[cfg(feature = "hardened")]
        hardened if hardened.is_hardened() => hardened::run(arena()?, request),
        other => bail!("{other} cannot run this here"),
    }
}

fn fed<H: Hooks>(heap: &Heap<Hosted, H>, arena: Arena) -> Result<&Heap<Hosted, H>> {
    // SAFETY: the arena is the heap's alone, for good.
    unsafe { heap.add_region(Region::new(arena.as_mut_ptr().cast(), arena.len())) }?;
    Ok(heap)
}

fn run(allocator: impl Allocator, request: &NativeRequest) -> Result<Vec<f64>> {
    let threads = Threads::new(request.threads);
    match request.metric {
        Metric::Time => {
            let samples = measure(allocator, &request.workload, threads.testbed(), request.effort)?;
            Ok(samples.iter().map(|sample| sample.cost(request.threads)).collect())
        }
        Metric::Latency => Ok(vec![latency::tail(allocator, request, threads.testbed())?]),
        Metric::Memory => Ok(vec![memory::peak(allocator, request, threads.testbed())?]),
    }
}
