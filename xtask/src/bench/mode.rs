//! The ways of measuring.

use clap::ValueEnum;

use super::contender::Contender::{self, *};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Mode {
    /// Guest instructions on one CPU, beside real Linux
    Icount,
    /// Time in QEMU, beside real Linux
    Qemu,
    /// Time, latency and peak memory on host threads, beside other allocators
    Native,
    /// Locks and locked instructions at 1 to 64 simulated CPUs
    Scaling,
    /// Code, data, stack and least memory on a small machine, beside talc
    Footprint,
}

impl Mode {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn cpu_counts(self) -> &'static [usize] {
        match self {
            Self::Icount | Self::Footprint => &[1],
            Self::Qemu => &[1, 2, 4, 8],
            Self::Native => &[1, 2],
            Self::Scaling => &[1, 2, 4, 8, 16, 32, 64],
        }
    }

    pub fn has(self, contender: Contender) -> bool {
        match self {
            Self::Icount | Self::Qemu => {
                matches!(contender, Slub | Sheaves | Slab | Slob) || contender.in_linux().is_some()
            }
            Self::Native => contender.in_linux().is_none(),
            Self::Scaling => matches!(contender, Slub | Sheaves),
            Self::Footprint => false,
        }
    }
}
