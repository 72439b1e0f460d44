//! One allocator's figures over another's.
//!
//! The host's speed drifts, so a sample is compared only with the other allocator's sample of the
//! same turn. The turns of one pass are not independent: they share a process or a boot, and with it
//! a layout of memory. So each pass gives one value, the median of its turns' ratios, and the
//! interval comes from those values alone.

use std::fmt;

use super::contender::Contender::{self, *};
use super::figure::{Figure, Quantity, Row};
use super::statistics::{Estimate, Interval, geometric_mean, median};

/// A ratio as it was found.
#[derive(Clone, Debug, PartialEq)]
pub enum Found {
    /// Of two counts.
    Exact(f64),
    /// In each of one or more passes.
    Sampled(Vec<f64>),
}

impl Found {
    /// `ours` over `theirs`, unless that is no number.
    pub fn between(quantity: Quantity, ours: &Row, theirs: &Row) -> Option<Self> {
        // One more in a thousand on each side, so that none against none is level.
        let extra = if quantity.shows_scaling() { 1.0 } else { 0.0 };
        let ratio = |ours: f64, theirs: f64| {
            Some((ours + extra) / (theirs + extra)).filter(|ratio| ratio.is_normal())
        };
        if quantity.is_counted() {
            return ratio(ours.median, theirs.median).map(Self::Exact);
        }
        let of_pass = |(ours, theirs): (&Vec<f64>, &Vec<f64>)| {
            let turns = ours.iter().zip(theirs).map(|(&ours, &theirs)| ratio(ours, theirs));
            median(&turns.collect::<Option<Vec<_>>>()?)
        };
        let passes = ours.passes().iter().zip(theirs.passes()).map(of_pass);
        passes.collect::<Option<_>>().map(Self::Sampled)
    }

    /// The geometric mean of `ratios`, in each pass.
    pub fn mean<'a>(ratios: impl IntoIterator<Item = &'a Self>) -> Option<Self> {
        Self::combine(&Vec::from_iter(ratios), geometric_mean)
    }

    /// Makes one of several `ratios`, pass by pass. If they were not all found in the same passes,
    /// it is made of their medians, and so has no interval.
    fn combine(ratios: &[&Self], combine: fn(&[f64]) -> Option<f64>) -> Option<Self> {
        let of_each = |value: &dyn Fn(&Self) -> f64| {
            combine(&ratios.iter().map(|ratio| value(ratio)).collect::<Vec<_>>())
        };
        let (overall, passes) =
            (of_each(&|ratio| ratio.estimate().value())?, ratios[0].values().len());
        if ratios.iter().all(|ratio| matches!(ratio, Self::Exact(_))) {
            Some(Self::Exact(overall))
        } else if ratios.iter().all(|ratio| ratio.values().len() == passes) {
            let each = (0..passes).map(|pass| of_each(&|ratio| ratio.values()[pass]));
            each.collect::<Option<_>>().map(Self::Sampled)
        } else {
            Some(Self::Sampled(vec![overall]))
        }
    }

    fn values(&self) -> &[f64] {
        match self {
            Self::Exact(ratio) => std::slice::from_ref(ratio),
            Self::Sampled(passes) => passes,
        }
    }

    pub fn estimate(&self) -> Estimate {
        match self {
            Self::Exact(ratio) => Estimate::Exact(*ratio),
            Self::Sampled(passes) => Estimate::of_median(passes).expect("there is a pass"),
        }
    }
}

/// "0.52", or with an interval "0.52 [0.49, 0.58]".
impl fmt::Display for Found {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.estimate() {
            Estimate::Exact(ratio) | Estimate::Rough(ratio) => write!(f, "{ratio:.2}"),
            Estimate::Within(ratio, Interval { low, high }) => {
                write!(f, "{ratio:.2} [{low:.2}, {high:.2}]")
            }
        }
    }
}

/// One of our allocators over the best of some others.
#[derive(Clone, Copy)]
pub struct Ratio {
    pub label: &'static str,
    ours: Contender,
    theirs: &'static [Contender],
    /// More that count where they ran. A run leaves `slob` out of what takes it minutes.
    if_measured: &'static [Contender],
}

