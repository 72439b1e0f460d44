//! A kernel that was there first: its per-CPU areas lie anywhere, and it only disables preemption.
//!
//! Threads are its CPUs, each with a real `GS` base, and a signal is its inter-processor interrupt.

use std::arch::asm;
use std::cell::Cell;
use std::mem::offset_of;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, compiler_fence};
use std::sync::{Barrier, Mutex, Once};
use std::thread;

use slub::{
    Breach, Cache, CacheSpec, CpuId, CpuPair, Gfp, Heap, Options, PER_CPU_STRIDE, PairValue,
    Platform, Region, SelfTest, StartError,
};

use crate::support::MIB;

const CPUS: usize = 3;
/// Where each CPU's area starts: out of order, and at no multiple of a cache line.
const PLACES: [usize; CPUS] = [70_000, 16, 33_360];
const HEAP_PART: usize = 208;

type Work<'a> = &'a (dyn Fn() + Sync);

/// The start of a CPU's area.
#[repr(C)]
struct Local {
    cpu: usize,
    preempt_count: AtomicUsize,
    in_handler: AtomicBool,
    base: usize,
    work: AtomicPtr<Work<'static>>,
    thread: Mutex<Option<libc::pthread_t>>,
    put_off: AtomicUsize,
}

fn local() -> &'static Local {
    // SAFETY: only a thread inside `Kernel::as_cpu` gets here, and its area is leaked.
    unsafe {
        &*ptr::with_exposed_provenance(slub::x86_64::cpu_base_at::<{ offset_of!(Local, base) }>())
    }
}

/// With `AREA` it gives the heap `part` bytes of each area. Without, the areas lie a stride apart.
#[derive(Clone, Copy)]
struct Kernel<const AREA: bool = true> {
    memory: usize,
    part: usize,
}

impl<const AREA: bool> Kernel<AREA> {
    fn new(part: usize) -> Self {
        let kernel =
            Self { memory: vec![0_u128; 8192].leak().as_mut_ptr().expose_provenance(), part };
        for cpu in 0..CPUS {
            let (preempt_count, in_handler, work, thread, put_off) = Default::default();
            let base = kernel.base(cpu);
            let local = Local { cpu, preempt_count, in_handler, base, work, thread, put_off };
            // SAFETY: the place is aligned, and in the leaked memory.
            unsafe { ptr::with_exposed_provenance_mut::<Local>(base).write(local) };
        }
        kernel
    }

    fn base(&self, cpu: usize) -> usize {
        self.memory + if AREA { PLACES[cpu] } else { cpu * PER_CPU_STRIDE }
    }

    fn local_of(&self, cpu: usize) -> &Local {
        // SAFETY: `new` has written it.
        unsafe { &*ptr::with_exposed_provenance(self.base(cpu)) }
    }

    /// Runs `body` with this thread as `cpu`, which is online for that long.
    fn as_cpu<R>(&self, cpu: usize, body: impl FnOnce() -> R) -> R {
        const ARCH_SET_GS: usize = 0x1001;
        static HANDLER: Once = Once::new();
        HANDLER.call_once(|| handle(libc::SIGUSR2, interrupt));
        // SAFETY: nothing else in a process on Linux uses `GS`.
        unsafe {
            assert_eq!(libc::syscall(libc::SYS_arch_prctl, ARCH_SET_GS, self.base(cpu)), 0);
            *local().thread.lock().unwrap() = Some(libc::pthread_self());
        }
        let result = body();
        *local().thread.lock().unwrap() = None;
        result
    }

    fn heap(self) -> Heap<Self> {
        let (heap, memory) = (Heap::new(self), vec![0_u8; 8 * MIB].leak());
        // SAFETY: the memory is leaked.
        unsafe { heap.add_region(Region::new(memory.as_mut_ptr(), memory.len())) }.unwrap();
        heap
    }
}

fn handle(signal: libc::c_int, handler: extern "C" fn(libc::c_int)) {
    // SAFETY: the handlers here touch only atomics, thread-locals without destructors, and a heap.
    assert_ne!(unsafe { libc::signal(signal, handler as usize) }, libc::SIG_ERR);
}

extern "C" fn interrupt(_: libc::c_int) {
    local().in_handler.store(true, SeqCst);
    // SAFETY: the sender waits until the pointer is null again.
    (unsafe { *local().work.load(SeqCst) })();
    local().in_handler.store(false, SeqCst);
    local().work.store(ptr::null_mut(), SeqCst);
}

// SAFETY: a CPU has one thread, and its one handler asks whether it has broken in.
unsafe impl<const AREA: bool> Platform for Kernel<AREA> {
    type InterruptState = ();

    fn cpus(&self) -> usize {
        CPUS
    }

    fn cpu(&self) -> CpuId {
        CpuId::new(local().cpu)
    }

    fn mask_interrupts(&self) {
        local().preempt_count.fetch_add(1, SeqCst);
        compiler_fence(SeqCst);
    }

    unsafe fn restore_interrupts(&self, (): ()) {
        compiler_fence(SeqCst);
        local().preempt_count.fetch_sub(1, SeqCst);
    }

    fn interrupted_critical_section(&self) -> bool {
        let broke_in = local().in_handler.load(SeqCst) && local().preempt_count.load(SeqCst) > 0;
        local().put_off.fetch_add(broke_in.into(), SeqCst);
        broke_in
    }

