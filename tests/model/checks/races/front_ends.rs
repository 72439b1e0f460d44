//! `vmalloc` and mempools.

use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use slub::{AllocError, Gfp, Mapper, Mempool, Order, Vmalloc, VmallocUsage};

use super::pages::exhaust;
use crate::harness::{Fixture, PAGE, Race, Setup, machine};

const SETUP: Setup = Setup { spare_pages: 1, ..Setup::SMALL };

/// Mock page tables: the state of each page of the window.
struct Tables([AtomicU8; 16]);

const ABSENT: u8 = 0;
const MAPPED: u8 = 1;
const IN_TLB: u8 = 2;

impl Tables {
    fn change(&self, address: usize, from: u8, to: u8) {
        machine().step();
        assert_eq!(self.0[address / PAGE].swap(to, Relaxed), from, "an address has two owners");
    }
}

// SAFETY: no race reads or writes through the window.
unsafe impl Mapper for Tables {
    unsafe fn map(&self, address: usize, _: NonNull<u8>, _: Gfp) -> Result<(), AllocError> {
        self.change(address, ABSENT, MAPPED);
        Ok(())
    }

    unsafe fn unmap(&self, address: usize) {
        self.change(address, MAPPED, IN_TLB);
    }

    fn flush(&self, addresses: Range<usize>) {
        addresses.step_by(PAGE).for_each(|address| self.change(address, IN_TLB, ABSENT));
    }
}

#[test]
fn an_area_is_allocated_while_others_are_freed() {
    let mut race = Race::new(SETUP);
    let heap = race.prepare(0, |fixture| fixture.heap);
    // SAFETY: no race reads or writes through the window.
    let window =
        unsafe { Vmalloc::new(heap, Tables(Default::default()), ptr::null_mut(), 16 * PAGE) };
    let window = race.keep(window);
    let alloc = move || window.vmalloc(PAGE, Gfp::KERNEL).unwrap();
    // SAFETY: each area is freed once.
    let free = move |area| unsafe { window.vfree(area) };
    let (first, second) = (alloc(), alloc());
    race.task(0, move |_| free(first));
    race.task(1, move |_| free(alloc()));
    race.interrupt(0, move |_| free(second));
    race.finally(move |_| {
        window.purge();
        assert_eq!(window.usage(), VmallocUsage::default());
    });
    race.explore(1).contended();
}

/// A full heap, and a pool with one page in reserve.
fn last_element() -> (Race, impl Fn(&Fixture) + Copy) {
    let mut race = Race::new(SETUP);
    let heap = race.prepare(0, |fixture| fixture.heap);
    let pool = race.keep(Mempool::of_pages(heap, Order::ZERO, 1, Gfp::KERNEL).unwrap());
    race.prepare(0, exhaust);
    race.finally(move |_| assert_eq!(pool.reserved(), 1));
    let borrow = move |fixture: &Fixture| {
        let Ok(element) = pool.alloc(fixture.gfp()) else {
            return assert_eq!(fixture.gfp(), Gfp::ATOMIC, "a blocking call failed");
        };
        let element = fixture.register_other(element, PAGE);
        machine().step();
        // SAFETY: `unregister` checks that it is live, and removes it from the live set.
        unsafe { pool.free(fixture.unregister(element)) };
    };
    (race, borrow)
}

#[test]
fn two_tasks_want_the_last_element_of_a_pool() {
    let (mut race, borrow) = last_element();
    race.task(0, borrow);
    race.task(1, borrow);
    race.explore(1).contended();
}

#[test]
fn interrupts_want_the_last_element_of_a_pool() {
    let (mut race, borrow) = last_element();
    race.interrupt(0, borrow);
    race.interrupt(1, borrow);
    race.explore(2).contended();
}
