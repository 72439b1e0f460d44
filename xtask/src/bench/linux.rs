//! Runs a plan on real Linux: `linux/bench` as a module, loaded by a tiny `init`.

use std::fs::{self, File};
use std::io::Cursor;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use lab::bench::{Action, Plan, Step, Workload};
use slub_tools::qemu::machine::{Accel, Machine};
use slub_tools::qemu::{self, Process};

use crate::checkout::Checkout;
use crate::linux::{Flavour, Kernel, last_words};
use crate::workspace;

/// The longest that one boot may take, of Linux or of our kernel.
pub const TIMEOUT: Duration = Duration::from_secs(15 * 60);

/// The lean kernel, and the benchmark built for it.
pub struct Linux {
    kernel: Kernel,
    module: Vec<u8>,
    init: Vec<u8>,
}

impl Linux {
    pub fn build() -> Result<Self> {
        let kernel = Kernel::build(Flavour::Lean)?;
        // Linux builds a module beside its source, so the source is copied out of the checkout.
        let dir = tempfile::tempdir()?;
        for file in fs::read_dir(workspace::root().join("linux/bench"))? {
            let file = file?;
            fs::copy(file.path(), dir.path().join(file.file_name()))?;
        }
        let module = format!("M={}", dir.path().display());
        run(Command::new("make")
            .args(["-s", "-j2", &module, "modules"])
            .current_dir(kernel.tree()))?;
        let flags = ["-O2", "-static", "-nostdlib", "-fno-stack-protector", "-o", "init", "init.c"];
        run(Command::new("gcc").args(flags).current_dir(&dir))?;
        let read = |name| fs::read(dir.path().join(name));
        Ok(Self { kernel, module: read("bench.ko")?, init: read("init")? })
    }

    pub fn release(&self) -> Result<String> {
        self.kernel.release()
    }

    /// Boots, and returns the samples that the module printed.
    pub fn run(&self, machine: &Machine, plan: &Plan) -> Result<String> {
        let dir = tempfile::tempdir()?;
        self.write_initrd(&dir.path().join("initrd"), plan)?;
        let mut qemu = qemu::command(&Checkout)?;
        qemu.current_dir(&dir).stdin(Stdio::null()).stdout(Stdio::null());
        machine.describe(&mut qemu);
        qemu.arg("-kernel").arg(self.kernel.image()).args(["-initrd", "initrd"]);
        // On a clock that counts instructions, Linux spends long on the APIC's timer, then rejects it.
        let timer = if machine.accel == Accel::Icount { " noapictimer" } else { "" };
        qemu.args(["-append", &format!("console=ttyS0 loglevel=1 panic=-1 no_timer_check{timer}")]);
        qemu.args(["-serial", "file:console", "-debugcon", "file:samples"]);
        let status = Process::spawn(&mut qemu)?.wait(Some(TIMEOUT))?;
        let status = status.with_context(|| format!("Linux did not finish in {TIMEOUT:?}"))?;
        ensure!(status.success(), "QEMU failed ({status})");
        let words = last_words(&fs::read(dir.path().join("console"))?);
        ensure!(words.is_empty(), "Linux stopped{words}");
        Ok(fs::read_to_string(dir.path().join("samples"))?)
    }

    fn write_initrd(&self, path: &Path, plan: &Plan) -> Result<()> {
        const EXECUTABLE_FILE: u32 = 0o100_755;
        let plan: Vec<u8> = encode(plan).into_iter().flat_map(u32::to_le_bytes).collect();
        let files = [("init", &self.init), ("bench.ko", &self.module), ("plan", &plan)];
        let entry = |(name, bytes)| {
            (cpio::NewcBuilder::new(name).mode(EXECUTABLE_FILE), Cursor::new(bytes))
        };
        cpio::write_cpio(files.into_iter().map(entry), File::create(path)?)?;
        Ok(())
    }
}

fn run(command: &mut Command) -> Result<()> {
    let program = command.get_program().display().to_string();
    let output = command.output().with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} failed:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}

/// The plan as `linux/bench/measure.c` reads it.
fn encode(plan: &Plan) -> Vec<u32> {
    let mut words = vec![plan.effort.samples, plan.effort.ticks, plan.workloads.len() as u32];
    for workload in &plan.workloads {
        let (caches, (kind, own)) = (workload.cache_sizes(), kind_and_words(workload));
        words.extend([kind, caches.len() as u32]);
        words.extend(caches.iter().map(|size| size.get()));
        words.push(own.len() as u32);
        words.extend(own);
    }
    words
}

fn kind_and_words(workload: &Workload) -> (u32, Vec<u32>) {
    match *workload {
        // Linux's pair is two calls as it is.
        Workload::Pair | Workload::PairCall => (0, Vec::new()),
        Workload::KmallocPair => (1, Vec::new()),
        Workload::Bulk => (2, Vec::new()),
        Workload::FillDrain { size, live } => (3, vec![size.get(), live]),
        Workload::ProducerConsumer => (4, Vec::new()),
        Workload::Larson { live } => (5, vec![live]),
        Workload::Replay(ref program) => {
            let mut words = vec![program.objects() as u32, 0];
            for lane in program.lanes() {
                words.push(words[words.len() - 1] + lane.len() as u32);
            }
            words.extend(program.lanes().iter().flatten().flat_map(step_words));
            (6, words)
        }
    }
}

fn step_words(&Step { action, object }: &Step) -> [u32; 3] {
    match action {
        Action::Kmalloc(size) => [0, size.get(), object],
        Action::Kfree(size) => [1, size.get(), object],
        Action::Alloc(cache) => [2, cache, object],
        Action::Free(cache) => [3, cache, object],
    }
}
