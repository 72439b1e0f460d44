//! The contracts, by name.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::{AcqRel, Acquire};

use portable_atomic::AtomicU8;

use crate::error::errors;

macro_rules! contracts {
    ($($name:ident => $text:literal,)*) => {
        errors! {
            /// The contract that a [`Platform`](crate::Platform) breaks. See
            /// [`SelfTest`](crate::SelfTest).
            Breach { $($name => $text,)* }
        }

        const ALL: &[Breach] = &[$(Breach::$name),*];
    };
}

contracts! {
    PageSize => "PAGE_SHIFT must be from 12 to 16",
    CacheLine => "CACHE_LINE must be a power of two, no larger than a page",
    CpuCount => "cpus() must be from 1 to 1,024",
    TestTooSmall => "the SelfTest must have room for as many CPUs as cpus() says",
    NodeCount => "nodes() must be from 1 to 64",
    NodeOf => "node_of() must be below nodes()",
    Distance => "distance() must be least from a node to itself",
    CpuNumber => "cpu() must be below cpus()",
    CpuBase => "cpu_base() must be CPU 0's, plus PER_CPU_STRIDE for each CPU before this one, or the distance between their per_cpu_area()s",
    RunsOnce => "run_on() must run its work once on a CPU that is online, such as the caller's",
    RunsThere => "run_on() must run its work on the CPU that was named, and cpu() must say so",
    Waits => "run_on() must wait until its work is done",
    Masks => "mask_interrupts() must keep everything else off this CPU",
    Nests => "an inner restore_interrupts() must leave interrupts masked",
    Stays => "a task must stay on its CPU while interrupts are masked",
    Restores => "restore_interrupts() must undo the masking",
    Context => "context() must not be Task with interrupts masked, nor Atomic in a plain task",
    Swaps => "compare_exchange_on_cpu() must swap this CPU's copy exactly when both halves match",
    SwapsAtomically => "compare_exchange_on_cpu() must be one step to this CPU's interrupts",
    Clock => "now() must not fall",
    Entropy => "entropy() must not repeat itself",
    PerCpuArea => "per_cpu_area() must give every CPU the same length, of 4 KiB or more, aligned to 16 bytes",
    LocalLock => "local_trylock() must keep its holder on its CPU, fail for whatever breaks in, and succeed otherwise",
}

pub(super) fn require(kept: bool, contract: Breach) -> Result<(), Breach> {
    if kept { Ok(()) } else { Err(contract) }
}

/// The first breach that anyone saw. Those that follow are likely to be its effects.
pub(super) struct FirstBreach(AtomicU8);

impl FirstBreach {
    const NONE: u8 = u8::MAX;

    pub const fn new() -> Self {
        Self(AtomicU8::new(Self::NONE))
    }

    pub fn note(&self, outcome: Result<(), Breach>) {
        if let Err(breach) = outcome {
            let _ = self.0.compare_exchange(Self::NONE, breach as u8, AcqRel, Acquire);
        }
    }

    pub fn get(&self) -> Result<(), Breach> {
        ALL.get(usize::from(self.0.load(Acquire))).map_or(Ok(()), |&breach| Err(breach))
    }
}
