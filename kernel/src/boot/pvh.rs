//! The boot information that `qemu -kernel` passes by the PVH protocol.

use core::ffi::CStr;
use core::ops::Range;
use core::{ptr, slice};

use static_assertions::const_assert_eq;

const MAGIC: u32 = 0x336e_c578;
const USABLE: u32 = 1;

/// It lies in the first mebibyte, where nothing is ever allocated.
#[repr(C)]
pub struct StartInfo {
    magic: u32,
    version: u32,
    flags: u32,
    module_count: u32,
    modules: *const Module,
    command_line: *const core::ffi::c_char,
    rsdp: usize,
    memory_map: *const MapEntry,
    memory_map_len: u32,
}

#[repr(C)]
struct Module {
    start: usize,
    len: usize,
    unused: [u64; 2],
}

#[repr(C)]
struct MapEntry {
    start: u64,
    len: u64,
    kind: u32,
}

const_assert_eq!(size_of::<StartInfo>(), 56);
const_assert_eq!(size_of::<MapEntry>(), 24);

impl StartInfo {
    /// Whether it is of a version that has a memory map.
    pub fn is_supported(&self) -> bool {
        self.magic == MAGIC && self.version >= 1 && self.memory_map_len > 0
    }

    /// The address of ACPI's root pointer.
    pub fn rsdp(&self) -> usize {
        self.rsdp
    }

    /// The RAM. The kernel and the initrd lie within it.
    pub fn usable_memory(&self) -> impl Iterator<Item = Range<u64>> {
        // SAFETY: only the loader makes a `StartInfo`, and it gives this many entries.
        let map = unsafe { slice::from_raw_parts(self.memory_map, self.memory_map_len as usize) };
        let usable = map.iter().filter(|entry| entry.kind == USABLE);
        usable.map(|entry| entry.start..entry.start + entry.len)
    }

    /// The file given to `-initrd`, or nothing.
    pub fn initrd(&self) -> &'static [u8] {
        if self.module_count == 0 {
            return &[];
        }
        // SAFETY: the loader describes a module below 4 GiB, which boot keeps from the heap.
        unsafe {
            let Module { start, len, .. } = self.modules.read();
            slice::from_raw_parts(ptr::with_exposed_provenance(start), len)
        }
    }

    /// The text given to `-append`.
    pub fn command_line(&self) -> &str {
        if self.command_line.is_null() {
            return "";
        }
        // SAFETY: the loader gives a C string.
        unsafe { CStr::from_ptr(self.command_line) }.to_str().unwrap_or_default()
    }
}
