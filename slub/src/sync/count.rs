//! Counts that only rise. They saturate, because a program can raise them without end.

#![forbid(unsafe_code)]

use super::Word;

/// Where a count stops. The room above it is for additions that race with the one that stops it.
const SATURATED: usize = usize::MAX - (1 << 24);

impl Word {
    /// Adds `count`, which is small, and returns the old value, unless the count has saturated.
    #[inline]
    pub fn raise(&self, count: usize) -> Option<usize> {
        let old = self.add(count as isize);
        if old >= SATURATED {
            self.set(SATURATED);
            return None;
        }
        Some(old)
    }

    /// Makes the word at least `value`.
    #[inline]
    pub fn raise_to(&self, value: usize) {
        let mut old = self.get();
        while old < value && !self.compare_exchange(old, value) {
            old = self.get();
        }
    }

    /// Changes a reference count whose writers exclude each other. Once it has saturated it stays so,
    /// and what it counts is never freed.
    #[doc(alias = "refcount_t")]
    pub fn add_references(&self, delta: isize) {
        if self.get() < SATURATED {
            self.add_unlocked(delta);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_stops_and_never_gives_a_value_twice() {
        let count = Word::new(SATURATED - 2);
        let given = [(); 4].map(|()| count.raise(1));
        assert_eq!(given, [Some(SATURATED - 2), Some(SATURATED - 1), None, None]);
        assert_eq!(count.get(), SATURATED);
    }

    #[test]
    fn a_reference_count_that_saturated_never_falls() {
        let count = Word::new(SATURATED - 1);
        [1, 1, -1, -1, -1].into_iter().for_each(|delta| count.add_references(delta));
        assert_eq!(count.get(), SATURATED);
    }
}
