//! Cross-CPU calls: running a function on other CPUs, from an IPI.
//!
//! A call lives on its caller's stack. Each target has a lock-free list of links to the calls that
//! it has yet to serve.

use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};

use arrayvec::ArrayVec;

use crate::interrupts::without_interrupts;
use crate::{Cpu, PerCpu, Vector, apic, per_cpu, startup, wait};

struct Call<'a> {
    function: &'a (dyn Fn() + Sync),
    caller: Cpu,
    unfinished: AtomicUsize,
}

struct Link<'a> {
    call: &'a Call<'a>,
    next: AtomicPtr<Link<'static>>,
}

static PENDING: PerCpu<AtomicPtr<Link<'static>>> = per_cpu!(AtomicPtr::new(ptr::null_mut()));

/// Runs `function` on `cpu` with interrupts masked, and waits for it.
///
/// Two CPUs that call each other with interrupts masked deadlock.
pub fn call_on(cpu: Cpu, function: &(dyn Fn() + Sync)) {
    call([cpu].into_iter(), function);
}

/// Like [`call_on`], on every started CPU at once.
pub fn call_on_all(function: &(dyn Fn() + Sync)) {
    call(startup::started(), function);
}

fn call(targets: impl Iterator<Item = Cpu>, function: &(dyn Fn() + Sync)) {
    let call = Call { function, caller: Cpu::current(), unfinished: AtomicUsize::new(0) };
    let links: ArrayVec<_, { Cpu::LIMIT }> =
        targets.map(|cpu| (cpu, Link { call: &call, next: AtomicPtr::default() })).collect();
    without_interrupts(|| {
        let here = Cpu::current();
        for (cpu, link) in links.iter().filter(|(cpu, _)| *cpu != here) {
            call.unfinished.fetch_add(1, Relaxed);
            post(*cpu, link);
        }
        if links.iter().any(|(cpu, _)| *cpu == here) {
            function();
        }
    });
    while call.unfinished.load(Acquire) != 0 {
        wait::nap();
    }
}

fn post(cpu: Cpu, link: &Link<'_>) {
    PENDING[cpu].update(Release, Relaxed, |head| {
        link.next.store(head, Relaxed);
        ptr::from_ref(link).cast_mut().cast()
    });
    apic::send(cpu, Vector::Call);
}

/// Runs the calls that wait for this CPU.
pub(crate) fn serve() {
    let mut next = PENDING.local().swap(ptr::null_mut(), Acquire);
    // SAFETY: a caller keeps its call and links until `unfinished` is zero, and lowering that
    // count is the last use of either below.
    while let Some(link) = unsafe { next.as_ref() } {
        next = link.next.load(Relaxed);
        let caller = link.call.caller;
        (link.call.function)();
        if link.call.unfinished.fetch_sub(1, AcqRel) == 1 {
            apic::wake(caller);
        }
    }
}
