//! Medians, and how far to trust them.

/// The most often that an interval may fail to hold the true median.
const RISK: f64 = 0.05;

/// The fewest values that give an interval: five all lie on one side of their median too often.
pub const FEWEST_FOR_AN_INTERVAL: usize = 6;

/// A range that holds a true value with a confidence of 95% or more.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    pub low: f64,
    pub high: f64,
}

/// A result, and what is known of its error.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Estimate {
    /// A count, which has none.
    Exact(f64),
    /// A median, and its interval.
    Within(f64, Interval),
    /// A median of too few values for an interval.
    Rough(f64),
}

impl Estimate {
    /// The median of independent `values`, of any distribution, if there are any.
    pub fn of_median(values: &[f64]) -> Option<Self> {
        let (median, sorted) = (median(values)?, sorted(values));
        Some(values_outside(values.len()).map_or(Self::Rough(median), |outside| {
            let (low, high) = (sorted[outside], sorted[sorted.len() - 1 - outside]);
            Self::Within(median, Interval { low, high })
        }))
    }

    pub fn value(self) -> f64 {
        match self {
            Self::Exact(value) | Self::Within(value, _) | Self::Rough(value) => value,
        }
    }

    /// Where the true value lies, if that is known.
    pub fn interval(self) -> Option<Interval> {
        match self {
            Self::Exact(value) => Some(Interval { low: value, high: value }),
            Self::Within(_, interval) => Some(interval),
            Self::Rough(_) => None,
        }
    }
}

/// How many of `count` values an interval leaves out at each end.
///
/// Each value is below the true median with a chance of one half, so the number that are is
/// binomial. An interval that leaves out `k` lies above the median if that number is `k` or less,
/// and below it as often.
fn values_outside(count: usize) -> Option<usize> {
    let (mut log_chance, mut tail) = (count as f64 * 0.5_f64.ln(), 0.0);
    let is_safe = |&outside: &usize| {
        tail += log_chance.exp();
        log_chance += ((count - outside) as f64 / (outside + 1) as f64).ln();
        2.0 * tail <= RISK
    };
    (0..count).take_while(is_safe).last()
}

fn sorted(values: &[f64]) -> Vec<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
}

pub fn median(values: &[f64]) -> Option<f64> {
    let (sorted, last) = (sorted(values), values.len().checked_sub(1)?);
    Some(sorted[last / 2].midpoint(sorted[last.div_ceil(2)]))
}

pub fn geometric_mean(values: &[f64]) -> Option<f64> {
    let logarithms: f64 = values.iter().map(|value| value.ln()).sum();
    (!values.is_empty()).then(|| (logarithms / values.len() as f64).exp())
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
            let expected = Estimate::Within(f64::from(count + 1) / 2.0, interval);
            assert_eq!(Estimate::of_median(&ranks), Some(expected));
        }
    }

    #[test]
    fn too_few_values_give_no_interval() {
        let values = [2.0; FEWEST_FOR_AN_INTERVAL];
        assert!(matches!(Estimate::of_median(&values), Some(Estimate::Within(..))));
        assert_eq!(Estimate::of_median(&values[1..]), Some(Estimate::Rough(2.0)));
        assert_eq!(Estimate::of_median(&[]), None);
    }

    /// With nine values the chance is 1 - 20/512, which is 96.1%.
    #[test]
    fn intervals_hold_the_median_of_a_heavy_tailed_distribution_as_often_as_they_should() {
        let mut rng = Rng::new(1);
        // The inverse of a uniform fraction has a median of 2, and no mean.
        let mut draw = |_| u64::MAX as f64 / rng.bits() as f64;
        let holds = |_: &usize| {
            let values = [(); 9].map(&mut draw);
            let Interval { low, high } = Estimate::of_median(&values).unwrap().interval().unwrap();
            (low..=high).contains(&2.0)
        };
        let held = (0..10_000).filter(holds).count();
        assert!((9_530..9_690).contains(&held), "{held}");
    }
}
