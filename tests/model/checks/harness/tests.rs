//! Tests of the harness: it runs exactly the expected schedules, and detects deadlocks and leaks.

use std::cell::Cell;
use std::rc::Rc;

use slub::Platform;

use super::machine::machine;
use super::schedulers::Exhaustive;
use super::{Race, Setup};

fn take_steps(steps: usize) {
    (0..steps).for_each(|_| machine().step());
}

fn schedules(race: Race, bound: usize) -> usize {
    race.run("a test of the harness", Exhaustive::new(bound)).schedules
}

#[test]
fn two_tasks_interleave_in_every_way_up_to_the_bound() {
    let count = |bound| {
        let mut race = Race::new(Setup::SMALL);
        race.task(0, |_| take_steps(3));
        race.task(1, |_| take_steps(3));
        schedules(race, bound)
    };
    // Three steps cut a task into four parts, and eight parts interleave in 8! / (4! 4!) ways.
    assert_eq!([0, 1, 2, 6].map(count), [2, 2 + 2 * 3, 8 + 2 * 3 * 3, 70]);
}

#[test]
fn an_interrupt_comes_at_every_step_and_keeps_its_cpu() {
    let mut race = Race::new(Setup::SMALL);
    race.task(0, |_| take_steps(3));
    race.interrupt(0, |_| take_steps(3));
    assert_eq!(schedules(race, 9), 5);
}

#[test]
fn a_task_is_neither_interrupted_nor_moved_while_it_masks() {
    let mut race = Race::new(Setup::SMALL);
    let task = race.task(0, |_| machine().masked(|| take_steps(3)));
    race.interrupt(0, |_| ());
    race.migration(task, 0);
    assert_eq!(schedules(race, 9), 3 * 2);
}

#[test]
fn a_migration_moves_a_task_between_two_steps() {
    let moved = Rc::new(Cell::new(0));
    let (mut race, seen) = (Race::new(Setup::SMALL), moved.clone());
    let task = race.task(0, move |_| {
        let before = machine().cpu();
        take_steps(3);
        seen.update(|count| count + usize::from(machine().cpu() != before));
    });
    race.migration(task, 1);
    assert_eq!((schedules(race, 9), moved.get()), (5, 3));
}

#[test]
#[should_panic = "deadlock"]
fn waiting_for_what_nobody_will_do_is_a_deadlock() {
    let mut race = Race::new(Setup::SMALL);
    race.task(0, |fixture| fixture.heap.platform().relax());
    schedules(race, 0);
}

#[test]
#[should_panic = "objects were lost"]
fn an_object_that_is_neither_live_nor_free_is_noticed() {
    let mut race = Race::new(Setup::SMALL);
    race.task(0, |fixture| fixture.unregister(fixture.alloc()));
    schedules(race, 0);
}