    fn run_on(&self, cpu: CpuId, work: Work<'_>) {
        let target = self.local_of(cpu.index());
        if let Some(thread) = *target.thread.lock().unwrap() {
            target.work.store((&raw const work).cast_mut().cast(), SeqCst);
            // SAFETY: the thread cannot end while we hold its lock.
            unsafe { libc::pthread_kill(thread, libc::SIGUSR2) };
            while !target.work.load(SeqCst).is_null() {
                thread::yield_now();
            }
        }
    }

    fn relax(&self) {
        thread::yield_now();
    }

    fn per_cpu_area(&self, cpu: CpuId) -> Option<NonNull<[u8]>> {
        let start =
            NonNull::new(ptr::with_exposed_provenance_mut(self.base(cpu.index()) + HEAP_PART));
        start.filter(|_| AREA).map(|start| NonNull::slice_from_raw_parts(start, self.part))
    }

    #[inline(always)]
    fn cpu_base(&self) -> usize {
        // SAFETY: `as_cpu` has set `GS`.
        unsafe { slub::x86_64::cpu_base_at::<{ offset_of!(Local, base) }>() }
    }

    #[inline(always)]
    fn compare_exchange_on_cpu(
        &self,
        pair: CpuPair<'_, Self>,
        old: PairValue,
        new: PairValue,
    ) -> bool {
        // SAFETY: `cpu_base` is the `GS` base.
        unsafe { slub::x86_64::compare_exchange(pair, old, new) }
    }
}

/// Two heaps and a self-test share the area, while CPU 0 flushes the others from under their work.
#[test]
fn it_needs_only_a_part_of_its_area_and_disabled_preemption() {
    let kernel: Kernel = Kernel::new(20 << 10);
    let heaps = kernel.as_cpu(0, || [kernel.heap(), kernel.heap()]);
    let (test, online, done) =
        (SelfTest::<CPUS>::new(), Barrier::new(CPUS), AtomicBool::new(false));
    let work = |cpu: usize| {
        let caches = heaps.each_ref().map(|heap| Cache::new(heap, "work").unwrap());
        online.wait();
        while !done.load(SeqCst) {
            let values = (0..200).map(|n| caches[n % 2].alloc([cpu + n; 50], Gfp::KERNEL).unwrap());
            let values: Vec<_> = values.collect();
            assert!(values.iter().zip(cpu..).all(|(value, n)| **value == [n; 50]));
        }
    };
    thread::scope(|scope| {
        for cpu in 1..CPUS {
            scope.spawn(move || kernel.as_cpu(cpu, || work(cpu)));
        }
        kernel.as_cpu(0, || {
            online.wait();
            let coverage = test.run(&kernel);
            let put_off = || (1..CPUS).map(|cpu| kernel.local_of(cpu).put_off.load(SeqCst));
            let before: usize = put_off().sum();
            while put_off().sum::<usize>() < before + 20 {
                heaps.iter().for_each(Heap::reclaim);
            }
            done.store(true, SeqCst);
            assert_eq!(coverage.unwrap().cpus, CPUS);
        });
    });
    for heap in &heaps {
        kernel.as_cpu(0, || {
            heap.check().unwrap();
            assert!(heap.caches().all(|cache| cache.has_per_cpu_data()));
            assert!(heap.caches().all(|cache| cache.name() != "work" || cache.live_objects() == 0));
        });
    }
}

#[test]
fn a_cache_that_finds_the_area_full_works_and_a_freed_slot_is_used_again() {
    let kernel: Kernel = Kernel::new(8 << 10);
    kernel.as_cpu(1, || {
        let heap = kernel.heap();
        let make = || heap.create_cache(CacheSpec::new("own", 64).constructor(|_| ())).unwrap();
        let mut caches: Vec<_> = (0..10).map(|_| make()).collect();
        let fast = caches.iter().take_while(|cache| cache.has_per_cpu_data()).count();
        assert_eq!(fast, (8192 - 128) / 128 - 56);
        caches[fast].alloc(Gfp::KERNEL).unwrap();
        caches.remove(0).destroy().unwrap();
        assert!(make().has_per_cpu_data());
        heap.check().unwrap();
    });
}

#[test]
fn an_area_that_is_too_small_is_refused_by_name() {
    let kernel: Kernel = Kernel::new(4080);
    kernel.as_cpu(0, || {
        assert_eq!(kernel.heap().start(Options::new()), Err(StartError::BadPerCpuArea));
        assert_eq!(SelfTest::<CPUS>::new().run(&kernel), Err(Breach::PerCpuArea));
    });
}

/// The instructions of an allocation and its free, counted by the CPU's single-step trap.
fn instructions<const AREA: bool>() -> usize {
    thread_local!(static STEPS: Cell<usize> = const { Cell::new(0) });
    extern "C" fn step(_: libc::c_int) {
        STEPS.set(STEPS.get() + 1);
    }
    #[inline(never)]
    fn pair(heap: &Heap<impl Platform>) {
        // SAFETY: it is freed once.
        unsafe { heap.kfree(heap.kmalloc(64, Gfp::KERNEL).unwrap().as_ptr()) };
    }
    let kernel = Kernel::<AREA>::new(8 << 10);
    handle(libc::SIGTRAP, step);
    kernel.as_cpu(2, || {
        let heap = kernel.heap();
        pair(&heap);
        // SAFETY: only the trap flag changes, and the handler is in place.
        let toggle_trap = || unsafe { asm!("pushfq", "xor qword ptr [rsp], 0x100", "popfq") };
        toggle_trap();
        pair(&heap);
        toggle_trap();
        STEPS.take()
    })
}

#[test]
fn an_area_costs_the_fast_path_no_instruction() {
    let with_area = instructions::<true>();
    assert!(with_area > 20 && with_area == instructions::<false>(), "{with_area}");
}
