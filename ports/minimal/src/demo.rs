//! Uses the heap, and shows what it holds.

use alloc::collections::BTreeMap;
use alloc::format;
use core::fmt::{self, Write};

use slub::{Cache, Gfp, SelfTest};

use crate::HEAP;

pub fn run(console: &mut impl Write) -> fmt::Result {
    static TEST: SelfTest<1> = SelfTest::new();
    writeln!(console, "self-test: {} CPU", TEST.run(HEAP.platform()).unwrap().cpus)?;

    let squares: BTreeMap<_, _> = (1..=1000_u32).map(|n| (format!("{n} squared"), n * n)).collect();
    writeln!(console, "12 squared is {}", squares["12 squared"])?;

    let tasks = Cache::new(&HEAP, "task").unwrap();
    let init = tasks.alloc([1_u64; 40], Gfp::KERNEL).unwrap();
    writeln!(console, "a task has {} bytes", size_of_val(&*init))?;

    HEAP.check().unwrap();
    write!(console, "{}", HEAP.slabinfo())
}
