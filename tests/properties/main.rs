//! Random sequences of every call, on random machines, against a plain model of an allocator.
//!
//! The seed is fixed. `PROPTEST_RNG_SEED` and `PROPTEST_CASES` ask for other runs, or more.

mod calls;
mod damage;
mod driver;
mod ledger;
mod machine;
mod options;
mod tid;

use std::cell::RefCell;
use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::strategy::Strategy;
use proptest::test_runner::{Config, RngSeed, TestRunner, contextualize_config};
use slub::{Hardening, Stat};

use driver::Driver;

/// Only two CPUs at once can take these branches. The model checker covers them.
const RACES: [Stat; 2] = [Stat::CmpxchgDoubleCpuFail, Stat::CmpxchgDoubleFail];

/// Runs `test` on this many inputs. If one fails, it is shrunk and shown.
fn check_each<S: Strategy>(cases: u32, inputs: &S, test: impl Fn(S::Value)) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    };
    let outcome = TestRunner::new(contextualize_config(config)).run(inputs, |input| {
        test(input);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

/// Runs `cases` sequences, and returns the branches that none of them took.
fn branches_missed<const HARDENING: u32>(cases: u32) -> Vec<Stat> {
    let missed = RefCell::new(BTreeSet::from_iter(Stat::ALL.iter().copied()));
    check_each(cases, &(machine::shape(), vec(calls::step(), 1..200)), |(shape, steps)| {
        let heap = shape.boot::<HARDENING>();
        let mut driver = Driver::new(&heap, shape);
        steps.iter().for_each(|step| driver.take(step));
        driver.finish();
        missed.borrow_mut().retain(|&stat| heap.hooks().steps(stat) == 0);
    });
    missed.into_inner().into_iter().collect()
}

#[test]
fn a_heap_agrees_with_the_model_on_every_branch() {
    assert_eq!(branches_missed::<0>(192), RACES);
}

#[test]
fn a_hardened_heap_agrees_with_the_model_on_every_branch() {
    assert_eq!(branches_missed::<{ Hardening::all().bits() }>(96), RACES);
}
