//! Real threads that share CPUs, move between them, and free each other's objects.

use std::sync::Mutex;

use lab::host;
use lab::machine::Machine;
use lab::rng::Rng;
use slub::{CpuId, Gfp, Options};

fn churn(options: &'static str) {
    let heap = host::heap(4, 2, Options::default()).unwrap();
    heap.start(Options::parse(options).unwrap()).unwrap();
    heap.reclaim();
    let before = heap.memory().used;
    let shared = Mutex::new(vec![(0_usize, 0_usize); 2000]);
    let free = |(address, size): (usize, usize)| {
        let object = std::ptr::with_exposed_provenance_mut::<u8>(address);
        // SAFETY: the slot held the only pointer to it, or null and no bytes.
        unsafe {
            assert!((0..size).step_by(7).all(|at| object.add(at).read() == size as u8));
            heap.kfree(object);
        }
    };
    heap.platform().run_task_on_all(&|cpu| {
        let mut rng = Rng::new(cpu.index() as u64);
        for step in 0..20_000 {
            let size = 1 + rng.below(if step % 16 == 0 { 20_000 } else { 300 });
            let object = heap.kmalloc(size, Gfp::KERNEL).unwrap().as_ptr();
            // SAFETY: it is new, and has this size.
            unsafe { object.write_bytes(size as u8, size) };
            let slot = rng.below(2000);
            let old = std::mem::replace(
                &mut shared.lock().unwrap()[slot],
                (object.expose_provenance(), size),
            );
            free(old);
            match rng.below(2000) {
                0 => heap.reclaim(),
                1..50 => _ = heap.platform().move_to(CpuId::new(rng.below(4))),
                _ => {}
            }
        }
    });
    heap.check().unwrap();
    shared.into_inner().unwrap().into_iter().for_each(free);
    heap.reclaim();
    heap.check().unwrap();
    assert_eq!(heap.hooks().take_bugs().text, "");
    assert_eq!((heap.memory().used, heap.memory().cached), (before, 0));
}

#[test]
fn every_page_comes_back_after_churn() {
    churn("");
}

#[test]
fn every_page_comes_back_after_churn_with_sheaves() {
    churn("slab_sheaves");
}

#[test]
fn every_page_comes_back_after_churn_with_debugging() {
    churn("slab_debug");
}
