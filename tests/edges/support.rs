//! A heap whose hooks each test scripts, and a way to watch a program abort.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::{Cell, RefCell};
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::Mutex;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::{env, iter, thread};

use lab::host::{HeapBuilder, Host};
use slub::{Event, Gfp, Heap, Hooks, Options, Order, PageBlock, Report};

pub const PAGE: usize = 4096;
pub const MIB: usize = 1 << 20;

pub type TestHeap = Heap<Host, Scripted>;
pub type Block<'h> = PageBlock<'h, std::mem::MaybeUninit<u8>, Host, Scripted>;

/// What a script is called for: an event, or `None` for any other hook.
type Script = Rc<dyn Fn(Option<Event<'_>>)>;

thread_local! {
    static SCRIPT: RefCell<Option<Script>> = const { RefCell::new(None) };
}

#[derive(Default)]
pub struct Scripted(Records);

#[derive(Default)]
pub struct Records {
    pub reports: Mutex<Vec<String>>,
    pub charged: AtomicIsize,
}

fn run_script(event: Option<Event<'_>>) {
    if let Some(script) = SCRIPT.with_borrow(Clone::clone) {
        script(event);
    }
}

impl slub::Config for Scripted {
    type Engine = slub::PerCache;
    type Pages = slub::Buddy;
    type Hooks = Records;
    const STATS: bool = true;

    fn hooks(&self) -> &Records {
        &self.0
    }
}

impl Hooks for Records {
    fn event(&self, event: Event<'_>) {
        run_script(Some(event));
    }

    fn report(&self, report: &Report<'_>) {
        self.reports.lock().unwrap().push(report.to_string());
    }

    fn fail_alloc(&self, _: &slub::KmemCache, _: Gfp) -> bool {
        run_script(None);
        false
    }

    fn fail_pages(&self, _: Order, _: Option<&slub::KmemCache>) -> bool {
        run_script(None);
        false
    }

    fn charge(&self, _: NonNull<u8>, bytes: usize) -> bool {
        run_script(None);
        self.charged.fetch_add(bytes as isize, Relaxed);
        true
    }

    fn uncharge(&self, _: NonNull<u8>, bytes: usize) {
        self.charged.fetch_sub(bytes as isize, Relaxed);
        run_script(None);
    }
}

/// Has this thread's hooks run `script` from now on, even for its own calls.
pub fn set_script(script: Option<Script>) {
    // The old one may free as it goes, and so call the hooks.
    drop(SCRIPT.replace(script));
}

/// Has this thread's hooks run `script` for each event of `body`, but not for the script's own.
pub fn scripted<R>(script: impl Fn(Event<'_>) + 'static, body: impl FnOnce() -> R) -> R {
    struct Stop;
    impl Drop for Stop {
        fn drop(&mut self) {
            set_script(None);
        }
    }
    let is_running = Cell::new(false);
    set_script(Some(Rc::new(move |event: Option<Event<'_>>| {
        if let Some(event) = event.filter(|_| !is_running.replace(true)) {
            script(event);
            is_running.set(false);
        }
    })));
    let _stop = Stop;
    body()
}

/// A started heap of `bytes` on two CPUs, which hooks can refer to.
pub fn heap_of(bytes: usize, options: &'static str) -> &'static TestHeap {
    let heap = HeapBuilder::new(2, 1).node_bytes(bytes).build(Scripted::default()).unwrap();
    let heap = Box::leak(Box::new(heap));
    heap.start(Options::parse(options).unwrap()).unwrap();
    heap
}

/// Checks the heap, and that it has reported nothing.
#[track_caller]
pub fn assert_sound(heap: &TestHeap) {
    heap.check().unwrap();
    assert_eq!(*heap.hooks().reports.lock().unwrap(), [""; 0]);
}

/// The pages in use once all stock is given back.
#[track_caller]
pub fn used(heap: &TestHeap) -> usize {
    heap.reclaim();
    assert_sound(heap);
    heap.memory().used
}

/// Every page that `gfp` can get, lowest first.
pub fn hoard(heap: &TestHeap, gfp: Gfp) -> Vec<Block<'_>> {
    let page = || PageBlock::uninit(heap, Order::ZERO, gfp, None).ok();
    let mut pages: Vec<_> = iter::from_fn(page).collect();
    pages.sort_by_key(|page| page.as_ptr());
    pages
}

pub fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

/// Untouched memory, aligned to the largest block. It is never freed.
pub fn mapping(bytes: usize) -> *mut u8 {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: a new anonymous mapping disturbs nothing.
    let start = unsafe { libc::mmap(std::ptr::null_mut(), bytes + 4 * MIB, access, flags, -1, 0) };
    assert_ne!(start, libc::MAP_FAILED);
    start.cast::<u8>().map_addr(|address| address.next_multiple_of(4 * MIB))
}

/// A block of a global allocator. Its first and last bytes are stamped, and checked at each change.
pub struct Buffer<'a> {
    allocator: &'a dyn GlobalAlloc,
    pub start: NonNull<u8>,
    layout: Layout,
}

impl<'a> Buffer<'a> {
    pub fn new(allocator: &'a dyn GlobalAlloc, layout: Layout) -> Option<Self> {
        // SAFETY: no test asks for a size of zero.
        let start = NonNull::new(unsafe { allocator.alloc(layout) })?;
        assert!(start.addr().get().is_multiple_of(layout.align()));
        let buffer = Self { allocator, start, layout };
        [0, layout.size() - 1].into_iter().for_each(|at| buffer.stamp(at));
        Some(buffer)
    }

    fn stamp(&self, at: usize) {
        // SAFETY: callers stay within the block.
        unsafe { self.start.add(at).write(0x5c) };
    }

    fn assert_stamped(&self, at: usize) {
        // SAFETY: callers stay within the block.
        assert_eq!(unsafe { self.start.add(at).read() }, 0x5c, "byte {at} was lost");
    }

    /// Whether it moved, unless it failed.
    pub fn resize(&mut self, size: usize) -> Option<bool> {
        let last_kept = size.min(self.layout.size()) - 1;
        self.assert_stamped(self.layout.size() - 1);
        self.stamp(last_kept);
        // SAFETY: the block is live, and has this layout.
        let start = NonNull::new(unsafe {
            self.allocator.realloc(self.start.as_ptr(), self.layout, size)
        })?;
        let moved = std::mem::replace(&mut self.start, start) != start;
        self.layout = Layout::from_size_align(size, self.layout.align()).unwrap();
        [0, last_kept].into_iter().for_each(|at| self.assert_stamped(at));
        self.stamp(size - 1);
        Some(moved)
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        [0, self.layout.size() - 1].into_iter().for_each(|at| self.assert_stamped(at));
        // SAFETY: the block is live, and has this layout.
        unsafe { self.allocator.dealloc(self.start.as_ptr(), self.layout) };
    }
}

/// Runs the calling test again in a child, where `body` must abort with `message`.
pub fn assert_aborts(message: &str, body: impl FnOnce()) {
    const CHILD: &str = "SLUB_TEST_CHILD";
    if env::var_os(CHILD).is_some() {
        let none = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: it only turns off core dumps.
        unsafe { libc::setrlimit(libc::RLIMIT_CORE, &raw const none) };
        return body();
    }
    let mut child = Command::new(env::current_exe().unwrap());
    child.args([thread::current().name().unwrap(), "--exact", "--nocapture"]).env(CHILD, "1");
    let output = child.output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.signal(), Some(libc::SIGABRT), "{said}");
    assert!(said.contains(message), "{said}");
}
