//! Where each field of a trace's rows lies in its bytes.

use super::{Action, Cache, Facts, Id, Object, Record, RecordedCpu, SiteId, Step};

impl Record for Step {
    const SIZE: usize = 8;

    fn pack(self) -> u128 {
        u128::from(self.object.0) | u128::from(self.cpu.0) << 32 | (self.action as u128) << 48
    }

    #[inline]
    fn unpack(bits: u128) -> Self {
        Self {
            object: id(bits),
            cpu: RecordedCpu((bits >> 32) as u16),
            action: match bits >> 48 {
                0 => Action::Alloc,
                1 => Action::Free,
                _ => Action::UntracedFree,
            },
        }
    }
}

impl Record for Object {
    const SIZE: usize = 16;

    fn pack(self) -> u128 {
        u128::from(self.size)
            | u128::from(self.site.0) << 32
            | u128::from(self.cache.map_or(0, |cache| cache.0)) << 64
            | u128::from(self.cpu.0) << 96
            | u128::from(self.node.unwrap_or(0)) << 112
            | u128::from(self.cache.is_some()) << 120
            | u128::from(self.node.is_some()) << 121
            | u128::from(self.zeroed) << 122
            | u128::from(self.accounted) << 123
            | u128::from(self.reclaimable) << 124
    }

    #[inline]
    fn unpack(bits: u128) -> Self {
        let flag = |bit: u32| bits >> bit & 1 == 1;
        Self {
            size: bits as u32,
            site: id(bits >> 32),
            cache: flag(120).then(|| id(bits >> 64)),
            cpu: RecordedCpu((bits >> 96) as u16),
            node: flag(121).then_some((bits >> 112) as u8),
            zeroed: flag(122),
            accounted: flag(123),
            reclaimable: flag(124),
        }
    }
}

impl Record for u32 {
    const SIZE: usize = 4;

    fn pack(self) -> u128 {
        self.into()
    }

    fn unpack(bits: u128) -> Self {
        bits as u32
    }
}

impl Record for Cache {
    const SIZE: usize = 8;

    fn pack(self) -> u128 {
        u128::from(self.object_size) | u128::from(self.size) << 32
    }

    fn unpack(bits: u128) -> Self {
        Self { object_size: bits as u32, size: (bits >> 32) as u32 }
    }
}

impl Record for SiteId {
    const SIZE: usize = 4;

    fn pack(self) -> u128 {
        self.0.into()
    }

    fn unpack(bits: u128) -> Self {
        id(bits)
    }
}

impl Record for Facts {
    const SIZE: usize = 16;

    fn pack(self) -> u128 {
        u128::from(self.cpus)
            | u128::from(self.has_loss) << 31
            | u128::from(self.unmatched_frees) << 32
            | u128::from(self.failed_allocations) << 64
            | u128::from(self.left_out) << 96
    }

    fn unpack(bits: u128) -> Self {
        Self {
            cpus: bits as u32 & 0x7fff_ffff,
            has_loss: bits >> 31 & 1 == 1,
            unmatched_frees: (bits >> 32) as u32,
            failed_allocations: (bits >> 64) as u32,
            left_out: (bits >> 96) as u32,
        }
    }
}

/// The id in the low 32 bits.
#[inline]
fn id<T>(bits: u128) -> Id<T> {
    Id::new(bits as u32 as usize)
}
