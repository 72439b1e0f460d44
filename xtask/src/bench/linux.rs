//! Runs a plan on real Linux: `linux/bench` as a module, loaded by an `init` that then runs
//! the whole-system loads.

use std::fs;
use std::io::Cursor;

use anyhow::{Result, ensure};
use lab::bench::Plan;
use slub_tools::qemu::machine::Machine;

use super::catalog::Case;
use super::module_plan::encode;
use crate::linux::{Allocator, Boot, Flavour, Kernel, boot};

/// The lean kernel, and the benchmark built for it.
pub struct Linux {
    kernel: Kernel,
    module: Vec<u8>,
    init: Vec<u8>,
}

impl Linux {
    pub fn build(flavour: Flavour, allocator: Allocator) -> Result<Self> {
        let kernel = Kernel::build(flavour, allocator, &[])?;
        let built = kernel.build_folder("bench", &["init"])?;
        let read = |name| fs::read(built.join(name));
        Ok(Self { kernel, module: read("bench.ko")?, init: read("init")? })
    }

    pub fn release(&self) -> Result<String> {
        self.kernel.release()
    }

    /// Boots, and returns the samples of the plan's workloads, and then of the `system` loads.
    pub fn run(&self, machine: &Machine, plan: &Plan, system: &[&Case]) -> Result<String> {
        let Boot { status, output, crash_note } =
            boot(&self.kernel, machine, &self.initrd(plan, system)?)?;
        ensure!(status.success(), "QEMU failed ({status})");
        ensure!(crash_note.is_empty(), "Linux stopped{crash_note}");
        Ok(output)
    }

    fn initrd(&self, plan: &Plan, system: &[&Case]) -> Result<Vec<u8>> {
        const EXECUTABLE_FILE: u32 = 0o100_755;
        let names = String::from_iter(system.iter().flat_map(|case| [" ", &case.name]));
        let system =
            format!("{} {}{names}", plan.effort.samples, plan.workloads.len()).into_bytes();
        let plan: Vec<u8> = encode(plan).into_iter().flat_map(u32::to_le_bytes).collect();
        let files = [
            ("init", &self.init),
            ("bench.ko", &self.module),
            ("plan", &plan),
            ("system", &system),
        ];
        let entry = |(name, bytes)| {
            (cpio::NewcBuilder::new(name).mode(EXECUTABLE_FILE), Cursor::new(bytes))
        };
        Ok(cpio::write_cpio(files.into_iter().map(entry), Vec::new())?)
    }
}
