//! QEMU's CPUs, by symbols that are not part of its interface for plugins.
//!
//! That interface cannot end a CPU's turn. And when one thread runs all CPUs, QEMU 10.0 tells a
//! callback which CPU translated the code, and not which is running it. QEMU exports these symbols
//! for its own modules, as distributions build it.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::{self, NonNull};

use super::abi::Handle;

unsafe extern "C" {
    /// The CPU with this index, or null.
    safe fn qemu_get_cpu(index: c_int) -> Handle;
    fn cpu_exit(cpu: Handle);
    fn dlsym(library: *mut c_void, name: *const c_char) -> *mut c_void;
}

/// The CPUs, as the thread that runs them sees them. It cannot leave that thread.
pub struct Cpus {
    all: Vec<Handle>,
    /// QEMU's thread-local variable that holds the running one.
    running: NonNull<Handle>,
    /// The index of the one that ran when last asked.
    last: usize,
}

impl Cpus {
    /// Where this thread keeps its running CPU, if this QEMU says.
    pub fn variable() -> Option<NonNull<Handle>> {
        // SAFETY: the name is a C string, and a null library means the program.
        NonNull::new(unsafe { dlsym(ptr::null_mut(), c"current_cpu".as_ptr()) }.cast())
    }

    /// The first `count` CPUs.
    pub fn new(count: usize) -> Self {
        let all = Vec::from_iter((0..count as c_int).map(|index| qemu_get_cpu(index)));
        assert!(!all.contains(&ptr::null_mut()), "the guest has fewer CPUs than cpus= says");
        Self { all, running: Self::variable().expect("the plugin started with it"), last: 0 }
    }

    /// The index of the running one.
    #[inline]
    pub fn running(&mut self) -> usize {
        // SAFETY: the variable lives as long as this thread, and no other thread writes it.
        let running = unsafe { self.running.read() };
        if self.all[self.last] != running {
            let index = self.all.iter().position(|&cpu| cpu == running);
            self.last = index.expect("the guest has more CPUs than cpus= says");
        }
        self.last
    }

    /// Has the CPU with this index stop after its block of code, so that the next one runs.
    pub fn end_turn(&self, index: usize) {
        // SAFETY: it is a CPU of QEMU's, and none is unplugged. The call only sets its flags.
        unsafe { cpu_exit(self.all[index]) }
    }
}
