//! A hosted heap in a shared library, which is loaded and unloaded while its threads live on.

#![cfg(target_env = "gnu")]

use std::ffi::{CString, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Barrier, Once, OnceLock, RwLock};
use std::{fs, mem, thread};

use slub_tests::outside::cargo;
use slub_tests::{output_of, repo};

use crate::MIB;
use crate::process::{assert_passed, in_child, rerun, status_bytes};

fn project() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("hosted-library")
}

fn library() -> PathBuf {
    project().join("target/debug/liblibrary.so")
}

fn build_library() {
    static BUILT: Once = Once::new();
    BUILT.call_once(|| {
        let manifest = format!(
            "[workspace]\n[package]\nname = 'library'\nedition = '2024'\n\
             [lib]\npath = '{}'\ncrate-type = ['cdylib']\n[profile.dev]\ndebug = false\n\
             [dependencies]\nslub-alloc = {{ path = '{}', features = ['std'] }}\n",
            repo("tests/malloc/library/lib.rs").display(),
            repo("slub").display()
        );
        fs::create_dir_all(project()).unwrap();
        fs::write(project().join("Cargo.toml"), manifest).unwrap();
        fs::copy(repo("Cargo.lock"), project().join("Cargo.lock")).unwrap();
        output_of(&mut cargo(&project(), "build --offline --target-dir target"));
    });
}

/// Runs `body` in a process of its own, once the library is built.
#[track_caller]
fn with_library(prepare: impl FnOnce(&mut Command), body: impl FnOnce()) {
    let build_and_prepare = |command: &mut Command| {
        build_library();
        prepare(command);
    };
    assert_passed(&rerun(build_and_prepare, body));
}

type Work = extern "C" fn() -> usize;

fn open() -> (*mut c_void, Work) {
    let path = CString::new(library().as_os_str().as_bytes()).unwrap();
    // SAFETY: both strings are C strings, and the symbol has this type.
    unsafe {
        let handle = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
        assert!(!handle.is_null());
        (handle, mem::transmute::<*mut c_void, Work>(libc::dlsym(handle, c"work".as_ptr())))
    }
}

fn close(handle: *mut c_void) {
    // SAFETY: it is open, and no thread calls the library again.
    assert_eq!(unsafe { libc::dlclose(handle) }, 0);
}

#[test]
fn loading_again_and_again_uses_up_nothing() {
    const THREADS: usize = 3;
    /// More than `PTHREAD_KEYS_MAX`.
    const LOADS: usize = 1100;
    const WARM: usize = 20;
    let (step, loaded) = (Barrier::new(THREADS + 1), RwLock::new(None::<Work>));
    let work_in_each_load = || {
        for _ in 0..LOADS {
            step.wait();
            loaded.read().unwrap().unwrap()();
            step.wait();
        }
        step.wait();
    };
    let load = |_| {
        let (handle, work) = open();
        assert_eq!(work(), 0, "the library was not unloaded");
        *loaded.write().unwrap() = Some(work);
        step.wait();
        step.wait();
        close(handle);
    };
    // The variable makes the library copy it. It names no cache.
    with_library(
        |command| _ = command.env("SLAB_DEBUG", "F,none"),
        || {
            let grown = thread::scope(|scope| {
                (0..THREADS).for_each(|_| _ = scope.spawn(work_in_each_load));
                (0..WARM).for_each(load);
                let before = status_bytes("VmSize");
                (WARM..LOADS).for_each(load);
                let grown = status_bytes("VmSize").saturating_sub(before);
                step.wait();
                grown
            });
            assert!(grown < MIB, "{grown} bytes are still mapped");
            assert!(in_child(|| ()).success());
            let mut key = 0;
            // SAFETY: `key` can be written.
            assert_eq!(unsafe { libc::pthread_key_create(&mut key, None) }, 0);
        },
    );
}

#[test]
fn the_library_works_when_there_is_no_key_left() {
    with_library(
        |_| (),
        || {
            // `std` needs a key of its own for threads.
            thread::spawn(|| ()).join().unwrap();
            // SAFETY: the key can be written.
            while unsafe { libc::pthread_key_create(&mut 0, None) } == 0 {}
            let (handle, work) = open();
            (0..100)
                .for_each(|calls| assert_eq!(thread::spawn(move || work()).join().unwrap(), calls));
            close(handle);
        },
    );
}

/// `exit` runs its destructors too, while other threads may still be calling it.
#[test]
fn a_library_that_is_still_loaded_keeps_its_heap_through_exit() {
    static WORK: OnceLock<Work> = OnceLock::new();
    unsafe extern "C" fn on_flush(_: *mut c_void, _: *const u8, len: usize) -> isize {
        WORK.get().unwrap()();
        println!("worked after every destructor");
        len as isize
    }
    #[repr(C)]
    struct Callbacks([Option<unsafe extern "C" fn(*mut c_void, *const u8, usize) -> isize>; 4]);
    unsafe extern "C" {
        fn fopencookie(
            cookie: *mut c_void,
            mode: *const libc::c_char,
            it: Callbacks,
        ) -> *mut libc::FILE;
    }
    let use_and_exit = || {
        WORK.get_or_init(|| open().1)();
        // SAFETY: the second callback is the one that writes. Streams are flushed last of all.
        unsafe {
            let callbacks = Callbacks([None, Some(on_flush), None, None]);
            libc::fputc(0, fopencookie(std::ptr::null_mut(), c"w".as_ptr(), callbacks));
        }
    };
    let output =
        rerun(|command| _ = (build_library(), command.env("LD_PRELOAD", library())), use_and_exit);
    assert_passed(&output);
    assert!(String::from_utf8_lossy(&output.stdout).contains("worked after every destructor"));
}
