//! What the host can ask of the kernel.

use alloc::boxed::Box;
use alloc::{format, vec};
use core::error::Error;
use core::fmt::Write;
use core::time::Duration;
use core::{hint, ptr};

use lab::machine::{Machine, Preemptive};
use lab::port::{Crash, Job};
use lab::script::{Script, Session};
use lab::{audit, stress};
use slub::{CpuId, Platform, SelfTest};

use crate::cpus;
use crate::host::{self, Output};
use crate::platform::{HEAP, Virt};

const STRESS_TIME: Duration = Duration::from_secs(2);

type Outcome = Result<(), Box<dyn Error>>;

/// Runs the job on standard input.
pub fn run() -> Outcome {
    let input = host::read_input()?;
    match Job::decode(&input).ok_or("no job was given; boot with `cargo xtask minimal`")? {
        Job::Stress => audit::run(&HEAP, &mut Output, test_and_stress),
        Job::Script { name, text } => {
            run_script(text).map_err(|error| format!("{name}: {error}").into())
        }
        Job::Crash(how) => audit::run(&HEAP, &mut Output, || {
            Virt.run_task_on(CpuId::new(cpus::count() - 1), &mut || crash(how));
            Ok(())
        }),
    }
}

fn test_and_stress() -> Outcome {
    let mebibytes = HEAP.memory().total >> (20 - Virt::PAGE_SHIFT);
    writeln!(Output, "MiB in the heap: {mebibytes}")?;
    test_platform()?;
    writeln!(Output, "\nStress for {STRESS_TIME:?}")?;
    Ok(write!(Output, "{}", stress::run(&HEAP, &Virt, STRESS_TIME)?)?)
}

/// A fault in the port would otherwise look like one in the heap.
fn test_platform() -> Outcome {
    const INTERRUPTS: usize = 100;
    /// Each task calls every CPU, so the time grows with the product of the two counts.
    const MOST_TASKS: usize = 4;
    static TEST: SelfTest<{ cpus::LIMIT }> = SelfTest::new();
    let task = |_| while TEST.run(&Virt).is_ok_and(|seen| seen.interrupts < INTERRUPTS) {};
    Virt.run_roaming(cpus::count().min(MOST_TASKS), &task, &|| TEST.interrupt(&Virt));
    // A breach, once seen, is the result of every later run.
    Ok(writeln!(Output, "CPUs that pass the self-test: {}", TEST.run(&Virt)?.cpus)?)
}

fn run_script(text: &str) -> Outcome {
    Ok(Session::new(&HEAP, &Virt).run(Script::parse(text)?, &mut Output)?)
}

fn crash(how: Crash) {
    match how {
        Crash::Panic => panic!("this panic was asked for"),
        // SAFETY: the address is outside all memory, so the read traps, which ends the kernel.
        Crash::Trap => _ = unsafe { ptr::without_provenance::<u8>(1 << 47).read_volatile() },
        Crash::Hang => cpus::sleep_until(|| false),
        Crash::Leak => _ = hint::black_box(vec![0_u8; 64 << 10].leak()),
    }
}
