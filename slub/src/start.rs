//! Starting a heap: everything between having memory and having `kmalloc`.

use crate::per_cpu::CpuHeap;
use crate::sheaf::SHEAF_BYTES;
use crate::sync::Lock;
use crate::{
    CacheFlags, CacheSpec, CpuId, Gfp, Hardening, Heap, Hooks, NodeId, Options, PER_CPU_STRIDE,
    Platform, StartError,
};

pub(crate) struct Startup(Lock<State>);

struct State {
    options: Options,
    done: bool,
}

impl Startup {
    pub const fn new(options: Options) -> Self {
        Self(Lock::new(State { options, done: false }))
    }
}

impl<P: Platform, H: Hooks> Heap<P, H> {
    /// Makes the heap's own caches now, with `options`. Otherwise the first allocation does.
    ///
    /// If memory runs out, add more and call again: it goes on from where it stopped.
    ///
    /// ```
    /// use slub::{Options, StartError};
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    ///
    /// heap.start(Options::parse("slab_nomerge")?)?;
    /// assert!(!heap.options().merge);
    /// assert_eq!(heap.start(Options::new()), Err(StartError::AlreadyStarted));
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias = "kmem_cache_init")]
    pub fn start(&self, options: Options) -> Result<(), StartError> {
        if self.is_inside() {
            return Err(StartError::Reentered);
        }
        let irq = self.enter_critical();
        let mut state = self.startup.0.lock(&irq);
        if state.done {
            return Err(StartError::AlreadyStarted);
        }
        state.options = options;
        self.finish_starting(&mut state)
    }

    /// The options that the heap has started with. Before that, those that it was given, which the
    /// platform may yet [adjust](Platform::adjust_options).
    pub fn options(&self) -> Options {
        self.assert_outside();
        self.startup.0.lock(&self.mask()).options
    }

    /// Starts the heap if need be.
    #[cold]
    pub(crate) fn started(&self) -> Result<Options, StartError> {
        if self.is_inside() {
            return Err(StartError::Reentered);
        }
        let irq = self.enter_critical();
        let mut state = self.startup.0.lock(&irq);
        if !state.done {
            self.finish_starting(&mut state)?;
        }
        Ok(state.options)
    }

    fn finish_starting(&self, state: &mut State) -> Result<(), StartError> {
        let platform = &self.platform;
        if !(1..=CpuId::LIMIT).contains(&platform.cpus())
            || !(1..=NodeId::LIMIT).contains(&platform.nodes())
        {
            return Err(StartError::BadMachine);
        }
        if H::HARDENING.intersects(Hardening::NEEDS_ENTROPY) && platform.entropy().is_none() {
            return Err(StartError::NoEntropy);
        }
        let options = platform.adjust_options(state.options);
        if options.sheaves && !H::SHEAVES {
            return Err(StartError::NoSheaves);
        }
        self.per_cpu
            .origin
            .set(platform.cpu_base().wrapping_sub(platform.cpu().index() * PER_CPU_STRIDE));
        self.make_own_caches(&options).ok_or(StartError::OutOfMemory)?;
        *state = State { options, done: true };
        self.pages.cpu_lists.get().into_iter().for_each(|cpus| self.marks.publish(cpus.marks()));
        Ok(())
    }

    /// Each step is done whole or not at all, and skipped if an earlier try did it.
    fn make_own_caches(&self, options: &Options) -> Option<()> {
        if self.pages.cpu_lists.get().is_none() {
            // SAFETY: zeros are a CPU with no pages and no mark.
            self.pages.cpu_lists.set(Some(unsafe { self.alloc_per_cpu::<CpuHeap>() }.ok()?));
        }
        if self.per_cpu.idle.get().is_none() {
            self.per_cpu.idle.set(Some(self.alloc_cpu_slabs().ok()?));
        }
        self.make_node_order().ok()?;
        if self.registry.nodes.get().is_none() {
            self.bootstrap(options).ok()?;
        }
        if H::SHEAVES && self.registry.sheaves.get().is_none() {
            let spec = CacheSpec::new("slub_sheaf", SHEAF_BYTES)
                .flags(CacheFlags::HWCACHE_ALIGN | CacheFlags::NO_MERGE);
            let plan = self.plan(spec.sheaves(0), options).ok()?;
            self.registry.sheaves.set(Some(self.build(&plan, Gfp::NOWAIT).ok()?.leak()));
        }
        self.make_kmalloc_caches(options)
    }
}
