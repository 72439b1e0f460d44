//! Direct access to the APIC's registers, for those that the `x2apic` crate keeps private.

use core::arch::x86_64::{__cpuid, __cpuid_count};
use core::ptr;

use x2apic::lapic::xapic_base;
use x86_64::registers::model_specific::Msr;

/// How the APIC is addressed. The `x2apic` crate picks x2APIC mode wherever the CPU has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Registers in memory, and ids of one byte.
    XApic,
    /// Model-specific registers, and ids of four bytes.
    X2Apic,
}

impl Mode {
    pub fn of_this_cpu() -> Self {
        const CPUID_X2APIC: u32 = 1 << 21;
        if __cpuid(1).ecx & CPUID_X2APIC == 0 { Self::XApic } else { Self::X2Apic }
    }

    /// The APIC id of the CPU that runs this. It is known before the APIC is enabled.
    pub fn own_id(self) -> u32 {
        const TOPOLOGY_LEAF: u32 = 0xb;
        let leaf = (self == Self::X2Apic && __cpuid(0).eax >= TOPOLOGY_LEAF)
            .then(|| __cpuid_count(TOPOLOGY_LEAF, 0))
            .filter(|leaf| leaf.ebx != 0);
        leaf.map_or(__cpuid(1).ebx >> 24, |leaf| leaf.edx)
    }

    /// Whether an IPI can be sent to the CPU with `id` alone. The highest id is a broadcast.
    pub fn reaches(self, id: u32) -> bool {
        match self {
            Self::XApic => id < u8::MAX.into(),
            Self::X2Apic => id < u32::MAX,
        }
    }
}

/// Asks the APIC itself for its mode, and in x2APIC mode for its id.
pub(super) fn x2apic_id() -> Option<u32> {
    const BASE: Msr = Msr::new(0x1b);
    const X2APIC_ENABLED: u64 = 1 << 10;
    const ID: Msr = Msr::new(0x802);
    // SAFETY: every x86-64 CPU has `BASE`, and one in x2APIC mode has `ID`. Reading has no effect.
    unsafe { (BASE.read() & X2APIC_ENABLED != 0).then(|| ID.read() as u32) }
}

/// A register, by its offset in xAPIC mode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Register {
    TaskPriority = 0x80,
    Spurious = 0xf0,
    ErrorStatus = 0x280,
    Timer = 0x320,
    Lint0 = 0x350,
    Lint1 = 0x360,
    Error = 0x370,
}

/// One APIC's registers: the real ones, or a test's model of them.
pub(super) trait Registers {
    fn read(&self, register: Register) -> u32;
    fn write(&mut self, register: Register, value: u32);
}

/// The registers of whichever CPU uses them.
pub(super) enum Hardware {
    Memory { base: usize },
    Msrs,
}

impl Hardware {
    /// # Safety
    /// The APIC must be in `mode`, with its registers mapped one to one. Only values that are valid
    /// for a register, and vectors that the kernel handles, may be written.
    pub unsafe fn new(mode: Mode) -> Self {
        match mode {
            // SAFETY: this only reads a register that every x86-64 CPU has.
            Mode::XApic => Self::Memory { base: unsafe { xapic_base() } as usize },
            Mode::X2Apic => Self::Msrs,
        }
    }
}

impl Register {
    fn address(self, base: usize) -> *mut u32 {
        ptr::with_exposed_provenance_mut(base + self as usize)
    }

    fn msr(self) -> Msr {
        Msr::new(0x800 + (self as u32 >> 4))
    }
}

impl Registers for Hardware {
    fn read(&self, register: Register) -> u32 {
        // SAFETY: `new` requires this mode and the mapping, and every `Register` is readable.
        unsafe {
            match *self {
                Self::Memory { base } => register.address(base).read_volatile(),
                Self::Msrs => register.msr().read() as u32,
            }
        }
    }

    fn write(&mut self, register: Register, value: u32) {
        // SAFETY: `new` requires this mode, the mapping, and that the value be valid.
        unsafe {
            match *self {
                Self::Memory { base } => register.address(base).write_volatile(value),
                Self::Msrs => register.msr().write(value.into()),
            }
        }
    }
}
