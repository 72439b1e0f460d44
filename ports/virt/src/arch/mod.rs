//! What differs between architectures. Each has the functions that are exported here.
//!
//! Its entry code calls `main` or `other_main`, and its interrupts `platform::on_ipi` and
//! `tick::on_timer`. Any other trap panics. No handler saves floating-point registers, so the
//! targets are those that use none.

#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
#[cfg_attr(target_arch = "riscv64", path = "riscv64/mod.rs")]
mod target;

pub use target::boot::{check_enable_method, start_cpu};
pub use target::cpu::{
    interrupts_are_on, mask_interrupts, this_cpu, unmask_interrupts, wait_for_interrupt,
};
pub use target::interrupts::{init_this_cpu, send_ipi};
pub use target::timer::{now, start_timer, stop_timer};
pub use target::{init, map_memory};
