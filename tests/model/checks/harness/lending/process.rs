//! The simulated process: its memory, and what each of its threads can see of it.
//!
//! A thread's latest store can wait in a store buffer, as on x86-64, which exposes a missing
//! barrier. Each thread also has a vector clock of the critical sections that happen before it.
//! Only a release and an acquire propagate it, which exposes an ordering that is too weak.

use std::any::Any;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release};

use super::super::machine::machine;
use super::pool::Pool;
use super::primitives::{CPU_LIMIT, Mutex};

const THREADS: usize = 5;

#[derive(Clone, Copy, Debug, Default)]
pub struct System {
    pub cpus: usize,
    /// Whether there is memory for a thread's record.
    pub has_memory: bool,
    pub(super) has_barrier: bool,
    /// It grants the barrier, and then refuses each use, as after a sandbox has been entered.
    pub(super) refuses_barrier: bool,
    pub(super) buffers_stores: bool,
}

impl System {
    pub const fn with_cpus(cpus: usize) -> Self {
        Self {
            cpus,
            has_memory: true,
            has_barrier: false,
            refuses_barrier: false,
            buffers_stores: false,
        }
    }

    pub const fn out_of_memory(mut self) -> Self {
        self.has_memory = false;
        self
    }
}

/// A count of critical sections for each CPU.
type Clock = [u32; CPU_LIMIT];

#[derive(Clone, Copy)]
struct Store {
    place: &'static AtomicU32,
    value: u32,
    released: Clock,
}

#[derive(Clone, Copy, Default)]
struct View {
    clock: Clock,
    buffered: Option<Store>,
    /// The process's `changes` when the thread last took the lock.
    changes_seen: u64,
}

#[derive(Clone, Default)]
struct State {
    system: System,
    views: [View; THREADS],
    /// What the last store to each address released.
    released: BTreeMap<usize, Clock>,
    sections: Clock,
    /// Whether a thread is in a critical section on each CPU.
    busy: [bool; CPU_LIMIT],
    /// Counts whatever could let a waiting thread go on.
    changes: u64,
    /// No other thread will ever run.
    alone: bool,
    pool: Option<&'static Mutex<Pool>>,
}

thread_local! {
    static STATE: RefCell<State> = RefCell::default();
    static MEMORY: RefCell<Vec<NonNull<dyn Any>>> = const { RefCell::new(Vec::new()) };
}

impl State {
    fn view(&mut self) -> &mut View {
        &mut self.views[machine().running().0]
    }

    fn drain(&mut self, thread: usize) {
        if let Some(Store { place, value, released }) = self.views[thread].buffered.take() {
            self.changes += u64::from(place.swap(value, Relaxed) != value);
            self.released.insert(ptr::from_ref(place).addr(), released);
        }
    }
}

/// Replaces the process by a new one. Nothing of the old one is in use by then.
pub fn start(system: System) {
    // SAFETY: `allocate` made each from a box, and the threads that could reach it have ended.
    MEMORY.take().into_iter().for_each(|value| drop(unsafe { Box::from_raw(value.as_ptr()) }));
    let pool = Some(allocate(Mutex::new(Pool::new())));
    STATE.set(State { system, pool, ..State::default() });
}

/// Puts `value` in the process's memory, until the next [`start`].
pub fn allocate<T: Any>(value: T) -> &'static T {
    let value = NonNull::from(Box::leak(Box::new(value)));
    MEMORY.with_borrow_mut(|memory| memory.push(value));
    // SAFETY: it is freed only after every thread of this process has ended.
    unsafe { value.as_ref() }
}

pub fn system() -> System {
    STATE.with_borrow(|state| state.system)
}

pub fn pool() -> &'static Mutex<Pool> {
    STATE.with_borrow(|state| state.pool).expect("the process has started")
}

/// Lets any other thread run.
pub fn step() {
    if !STATE.with_borrow(|state| state.alone) {
        machine().step();
    }
}

/// Lets other threads run until `condition` holds.
pub fn wait_until(condition: impl Fn() -> bool) {
    while !condition() {
        assert!(!STATE.with_borrow(|state| state.alone), "a thread waits for one that is gone");
        machine().spin();
    }
}

