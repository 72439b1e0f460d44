//! The contracts that one task can check without leaving its CPU.

#![forbid(unsafe_code)]

use super::{Breach, require};
use crate::platform::{IrqGuard, LocalLock};
use crate::{Context, CpuId, NodeId, Platform};

pub(super) fn check(platform: &impl Platform) -> Result<(), Breach> {
    check_shape(platform)?;
    check_context(platform)?;
    // The second try shows that the first was undone.
    require((0..2).all(|_| LocalLock::try_new(platform).is_some()), Breach::LocalLock)?;
    let irq = IrqGuard::new(platform);
    require(irq.cpu().index() < platform.cpus(), Breach::CpuNumber)?;
    require([(); 8].map(|()| platform.now()).is_sorted(), Breach::Clock)?;
    let bits = platform.entropy();
    require(bits.is_none() || bits != platform.entropy(), Breach::Entropy)
}

fn check_shape<P: Platform>(platform: &P) -> Result<(), Breach> {
    let (cpus, nodes) = (platform.cpus(), platform.nodes());
    require(matches!(P::PAGE_SHIFT, 12..=16), Breach::PageSize)?;
    let line = P::CACHE_LINE;
    require(line.is_power_of_two() && line.ilog2() <= P::PAGE_SHIFT, Breach::CacheLine)?;
    require((1..=CpuId::LIMIT).contains(&cpus), Breach::CpuCount)?;
    require((1..=NodeId::LIMIT).contains(&nodes), Breach::NodeCount)?;
    require(CpuId::all(cpus).all(|cpu| platform.node_of(cpu).index() < nodes), Breach::NodeOf)?;
    let is_own_nearest = |from| {
        let own = platform.distance(from, from);
        NodeId::all(nodes).all(|to| to == from || platform.distance(from, to) > own)
    };
    require(NodeId::all(nodes).all(is_own_nearest), Breach::Distance)
}

/// A platform that knows its context also shows whether masking nests, and is undone.
fn check_context(platform: &impl Platform) -> Result<(), Breach> {
    require(platform.context() != Context::Atomic, Breach::Context)?;
    let outer = IrqGuard::new(platform);
    require(platform.context() != Context::Task, Breach::Context)?;
    drop(IrqGuard::new(platform));
    require(platform.context() != Context::Task, Breach::Nests)?;
    drop(outer);
    require(platform.context() != Context::Atomic, Breach::Restores)
}
