//! The porter's self-test, on sound platforms and on one with a flaw in each contract in turn.

use std::cell::Cell;

use lab::host::Host;
use slub::{
    Breach, Context, CpuId, CpuPair, Hosted, NodeId, OneCpu, PER_CPU_STRIDE, PairValue, Platform,
    SelfTest,
};

type Work = *const (dyn Fn() + Sync);

/// Two CPUs on one thread. An interrupt is always pending, and is taken wherever it is not masked.
struct Flawed<const SHIFT: u32 = 12, const LINE: usize = 64> {
    flaw: Option<Breach>,
    knows_context: bool,
    test: SelfTest<2>,
    cpu: Cell<usize>,
    masked: Cell<bool>,
    in_handler: Cell<bool>,
    clock: Cell<u64>,
    late_work: Cell<Option<(CpuId, Work)>>,
}

// SAFETY: each test keeps its platform on one thread.
unsafe impl<const SHIFT: u32, const LINE: usize> Sync for Flawed<SHIFT, LINE> {}

impl<const SHIFT: u32, const LINE: usize> Flawed<SHIFT, LINE> {
    fn verdict(flaw: Option<Breach>, knows_context: bool) -> Option<Breach> {
        let platform = Self {
            flaw,
            knows_context,
            test: SelfTest::new(),
            cpu: Cell::new(0),
            masked: Cell::new(false),
            in_handler: Cell::new(false),
            clock: Cell::new(1 << 32),
            late_work: Cell::new(None),
        };
        let outcome = platform.test.run(&platform);
        outcome.inspect(|coverage| assert!(coverage.cpus == 2 && coverage.interrupts > 0)).err()
    }

    /// `wrong` if the platform has this flaw, and else `right`.
    fn pick<T>(&self, flaw: Breach, wrong: T, right: T) -> T {
        if self.flaw == Some(flaw) { wrong } else { right }
    }

    fn interrupt(&self) {
        if !self.pick(Breach::Masks, false, self.masked.get()) && !self.in_handler.replace(true) {
            self.test.interrupt(self);
            self.in_handler.set(false);
        }
    }

    /// The other CPU has a mask of its own, which is off.
    fn visit(&self, cpu: CpuId, work: &dyn Fn()) {
        let (home, masked) = (self.cpu.replace(cpu.index()), self.masked.replace(false));
        work();
        self.cpu.set(home);
        self.masked.set(masked);
    }
}

// SAFETY: it is broken on purpose, so only the self-test ever runs on it.
unsafe impl<const SHIFT: u32, const LINE: usize> Platform for Flawed<SHIFT, LINE> {
    type InterruptState = bool;

    const PAGE_SHIFT: u32 = SHIFT;
    const CACHE_LINE: usize = LINE;

    fn cpus(&self) -> usize {
        self.pick(Breach::CpuCount, 0, self.pick(Breach::TestTooSmall, 3, 2))
    }

    fn cpu(&self) -> CpuId {
        CpuId::new(self.pick(Breach::CpuNumber, 2, self.pick(Breach::RunsThere, 0, self.cpu.get())))
    }

    fn mask_interrupts(&self) -> bool {
        self.masked.replace(true)
    }

    unsafe fn restore_interrupts(&self, masked: bool) {
        self.masked.set(self.pick(Breach::Nests, false, self.pick(Breach::Restores, true, masked)));
        if self.flaw == Some(Breach::LocalLock) {
            self.interrupt();
        }
    }

    fn local_trylock(&self) -> Option<bool> {
        Some(self.masked.replace(self.pick(Breach::LocalLock, self.masked.get(), true)))
    }

    fn run_on(&self, cpu: CpuId, work: &(dyn Fn() + Sync)) {
        if self.flaw == Some(Breach::Waits) {
            // SAFETY: only the lifetime changes, and the self-test relaxes before that ends.
            let work = unsafe { std::mem::transmute::<&(dyn Fn() + Sync), Work>(work) };
            self.late_work.set(Some((cpu, work)));
        } else if self.pick(Breach::RunsOnce, cpu != self.cpu(), true) {
            self.visit(cpu, work);
        }
    }

