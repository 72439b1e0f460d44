//! One allocator's figures over another's.
//!
//! The host's speed drifts, so a sample is compared only with the other allocator's sample of the
//! same turn. The turns of one pass are not independent: they share a process or a boot, and with it
//! a layout of memory. So each pass gives one value, the median of its turns' ratios, and the
//! interval comes from those values alone.

use std::fmt;

use crate::contender::Contender;
use crate::figure::{Figure, Quantity, Row};
use crate::statistics::{Interval, geometric_mean, median};

/// One of our allocators over another, or over the best of several.
#[derive(Clone, Copy)]
pub struct Ratio {
    ours: Contender,
    theirs: &'static [Contender],
    /// What each of several is.
    kind: Option<&'static str>,
}

impl Ratio {
    pub const fn to(ours: Contender, theirs: &'static [Contender; 1]) -> Self {
        Self { ours, theirs, kind: None }
    }

    /// To the best of those that were measured. Each pass has its own best.
    pub const fn to_best(ours: Contender, of: &'static [Contender], kind: &'static str) -> Self {
        Self { ours, theirs: of, kind: Some(kind) }
    }

    /// Its value on `workload`, if both sides were measured.
    pub fn of(self, figure: &Figure, workload: &str, cpus: usize) -> Option<Found> {
        let row = |&allocator: &Contender| figure.row(workload, allocator, cpus);
        let (ours, theirs) = (row(&self.ours)?, self.theirs.iter().filter_map(row));
        let each = theirs.map(|theirs| Found::between(figure.quantity, ours, theirs));
        let highest = |ratios: &[f64]| ratios.iter().copied().fold(0.0, f64::max);
        Found::combine(&each.collect::<Option<Vec<_>>>()?, highest)
    }

    /// Its geometric mean over those of `workloads` that have it.
    pub fn mean(self, figure: &Figure, workloads: &[&str], cpus: usize) -> Option<Found> {
        let each = workloads.iter().filter_map(|workload| self.of(figure, workload, cpus));
        Found::combine(&Vec::from_iter(each), geometric_mean)
    }
}

impl fmt::Display for Ratio {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Some(kind) => write!(f, "{} / best {kind}", self.ours),
            None => write!(f, "{} / {}", self.ours, self.theirs[0]),
        }
    }
}

/// A ratio's value in each pass. A ratio of counts has only one.
#[derive(Clone, Debug, PartialEq)]
pub struct Found(Vec<f64>);

impl Found {
    /// `ours` over `theirs`, unless that is no number.
    fn between(quantity: Quantity, ours: &Row, theirs: &Row) -> Option<Self> {
        // One more in a thousand on each side, so that none against none is level.
        let extra = if quantity.shows_scaling() { 1.0 } else { 0.0 };
        let ratio = |ours: f64, theirs: f64| {
            Some((ours + extra) / (theirs + extra)).filter(|ratio| ratio.is_normal())
        };
        if quantity.is_counted() {
            return Some(Self(vec![ratio(ours.median, theirs.median)?]));
        }
        let of_pass = |(ours, theirs): (&Vec<f64>, &Vec<f64>)| {
            let turns = ours.iter().zip(theirs).map(|(&ours, &theirs)| ratio(ours, theirs));
            Some(median(&turns.collect::<Option<Vec<_>>>()?))
        };
        ours.passes.iter().zip(&theirs.passes).map(of_pass).collect::<Option<_>>().map(Self)
    }

    /// Makes one of `ratios`, pass by pass, if there are any. If they were not all found in the same
    /// passes, it is made of their medians, and so has no interval.
    fn combine(ratios: &[Self], combine: fn(&[f64]) -> f64) -> Option<Self> {
        let passes = ratios.first()?.0.len();
        if ratios.iter().any(|ratio| ratio.0.len() != passes) {
            return Some(Self(vec![combine(&Vec::from_iter(ratios.iter().map(Self::value)))]));
        }
        let in_pass = |pass: usize| combine(&Vec::from_iter(ratios.iter().map(|it| it.0[pass])));
        Some(Self((0..passes).map(in_pass).collect()))
    }

