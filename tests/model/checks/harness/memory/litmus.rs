//! Litmus tests: the model gives exactly the outcomes that C++20 allows, and finds data races.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use portable_atomic::Ordering::{self, AcqRel, Acquire, Relaxed, Release};
use portable_atomic::{AtomicU128, AtomicUsize};
use slub::{CpuId, Platform};
use spin::mutex::SpinMutex;

use super::note_read;
use crate::harness::machine::machine;
use crate::harness::{Fixture, Race, Setup};

/// The variables, which start as zeros.
#[repr(C, align(16))]
struct Shared {
    x: Variable,
    y: Variable,
    plain: Cell<usize>,
    mutex: SpinMutex<usize>,
}

struct Variable(AtomicUsize);

impl Variable {
    fn load(&self, order: Ordering) -> usize {
        machine().step();
        self.0.load(order)
    }

    fn store(&self, value: usize, order: Ordering) {
        machine().step();
        self.0.store(value, order);
    }

    fn increment(&self, order: Ordering) -> usize {
        machine().step();
        self.0.fetch_add(1, order)
    }
}

/// One CPU's code, which returns what it read.
type Program = Box<dyn Fn(&Shared, &Fixture) -> Vec<usize>>;

fn cpu<const N: usize>(code: impl Fn(&Shared) -> [usize; N] + 'static) -> Program {
    Box::new(move |shared, _| code(shared).into())
}

fn shared(fixture: &Fixture) -> &Shared {
    // SAFETY: the spare page is aligned, starts as zeros, and has no other use in these tests.
    unsafe { fixture.spare().cast().as_ref() }
}

fn new_race() -> Race {
    Race::new(Setup { cpus: 4, spare_pages: 1, ..Setup::WEAK })
}

/// Every outcome, as the digits that the CPUs read, in the order of the CPUs.
fn outcomes<const N: usize>(programs: [Program; N]) -> Vec<String> {
    let mut race = new_race();
    let (found, results) = (Rc::new(RefCell::new(BTreeSet::new())), Rc::new(RefCell::default()));
    for (index, program) in programs.into_iter().enumerate() {
        let (found, results): (_, Rc<RefCell<Vec<_>>>) = (found.clone(), results.clone());
        race.task(index, move |fixture| {
            let read = program(shared(fixture), fixture);
            results.borrow_mut().push((index, read));
            if results.borrow().len() == N {
                let mut all = results.take();
                all.sort();
                let digits = all.iter().flat_map(|(_, read)| read).map(usize::to_string);
                found.borrow_mut().insert(digits.collect::<String>());
            }
        });
    }
    let _ = race.explore_weak(if N > 2 { 1 } else { 4 }, 2);
    found.take().into_iter().collect()
}

/// Writes 1 to `x`, and then to `y`.
fn sender(order: Ordering) -> Program {
    cpu(move |s| {
        s.x.store(1, Relaxed);
        s.y.store(1, order);
        []
    })
}

fn receiver(order: Ordering) -> Program {
    cpu(move |s| [s.y.load(order), s.x.load(Relaxed)])
}

#[test]
fn message_passing_needs_both_release_and_acquire() {
    assert_eq!(outcomes([sender(Release), receiver(Acquire)]), ["00", "01", "11"]);
    assert_eq!(outcomes([sender(Relaxed), receiver(Acquire)]), ["00", "01", "10", "11"]);
    assert_eq!(outcomes([sender(Release), receiver(Relaxed)]), ["00", "01", "10", "11"]);
}

#[test]
fn store_buffering_shows_despite_release_and_acquire() {
    let left = cpu(|s| (s.x.store(1, Release), [s.y.load(Acquire)]).1);
    let right = cpu(|s| (s.y.store(1, Release), [s.x.load(Acquire)]).1);
    assert_eq!(outcomes([left, right]), ["00", "01", "10", "11"]);
}

#[test]
fn reads_of_one_location_never_go_back() {
    let writer = cpu(|s| (s.x.store(1, Relaxed), s.x.store(2, Relaxed), []).2);
    let reader = cpu(|s| [s.x.load(Relaxed), s.x.load(Relaxed)]);
    assert_eq!(outcomes([writer, reader]), ["00", "01", "02", "11", "12", "22"]);
}

/// The second CPU sees the flag, stores 2, and then finds the sender's 1 on top of it.
#[test]
fn a_store_may_take_effect_before_one_that_it_has_not_acquired() {
    let can_be_overwritten = |order| {
        let late = cpu(move |s| [(s.y.load(order), s.x.store(2, Relaxed)).0, s.x.load(Relaxed)]);
        outcomes([sender(Release), late]).contains(&"11".into())
    };
    assert_eq!([Acquire, Relaxed].map(can_be_overwritten), [false, true]);
}

#[test]
fn an_update_continues_a_release_sequence_and_a_store_ends_it() {
    // The middle CPU reads 1 and leaves 2. The last reads that 2, and then a stale `x`.
    let stale = "120".to_string();
    let update = cpu(|s| [s.y.increment(Relaxed)]);
    let continued = outcomes([sender(Release), update, receiver(Acquire)]);
    assert!(continued.contains(&"121".into()) && !continued.contains(&stale));
    let store = cpu(|s| ([s.y.load(Relaxed)], s.y.store(2, Relaxed)).0);
    assert!(outcomes([sender(Release), store, receiver(Acquire)]).contains(&stale));
}

