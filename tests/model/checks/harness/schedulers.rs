//! The schedulers that pick the next actor: exhaustive, or random.

use std::cell::RefCell;
use std::rc::Rc;

use shuttle::scheduler::{RandomScheduler, Schedule, Scheduler, Task, TaskId};

use super::machine::{ActorId, machine};

fn actor_of(task: &Task) -> ActorId {
    ActorId(task.id().into())
}

/// The current schedule, as runs of steps.
pub type ScheduleLog = Rc<RefCell<Vec<(ActorId, usize)>>>;

/// Offers `S` only the actors that the machine lets run.
pub struct RunnableOnly<S> {
    pub choose: S,
    pub schedule: ScheduleLog,
}

impl<S: Scheduler> RunnableOnly<S> {
    fn choose_actor(&mut self, tasks: &[&Task]) -> Option<TaskId> {
        let ready: Vec<_> =
            tasks.iter().copied().filter(|task| machine().can_run(actor_of(task))).collect();
        let mut schedule = self.schedule.borrow_mut();
        let last = schedule.last().map_or(ActorId::MAIN, |&(actor, _)| actor);
        let next = if ready.is_empty() {
            // It will find that it cannot run, and report the deadlock.
            tasks[0].id()
        } else {
            self.choose.next_task(&ready, Some(last.0.into()), false)?
        };
        match schedule.last_mut() {
            Some((actor, steps)) if actor.0 == next.into() => *steps += 1,
            _ => schedule.push((ActorId(next.into()), 1)),
        }
        Some(next)
    }
}

impl<S: Scheduler> Scheduler for RunnableOnly<S> {
    fn new_execution(&mut self) -> Option<Schedule> {
        self.schedule.borrow_mut().clear();
        self.choose.new_execution()
    }

    fn next_task(&mut self, tasks: &[&Task], _: Option<TaskId>, _: bool) -> Option<TaskId> {
        // Spawning, exiting and joining are no part of the race, so they are never a choice.
        let ended = tasks.iter().find(|task| machine().has_ended(actor_of(task)));
        let next = ended.map(|task| task.id()).or_else(|| self.choose_actor(tasks))?;
        machine().switch_to(ActorId(next.into()));
        Some(next)
    }

    fn next_u64(&mut self) -> u64 {
        self.choose.next_u64()
    }
}

struct Choice {
    taken: usize,
    of: usize,
}

/// Every schedule with at most `bound` preemptions, depth first.
///
/// A preemption is a switch away from an actor that could have gone on. When an actor ends or
/// waits, the choice of the next does not count as one.
pub struct Exhaustive {
    bound: usize,
    /// The choices of the current schedule. It is `None` before the first.
    path: Option<Vec<Choice>>,
    depth: usize,
    preemptions: usize,
}

impl Exhaustive {
    pub fn new(bound: usize) -> Self {
        Self { bound, path: None, depth: 0, preemptions: 0 }
    }

    pub fn choose(&mut self, of: usize) -> usize {
        let path = self.path.get_or_insert_default();
        if self.depth == path.len() {
            path.push(Choice { taken: 0, of });
        }
        let choice = &path[self.depth];
        assert_eq!(choice.of, of, "the same schedule led somewhere else");
        self.depth += 1;
        choice.taken
    }
}

impl Scheduler for Exhaustive {
    fn new_execution(&mut self) -> Option<Schedule> {
        if let Some(path) = &mut self.path {
            while path.pop_if(|choice| choice.taken + 1 == choice.of).is_some() {}
            path.last_mut()?.taken += 1;
        }
        self.path.get_or_insert_default();
        (self.depth, self.preemptions) = (0, 0);
        Some(Schedule::new(0))
    }

    fn next_task(&mut self, ready: &[&Task], last: Option<TaskId>, _: bool) -> Option<TaskId> {
        let going_on = ready.iter().position(|task| Some(task.id()) == last);
        if going_on.is_some() && self.preemptions == self.bound {
            return last;
        }
        let choice = self.choose(ready.len());
        self.preemptions += usize::from(going_on.is_some() && choice > 0);
        Some(ready[(going_on.unwrap_or(0) + choice) % ready.len()].id())
    }

    fn next_u64(&mut self) -> u64 {
        unimplemented!("a race that is explored in full draws no random numbers")
    }
}

/// A search that the memory model adds its own choices to.
pub struct Shared(pub Rc<RefCell<Exhaustive>>);

impl Scheduler for Shared {
    fn new_execution(&mut self) -> Option<Schedule> {
        self.0.borrow_mut().new_execution()
    }

    fn next_task(&mut self, ready: &[&Task], last: Option<TaskId>, _: bool) -> Option<TaskId> {
        self.0.borrow_mut().next_task(ready, last, false)
    }

    fn next_u64(&mut self) -> u64 {
        self.0.borrow_mut().next_u64()
    }
}

/// Random schedules in which an actor takes `steps` steps in a row, on average. With a switch at
/// every step, no actor would stay inside a race window while another takes many steps.
pub struct Bursts {
    pub random: RandomScheduler,
    pub steps: u64,
}

impl Scheduler for Bursts {
    fn new_execution(&mut self) -> Option<Schedule> {
        self.random.new_execution()
    }

    fn next_task(&mut self, ready: &[&Task], last: Option<TaskId>, _: bool) -> Option<TaskId> {
        let can_go_on = ready.iter().any(|task| Some(task.id()) == last);
        if can_go_on && !self.next_u64().is_multiple_of(self.steps) {
            return last;
        }
        self.random.next_task(ready, last, false)
    }

    fn next_u64(&mut self) -> u64 {
        self.random.next_u64()
    }
}
