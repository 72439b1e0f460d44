//! Time, from the time-stamp counter.
//!
//! Its rate and the APIC timer's are measured against the ACPI timer, whose rate is fixed.

use core::arch::x86_64::_rdtsc;
use core::hint::spin_loop;
use core::time::Duration;

use spin::Once;
use x86_64::instructions::port::Port;

use crate::{apic, topology};

const ACPI_TIMER_HZ: u64 = 3_579_545;
const ACPI_TIMER_MASK: u32 = 0xff_ffff;
/// Rates are fixed-point numbers with this many bits of fraction.
const FRACTION: u32 = 24;

struct Rates {
    boot_cycles: u64,
    nanos_per_cycle: u64,
    apic_ticks_per_nano: u64,
}

static RATES: Once<Rates> = Once::new();

/// The time-stamp counter. Under QEMU's `-icount shift=0` it counts instructions.
#[inline]
pub fn cycles() -> u64 {
    // SAFETY: every x86-64 CPU has the instruction, and it touches no memory.
    unsafe { _rdtsc() }
}

/// The time since [`init`](crate::init), and zero before it.
pub fn now() -> Duration {
    let Some(rates) = RATES.get() else { return Duration::ZERO };
    let elapsed = cycles().saturating_sub(rates.boot_cycles);
    Duration::from_nanos(scale(elapsed.into(), rates.nanos_per_cycle) as u64)
}

/// `time` in ticks of the APIC timer, as far as its counter reaches, and never zero.
pub(crate) fn apic_ticks(time: Duration) -> u32 {
    let rates = RATES.get().expect("the clock is calibrated first");
    scale(time.as_nanos(), rates.apic_ticks_per_nano).clamp(1, u32::MAX.into()) as u32
}

fn scale(value: u128, rate: u64) -> u128 {
    (value * u128::from(rate)) >> FRACTION
}

/// The three counters at one moment.
struct Sample {
    cycles: u64,
    acpi: u32,
    apic: u32,
    /// How long the reading took, in cycles.
    latency: u64,
}

impl Sample {
    /// The host may deschedule this CPU during a reading, so this keeps the quickest of several.
    fn take() -> Self {
        let read = |_| {
            let before = cycles();
            // SAFETY: the firmware names this port as the timer, and reading it has no effect.
            let acpi = unsafe { Port::<u32>::new(topology().acpi_timer_port()).read() };
            let apic = apic::ticks_left();
            Self { cycles: before, acpi, apic, latency: cycles() - before }
        };
        (0..8).map(read).min_by_key(|sample| sample.latency).expect("eight readings")
    }

    fn nanos_since(&self, earlier: &Self) -> u64 {
        let ticks = self.acpi.wrapping_sub(earlier.acpi) & ACPI_TIMER_MASK;
        u64::from(ticks) * 1_000_000_000 / ACPI_TIMER_HZ
    }
}

pub(crate) fn calibrate() {
    const SPAN_NANOS: u64 = 5_000_000;
    apic::set_timer(u32::MAX);
    let start = Sample::take();
    let mut end = Sample::take();
    while end.nanos_since(&start) < SPAN_NANOS {
        let pause = cycles();
        while cycles() - pause < 100_000 {
            spin_loop();
        }
        end = Sample::take();
    }
    apic::set_timer(0);
    let nanos = end.nanos_since(&start);
    RATES.call_once(|| Rates {
        boot_cycles: start.cycles,
        nanos_per_cycle: (nanos << FRACTION) / (end.cycles - start.cycles),
        apic_ticks_per_nano: (u64::from(start.apic - end.apic) << FRACTION) / nanos,
    });
}