#[test]
fn no_update_is_lost() {
    let update = || cpu(|s| [s.x.increment(Relaxed)]);
    assert_eq!(outcomes([update(), update()]), ["01", "10"]);
    // If the update reads 0, the store comes after it, and is what its own CPU reads.
    let store = cpu(|s| (s.x.store(5, Relaxed), [s.x.load(Relaxed)]).1);
    assert_eq!(outcomes([update(), store]), ["05", "55", "56"]);
}

#[test]
fn what_a_cpu_has_read_is_passed_on_by_its_release() {
    let can_be_stale = |order| {
        let writer = cpu(|s| (s.x.store(1, Relaxed), []).1);
        let relay = cpu(move |s| ([s.x.load(Relaxed)], s.y.store(1, order)).0);
        outcomes([writer, relay, receiver(Acquire)]).contains(&"110".into())
    };
    assert_eq!([Release, Relaxed].map(can_be_stale), [false, true]);
}

#[test]
fn a_double_width_swap_is_a_store_to_each_word() {
    let swap = |order| {
        cpu(move |s| {
            // SAFETY: `x` and `y` are two words, aligned as one double word.
            let both = unsafe { AtomicU128::from_ptr(std::ptr::from_ref(s).cast_mut().cast()) };
            machine().step();
            both.compare_exchange(0, 1 << 64 | 1, order, Relaxed).unwrap();
            []
        })
    };
    assert_eq!(outcomes([swap(AcqRel), receiver(Acquire)]), ["00", "01", "11"]);
    assert_eq!(outcomes([swap(Acquire), receiver(Acquire)]), ["00", "01", "10", "11"]);
}

#[test]
fn a_wait_outlasts_stale_values() {
    let waiter: Program = Box::new(|s, fixture| {
        while s.y.load(Acquire) == 0 {
            fixture.heap.platform().relax();
        }
        vec![s.x.load(Relaxed)]
    });
    assert_eq!(outcomes([sender(Release), waiter]), ["1"]);
}

#[test]
fn a_cross_cpu_call_orders_both_ways() {
    let caller: Program = Box::new(|s, _| {
        s.x.store(1, Relaxed);
        machine().call_on(CpuId::new(1), || s.y.store(s.x.load(Relaxed), Relaxed));
        vec![s.y.load(Relaxed)]
    });
    assert_eq!(outcomes([caller]), ["1"]);
}

#[test]
fn a_task_that_is_moved_sees_its_own_stores() {
    let (mut race, moved) = (new_race(), Rc::new(Cell::new(false)));
    let seen = moved.clone();
    let task = race.task(0, move |fixture| {
        shared(fixture).x.store(1, Relaxed);
        let before = machine().cpu();
        assert_eq!(shared(fixture).x.load(Relaxed), 1);
        seen.update(|moved| moved || machine().cpu() != before);
    });
    race.migration(task, 1);
    let _ = race.explore_weak(2, 2);
    assert!(moved.get());
}

/// Nothing tells the model of the plain write.
fn pass_plain_data(release: Ordering, acquire: Ordering, receive: fn(&Shared)) -> Vec<String> {
    let sender = cpu(move |s| (s.plain.set(1), s.y.store(1, release), []).2);
    let receiver = cpu(move |s| [(s.y.load(acquire) == 1).then(|| receive(s)).is_some().into()]);
    outcomes([sender, receiver])
}

#[test]
fn plain_data_that_is_released_and_acquired_does_not_race() {
    assert_eq!(pass_plain_data(Release, Acquire, |s| note_read(&s.plain)), ["0", "1"]);
    assert_eq!(pass_plain_data(Release, Acquire, |s| s.plain.set(2)), ["0", "1"]);
}

#[test]
#[should_panic = "a plain read on CPU 1 is not ordered after a plain write on CPU 0"]
fn plain_data_that_is_not_released_races() {
    pass_plain_data(Relaxed, Acquire, |s| note_read(&s.plain));
}

#[test]
#[should_panic = "a plain write on CPU 1 is not ordered after a plain write on CPU 0"]
fn plain_data_that_is_not_acquired_races() {
    pass_plain_data(Release, Relaxed, |s| s.plain.set(2));
}

#[test]
#[should_panic = "a plain read on CPU 1 is not ordered after a plain write on CPU 0"]
fn a_write_after_the_release_races() {
    let sender = cpu(|s| (s.y.store(1, Release), s.plain.set(1), []).2);
    let receiver = cpu(|s| ((s.y.load(Acquire) == 1).then(|| note_read(&s.plain)), []).1);
    outcomes([sender, receiver]);
}

#[test]
#[should_panic = "an atomic load on CPU 1 is not ordered after a plain write on CPU 0"]
fn an_atomic_races_with_its_initialisation() {
    // SAFETY: `x` may change behind a shared reference, and there is one host thread.
    let initialise =
        |s: &Shared| unsafe { std::ptr::from_ref(&s.x).cast::<usize>().cast_mut().write(1) };
    outcomes([cpu(move |s| (initialise(s), []).1), cpu(|s| [s.x.load(Acquire)])]);
}

#[test]
#[should_panic = "a plain write on CPU 1 is not ordered after a plain write on CPU 0"]
fn a_use_of_a_mutexs_data_is_seen_though_it_changes_nothing() {
    let unlocked = cpu(|s| (s.mutex.as_mut_ptr(), []).1);
    outcomes([cpu(|s| [*s.mutex.try_lock().unwrap()]), unlocked]);
}
