//! Runs commands on a real heap, one at a time, and keeps the names that they give.
//!
//! A script may commit any heap bug, and the heap may be a live kernel's. So each command is first
//! put to `guard.rs`, and only then to the heap.

mod caches;
mod guard;
mod kmalloc;
mod objects;
#[cfg(feature = "std")]
mod preempt;

use alloc::collections::BTreeMap;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;
use core::ptr::NonNull;

use slub::{CacheId, CacheView, Config, CpuId, Heap, Order, Platform, RawCache, Stat};

use super::error::refuse;
use super::{Command, CommandError, Line, Outcome, Place, Script, ScriptError, outcome};
use crate::machine::Machine;
use crate::observer::Observed;
#[cfg(feature = "std")]
pub use preempt::Played;

const CANNOT_PREEMPT: &str =
    "only a simulated machine can preempt at a chosen point; use `xtask run`";

type Handle<'h, P, const H: u32> = RawCache<'h, P, Observed<H>>;

/// A script's state: its CPU, its caches and its variables.
///
/// Dropping it destroys the caches that are empty. What is still allocated stays so. `H` is the
/// [`Observed`]'s hardening.
pub struct Session<'h, P: Platform, const H: u32 = 0> {
    heap: &'h Heap<P, Observed<H>>,
    machine: &'h dyn Machine,
    cpu: CpuId,
    /// The largest slab that the script's caches may have, if any.
    max_order: Option<Order>,
    /// The cache in whose fast path a task waits for `resume`.
    preempted: Option<CacheId>,
    names: BTreeMap<String, CacheId>,
    caches: BTreeMap<CacheId, Cache<'h, P, H>>,
    variables: BTreeMap<String, Variable>,
}

/// A cache that has at least one name in the script.
struct Cache<'h, P: Platform, const H: u32> {
    /// A preempted call holds it too.
    handle: Arc<Handle<'h, P, H>>,
    /// A handle for each name but one.
    aliases: Vec<Handle<'h, P, H>>,
    /// Whether it was there before the script, and so holds objects that are not the script's.
    shared: bool,
}

/// What an allocation gave.
#[derive(Clone, Copy, Debug)]
pub struct Variable {
    /// `None` if it failed.
    pub object: Option<NonNull<u8>>,
    /// The script's cache that it is from, and where. `None` for what `kmalloc` gave.
    pub home: Option<(CacheId, Place)>,
    /// Whether it has been freed under this name.
    pub freed: bool,
}

// SAFETY: the pointer is to the heap's memory, which every CPU may use.
unsafe impl Send for Variable {}

/// Why [`Session::run_lines`] returned.
enum Pause<'s> {
    /// There are no more lines.
    End,
    /// The session is now on another CPU.
    Moved,
    /// The next line, with this number, is a `preempt` or a `resume`. It has not run.
    #[cfg_attr(not(feature = "std"), expect(dead_code, reason = "only the host can run the line"))]
    Preemption(usize, Line<'s>),
}

/// Why a script did not run to its end.
#[derive(Debug, thiserror::Error)]
pub enum Stopped {
    /// A command was refused.
    #[error(transparent)]
    Refused(#[from] ScriptError),
    /// The transcript could not be written.
    #[error("cannot write the transcript")]
    Output,
}

/// A heap on a simulated machine of this shape.
#[cfg(feature = "std")]
pub fn host_heap(shape: super::Shape) -> Result<crate::host::HostHeap, slub::AllocError> {
    let builder = crate::host::HeapBuilder::new(shape.cpus(), shape.nodes());
    builder.node_bytes(shape.node_mebibytes() << 20).build(Observed::new())
}

impl<'h, P: Platform, const H: u32> Session<'h, P, H> {
    /// A session on CPU 0 of the `machine` that `heap` serves.
    pub fn new(heap: &'h Heap<P, Observed<H>>, machine: &'h dyn Machine) -> Self {
        let (names, caches, variables) = Default::default();
        let (cpu, max_order) = (CpuId::new(0), Some(Order::MAX));
        Self { heap, machine, cpu, max_order, preempted: None, names, caches, variables }
    }

    /// The heap that it uses.
    pub fn heap(&self) -> &'h Heap<P, Observed<H>> {
        self.heap
    }

    /// The CPU that the next command runs on.
    pub fn cpu(&self) -> CpuId {
        self.cpu
    }

