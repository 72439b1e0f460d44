//! The smallest kernel that uses `slub-alloc`: one CPU, and one mebibyte for the heap.
//!
//! `cargo xtask minimal` boots it, and `docs/porting.md` follows it.

#![no_std]
#![no_main]

mod demo;
mod pc;

extern crate alloc;

use slub::{Heap, OneCpu, Region};
use x86_64::instructions::interrupts;

#[global_allocator]
static HEAP: Heap<OneCpu> = Heap::new(OneCpu);

struct Interrupts;
critical_section::set_impl!(Interrupts);

// SAFETY: there is one CPU, so with its interrupts masked nothing else runs.
unsafe impl critical_section::Impl for Interrupts {
    unsafe fn acquire() -> bool {
        let were_on = interrupts::are_enabled();
        interrupts::disable();
        were_on
    }

    unsafe fn release(were_on: bool) {
        if were_on {
            interrupts::enable();
        }
    }
}

extern "C" fn main() -> ! {
    // SAFETY: this memory is mapped, and nothing else uses it.
    unsafe { HEAP.add_region(Region::new(pc::end_of_kernel(), 1 << 20)) }.unwrap();
    pc::exit(demo::run(&mut pc::Console).is_ok())
}