    fn nodes(&self) -> usize {
        self.pick(Breach::NodeCount, 65, 2)
    }

    fn node_of(&self, cpu: CpuId) -> NodeId {
        NodeId::new(cpu.index() % 2 + self.pick(Breach::NodeOf, 1, 0))
    }

    fn distance(&self, from: NodeId, to: NodeId) -> u8 {
        self.pick(Breach::Distance, 10, if from == to { 10 } else { 21 })
    }

    fn context(&self) -> Context {
        match self.pick(Breach::Context, false, self.masked.get()) {
            _ if !self.knows_context => Context::Unknown,
            true => Context::Atomic,
            false => Context::Task,
        }
    }

    fn relax(&self) {
        if let Some((cpu, work)) = self.late_work.take() {
            // SAFETY: see `run_on`.
            self.visit(cpu, unsafe { &*work });
        }
        if self.flaw == Some(Breach::Stays) && self.masked.get() {
            self.cpu.set(1);
        }
        self.interrupt();
    }

    fn now(&self) -> u64 {
        self.clock.replace(self.clock.get().wrapping_add_signed(self.pick(Breach::Clock, -1, 1)))
    }

    fn entropy(&self) -> Option<u64> {
        Some(self.pick(Breach::Entropy, 4, self.now()))
    }

    fn cpu_base(&self) -> usize {
        0x1230 + self.cpu().index() * self.pick(Breach::CpuBase, 64, PER_CPU_STRIDE)
    }

    fn compare_exchange_on_cpu(
        &self,
        pair: CpuPair<'_, Self>,
        old: PairValue,
        new: PairValue,
    ) -> bool {
        let copy = pair.offset().wrapping_byte_add(self.cpu_base());
        // SAFETY: the sum is this CPU's copy, and there is only one thread.
        let found = unsafe { copy.read() };
        if self.flaw == Some(Breach::SwapsAtomically) {
            self.interrupt();
        }
        let matches = self.pick(Breach::Swaps, found.head == old.head, found == old);
        if matches {
            // SAFETY: as above.
            unsafe { copy.write(new) };
        }
        matches
    }
}

#[test]
fn each_flaw_is_named() {
    use Breach::*;
    let shape = [CpuCount, TestTooSmall, NodeCount, NodeOf, Distance, CpuNumber, CpuBase];
    let calls = [RunsOnce, RunsThere, Waits, Swaps, SwapsAtomically, Clock, Entropy];
    let flaws = shape.into_iter().chain(calls).chain([Masks, Nests, Stays, LocalLock]);
    for flaw in flaws.map(Some).chain([None]) {
        assert_eq!([true, false].map(|knows| <Flawed>::verdict(flaw, knows)), [flaw; 2]);
    }
    for flaw in [Restores, Context] {
        assert_eq!(<Flawed>::verdict(Some(flaw), true), Some(flaw));
    }
    assert_eq!(Flawed::<21>::verdict(None, true), Some(PageSize));
    assert_eq!(Flawed::<12, 48>::verdict(None, true), Some(CacheLine));
    assert_eq!(Waits.to_string(), "run_on() must wait until its work is done");
}

#[test]
fn the_ready_made_platforms_pass_from_many_tasks_at_once() {
    static HOSTED: SelfTest<{ CpuId::LIMIT }> = SelfTest::new();
    fn passes<const CPUS: usize>(platform: &impl Platform, test: &SelfTest<CPUS>) {
        std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| assert_eq!(test.run(platform).unwrap().cpus, platform.cpus()));
            }
        });
    }
    passes(&OneCpu::<14>, &SelfTest::<1>::new());
    passes(&Host::<12>::new(4, 2), &SelfTest::<4>::new());
    passes(&Hosted::new(), &HOSTED);
}
