//! Hands work to other CPUs, and waits for it.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicPtr, AtomicUsize};
use core::{hint, ptr};

use slub::CpuId;

use crate::{arch, cpus};

/// It lives on its sender's stack.
struct Request<'a> {
    work: &'a (dyn Fn() + Sync),
    sender: CpuId,
    unfinished: AtomicUsize,
}

/// Room for one request to each CPU.
pub struct Mailboxes([AtomicPtr<Request<'static>>; cpus::LIMIT]);

impl Mailboxes {
    pub const fn new() -> Self {
        Self([const { AtomicPtr::new(ptr::null_mut()) }; _])
    }

    /// Runs `work` on each of `targets` at once, and waits. Each but this CPU gets an IPI, and must
    /// then call [`serve`](Self::serve).
    pub fn run(&self, targets: impl IntoIterator<Item = CpuId>, work: &(dyn Fn() + Sync)) {
        let request = Request { work, sender: arch::this_cpu(), unfinished: AtomicUsize::new(0) };
        let mut includes_sender = false;
        for cpu in targets {
            if cpu == request.sender {
                includes_sender = true;
            } else {
                self.post(cpu, &request);
            }
        }
        if includes_sender {
            work();
        }
        cpus::sleep_until(|| request.unfinished.load(Acquire) == 0);
    }

    fn post(&self, cpu: CpuId, request: &Request<'_>) {
        request.unfinished.fetch_add(1, Relaxed);
        let (mailbox, request) = (&self.0[cpu.index()], ptr::from_ref(request).cast_mut().cast());
        while mailbox.compare_exchange(ptr::null_mut(), request, Release, Relaxed).is_err() {
            hint::spin_loop();
        }
        cpus::interrupt(cpu);
    }

    /// Whether a request waits for this CPU.
    pub fn has_request(&self) -> bool {
        !self.0[arch::this_cpu().index()].load(Relaxed).is_null()
    }

    /// Runs the request that waits for this CPU, if there is one.
    pub fn serve(&self) {
        let request = self.0[arch::this_cpu().index()].swap(ptr::null_mut(), Acquire);
        // SAFETY: `run` keeps its request until `unfinished` is zero, and lowering that count is
        // the last use of it here.
        if let Some(&Request { work, sender, ref unfinished }) = unsafe { request.as_ref() } {
            work();
            if unfinished.fetch_sub(1, Release) == 1 {
                cpus::interrupt(sender);
            }
        }
    }
}
