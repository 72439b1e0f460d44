//! The part of QEMU's interface that the plugin uses. QEMU's own program defines these functions.

use std::ffi::{c_char, c_int, c_uint, c_void};

/// A pointer to something of QEMU's.
pub type Handle = *mut c_void;
/// What is known of an access, packed in a word.
pub type AccessInfo = u32;

/// The start of what QEMU says about itself.
#[repr(C)]
pub struct Info {
    pub target: *const c_char,
    pub oldest_version: c_int,
    pub version: c_int,
}

/// From this version of the interface on, an instruction's bytes are copied out.
pub const COPIES_BYTES: c_int = 3;
/// A callback neither reads nor writes the guest's registers.
pub const NO_REGISTERS: c_int = 0;
pub const LOADS_AND_STORES: c_int = 3;

/// `qemu_plugin_insn_data` before [`COPIES_BYTES`].
pub type BorrowBytes = unsafe extern "C" fn(instruction: Handle) -> *const u8;
/// The same since.
pub type CopyBytes = unsafe extern "C" fn(instruction: Handle, to: *mut u8, room: usize) -> usize;

unsafe extern "C" {
    pub fn qemu_plugin_register_vcpu_tb_trans_cb(
        plugin: u64,
        callback: unsafe extern "C" fn(u64, Handle),
    );
    pub fn qemu_plugin_tb_n_insns(block: Handle) -> usize;
    pub fn qemu_plugin_tb_get_insn(block: Handle, index: usize) -> Handle;
    pub fn qemu_plugin_insn_vaddr(instruction: Handle) -> u64;
    pub fn qemu_plugin_insn_size(instruction: Handle) -> usize;
    /// It is a [`BorrowBytes`] or a [`CopyBytes`].
    pub fn qemu_plugin_insn_data();
    pub fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: Handle,
        callback: extern "C" fn(c_uint, usize),
        flags: c_int,
        data: usize,
    );
    pub fn qemu_plugin_register_vcpu_mem_cb(
        instruction: Handle,
        callback: unsafe extern "C" fn(c_uint, AccessInfo, u64, u64),
        flags: c_int,
        directions: c_int,
        data: u64,
    );
    pub safe fn qemu_plugin_mem_is_store(access: AccessInfo) -> bool;
    pub safe fn qemu_plugin_mem_size_shift(access: AccessInfo) -> c_uint;
    pub fn qemu_plugin_get_hwaddr(access: AccessInfo, address: u64) -> Handle;
    pub fn qemu_plugin_hwaddr_is_io(place: Handle) -> bool;
    pub fn qemu_plugin_hwaddr_phys_addr(place: Handle) -> u64;
}
