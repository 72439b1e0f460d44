//! How much free memory is worth keeping from the system.
//!
//! What is freed goes back at once, so a program that then idles holds none of it. If the program
//! soon takes as much again, giving it back was a mistake, and the *limit* of what is kept rises by
//! that much. At the end of each period, the limit falls to what came and went during it.

#![forbid(unsafe_code)]

use crate::sync::Word;

/// In seconds.
const PERIOD: usize = 4;

/// The amounts are in any one unit. Writers exclude each other. All zeros keeps nothing.
pub(crate) struct Retention {
    limit: Word,
    /// Given back in this period, and not taken again.
    released: Word,
    /// The least and the most that were kept in this period.
    low: Word,
    high: Word,
    period_start: Word,
}

impl Retention {
    #[cfg(any(test, feature = "std"))]
    pub const fn new() -> Self {
        Self {
            limit: Word::new(0),
            released: Word::new(0),
            low: Word::new(0),
            high: Word::new(0),
            period_start: Word::new(0),
        }
    }

    #[inline]
    pub fn limit(&self) -> usize {
        self.limit.get()
    }

    /// Whether [`update`](Self::update) is needed only before a release.
    #[inline]
    pub fn is_at_rest(&self) -> bool {
        self.limit() == 0 && self.released.get() == 0
    }

    #[inline]
    pub fn period_is_over(&self, now: usize) -> bool {
        now.wrapping_sub(self.period_start.get()) >= PERIOD
    }

    /// Notes that `kept` is free and not given back, and that `fresh` has just come from the system.
    pub fn update(&self, now: usize, kept: usize, fresh: usize) {
        if self.period_is_over(now) {
            self.start_period(now, kept);
        }
        self.low.set(self.low.get().min(kept));
        self.high.set(self.high.get().max(kept));
        let regretted = fresh.min(self.released.get());
        if regretted > 0 {
            self.released.set(self.released.get() - regretted);
            self.limit.set(self.limit() + regretted);
            // It would have been taken from what was kept.
            self.high.set(self.high.get().max(self.low.get() + self.limit()));
        }
    }

    fn start_period(&self, now: usize, kept: usize) {
        let was_quiet = now.wrapping_sub(self.period_start.get()) >= 2 * PERIOD;
        let needed = if was_quiet { 0 } else { self.high.get() - self.low.get() };
        self.limit.set(self.limit().min(needed));
        self.released.set(0);
        self.low.set(kept);
        self.high.set(kept);
        self.period_start.set(now);
    }

    /// Keeps nothing from now on, until it is needed again.
    #[cfg(feature = "std")]
    pub fn forget(&self) {
        self.limit.set(0);
        self.released.set(0);
    }

    /// Notes that `amount` of what was kept has gone back to the system, which is no use of it.
    pub fn note_release(&self, amount: usize) {
        self.released.set(self.released.get().saturating_add(amount));
        self.low.set(self.low.get().saturating_sub(amount));
        self.high.set(self.high.get().saturating_sub(amount));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A program's free memory, which follows the limit.
    struct Stock(Retention, usize);

    impl Stock {
        fn free(&mut self, now: usize, amount: usize) {
            self.0.update(now, self.1 + amount, 0);
            let surplus = (self.1 + amount).saturating_sub(self.0.limit());
            self.0.note_release(surplus);
            self.1 = self.1 + amount - surplus;
        }

        /// Takes `amount` and frees it, and says how much of it came from the system.
        fn cycle(&mut self, now: usize, amount: usize) -> usize {
            let fresh = amount.saturating_sub(self.1);
            self.1 = self.1.saturating_sub(amount);
            self.0.update(now, self.1, fresh);
            self.free(now, amount);
            fresh
        }
    }

    #[test]
    fn bursts_that_are_far_apart_leave_nothing_behind() {
        let mut stock = Stock(Retention::new(), 0);
        for burst in 1..5 {
            stock.cycle(burst * PERIOD, 100);
            assert_eq!(stock.1, 0);
        }
    }

    #[test]
    fn a_loop_stops_taking_from_the_system() {
        let mut stock = Stock(Retention::new(), 0);
        let fresh: usize = (100..200).map(|now| stock.cycle(now, 100)).sum();
        assert_eq!(fresh, 2 * 100);
    }

    #[test]
    fn what_is_kept_follows_the_need_down_within_two_periods() {
        let mut stock = Stock(Retention::new(), 0);
        (100..110).for_each(|now| _ = stock.cycle(now, 100));
        (110..110 + 2 * PERIOD).for_each(|now| assert_eq!(stock.cycle(now, 10), 0));
        assert_eq!(stock.1, 10);
        stock.free(1000, 0);
        assert_eq!(stock.1, 0);
    }
}
