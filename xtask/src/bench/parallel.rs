//! Independent jobs on several threads.

use std::sync::Mutex;
use std::thread;

use anyhow::Result;

use crate::host;

/// The most guests that run at once. Each may use a gigabyte or two.
const MOST_GUESTS: usize = 6;

/// How many guests run side by side where things are counted, which the host's timing cannot spoil.
pub fn guests() -> usize {
    host::cores().min(MOST_GUESTS)
}

/// What `work` makes of each of `jobs`, in their order. Once one has failed, no more are started.
pub fn map<J: Sync, R: Send>(
    jobs: &[J],
    threads: usize,
    work: impl Fn(&J) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let mut results = Vec::from_iter(jobs.iter().map(|_| None));
    let queue = Mutex::new(jobs.iter().zip(&mut results));
    let queue = || queue.lock().expect("no job runs under the lock");
    let next = || queue().next();
    let worker = || {
        while let Some((job, result)) = next() {
            if result.insert(work(job)).is_err() {
                queue().by_ref().for_each(drop);
            }
        }
    };
    thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(worker)));
    results.into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use anyhow::ensure;

    use super::*;

    #[test]
    fn results_keep_their_order_and_a_failure_stops_the_rest() {
        assert_eq!(map(&[1, 2, 3, 4, 5], 3, |job| Ok(job * 2)).unwrap(), [2, 4, 6, 8, 10]);
        let failed = map(&[1, 2, 3], 1, |&job| {
            assert_ne!(job, 3);
            ensure!(job != 2, "the second");
            Ok(())
        });
        assert_eq!(failed.unwrap_err().to_string(), "the second");
    }
}
