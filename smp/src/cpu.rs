//! CPU numbers, and data that each CPU has its own copy of.
//!
//! Each CPU's GS base points at a page of its own. The pages are consecutive, and each begins with
//! its own address. So any array with one page per CPU can be reached GS-relative, with the same
//! displacement on every CPU.

use core::arch::asm;
use core::fmt;
use core::mem::offset_of;
use core::ops::Index;
use core::ptr;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use static_assertions::const_assert_eq;
use x86_64::VirtAddr;
use x86_64::registers::model_specific::GsBase;

use crate::topology;

/// A CPU. The boot CPU is zero, and the others follow in the order of the firmware's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cpu(u8);

impl Cpu {
    /// The most CPUs that a machine may have.
    pub const LIMIT: usize = 64;
    /// The CPU that the firmware started.
    pub const BOOT: Self = Self(0);

    /// The CPU with this number, which must be below [`LIMIT`](Self::LIMIT).
    #[inline]
    pub const fn new(index: usize) -> Self {
        assert!(index < Self::LIMIT, "CPU number past Cpu::LIMIT");
        Self(index as u8)
    }

    /// The CPU that runs this. Unless interrupts are masked, the answer may be stale at once.
    #[inline]
    pub fn current() -> Self {
        let index: usize;
        // SAFETY: every CPU calls `enter` before other code, so GS points at a `GsPage`.
        unsafe {
            asm!("mov {}, gs:[{}]", out(reg) index, const offset_of!(GsPage, index),
                options(nostack, preserves_flags));
        }
        Self(index as u8)
    }

    /// Like [`current`](Self::current), but safe before [`init`](crate::init), as a panic needs.
    pub fn current_or_boot() -> Self {
        if GsBase::read().is_null() { Self::BOOT } else { Self::current() }
    }

    /// The CPU's number.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }

    /// Every CPU of this machine.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..topology().cpus()).map(Self::new)
    }
}

impl fmt::Display for Cpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A set of CPUs that any of them may change.
pub struct CpuSet(AtomicU64);

impl CpuSet {
    /// No CPU.
    pub const fn empty() -> Self {
        Self(AtomicU64::new(0))
    }

    /// Adds `cpu`.
    pub fn insert(&self, cpu: Cpu) {
        self.0.fetch_or(1 << cpu.0, SeqCst);
    }

    /// Removes `cpu`.
    pub fn remove(&self, cpu: Cpu) {
        self.0.fetch_and(!(1 << cpu.0), SeqCst);
    }

    /// Whether `cpu` is a member.
    pub fn contains(&self, cpu: Cpu) -> bool {
        self.0.load(SeqCst) & (1 << cpu.0) != 0
    }

    /// The members at this moment, in rising order.
    pub fn iter(&self) -> impl Iterator<Item = Cpu> + Clone + use<> {
        let members = self.0.load(SeqCst);
        Cpu::all().filter(move |cpu| members & (1 << cpu.0) != 0)
    }
}

/// One `T` for each CPU, padded to cache lines against false sharing. [`per_cpu!`](crate::per_cpu)
/// makes one.
pub struct PerCpu<T>(#[doc(hidden)] pub [CachePadded<T>; Cpu::LIMIT]);

/// A [`PerCpu`] in which each CPU starts with the constant `$value`.
#[macro_export]
macro_rules! per_cpu {
    ($value:expr) => {
        $crate::PerCpu([const { $crate::CachePadded::new($value) }; $crate::Cpu::LIMIT])
    };
}

impl<T> PerCpu<T> {
    /// The copy of [`Cpu::current`].
    #[inline]
    pub fn local(&self) -> &T {
        &self[Cpu::current()]
    }
}

impl<T> Index<Cpu> for PerCpu<T> {
    type Output = T;

    #[inline]
    fn index(&self, cpu: Cpu) -> &T {
        &self.0[cpu.index()]
    }
}

#[repr(C, align(4096))]
struct GsPage {
    base: AtomicUsize,
    index: AtomicUsize,
    /// See [`local_lock`](crate::local_lock).
    local_lock: AtomicU32,
}

/// Where the word of the local lock lies behind GS.
pub(crate) const LOCAL_LOCK: usize = offset_of!(GsPage, local_lock);

const_assert_eq!(size_of::<GsPage>(), 4096);
const_assert_eq!(offset_of!(GsPage, base), 0);

static GS_PAGES: [GsPage; Cpu::LIMIT] = [const {
    GsPage { base: AtomicUsize::new(0), index: AtomicUsize::new(0), local_lock: AtomicU32::new(0) }
}; Cpu::LIMIT];

/// Points GS at the page of `cpu`.
///
/// # Safety
/// `cpu` must be the CPU that runs this.
pub(crate) unsafe fn enter(cpu: Cpu) {
    let page = &GS_PAGES[cpu.index()];
    page.base.store(ptr::from_ref(page).expose_provenance(), Relaxed);
    page.index.store(cpu.index(), Relaxed);
    GsBase::write(VirtAddr::from_ptr(page));
}
