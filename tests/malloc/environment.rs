//! `SLAB_DEBUG`, and the default report of a bug in the global allocator.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Output;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use slub::{CacheFlags, Options, Platform};

use crate::HEAP;
use crate::process::{alone, assert_aborted, assert_passed, rerun};

fn with_slab_debug(value: impl AsRef<OsStr>, body: impl FnOnce()) -> Output {
    rerun(|command| _ = command.env("SLAB_DEBUG", value), body)
}

fn adjusted(line: &'static str) -> Options {
    HEAP.platform().adjust_options(Options::parse_or_panic(line))
}

fn checks_of(name: &str) -> CacheFlags {
    HEAP.caches().find(|cache| cache.name() == name).unwrap().flags() & CacheFlags::DEBUG
}

#[test]
fn options_are_unchanged_without_the_variable() {
    alone(|| assert_eq!(Ok(adjusted("slab_debug=Z,a")), Options::parse("slab_debug=Z,a")));
}

#[test]
fn the_variable_follows_the_programs_own_options() {
    let expected = Options::parse_or_panic("slab_nomerge slab_debug=F slab_debug=Z,a=b");
    for value in ["Z,a=b", "slab_debug=Z,a=b", "\"Z,a=b\"", "slub-debug=\"Z,a=b\""] {
        let check = || assert_eq!(adjusted("slab_nomerge slab_debug=F"), expected);
        assert_passed(&with_slab_debug(value, check));
    }
}

#[test]
fn options_outlast_the_variable() {
    assert_passed(&with_slab_debug("Z,filp", || {
        let options = adjusted("");
        // SAFETY: the value has six bytes, and no other thread of this process reads it.
        unsafe { libc::getenv(c"SLAB_DEBUG".as_ptr()).write_bytes(b'P', 6) };
        assert_eq!(Ok(options), Options::parse("slab_debug=Z,filp"));
    }));
}

#[test]
fn the_global_allocator_starts_with_the_variables_checks() {
    assert_passed(&with_slab_debug("FZ,kmalloc-64", || {
        assert_eq!(checks_of("kmalloc-64"), CacheFlags::CONSISTENCY_CHECKS | CacheFlags::RED_ZONE);
        assert_eq!(checks_of("kmalloc-32"), CacheFlags::empty());
    }));
}

#[test]
fn the_letter_t_logs_to_standard_error() {
    let output = with_slab_debug("T,kmalloc-4k", || drop(std::hint::black_box(vec![1_u8; 4000])));
    assert_passed(&output);
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(log.contains("TRACE kmalloc-4k alloc 0x") && log.contains("TRACE kmalloc-4k free 0x"));
}

#[test]
fn a_bad_value_stops_the_program_with_the_cause() {
    for (value, cause) in [
        (&b"FX"[..], r#"boot option "FX": the letters are F, Z, P, U, T, A, O and -"#),
        (b"F,\xff", r#""F,\xff" is not UTF-8"#),
        (&[b'F'; 4001], "it has more than 4000 bytes"),
    ] {
        let output = with_slab_debug(OsStr::from_bytes(value), || _ = adjusted(""));
        assert_aborted(&output, &format!("slub: SLAB_DEBUG is not understood: {cause}\n"));
    }
}

static SEEMS_SETUID: AtomicBool = AtomicBool::new(false);

/// Stands in for the C library's, since only root can make a program setuid.
// SAFETY: it has the type of the function that it replaces.
#[unsafe(no_mangle)]
extern "C" fn geteuid() -> libc::uid_t {
    // SAFETY: this system call takes no pointer.
    let real = unsafe { libc::syscall(libc::SYS_geteuid) } as libc::uid_t;
    real ^ libc::uid_t::from(SEEMS_SETUID.load(SeqCst))
}

#[test]
fn a_setuid_program_ignores_the_variable() {
    assert_passed(&with_slab_debug("Z,filp", || {
        assert_ne!(adjusted(""), Options::new());
        SEEMS_SETUID.store(true, SeqCst);
        assert_eq!(adjusted(""), Options::new());
    }));
}

#[test]
fn a_bug_in_the_global_allocator_is_printed_and_aborts() {
    let overflow = || {
        let layout = Layout::new::<[u8; 64]>();
        // SAFETY: the byte past the object is its red zone, which is the heap's own memory.
        unsafe {
            let object = HEAP.alloc(layout);
            assert!(checks_of("kmalloc-64").contains(CacheFlags::RED_ZONE));
            object.add(64).write_volatile(0);
            HEAP.dealloc(object, layout);
        }
    };
    for backtrace in ["0", "1"] {
        let variables = [("SLAB_DEBUG", "FZPU"), ("RUST_BACKTRACE", backtrace)];
        let output = rerun(|command| _ = command.envs(variables), overflow);
        assert_aborted(&output, "BUG kmalloc-64: Right Redzone overwritten");
    }
}
