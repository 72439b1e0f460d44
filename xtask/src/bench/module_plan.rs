//! A plan in the form that Linux's benchmark module reads.

use lab::bench::{Action, Effort, Step, Workload};

/// The plan as `linux/bench/measure.c` reads it. A whole-system load has no `workload`.
pub fn encode(effort: Effort, workload: Option<&Workload>) -> Vec<u32> {
    let mut words = vec![effort.samples, effort.ticks];
    if let Some(workload) = workload {
        let (caches, (kind, own)) = (workload.cache_sizes(), kind_and_words(workload));
        words.extend([kind, caches.len() as u32]);
        words.extend(caches.iter().map(|size| size.get()));
        words.push(own.len() as u32);
        words.extend(own);
    }
    words
}

fn kind_and_words(workload: &Workload) -> (u32, Vec<u32>) {
    match *workload {
        // Linux's pair is two calls as it is.
        Workload::Pair | Workload::PairCall => (0, Vec::new()),
        Workload::KmallocPair => (1, Vec::new()),
        Workload::Bulk => (2, Vec::new()),
        Workload::FillDrain { size, live } => (3, vec![size.get(), live]),
        Workload::ProducerConsumer => (4, Vec::new()),
        Workload::Larson { live } => (5, vec![live]),
        Workload::Replay(ref program) => {
            let mut words = vec![program.objects() as u32, 0];
            for lane in program.lanes() {
                words.push(words[words.len() - 1] + lane.len() as u32);
            }
            words.extend(program.lanes().iter().flatten().flat_map(step_words));
            (6, words)
        }
        Workload::Completion => (7, Vec::new()),
        Workload::RcuChurn => (8, Vec::new()),
    }
}

fn step_words(&Step { action, object }: &Step) -> [u32; 3] {
    match action {
        Action::Kmalloc(size) => [0, size.get(), object],
        Action::Kfree(size) => [1, size.get(), object],
        Action::Alloc(cache) => [2, cache, object],
        Action::Free(cache) => [3, cache, object],
    }
}