impl Ratio {
    pub const TO_LINUX: Self = Self::new("slub / linux", Slub, &[Linux]);
    pub const SHEAVES_TO_LINUX: Self = Self::new("sheaves / linux", Sheaves, &[Linux]);
    pub const SHEAVES_TO_LINUX_7: Self = Self::new("sheaves / linux-7", Sheaves, &[Linux7]);
    pub const SHEAVES_TO_BETTER_LINUX: Self =
        Self::new("sheaves / better Linux", Sheaves, &[Linux, Linux7]);
    pub const IN_LINUX: Self = Self::new("on slub / linux", LinuxOnSlub, &[Linux]);
    pub const SHEAVES_IN_LINUX: Self = Self::new("on sheaves / linux", LinuxOnSheaves, &[Linux]);
    pub const SHEAVES_TO_SLUB: Self = Self::new("sheaves / slub", Sheaves, &[Slub]);
    pub const SHEAVES_TO_MIMALLOC: Self = Self::new("sheaves / mimalloc", Sheaves, &[Mimalloc]);
    pub const TO_FLOOR: Self = Self::new("slub / floor", Slub, &[CasFloor]);
    pub const TO_TALC_AND_RLSF: Self =
        Self::new("slub / better of talc, rlsf", Slub, &[Talc, Rlsf]);
    pub const TO_NO_STD_PEERS: Self =
        Self::new("slub / best no_std peer", Slub, &[Talc, Rlsf, BuddySystem, BuddySlab]);
    pub const TO_ALL_NO_STD: Self = Self {
        if_measured: &[Slob],
        ..Self::new(
            "slub / best with slab, slob",
            Slub,
            &[Talc, Rlsf, BuddySystem, BuddySlab, Slab],
        )
    };

    const fn new(label: &'static str, ours: Contender, theirs: &'static [Contender]) -> Self {
        Self { label, ours, theirs, if_measured: &[] }
    }

    /// Its value, if every allocator that it needs was measured. Each pass has its own best.
    pub fn of(self, figure: &Figure, workload: &str, cpus: usize) -> Option<Found> {
        let row = |&allocator: &Contender| figure.row(workload, allocator, cpus);
        let ours = row(&self.ours)?;
        let theirs =
            self.theirs.iter().map(row).chain(self.if_measured.iter().filter_map(row).map(Some));
        let each = theirs.map(|theirs| Found::between(figure.quantity, ours, theirs?));
        let each = each.collect::<Option<Vec<_>>>()?;
        Found::combine(&Vec::from_iter(&each), |ratios| ratios.iter().copied().reduce(f64::max))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
        assert_eq!(shown(Ratio::SHEAVES_TO_MIMALLOC, &figure).unwrap(), "0.80 [0.80, 0.80]");
    }

    #[test]
    fn more_turns_in_one_process_do_not_stand_for_more_passes() {
        let mut figure = Figure::new(Quantity::NativeTime);
        for (pass, ours) in [1.0, 2.0, 3.0, 4.0, 5.0, 9.0].into_iter().enumerate() {
            let found = shown(Ratio::SHEAVES_TO_MIMALLOC, &figure);
            assert!(found.is_none_or(|found| !found.contains('[')), "after {pass} passes");
            figure.record_pass("pair", Sheaves, 1, &[ours; 100]);
            figure.record_pass("pair", Mimalloc, 1, &[1.0; 100]);
        }
        assert_eq!(shown(Ratio::SHEAVES_TO_MIMALLOC, &figure).unwrap(), "3.50 [1.00, 9.00]");
    }

    #[test]
    fn a_mean_is_taken_in_each_pass_and_has_no_interval_if_a_ratio_lacks_passes() {
        let rising = Found::Sampled(vec![1.0, 1.0, 4.0, 4.0, 9.0, 16.0]);
        let falling = Found::Sampled(vec![4.0, 4.0, 1.0, 1.0, 1.0, 1.0]);
        let mean = |ratios: [&Found; 2]| Found::mean(ratios).unwrap().to_string();
        assert_eq!(mean([&rising, &falling]), "2.00 [2.00, 4.00]");
        assert_eq!(mean([&rising, &Found::Sampled(vec![9.0])]), "6.00");
        assert_eq!(Found::mean([]), None);
    }

    #[test]
    fn a_ratio_is_to_the_best_peer_and_needs_them_all_but_slob() {
        let mut figure = Figure::new(Quantity::NativeTime);
        figure.record("pair", Slub, 1, 10.0);
        for (&peer, cost) in Ratio::TO_ALL_NO_STD.theirs.iter().zip([40.0, 20.0, 80.0, 30.0, 10.0])
        {
            assert_eq!(shown(Ratio::TO_ALL_NO_STD, &figure), None);
            figure.record("pair", peer, 1, cost);
        }
        assert_eq!(shown(Ratio::TO_ALL_NO_STD, &figure).unwrap(), "1.00");
        figure.record("pair", Slob, 1, 5.0);
        assert_eq!(shown(Ratio::TO_ALL_NO_STD, &figure).unwrap(), "2.00");
        assert_eq!(shown(Ratio::TO_NO_STD_PEERS, &figure).unwrap(), "0.50");
    }

    #[test]
    fn no_shared_writes_against_none_is_level() {
        let mut figure = Figure::new(Quantity::SharedWrites);
        figure.record("pair", Slub, 1, 0.0);
        figure.record("pair", Linux, 1, 0.0);
        assert_eq!(Ratio::TO_LINUX.of(&figure, "pair", 1), Some(Found::Exact(1.0)));
    }
}
