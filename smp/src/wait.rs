//! Waiting for another CPU, which the host may have descheduled.

use core::hint::spin_loop;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};
use core::time::Duration;

use crate::{PerCpu, per_cpu, timer, topology};

/// Enough iterations to outlast a short critical section on a CPU that is running.
const SPINS_PER_NAP: u32 = 256;

/// The more CPUs may be waiting, the less often each should wake.
const NAP_PER_CPU: Duration = Duration::from_micros(25);

static SPINS: PerCpu<AtomicU32> = per_cpu!(AtomicU32::new(0));

/// One iteration of a spin loop, in any context.
///
/// Now and then it halts for a moment. An emulator does not give up the host's core for `pause`,
/// so a waiter that only spun would keep the CPU that it waits for from running.
pub fn relax() {
    // A migration between the load and the store only changes when the next nap comes.
    let spins = SPINS.local().load(Relaxed).wrapping_add(1);
    SPINS.local().store(spins, Relaxed);
    if spins.is_multiple_of(SPINS_PER_NAP) { nap() } else { spin_loop() }
}

/// Halts for a moment, or until this CPU is woken.
pub(crate) fn nap() {
    timer::nap(NAP_PER_CPU * topology().cpus() as u32);
}
