//! Finds where every CPU's record has begun.
//!
//! Each CPU has a ring buffer of its own, and one that overflows keeps only its newest events. So a
//! busy CPU's record begins late. Before that point the trace lacks its frees, and objects of other
//! CPUs would seem to leak.

use std::collections::BTreeMap;

use lab::trace::RecordedCpu;

use super::cut::Position;

/// Tracefs does not say which rings overflowed, and a CPU that was idle begins late too. But the
/// rings are of one size, so a full one has about as many events as any other. Events differ in
/// length by less than this factor.
const SPREAD_OF_FULL_RINGS: u64 = 4;

/// What the lines so far have said of each CPU's ring.
#[derive(Default)]
pub struct Rings {
    by_cpu: BTreeMap<u16, Ring>,
    some_overflowed: bool,
}

#[derive(Default)]
struct Ring {
    /// Of any kind, since all take room.
    events: u64,
    first_event: Position,
    lost_its_beginning: bool,
}

impl Rings {
    /// Notes an event of `cpu` that comes at `position`.
    pub fn add_event(&mut self, cpu: RecordedCpu, position: Position) {
        let ring = self.by_cpu.entry(cpu.0).or_default();
        if ring.events == 0 {
            ring.first_event = position;
        }
        ring.events += 1;
    }

    /// Notes that `cpu` has lost events here.
    pub fn add_loss(&mut self, cpu: RecordedCpu) {
        let ring = self.by_cpu.entry(cpu.0).or_default();
        ring.lost_its_beginning |= ring.events == 0;
    }

    /// Notes that at least one ring has overwritten its oldest events.
    pub fn add_overflow(&mut self) {
        self.some_overflowed = true;
    }

    /// The first event of the last ring to begin, among those that lost their beginning.
    pub fn common_start(&self) -> Position {
        let most = self.by_cpu.values().map(|ring| ring.events).max().unwrap_or(0);
        let is_full = |ring: &Ring| ring.events * SPREAD_OF_FULL_RINGS >= most;
        let is_cut =
            |ring: &&Ring| ring.lost_its_beginning || self.some_overflowed && is_full(ring);
        self.by_cpu.values().filter(is_cut).map(|ring| ring.first_event).max().unwrap_or_default()
    }
}