    pub fn value(&self) -> f64 {
        median(&self.0)
    }
}

/// "0.52", or with an interval "0.52 [0.49, 0.58]".
impl fmt::Display for Found {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Interval::of_median(&self.0) {
            Some(Interval { low, high }) => write!(f, "{:.2} [{low:.2}, {high:.2}]", self.value()),
            None => write!(f, "{:.2}", self.value()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::contender::Contender::*;

    const TO_MIMALLOC: Ratio = Ratio::to(Sheaves, &[Mimalloc]);

    fn shown(ratio: Ratio, figure: &Figure) -> Option<String> {
        ratio.of(figure, "pair", 1).map(|found| found.to_string())
    }

    #[test]
    fn pairing_cancels_a_drift_that_both_allocators_see() {
        let mut figure = Figure::new(Quantity::NativeTime);
        for pass in 1..=6 {
            let slowness = [1.0, 10.0, 3.0].map(|turn| turn * f64::from(pass));
            figure.record_pass("pair", Sheaves, 1, &slowness.map(|slowness| 4.0 * slowness));
            // It drops out before the last turn.
            figure.record_pass("pair", Mimalloc, 1, &slowness.map(|slowness| 5.0 * slowness)[..2]);
        }
        assert_eq!(shown(TO_MIMALLOC, &figure).unwrap(), "0.80 [0.80, 0.80]");
    }

    #[test]
    fn more_turns_in_one_process_do_not_stand_for_more_passes() {
        let mut figure = Figure::new(Quantity::NativeTime);
        for (pass, ours) in [1.0, 2.0, 3.0, 4.0, 5.0, 9.0].into_iter().enumerate() {
            let found = shown(TO_MIMALLOC, &figure);
            assert!(found.is_none_or(|found| !found.contains('[')), "after {pass} passes");
            figure.record_pass("pair", Sheaves, 1, &[ours; 100]);
            figure.record_pass("pair", Mimalloc, 1, &[1.0; 100]);
        }
        assert_eq!(shown(TO_MIMALLOC, &figure).unwrap(), "3.50 [1.00, 9.00]");
    }

    #[test]
    fn a_mean_is_taken_in_each_pass_and_has_no_interval_if_a_ratio_lacks_passes() {
        let rising = Found(vec![1.0, 1.0, 4.0, 4.0, 9.0, 16.0]);
        let falling = Found(vec![4.0, 4.0, 1.0, 1.0, 1.0, 1.0]);
        let mean = |ratios: &[Found]| Some(Found::combine(ratios, geometric_mean)?.to_string());
        assert_eq!(mean(&[rising.clone(), falling]).unwrap(), "2.00 [2.00, 4.00]");
        assert_eq!(mean(&[rising, Found(vec![9.0])]).unwrap(), "6.00");
        assert_eq!(mean(&[]), None);
    }

    #[test]
    fn a_ratio_to_several_is_to_the_best_that_was_measured() {
        const TO_BEST: Ratio = Ratio::to_best(Slub, &[Talc, Rlsf, BuddySlab], "crate");
        let mut figure = Figure::new(Quantity::NativeTime);
        figure.record("pair", Slub, 1, 10.0);
        assert_eq!(shown(TO_BEST, &figure), None);
        for (peer, cost, ratio) in
            [(Rlsf, 40.0, "0.25"), (Talc, 5.0, "2.00"), (BuddySlab, 8.0, "2.00")]
        {
            figure.record("pair", peer, 1, cost);
            assert_eq!(shown(TO_BEST, &figure).unwrap(), ratio);
        }
    }

    #[test]
    fn no_shared_writes_against_none_is_level() {
        let mut figure = Figure::new(Quantity::SharedWrites);
        figure.record("pair", Slub, 1, 0.0);
        figure.record("pair", Linux, 1, 0.0);
        assert_eq!(shown(Ratio::to(Slub, &[Linux]), &figure).unwrap(), "1.00");
    }
}
