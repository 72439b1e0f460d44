//! A thread's first call to the heap can come at any point of its end.

use std::cell::Cell;
use std::collections::HashSet;
use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, LazyLock};
use std::{ptr, thread};

use slub::{CpuId, Platform};

use crate::process::alone;
use crate::{HEAP, MIB};

static FAREWELLS: AtomicUsize = AtomicUsize::new(0);

fn say_farewell() {
    FAREWELLS.fetch_add(std::hint::black_box(vec![1; 100])[99], SeqCst);
}

/// Runs a thread that, unlike `std`'s, does not allocate by itself. Its stack is too large for the
/// C library to keep, so its thread-local storage is unmapped when it is joined.
fn run_bare_thread(body: extern "C" fn(*mut c_void) -> *mut c_void, argument: usize) {
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), 0);
    let (attributes, argument) = (attributes.as_mut_ptr(), ptr::without_provenance_mut(argument));
    // SAFETY: the attributes are initialised first, and the thread is joined once.
    unsafe {
        assert_eq!(libc::pthread_attr_init(attributes), 0);
        assert_eq!(libc::pthread_attr_setstacksize(attributes, 64 * MIB), 0);
        assert_eq!(libc::pthread_create(&mut thread, attributes, body, argument), 0);
        assert_eq!(libc::pthread_join(thread, ptr::null_mut()), 0);
        libc::pthread_attr_destroy(attributes);
    }
}

/// Asserts that no thread that has ended keeps a CPU from those that are left.
fn assert_every_cpu_can_be_had() {
    let platform = HEAP.platform();
    for cpu in (0..platform.cpus()).map(CpuId::new) {
        platform.run_on(cpu, &|| assert_eq!(platform.cpu(), cpu));
    }
    let all_masked = Barrier::new(platform.cpus());
    let mask = || {
        let masking = platform.mask_interrupts();
        let cpu = platform.cpu();
        all_masked.wait();
        // SAFETY: it is this thread's latest masking.
        unsafe { platform.restore_interrupts(masking) };
        cpu
    };
    // No thread can start while every CPU is masked, so they begin together.
    let all_started = Barrier::new(platform.cpus());
    let cpus: HashSet<_> = thread::scope(|scope| {
        let spawn = |_| scope.spawn(|| (all_started.wait(), mask()).1);
        let threads: Vec<_> = (0..platform.cpus()).map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    assert_eq!(cpus.len(), platform.cpus());
}

#[test]
fn a_first_call_can_come_from_any_round_of_key_destructors() {
    /// `PTHREAD_DESTRUCTOR_ITERATIONS`. A key that is set in the last round is never destroyed.
    const ROUNDS: usize = 4;
    static KEY: LazyLock<libc::pthread_key_t> = LazyLock::new(|| {
        let mut key = 0;
        // SAFETY: `key` can be written.
        assert_eq!(unsafe { libc::pthread_key_create(&mut key, Some(destroy)) }, 0);
        key
    });
    extern "C" fn set_key(rounds_left: *mut c_void) -> *mut c_void {
        // SAFETY: the key exists, and its destructor reads only the value's address.
        assert_eq!(unsafe { libc::pthread_setspecific(*KEY, rounds_left) }, 0);
        ptr::null_mut()
    }
    extern "C" fn destroy(rounds_left: *mut c_void) {
        match rounds_left.addr() {
            1 => say_farewell(),
            _ => _ = set_key(rounds_left.wrapping_byte_sub(1)),
        }
    }
    alone(|| {
        let threads = 3 * ROUNDS * HEAP.platform().cpus();
        (0..threads).for_each(|thread| run_bare_thread(set_key, 1 + thread % ROUNDS));
        assert_eq!(FAREWELLS.load(SeqCst), threads);
        assert_every_cpu_can_be_had();
    });
}

#[test]
fn a_first_call_can_come_from_a_thread_local_destructor() {
    struct Farewell;
    impl Drop for Farewell {
        fn drop(&mut self) {
            say_farewell();
        }
    }
    thread_local!(static FAREWELL: Cell<Option<Farewell>> = const { Cell::new(None) });
    extern "C" fn set_local(_: *mut c_void) -> *mut c_void {
        FAREWELL.set(Some(Farewell));
        ptr::null_mut()
    }
    alone(|| {
        let threads = 3 * HEAP.platform().cpus();
        (0..threads).for_each(|_| run_bare_thread(set_local, 0));
        assert_eq!(FAREWELLS.load(SeqCst), threads);
        assert_every_cpu_can_be_had();
    });
}

#[test]
fn each_thread_keeps_an_id_that_no_other_has_had() {
    let id = || HEAP.platform().task().unwrap();
    let twice = |_| thread::spawn(move || [id(), id()]).join().unwrap();
    let ids: HashSet<_> = (0..20).flat_map(twice).chain([id()]).collect();
    assert_eq!(ids.len(), 21);
}