/// Waits until the state has changed, so that a request that the pool has just refused could
/// succeed.
pub fn wait_for_change() {
    wait_until(|| STATE.with_borrow_mut(|state| state.changes != state.view().changes_seen));
}

pub fn note_changes_seen() {
    STATE.with_borrow_mut(|state| state.view().changes_seen = state.changes);
}

/// Ends a call into `Hosted`, which may have changed the pool.
pub fn end_call() {
    step();
    drain_own_buffer();
    STATE.with_borrow_mut(|state| state.changes += 1);
}

pub fn load(place: &AtomicU32, ordering: Ordering) -> u32 {
    STATE.with_borrow_mut(|state| {
        if let Some(store) = state.view().buffered.filter(|store| ptr::eq(store.place, place)) {
            return store.value;
        }
        let released = state.released.get(&ptr::from_ref(place).addr()).copied();
        if let (Acquire, Some(released)) = (ordering, released) {
            let clock = &mut state.view().clock;
            *clock = std::array::from_fn(|cpu| clock[cpu].max(released[cpu]));
        }
        place.load(Relaxed)
    })
}

pub fn store(place: &AtomicU32, value: u32, ordering: Ordering) {
    drain_own_buffer();
    // SAFETY: it is a static or in the process's memory, and `start` empties every buffer.
    let place = unsafe { &*ptr::from_ref(place) };
    STATE.with_borrow_mut(|state| {
        let released = if ordering == Release { state.view().clock } else { Clock::default() };
        state.view().buffered = Some(Store { place, value, released });
    });
    if !system().buffers_stores {
        drain_own_buffer();
    }
}

/// A store to the lock word. It is visible at once, and does not count as a change that wakes
/// waiters.
pub fn store_lock(place: &AtomicU32, value: u32, ordering: Ordering) {
    drain_own_buffer();
    let changes = STATE.with_borrow(|state| state.changes);
    store(place, value, ordering);
    drain_own_buffer();
    STATE.with_borrow_mut(|state| state.changes = changes);
}

pub fn drain_own_buffer() {
    STATE.with_borrow_mut(|state| state.drain(machine().running().0));
}

pub fn drain_every_buffer() {
    STATE.with_borrow_mut(|state| (0..THREADS).for_each(|thread| state.drain(thread)));
}

/// Runs `body` as a critical section on `cpu`, and asserts that it follows all earlier ones there.
pub fn critical_section(cpu: usize, body: impl FnOnce()) {
    STATE.with_borrow_mut(|state| {
        assert!(!state.busy[cpu], "two threads are masked on one CPU");
        assert!(state.view().clock[cpu] == state.sections[cpu], "a data race on a CPU's data");
        state.busy[cpu] = true;
    });
    step();
    body();
    STATE.with_borrow_mut(|state| {
        state.sections[cpu] += 1;
        state.view().clock[cpu] = state.sections[cpu];
        state.busy[cpu] = false;
    });
}

/// How many threads are in a critical section.
pub fn threads_inside() -> usize {
    STATE.with_borrow(|state| state.busy.iter().filter(|&&busy| busy).count())
}

/// Runs `body` in a copy of the process that has no other thread, as `fork` makes.
pub fn alone(body: impl FnOnce()) {
    let save = |value: &NonNull<dyn Any>| {
        // SAFETY: it is live, and any byte is a valid `MaybeUninit`.
        unsafe {
            let bytes = NonNull::slice_from_raw_parts(value.cast(), size_of_val(value.as_ref()));
            (bytes, <[MaybeUninit<u8>]>::to_vec(bytes.as_ref()))
        }
    };
    let memory: Vec<_> = MEMORY.with_borrow(|memory| memory.iter().map(save).collect());
    let parent = STATE.with_borrow(State::clone);
    STATE.with_borrow_mut(|state| (state.alone, state.view().clock) = (true, state.sections));
    body();
    for (place, bytes) in memory {
        // SAFETY: these are its own earlier bytes, and the pool and the records are all cells.
        unsafe { place.cast::<MaybeUninit<u8>>().as_ptr().copy_from(bytes.as_ptr(), bytes.len()) };
    }
    STATE.set(parent);
}