    /// The cache with this name.
    pub fn cache(&self, name: &str) -> Option<&Handle<'h, P, H>> {
        self.names.get(name).map(|id| &*self.caches[id].handle)
    }

    /// Its caches, by name. Merged ones are there under each of their names.
    pub fn caches(&self) -> impl Iterator<Item = (&str, &CacheView<'h, P, Observed<H>>)> {
        self.names.iter().map(|(name, id)| (name.as_str(), &**self.caches[id].handle))
    }

    /// The variable with this name.
    pub fn variable(&self, name: &str) -> Option<Variable> {
        self.variables.get(name).copied()
    }

    /// Its variables, by name.
    pub fn variables(&self) -> impl Iterator<Item = (&str, Variable)> {
        self.variables.iter().map(|(name, variable)| (name.as_str(), *variable))
    }

    /// Runs one command on the session's CPU, or refuses it.
    pub fn execute(&mut self, command: &Command<'_>) -> Result<Outcome, CommandError> {
        self.on_own_cpu(|session| session.execute_here(command))
    }

    /// Runs `script`, and writes its transcript as far as it gets.
    pub fn run(
        &mut self,
        script: Script<'_>,
        transcript: &mut (dyn fmt::Write + Send),
    ) -> Result<(), Stopped> {
        let mut lines = script.lines();
        let mut print = |_: &Self, line: &Line<'_>, outcome: &Outcome| {
            writeln!(transcript, "{}{outcome}", line.echo).map_err(|_| Stopped::Output)
        };
        loop {
            match self.on_own_cpu(|session| session.run_lines(&mut lines, &mut print))? {
                Pause::End => return Ok(()),
                Pause::Moved => {}
                Pause::Preemption(number, _) => {
                    return Err(Stopped::Refused(CommandError::new(CANNOT_PREEMPT).at(number)));
                }
            }
        }
    }

    /// Runs as many of `lines` as it can, and calls `watch` after each. The caller must be on the
    /// session's CPU. Lines run in batches because a guest is slow to move a task.
    fn run_lines<'s, E: From<ScriptError>>(
        &mut self,
        lines: impl Iterator<Item = (usize, Line<'s>)>,
        mut watch: impl FnMut(&Self, &Line<'_>, &Outcome) -> Result<(), E>,
    ) -> Result<Pause<'s>, E> {
        let here = self.cpu;
        for (number, line) in lines {
            let outcome = match &line.command {
                None => Outcome::default(),
                Some(Command::Preempt { .. } | Command::Resume) => {
                    return Ok(Pause::Preemption(number, line));
                }
                Some(command) => self.execute_here(command).map_err(|error| error.at(number))?,
            };
            watch(self, &line, &outcome)?;
            if self.cpu != here {
                return Ok(Pause::Moved);
            }
        }
        Ok(Pause::End)
    }

    fn on_own_cpu<R: Send>(&mut self, mut work: impl FnMut(&mut Self) -> R + Send) -> R {
        let mut result = None;
        self.machine.run_task_on(self.cpu, &mut || result = Some(work(self)));
        result.expect("the machine has run the task")
    }

    fn execute_here(&mut self, command: &Command<'_>) -> Result<Outcome, CommandError> {
        let platform = self.heap.platform();
        command.check_machine(platform.cpus(), platform.nodes())?;
        self.check_while_preempted(command)?;
        let outcome = self.dispatch(command)?;
        Ok(Outcome { bugs: self.heap.hooks().take_bugs(), ..outcome })
    }

    fn dispatch(&mut self, command: &Command<'_>) -> Result<Outcome, CommandError> {
        match *command {
            Command::Machine(_) => {}
            Command::Cpu(cpu) => self.cpu = cpu,
            Command::Pages { max_order } => self.max_order = max_order,
            Command::Poke { var, offset, byte } => self.poke(var, offset, byte)?,
            Command::Kfree { var } => self.kfree(var)?,
            Command::Kmalloc { var, size } => return self.kmalloc(var, size),
            Command::Krealloc { var, size } => return self.krealloc(var, size),
            Command::Cache { name, size, options } => return self.create(name, size, options),
            Command::Destroy { cache } => return self.destroy(cache),
            Command::Alloc { cache, var, node, this_node } => {
                return self.alloc(cache, var, node, this_node);
            }
            Command::Free { var, offset } => return self.free(var, offset),
            Command::AllocBulk { cache, ref vars } => return self.alloc_bulk(cache, vars),
            Command::FreeBulk { ref vars } => return self.free_bulk(vars),
            Command::Shrink { cache } => return self.maintain(cache, CacheView::shrink),
            Command::Validate { cache } => return self.maintain(cache, |view| _ = view.validate()),
            Command::Preempt { .. } | Command::Resume => refuse!("{CANNOT_PREEMPT}"),
            Command::Show { cache } => {
                let lists = outcome::lists(self.named_cache(cache)?);
                return Ok(Outcome { lists, ..Outcome::default() });
            }
        }
        Ok(Outcome::default())
    }

    fn named_cache(&self, name: &str) -> Result<&Handle<'h, P, H>, CommandError> {
        let Some(cache) = self.cache(name) else { refuse!("there is no cache `{name}`") };
        Ok(cache)
    }

    fn named_variable(&self, name: &str) -> Result<Variable, CommandError> {
        let Some(variable) = self.variable(name) else { refuse!("there is no variable `{name}`") };
        Ok(variable)
    }

    fn mark_freed(&mut self, name: &str) {
        self.variables.get_mut(name).into_iter().for_each(|variable| variable.freed = true);
    }
}

/// Makes a call on `cache`. The outcome has the counters that rose, and no words yet.
fn counting<R>(
    cache: &CacheView<'_, impl Platform, impl Config>,
    call: impl FnOnce() -> R,
) -> (R, Outcome) {
    // Arrays, because a `Vec` might come from the very cache that is being counted.
    let read =
        || -> [usize; Stat::ALL.len()] { core::array::from_fn(|i| cache.stat(Stat::ALL[i])) };
    let (before, result, after) = (read(), call(), read());
    let rise = |&stat| (stat, after[stat as usize].wrapping_sub(before[stat as usize]));
    let events = Stat::ALL.iter().map(rise).filter(|&(_, count)| count > 0).collect();
    (result, Outcome { events, ..Outcome::answering("") })
}
