//! One global allocator, built as for bare metal, and the calls that take its stack deepest.
//!
//! It runs as a Linux process with no library. It reads the size of a region, and writes whether that
//! served 16, 100 and 600 bytes and how deep any call went. Each of the three is a machine word.

#![no_std]
#![no_main]

mod calls;
mod load;
mod process;
mod subject;

extern "C" fn main() -> ! {
    let len = process::read_word();
    let mut calls = calls::Calls::new(process::map(len));
    let served = [16, 100, 600].iter().all(|&size| calls.alloc(size, 8, false).is_some());
    load::run(&mut calls);
    process::write_words([served.into(), calls.deepest]);
    process::exit(0)
}
