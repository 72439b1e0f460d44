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
use core::ptr::NonNull;
use core::{error, fmt};

use slub::{CacheId, CacheView, CpuId, Heap, Hooks, Order, Platform, RawCache, Stat};

use super::mistake::refuse;
use super::{Command, Line, Mistake, Outcome, Place, Script, ScriptError, outcome};
use crate::machine::Machine;
use crate::observer::Observer;
#[cfg(feature = "std")]
pub use preempt::Played;

type Handle<'h, P, const H: u32> = RawCache<'h, P, Observer<H>>;

/// A script's state: its CPU, its caches and its variables.
///
/// Dropping it destroys the caches that are empty. What is still allocated stays so. `H` is the
/// [`Observer`]'s hardening.
pub struct Session<'h, P: Platform, const H: u32 = 0> {
    heap: &'h Heap<P, Observer<H>>,
    machine: &'h dyn Machine,
    cpu: CpuId,
    /// The largest slab that the script's caches may have, if any.
    max_order: Option<Order>,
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

/// Why a script did not run to its end.
#[derive(Debug)]
pub enum Stopped {
    /// A command was refused.
    Refused(ScriptError),
    /// The transcript could not be written.
    Output,
}

impl fmt::Display for Stopped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(error) => error.fmt(f),
            Self::Output => f.write_str("cannot write the transcript"),
        }
    }
}

impl error::Error for Stopped {}

/// A heap on a simulated machine of this shape.
#[cfg(feature = "std")]
pub fn host_heap(shape: super::Shape) -> Result<crate::host::HostHeap, slub::AllocError> {
    use crate::host::{Host, add_memory};

    let heap = Heap::with_hooks(Host::new(shape.cpus(), shape.nodes()), Observer::new());
    for node in slub::NodeId::all(shape.nodes()) {
        add_memory(&heap, node, slub::ZoneKind::Normal, shape.node_mebibytes() << 20)?;
    }
    Ok(heap)
}

impl<'h, P: Platform, const H: u32> Session<'h, P, H> {
    /// A session on CPU 0 of the `machine` that `heap` serves.
    pub fn new(heap: &'h Heap<P, Observer<H>>, machine: &'h dyn Machine) -> Self {
        let (names, caches, variables) = Default::default();
        let (cpu, max_order) = (CpuId::new(0), Some(Order::MAX));
        Self { heap, machine, cpu, max_order, names, caches, variables }
    }

    /// The heap that it uses.
    pub fn heap(&self) -> &'h Heap<P, Observer<H>> {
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
    pub fn caches(&self) -> impl Iterator<Item = (&str, &CacheView<'h, P, Observer<H>>)> {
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
    pub fn execute(&mut self, command: &Command<'_>) -> Result<Outcome, Mistake> {
        self.on_own_cpu(|session| session.execute_here(command))
    }

    /// Runs `script`, and writes its transcript as far as it gets.
    pub fn run(
        &mut self,
        script: Script<'_>,
        transcript: &mut (dyn fmt::Write + Send),
    ) -> Result<(), Stopped> {
        let mut lines = script.lines();
        while self.on_own_cpu(|session| session.run_until_moved(&mut lines, transcript))? {}
        Ok(())
    }

    /// Runs lines until one moves the session to another CPU, and says whether one did.
    fn run_until_moved<'a>(
        &mut self,
        lines: impl Iterator<Item = (usize, Line<'a>)>,
        transcript: &mut dyn fmt::Write,
    ) -> Result<bool, Stopped> {
        let here = self.cpu;
        for (number, Line { echo, command }) in lines {
            let outcome = command.map_or(Ok(Outcome::default()), |call| self.execute_here(&call));
            let outcome = outcome.map_err(|mistake| Stopped::Refused(mistake.at(number)))?;
            writeln!(transcript, "{echo}{outcome}").map_err(|_| Stopped::Output)?;
            if self.cpu != here {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn on_own_cpu<R: Send>(&mut self, mut work: impl FnMut(&mut Self) -> R + Send) -> R {
        let mut result = None;
        self.machine.run_task_on(self.cpu, &mut || result = Some(work(self)));
        result.expect("the machine has run the task")
    }

    fn execute_here(&mut self, command: &Command<'_>) -> Result<Outcome, Mistake> {
        let platform = self.heap.platform();
        command.check_machine(platform.cpus(), platform.nodes())?;
        let outcome = self.dispatch(command)?;
        Ok(Outcome { bugs: self.heap.hooks().take_bugs(), ..outcome })
    }

    fn dispatch(&mut self, command: &Command<'_>) -> Result<Outcome, Mistake> {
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
            Command::Preempt { .. } | Command::Resume => {
                refuse!("only a simulated machine can preempt at a chosen point; use `xtask run`")
            }
            Command::Show { cache } => {
                let lists = outcome::lists(self.named_cache(cache)?);
                return Ok(Outcome { lists, ..Outcome::default() });
            }
        }
        Ok(Outcome::default())
    }

    fn named_cache(&self, name: &str) -> Result<&Handle<'h, P, H>, Mistake> {
        let Some(cache) = self.cache(name) else { refuse!("there is no cache `{name}`") };
        Ok(cache)
    }

    fn named_variable(&self, name: &str) -> Result<Variable, Mistake> {
        let Some(variable) = self.variable(name) else { refuse!("there is no variable `{name}`") };
        Ok(variable)
    }

    fn mark_freed(&mut self, name: &str) {
        self.variables.get_mut(name).into_iter().for_each(|variable| variable.freed = true);
    }
}

/// Makes a call on `cache`. The outcome has the counters that rose, and no words yet.
fn counting<R>(
    cache: &CacheView<'_, impl Platform, impl Hooks>,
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
