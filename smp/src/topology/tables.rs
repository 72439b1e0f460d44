//! Finds the ACPI tables in memory.

use core::ptr::{self, NonNull};
use core::slice;

use acpi::address::AddressSpace;
use acpi::fadt::Fadt;
use acpi::sdt::{SdtHeader, Signature};
use acpi::{AcpiHandler, AcpiTable, AcpiTables, PhysicalMapping};

use super::TopologyError;

pub(super) struct Tables(AcpiTables<OneToOne>);

impl Tables {
    /// # Safety
    /// `rsdp` must be the address of ACPI's root pointer, and the tables mapped one to one.
    pub unsafe fn new(rsdp: usize) -> Result<Self, TopologyError> {
        if rsdp == 0 {
            return Err(acpi::AcpiError::NoValidRsdp.into());
        }
        // SAFETY: the caller guarantees that `rsdp` is the root pointer, and the mapping that
        // `OneToOne` assumes.
        Ok(Self(unsafe { AcpiTables::from_rsdp(OneToOne, rsdp) }?))
    }

    pub fn madt(&self) -> Result<&[u8], TopologyError> {
        self.body::<Madt>()
    }

    pub fn timer_port(&self) -> Result<u16, TopologyError> {
        (self.0.find_table::<Fadt>()?.pm_timer_block()?)
            .filter(|block| block.address_space == AddressSpace::SystemIo)
            .and_then(|block| block.address.try_into().ok())
            .ok_or(TopologyError::NoTimer)
    }

    pub fn srat(&self) -> &[u8] {
        self.body::<Srat>().unwrap_or_default()
    }

    pub fn slit(&self) -> &[u8] {
        self.body::<Slit>().unwrap_or_default()
    }

    /// What follows a table's header.
    fn body<T: AcpiTable>(&self) -> Result<&[u8], TopologyError> {
        let table = self.0.find_table::<T>()?;
        let start = table.virtual_start().as_ptr().cast::<u8>();
        // SAFETY: `find_table` has checksummed this many bytes, and they stay mapped.
        let bytes = unsafe { slice::from_raw_parts(start, table.get().header().length as usize) };
        Ok(bytes.get(size_of::<SdtHeader>()..).unwrap_or_default())
    }
}

/// Declares a table that the `acpi` crate finds and checks, but does not parse.
macro_rules! opaque_table {
    ($name:ident, $signature:expr) => {
        #[repr(transparent)]
        struct $name(SdtHeader);

        // SAFETY: the type is only the header that every table starts with.
        unsafe impl AcpiTable for $name {
            const SIGNATURE: Signature = $signature;

            fn header(&self) -> &SdtHeader {
                &self.0
            }
        }
    };
}

opaque_table!(Madt, Signature::MADT);
opaque_table!(Srat, Signature::SRAT);
opaque_table!(Slit, Signature::SLIT);

#[derive(Clone)]
struct OneToOne;

impl AcpiHandler for OneToOne {
    unsafe fn map_physical_region<T>(&self, at: usize, size: usize) -> PhysicalMapping<Self, T> {
        let start = NonNull::new(ptr::with_exposed_provenance_mut(at)).expect("a table at null");
        // SAFETY: `Tables::new` requires that the tables be mapped one to one.
        unsafe { PhysicalMapping::new(at, start, size, size, Self) }
    }

    fn unmap_physical_region<T>(_: &PhysicalMapping<Self, T>) {}
}
