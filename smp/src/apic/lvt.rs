//! The local vector table (LVT): which of a CPU's own interrupt sources raise which vector.
//!
//! While an APIC is software-disabled, as it is after INIT, every entry stays masked whatever is
//! written to it. The `x2apic` crate writes the entries first and enables the APIC last, so the
//! table is written again here, afterwards.

use core::fmt;

use super::Vector;
use super::registers::{Register, Registers};

const SOFTWARE_ENABLED: u32 = 1 << 8;
const MASKED: u32 = 1 << 16;
/// Delivery status and remote IRR, which the APIC itself sets.
const STATUS: u32 = 1 << 12 | 1 << 14;

/// Enables the APIC with a one-shot timer and the error interrupt, and with both pins masked.
pub(super) fn program(apic: &mut impl Registers) {
    apic.write(Register::Spurious, SOFTWARE_ENABLED | Vector::Spurious as u32);
    apic.write(Register::TaskPriority, 0);
    apic.write(Register::Timer, Vector::Timer as u32);
    // A vector below 16 may be reported as an error even in an entry that is masked.
    for pin in [Register::Lint0, Register::Lint1] {
        apic.write(pin, MASKED | Vector::Spurious as u32);
    }
    // Errors from before now are dropped, such as those of the vector 0 that `x2apic` gives the pins.
    take_errors(apic);
    apic.write(Register::Error, Vector::Error as u32);
}

/// The errors since the last call. The register shows them only after a write, which also rearms
/// the error interrupt.
pub(super) fn take_errors(apic: &mut impl Registers) -> u8 {
    apic.write(Register::ErrorStatus, 0);
    apic.read(Register::ErrorStatus) as u8
}

/// A CPU's spurious-interrupt register and LVT entries, as its APIC reads them back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LocalVectors([u32; SHOWN.len()]);

const SHOWN: [(Register, &str); 5] = [
    (Register::Spurious, "spurious"),
    (Register::Timer, "timer"),
    (Register::Error, "error"),
    (Register::Lint0, "LINT0"),
    (Register::Lint1, "LINT1"),
];

impl LocalVectors {
    pub(super) fn read(apic: &impl Registers) -> Self {
        Self(SHOWN.map(|(register, _)| apic.read(register) & !STATUS))
    }
}

impl fmt::Display for LocalVectors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        SHOWN.iter().zip(self.0).enumerate().try_for_each(|(place, ((_, name), value))| {
            write!(f, "{}{name} {value:#x}", if place == 0 { "" } else { ", " })
        })
    }
}

#[cfg(test)]
mod tests {
    extern crate std;

    use std::collections::BTreeMap;
    use std::string::ToString;

    use super::*;

    const ENTRIES: [Register; 4] =
        [Register::Timer, Register::Lint0, Register::Lint1, Register::Error];
    const ILLEGAL_VECTOR: u8 = 1 << 6;

    /// An APIC with the rules that QEMU's emulation leaves out.
    struct Model {
        values: BTreeMap<Register, u32>,
        unreported_errors: u8,
    }

    impl Model {
        fn after_init() -> Self {
            let mut values = BTreeMap::from(ENTRIES.map(|entry| (entry, MASKED)));
            values.insert(Register::Spurious, 0xff);
            Self { values, unreported_errors: 0 }
        }

        /// Makes the writes of `x2apic`'s `enable`, in its order.
        fn enabled_by_x2apic(mut self) -> Self {
            self.write(Register::Error, MASKED | 0x41);
            self.write(Register::Timer, 0xf0);
            self.write(Register::Lint0, 0);
            self.write(Register::Lint1, 0);
            self.write(Register::Spurious, 0x1ff);
            self
        }

        /// The boot CPU: enabled, with the 8259 and NMI on its pins.
        fn left_by_firmware() -> Self {
            let mut apic = Self::after_init();
            apic.write(Register::Spurious, 0x10f);
            apic.write(Register::TaskPriority, 0x50);
            apic.write(Register::Lint0, 0x8700);
            apic.write(Register::Lint1, 0x8400);
            apic
        }
    }

    impl Registers for Model {
        fn read(&self, register: Register) -> u32 {
            self.values.get(&register).copied().unwrap_or(0)
        }

        fn write(&mut self, register: Register, mut value: u32) {
            if register == Register::ErrorStatus {
                value = std::mem::take(&mut self.unreported_errors).into();
            } else if ENTRIES.contains(&register) {
                if self.read(Register::Spurious) & SOFTWARE_ENABLED == 0 {
                    value |= MASKED;
                }
                // Fixed delivery, of a vector below 16.
                if value & 0x7f0 == 0 {
                    self.unreported_errors |= ILLEGAL_VECTOR;
                }
            }
            self.values.insert(register, value);
        }
    }

    #[test]
    fn every_cpu_gets_its_timer_and_errors_and_nothing_from_the_pins() {
        let started = Model::after_init().enabled_by_x2apic();
        assert_eq!(started.read(Register::Timer), MASKED | 0xf0);
        for mut apic in
            [started, Model::left_by_firmware().enabled_by_x2apic(), Model::after_init()]
        {
            program(&mut apic);
            assert_eq!(
                LocalVectors::read(&apic).to_string(),
                "spurious 0x1ff, timer 0xf0, error 0x41, LINT0 0x100ff, LINT1 0x100ff"
            );
            assert_eq!((apic.read(Register::TaskPriority), take_errors(&mut apic)), (0, 0));
        }
    }

    #[test]
    fn an_error_is_reported_once() {
        let mut apic = Model::after_init();
        program(&mut apic);
        apic.write(Register::Lint0, 3);
        assert_eq!([take_errors(&mut apic), take_errors(&mut apic)], [ILLEGAL_VECTOR, 0]);
    }
}
