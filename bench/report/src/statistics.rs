//! Medians, and how far to trust them.

use statrs::distribution::{Binomial, DiscreteCDF};
use statrs::statistics::{Data, Median, OrderStatistics, Statistics};

/// The most often that an interval may fail to hold the true median.
const RISK: f64 = 0.05;

/// A range that holds a true median with a confidence of 95% or more.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
}

impl Interval {
    /// That of independent `values`, of any distribution. Fewer than six give none.
    ///
    /// Each value is below the true median with a chance of one half, so the number that are is
    /// binomial. An interval that starts at the value of rank `k` lies above the median if that
    /// number is less than `k`, and one that ends as far from the top lies below it as often.
    pub fn of_median(values: &[f64]) -> Option<Self> {
        let below = Binomial::new(0.5, values.len() as u64).expect("a half is a probability");
        let rank = below.inverse_cdf(RISK / 2.0) as usize;
        if rank == 0 {
            return None;
        }
        let mut data = Data::new(values.to_vec());
        let [low, high] = [rank, values.len() + 1 - rank].map(|rank| data.order_statistic(rank));
        Some(Self { low, high })
    }
}

pub fn median(values: &[f64]) -> f64 {
    Median::median(&Data::new(values.to_vec()))
}

pub fn geometric_mean(values: &[f64]) -> f64 {
    values.geometric_mean()
}

#[cfg(test)]
mod tests {
    use lab::rng::Rng;

    use super::*;

    /// The ranks are those of the sign test's tables.
    #[test]
    fn an_interval_runs_between_the_ranks_that_the_binomial_distribution_gives() {
        for (count, low, high) in [
            (6, 1, 6),
            (8, 1, 8),
            (9, 2, 8),
            (12, 3, 10),
            (20, 6, 15),
            (100, 40, 61),
            (1000, 469, 532),
        ] {
            let ranks: Vec<_> = (1..=count).rev().map(f64::from).collect();
            let interval = Interval { low: low.into(), high: high.into() };
            assert_eq!(Interval::of_median(&ranks), Some(interval));
            assert_eq!(median(&ranks), f64::from(count + 1) / 2.0);
        }
    }

    #[test]
    fn too_few_values_give_no_interval() {
        for count in 0..6 {
            assert_eq!(Interval::of_median(&vec![2.0; count]), None);
        }
    }

    /// With nine values the chance is 1 - 20/512, which is 96.1%.
    #[test]
    fn intervals_hold_the_median_of_a_heavy_tailed_distribution_as_often_as_they_should() {
        let mut rng = Rng::new(1);
        // The inverse of a uniform fraction has a median of 2, and no mean.
        let mut draw = |_| u64::MAX as f64 / rng.bits() as f64;
        let holds = |_: &usize| {
            let values = [(); 9].map(&mut draw);
            let Interval { low, high } = Interval::of_median(&values).unwrap();
            (low..=high).contains(&2.0)
        };
        let held = (0..10_000).filter(holds).count();
        assert!((9_530..9_690).contains(&held), "{held}");
    }
}
