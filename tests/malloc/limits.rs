//! A limited address space, and requests that no system could serve.

use std::alloc::{GlobalAlloc, Layout};
use std::os::unix::process::CommandExt;
use std::process::Command;

use slub::{Gfp, Heap, Hosted, NodeId, Order, Platform};

use crate::process::{assert_passed, rerun};
use crate::{HEAP, KIB, MIB};

/// Runs `body` as under `ulimit -v 65536`.
#[track_caller]
fn in_64_mib(body: impl FnOnce()) {
    let set_limit = || {
        let limit = libc::rlimit { rlim_cur: 64 << 20, rlim_max: 64 << 20 };
        // SAFETY: `limit` can be read.
        let failed = unsafe { libc::setrlimit(libc::RLIMIT_AS, &limit) } != 0;
        if failed { Err(std::io::Error::last_os_error()) } else { Ok(()) }
    };
    // SAFETY: it makes one system call, and takes no lock.
    let prepare = |command: &mut Command| _ = unsafe { command.pre_exec(set_limit) };
    assert_passed(&rerun(prepare, body));
}

#[test]
fn most_of_a_small_address_space_can_be_used_and_used_again() {
    in_64_mib(|| {
        let mut objects = Vec::with_capacity(64 * KIB);
        let mut fill_and_free = || {
            objects.extend(std::iter::from_fn(|| HEAP.kmalloc(KIB, Gfp::KERNEL).ok()));
            let bytes = objects.len() * KIB;
            // SAFETY: each was allocated above, and is freed once.
            objects.drain(..).for_each(|object| unsafe { HEAP.kfree(object.as_ptr()) });
            bytes
        };
        let filled = [fill_and_free(), fill_and_free()];
        assert!(filled.iter().all(|bytes| (40 * MIB..64 * MIB).contains(bytes)), "{filled:?}");
    });
}

#[test]
fn a_small_address_space_has_room_for_large_blocks_and_a_second_heap() {
    in_64_mib(|| {
        let second = Heap::new(Hosted::new());
        assert!(second.alloc_pages(Order::MAX, Gfp::KERNEL, None).is_ok());
        assert!(Vec::<u8>::new().try_reserve(20 * MIB).is_ok());
        assert!(Vec::<u8>::new().try_reserve(64 * MIB).is_err());
        assert!(Vec::<u8>::new().try_reserve(20 * MIB).is_ok());
    });
}

/// This needs Linux's default `vm.overcommit_memory`, and less than a tebibyte of memory.
#[test]
#[cfg(target_pointer_width = "64")]
fn an_absurd_size_fails() {
    let heap = Heap::new(Hosted::new());
    let (platform, small) = (heap.platform(), Layout::new::<[u8; 5 * MIB]>());
    for size in [1 << 40, isize::MAX as usize] {
        let layout = Layout::from_size_align(size, 1).unwrap();
        assert!(platform.alloc_oversize(layout).is_none());
        assert!(platform.alloc_oversize_zeroed(layout).is_none());
        assert!(platform.more_memory_for(NodeId::new(0), size).is_none());
        // SAFETY: no size is zero, and the block is live until it is freed with its layout.
        unsafe {
            assert!(heap.alloc(layout).is_null() && heap.alloc_zeroed(layout).is_null());
            let block = heap.alloc(small);
            block.write(7);
            assert!(heap.realloc(block, small, size).is_null());
            assert_eq!(block.read(), 7);
            heap.dealloc(block, small);
        }
    }
    assert!(platform.more_memory_for(NodeId::new(0), usize::MAX).is_none());
}
