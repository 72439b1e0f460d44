//! Which thread has which CPU, and how one is taken from its owner.
//!
//! All of this runs under the pool's lock, and none of it waits for another thread. A step that
//! cannot be done yet says so, and its caller lets go of the lock before it tries again.

#![forbid(unsafe_code)]

use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use core::{iter, ptr};

use spin::mutex::SpinMutex;

use super::primitives::{self, AtomicU32, CPU_LIMIT, cpus, fence};

// A record's states. The last two mark the placeholders of threads that have no record in use.
pub(super) const UNMASKED: u32 = 0;
pub(super) const MASKED: u32 = 1;
pub(super) const NO_RECORD: u32 = 2;
pub(super) const GUEST: u32 = 3;

// The positions of a record's gate.
pub(super) const OPEN: u32 = 0;
pub(super) const OPEN_AFTER_FENCE: u32 = 1;
const CLOSED: u32 = 2;

/// What a thread shares with those that may take its CPU.
///
/// It is never freed, and so is not thread-local: a thread whose first call comes from its very
/// last destructor ends without notice. Its record stays behind, unmasked, as a sleeper's would.
#[derive(Debug)]
#[repr(align(128))]
pub(super) struct Record {
    /// Only the record's thread writes this. As a byte, each load would wait for the store before it
    /// on some processors, and a hit would take half as long again.
    pub state: AtomicU32,
    /// Only the holder of the pool writes this. It is open only while the thread owns a CPU.
    pub gate: AtomicU32,
    next_spare: SpinMutex<Option<&'static Record>>,
}

impl Record {
    pub const fn new(state: u32) -> Self {
        let next_spare = SpinMutex::new(None);
        Self { state: AtomicU32::new(state), gate: AtomicU32::new(CLOSED), next_spare }
    }
}

#[derive(Clone, Copy)]
enum Holder {
    Nobody,
    /// A thread that keeps the CPU until it ends, or another takes it.
    Owner(&'static Record),
    /// A thread that is masked, and gives the CPU back when it unmasks.
    Guest,
}

#[derive(Clone, Copy)]
struct Cpu {
    holder: Holder,
    /// How many threads wait for this CPU. Its owner does not get it back ahead of them.
    claims: usize,
}

impl Cpu {
    fn is_masked(&self) -> bool {
        match self.holder {
            Holder::Nobody => false,
            Holder::Owner(owner) => owner.state.load(Acquire) == MASKED,
            Holder::Guest => true,
        }
    }

    /// Closes the owner's gate, and says whether it was open. If so, a barrier must follow.
    fn close_gate(&self) -> bool {
        let Holder::Owner(owner) = self.holder else { return false };
        let was_open = owner.gate.load(Relaxed) != CLOSED;
        owner.gate.store(CLOSED, Relaxed);
        was_open
    }
}

/// One thread's search for a CPU, over as many tries as it takes.
pub(super) struct Search {
    cpu: usize,
    any_will_do: bool,
    claim: Option<usize>,
}

impl Search {
    pub fn preferring(cpu: usize) -> Self {
        Self { cpu, any_will_do: true, claim: None }
    }

    pub fn exactly(cpu: usize) -> Self {
        Self { cpu, any_will_do: false, claim: None }
    }
}

pub(super) struct Pool {
    cpus: [Cpu; CPU_LIMIT],
    /// Victims go in turn, so the next is likely to be a thread that is asleep.
    last_victim: usize,
    spare: Option<&'static Record>,
    /// Whether the system can run a barrier on every thread, as it last said.
    has_barrier: Option<bool>,
    /// Threads that wait to fork. No CPU is lent meanwhile.
    forks_waiting: usize,
    /// A thread holds the pool until it has forked, so every other is at a standstill.
    frozen: bool,
}

impl Pool {
    pub const fn new() -> Self {
        Self {
            cpus: [Cpu { holder: Holder::Nobody, claims: 0 }; CPU_LIMIT],
            last_victim: 0,
            spare: None,
            has_barrier: None,
            forks_waiting: 0,
            frozen: false,
        }
    }

    /// A record that is unmasked and no thread's, unless memory is out.
    pub fn new_record(&mut self) -> Option<&'static Record> {
        if self.spare.is_none() {
            let records = primitives::leak_some(|| Record::new(UNMASKED));
            records.iter().for_each(|record| self.recycle(record));
        }
        self.spare.inspect(|record| self.spare = *record.next_spare.lock())
    }

    /// Takes back a record that is unmasked, and owns no CPU.
    pub fn recycle(&mut self, record: &'static Record) {
        *record.next_spare.lock() = self.spare.replace(record);
    }

