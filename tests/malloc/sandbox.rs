//! System calls that have worked, and then are refused or do nothing. And locked memory.

use std::hint::black_box;
use std::sync::Barrier;
use std::{io, thread};

use libc::c_long;
use slub::Platform;

use crate::process::{alone, in_child, status_bytes};
use crate::{HEAP, KIB, MIB};

/// What the heap or `std` would ask for on its behalf, and a program with threads can do without.
const CALLS: [c_long; 11] = [
    libc::SYS_clock_gettime,
    libc::SYS_clock_nanosleep,
    libc::SYS_getpid,
    libc::SYS_getrandom,
    libc::SYS_madvise,
    libc::SYS_membarrier,
    libc::SYS_mremap,
    libc::SYS_munmap,
    libc::SYS_openat,
    libc::SYS_prlimit64,
    libc::SYS_sched_yield,
];

/// From now on `calls` do nothing and give `errno`, of which zero means success.
fn stub_out(calls: &[c_long], errno: i32) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W};
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = vec![step(BPF_LD | BPF_W | BPF_ABS, 0, 0)];
    for &call in calls {
        steps.push(step(BPF_JMP | BPF_JEQ | BPF_K, 1, call as u32));
        steps.push(step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ERRNO | errno as u32));
    }
    steps.push(step(BPF_RET | BPF_K, 0, libc::SECCOMP_RET_ALLOW));
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    let mode = libc::SECCOMP_MODE_FILTER as usize;
    // SAFETY: the filter can be read.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_usize, 0_usize, 0_usize, 0_usize), 0);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, mode, &filter), 0);
    }
}

/// Zeroes blocks that have been written in a few places or all over, and grows and shrinks them.
fn zero_and_resize() {
    for (size, stride) in [(200 * KIB, 1), (3 * MIB, MIB), (6 * MIB, 1), (9 * MIB, MIB)] {
        let zeros = vec![0; size];
        for _ in 0..4 {
            let mut block = black_box(vec![0_u8; size]);
            assert!(block == zeros, "a zeroed block of {size} bytes is not");
            block.chunks_mut(stride.max(KIB)).for_each(|chunk| chunk[0] = 1);
            block.reserve_exact(size);
            black_box(&mut block).shrink_to_fit();
            assert_eq!(block[size / MIB / 2 * MIB], 1);
        }
    }
}

/// Has more threads than CPUs allocate, flush each other and draw entropy, and then forks.
fn use_all_of_the_platform() {
    let (platform, threads) = (HEAP.platform(), 2 * HEAP.platform().cpus());
    let all_alive = Barrier::new(threads);
    let work = || {
        let names: Vec<_> = (0..1000).map(|n| n.to_string()).collect();
        all_alive.wait();
        HEAP.reclaim();
        assert!(names.iter().zip(0..).all(|(name, n)| *name == n.to_string()));
        black_box(platform.now());
        platform.entropy().unwrap()
    };
    let mut drawn: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().map(|worker| worker.join().unwrap()).collect()
    });
    drawn.sort();
    drawn.dedup();
    assert_eq!(drawn.len(), threads);
    zero_and_resize();
    assert!(in_child(|| drop(black_box(vec![1_u8; MIB]))).success());
    HEAP.check().unwrap();
}

#[test]
fn any_call_can_be_refused_or_do_nothing() {
    alone(|| {
        for calls in CALLS.chunks(1).chain([&CALLS[..]]) {
            for errno in [libc::EPERM, 0] {
                let status = in_child(|| {
                    black_box(vec![1_u8; 100]);
                    stub_out(calls, errno);
                    use_all_of_the_platform();
                });
                assert!(status.success(), "{status} when {calls:?} give {errno}");
            }
        }
    });
}

#[test]
fn without_mmap_allocations_fail_and_zeros_are_written() {
    alone(|| {
        for errno in [libc::EPERM, 0] {
            let status = in_child(|| {
                black_box(vec![1_u8; MIB]);
                stub_out(&[libc::SYS_mmap], errno);
                assert!(Vec::<u8>::new().try_reserve(500 * MIB).is_err());
                assert!(black_box(vec![0_u8; MIB]).iter().all(|&byte| byte == 0));
            });
            assert!(status.success(), "{status} with {errno}");
        }
    });
}

#[test]
fn without_munmap_blocks_are_reused_and_their_pages_given_back() {
    alone(|| {
        stub_out(&[libc::SYS_munmap], libc::EPERM);
        let resident = status_bytes("VmRSS");
        drop(black_box(vec![1_u8; 64 * MIB]));
        assert!(status_bytes("VmRSS") < resident + 16 * MIB);
        let mapped = status_bytes("VmSize");
        (0..20).for_each(|_| drop(black_box(Vec::<u8>::with_capacity(64 * MIB))));
        assert_eq!(status_bytes("VmSize"), mapped);
    });
}

#[test]
fn a_free_leaves_errno_alone() {
    alone(|| {
        let blocks = black_box([vec![1_u8; 8 * MIB], vec![1; 3 * MIB], vec![1; 3 * MIB]]);
        stub_out(&[libc::SYS_munmap, libc::SYS_madvise], libc::EPERM);
        // SAFETY: it takes no pointer.
        unsafe { libc::close(-1) };
        drop(blocks);
        assert_eq!(io::Error::last_os_error().raw_os_error(), Some(libc::EBADF));
    });
}

#[test]
fn a_program_that_locks_its_memory_pays_for_about_what_it_uses() {
    alone(|| {
        let heap_bytes = HEAP.memory().total * 4 * KIB;
        assert!(heap_bytes < 8 * MIB, "locking would cost {heap_bytes} bytes at once");
        // SAFETY: it takes no pointer.
        let is_locked = unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE) } == 0;
        // Without the privilege to lock as much, what is mapped tells what would be resident.
        let cost = || status_bytes(if is_locked { "VmRSS" } else { "VmSize" });
        let (before, peak) = (cost(), status_bytes("VmHWM"));
        let mut blocks = Vec::new();
        for used in (4 * MIB..=100 * MIB).step_by(4 * MIB) {
            blocks.extend((0..MIB / KIB).map(|_| vec![1_u8; 4 * KIB]));
            assert!(cost() - before < used + used / 3 + 4 * MIB, "{} for {used}", cost() - before);
        }
        assert!(status_bytes("VmHWM") - peak < 140 * MIB);
        zero_and_resize();
    });
}
