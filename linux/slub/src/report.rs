//! The heap's reports, as lines of the kernel's log.

use core::ffi::CStr;
use core::fmt::{self, Display, Write};

use arrayvec::ArrayString;
use slub::inspect::Violation;
use slub::{Fault, KmemCache, Report, Track};

use crate::View;
use crate::linux::*;

/// The longest line. What is longer is cut.
type Line = ArrayString<160>;

/// Logs each line that is not empty, as it ends.
struct Log(Line);

impl Write for Log {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for character in text.chars() {
            if character != '\n' {
                let _ = self.0.try_push(character);
            } else if !self.0.is_empty() {
                // SAFETY: the bytes outlast the call.
                unsafe { slub_linux_print(self.0.as_ptr(), self.0.len()) };
                self.0.clear();
            }
        }
        Ok(())
    }
}

pub fn print(text: impl Display) {
    let _ = writeln!(Log(Line::new()), "{text}");
}

/// No address is formatted here, since Linux decides whether the log may show it.
fn print_address(label: &CStr, address: Option<usize>) {
    if let Some(address) = address {
        // SAFETY: the label outlasts the call, which does not follow the address.
        unsafe { slub_linux_print_address(label.as_ptr(), address) };
    }
}

fn print_title(cache: Option<&KmemCache>, title: impl Display) {
    let mut line = Line::new();
    let _ = write!(line, "{title}");
    // SAFETY: a cache's tag is its `struct kmem_cache`, or null, and the bytes outlast the call.
    unsafe { slub_linux_print_title(cache.map_or(0, KmemCache::tag), line.as_ptr(), line.len()) };
}

fn print_tracks([allocated, freed]: [Option<Track>; 2]) {
    for (is_free, track) in [(false, allocated), (true, freed)] {
        if let Some(Track { site, time, cpu, .. }) = track {
            // SAFETY: the site is one that `slub_linux_call_site` gave.
            unsafe { slub_linux_print_track(is_free, site, time, cpu.index() as u32) };
        }
    }
}

/// Linux's tests count a fault once, and again if it is repaired and the repair has a message.
fn errors_for_kunit(fault: Fault) -> u32 {
    let is_repaired = matches!(
        fault,
        Fault::Overwritten { .. } | Fault::WrongCount { .. } | Fault::TooFewObjects { .. }
    );
    1 + u32::from(is_repaired)
}

pub fn bug(report: &Report<'_>) {
    if slub_linux_count_for_kunit(report.faults().map(errors_for_kunit).sum()) {
        return;
    }
    report.faults().for_each(|fault| print_title(report.cache, fault));
    print_tracks([report.allocated, report.freed]);
    print_address(c"Slab", report.slab.map(|slab| slab.addr().get()));
    print_address(c"Object", report.object.map(|object| object.addr().get()));
    if let Some(cache) = report.freed_to {
        print(format_args!("Freed to {}", cache.name()));
    }
    print(report.damage());
    slub_linux_end_report();
}

/// Lists what keeps a cache from being destroyed, as far as that is in partial slabs.
pub fn objects_remaining(cache: &View) {
    for slab in cache.nodes().flat_map(|node| node.partial()) {
        if slub_linux_count_for_kunit(1 + slab.inuse() as u32) {
            continue;
        }
        print_title(Some(cache), "Objects remaining on __kmem_cache_shutdown()");
        for index in (0..slab.objects()).filter(|&index| slab.free_list().all(|free| free != index))
        {
            print_address(c"Object", slab.object(index).map(|object| object.addr().get()));
            print_tracks(slab.tracks(index));
        }
        slub_linux_end_report();
    }
}

pub fn violation(mut violation: Violation) {
    let address = violation.address.take();
    print_title(None, violation);
    print_address(c"At", address);
    slub_linux_end_report();
}

#[cfg(target_os = "none")]
#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    print(format_args!("BUG: the allocator {info}"));
    // SAFETY: Linux takes this as an oops, and the task does not go on.
    unsafe { core::arch::asm!("ud2", options(noreturn)) }
}