    /// Lends the caller a CPU, masked, if one can be had now: to keep if it has a `record`, and
    /// otherwise as a guest.
    pub fn lend(&mut self, search: &mut Search, record: Option<&'static Record>) -> Option<usize> {
        if self.forks_waiting > 0 && !self.frozen {
            return None;
        }
        let found = if search.any_will_do {
            self.free_cpu(search).or_else(|| self.unmasked_victim(search))
        } else {
            Some(search.cpu).filter(|&cpu| self.evict(cpu))
        };
        let Some(cpu) = found else {
            self.claim(search);
            return None;
        };
        if let Some(claimed) = search.claim.take() {
            self.cpus[claimed].claims -= 1;
        }
        self.cpus[cpu].holder = record.map_or(Holder::Guest, Holder::Owner);
        if let Some(record) = record {
            let has_barrier = *self.has_barrier.get_or_insert_with(primitives::enable_barrier);
            record.state.store(MASKED, Relaxed);
            record.gate.store(if has_barrier { OPEN } else { OPEN_AFTER_FENCE }, Relaxed);
        }
        Some(cpu)
    }

    fn may_take(&self, cpu: usize, search: &Search) -> bool {
        self.cpus[cpu].claims == 0 || search.claim == Some(cpu) || self.frozen
    }

    fn free_cpu(&self, search: &Search) -> Option<usize> {
        iter::once(search.cpu).chain(0..cpus()).find(|&cpu| {
            matches!(self.cpus[cpu].holder, Holder::Nobody) && self.may_take(cpu, search)
        })
    }

    fn victims(&self) -> impl Iterator<Item = usize> + use<> {
        (self.last_victim + 1..cpus()).chain(0..=self.last_victim)
    }

    fn unmasked_victim(&mut self, search: &Search) -> Option<usize> {
        self.last_victim = self.victims().find(|&cpu| {
            self.may_take(cpu, search) && !self.cpus[cpu].is_masked() && self.evict(cpu)
        })?;
        Some(self.last_victim)
    }

    /// Queues for a CPU, so that owners who are nearly always masked cannot starve the caller.
    fn claim(&mut self, search: &mut Search) {
        if search.claim.is_some() {
            return;
        }
        search.claim = if search.any_will_do {
            self.victims().find(|&cpu| self.cpus[cpu].claims == 0)
        } else {
            Some(search.cpu)
        };
        if let Some(cpu) = search.claim {
            self.cpus[cpu].claims += 1;
            self.evict(cpu);
        }
    }

    /// Keeps `cpu`'s owner from masking on it again, and says whether nobody is masked on it now.
    fn evict(&mut self, cpu: usize) -> bool {
        if self.cpus[cpu].close_gate() {
            self.barrier();
        }
        !self.cpus[cpu].is_masked()
    }

    fn barrier(&mut self) {
        fence(SeqCst);
        if self.has_barrier == Some(true) && !primitives::barrier_on_every_thread() {
            self.do_without_barrier();
        }
    }

    /// Has every owner come back for a gate that makes it fence. One that is asleep cannot say that
    /// it has seen its gate close, so only time shows whether it had masked just before.
    #[cold]
    fn do_without_barrier(&mut self) {
        self.has_barrier = Some(false);
        self.cpus[..cpus()].iter().for_each(|cpu| _ = cpu.close_gate());
        fence(SeqCst);
        primitives::outwait_stores();
    }

    /// Frees `cpu`, if the caller's `record` still owns it.
    pub fn release(&mut self, cpu: usize, record: &Record) {
        let cpu = &mut self.cpus[cpu];
        if matches!(cpu.holder, Holder::Owner(owner) if ptr::eq(owner, record)) {
            cpu.close_gate();
            cpu.holder = Holder::Nobody;
        }
    }

    /// Frees `cpu`, of which the caller is the guest.
    pub fn release_guest(&mut self, cpu: usize) {
        self.cpus[cpu].holder = Holder::Nobody;
    }

    /// Keeps every thread from masking again, until the matching [`thaw`](Self::thaw).
    pub fn begin_freeze(&mut self) {
        self.forks_waiting += 1;
        if self.cpus[..cpus()].iter().filter(|cpu| cpu.close_gate()).count() > 0 {
            self.barrier();
        }
    }

    /// Whether nobody is masked, except on the CPU `mine`.
    pub fn is_quiet(&mut self, mine: Option<usize>) -> bool {
        // A thread that has forked meanwhile may have opened its own gate again.
        (0..cpus()).all(|cpu| Some(cpu) == mine || self.evict(cpu))
    }

    /// The caller will hold the pool from here until it has forked.
    pub fn freeze(&mut self) {
        self.forks_waiting -= 1;
        self.frozen = true;
    }

    pub fn thaw(&mut self) {
        self.frozen = false;
    }

    /// Forgets every other thread, as the child of a `fork` must. The caller is masked on `mine`.
    pub fn forget_others(&mut self, mine: Option<usize>) {
        for (index, cpu) in self.cpus[..cpus()].iter_mut().enumerate() {
            cpu.close_gate();
            let holder = if Some(index) == mine { cpu.holder } else { Holder::Nobody };
            *cpu = Cpu { holder, claims: 0 };
        }
        // With every gate closed, the child is free to find that it has no barrier.
        (self.has_barrier, self.forks_waiting) = (None, 0);
    }
}
