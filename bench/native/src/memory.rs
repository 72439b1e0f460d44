//! Memory for allocators that cannot fetch their own, and how much of it any allocator uses.

use std::mem::MaybeUninit;
use std::sync::OnceLock;
use std::{fs, ptr, slice};

use anyhow::{Context, Result, anyhow};
use lab::bench::{Allocator, NativeRequest, Object, OutOfMemory, Size, Testbed, measure};
use lab::machine::Machine;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous};
use slub::CpuId;

/// Memory that lasts as long as the process.
pub type Arena = &'static mut [MaybeUninit<u8>];

/// An arena in huge pages, as a kernel's memory is, and as mimalloc asks for its own.
pub fn arena(bytes: usize) -> Result<Arena> {
    let (access, flags) =
        (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::NORESERVE);
    // SAFETY: the mapping is new, so it is ours alone, and it is never unmapped.
    unsafe {
        let start = mmap_anonymous(ptr::null_mut(), bytes, access, flags).context("no memory")?;
        // A host without huge pages has none for any allocator.
        let _ = madvise(start, bytes, Advice::LinuxHugepage);
        Ok(slice::from_raw_parts_mut(start.cast(), bytes))
    }
}

/// Makes resident memory grow by single pages, so that it shows what an allocator touches.
pub fn forbid_huge_pages() -> Result<()> {
    Ok(rustix::thread::disable_transparent_huge_pages(true)?)
}

/// The KiB by which resident memory grows at most, when every object is written in full.
pub fn peak(
    allocator: impl Allocator,
    request: &NativeRequest,
    testbed: Testbed<'_>,
) -> Result<f64> {
    let machine = Weighed { machine: testbed.machine, growth: OnceLock::new() };
    let testbed = Testbed { machine: &machine, ..testbed };
    measure(Filled(allocator), &request.workload, testbed, request.effort)?;
    machine.growth.into_inner().context("the workload did not run")?
}

/// Weighs the process around its tasks, when the workload's own tables exist already.
struct Weighed<'a> {
    machine: &'a dyn Machine,
    growth: OnceLock<Result<f64>>,
}

impl Machine for Weighed<'_> {
    fn run_task_on(&self, cpu: CpuId, task: &mut (dyn FnMut() + Send)) {
        self.machine.run_task_on(cpu, task);
    }

    fn run_task_on_all(&self, task: &(dyn Fn(CpuId) + Sync)) {
        self.growth.get_or_init(|| {
            fs::write("/proc/self/clear_refs", "5").context("cannot reset the peak of memory")?;
            let before = peak_without_code()?;
            self.machine.run_task_on_all(task);
            Ok((peak_without_code()? - before).max(0.0))
        });
    }

    fn yield_now(&self) {
        self.machine.yield_now();
    }
}

fn peak_without_code() -> Result<f64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let field = |name: &str| {
        let kib = status.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"));
        kib.and_then(|kib| kib.trim().parse::<f64>().ok()).ok_or(anyhow!("Linux gives no {name}"))
    };
    Ok(field("VmHWM:")? - field("RssFile:")?)
}

#[derive(Clone, Copy)]
struct Filled<A>(A);

fn fill(object: Object, size: Size) -> Object {
    // SAFETY: the callers below have just allocated the object with this size.
    unsafe { object.write_bytes(1, size.get() as usize) };
    object
}

// SAFETY: every call is passed on as it is.
unsafe impl<A: Allocator> Allocator for Filled<A> {
    type Cache = (A::Cache, Size);

    fn create_cache(&self, size: Size) -> Result<Self::Cache, OutOfMemory> {
        Ok((self.0.create_cache(size)?, size))
    }

    unsafe fn destroy_cache(&self, (cache, _): Self::Cache) {
        // SAFETY: the caller's duty is the same.
        unsafe { self.0.destroy_cache(cache) }
    }

    fn alloc(&self, (cache, size): &Self::Cache) -> Result<Object, OutOfMemory> {
        Ok(fill(self.0.alloc(cache)?, *size))
    }

    unsafe fn free(&self, (cache, _): &Self::Cache, object: Object) {
        // SAFETY: the caller's duty is the same.
        unsafe { self.0.free(cache, object) }
    }

    fn kmalloc(&self, size: Size) -> Result<Object, OutOfMemory> {
        Ok(fill(self.0.kmalloc(size)?, size))
    }

    unsafe fn kfree(&self, object: Object, size: Size) {
        // SAFETY: the caller's duty is the same.
        unsafe { self.0.kfree(object, size) }
    }
}
