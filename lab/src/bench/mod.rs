//! The benchmark: workloads that are written once for any allocator, and how they are measured.

mod allocator;
mod barrier;
mod baselines;
mod heap;
mod mark;
mod measure;
mod plan;
mod rcu;
mod workloads;

pub use allocator::{ALIGN, Allocator, Global, Object, OutOfMemory, Size};
pub use barrier::Testbed;
pub use baselines::{Slab, Slob};
pub use measure::{Effort, Sample, WARM_ROUNDS, measure, measure_operation};
pub use plan::{Contender, Metric, NativeRequest, Plan};
pub use rcu::Rcu;
pub use workloads::{Action, LARGEST, Program, Step, Workload};
