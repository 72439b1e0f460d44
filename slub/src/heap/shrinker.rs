//! The callbacks that give up memory when an allocation would fail.
//!
//! One task at a time has the turn to call them. No lock is held during a call, so a shrinker may
//! use the heap. A task that finds the turn taken must know whether it is inside that call itself:
//!
//! | the turn is | the task |
//! |---|---|
//! | its own | goes on without it |
//! | another task's | waits, but as a [last resort](Patience::LastResort) only a bounded time |
//! | a vanished task's | takes it |
//! | unknown, as the platform has no [`task`](Platform::task) | waits a bounded time |

#![allow(unsafe_code)]

use core::mem;
use core::ptr::NonNull;

use super::reclaim::Patience;
use crate::platform::{Backoff, Env, Lock};
use crate::sync::Word;
use crate::unwind::on_unwind;
use crate::{AllocError, Config, Gfp, Heap, Platform, TaskId};

/// The bounds of how long a task spins for a turn that may be its own. Each timeout halves the limit.
const MAX_SPINS: usize = 1 << 20;
const MIN_SPINS: usize = 1 << 6;

/// Something that holds memory which it could do without, such as a cache of file names.
///
/// ```
/// use std::sync::Mutex;
///
/// use slub::{Cache, CacheBox, Gfp, Hosted};
/// # let heap = slub::Heap::new(slub::Hosted::new());
///
/// let names = Cache::new(&heap, "name")?;
/// let recent: Mutex<Vec<CacheBox<'_, [u8; 32], Hosted>>> = Mutex::default();
/// let forget_one = || recent.try_lock().map_or(0, |mut recent| recent.pop().iter().len());
/// let name = heap.with_shrinker(&forget_one, || names.alloc([0; 32], Gfp::KERNEL))??;
/// recent.lock().unwrap().push(name);
/// # Ok::<(), Box<dyn core::error::Error>>(())
/// ```
pub trait Shrinker: Sync {
    /// Frees some of it, and says how many objects that was. While that is not zero, an allocation
    /// that still cannot be served calls again.
    ///
    /// It runs inside somebody's blocking allocation, so it must not wait for a lock that may be held
    /// across one. Where the platform cannot tell its [`context`](Platform::context), as `OneCpu` cannot,
    /// that is any call of the global allocator, even in an interrupt handler.
    ///
    /// It may use the heap, and add or remove shrinkers. Its own allocations call no
    /// shrinker. If it panics, that allocation unwinds, or under `GlobalAlloc` aborts. It may block
    /// in another heap only if that heap's shrinkers never block in this one.
    #[doc(alias = "scan_objects")]
    fn shrink(&self) -> usize;
}

impl<F: Fn() -> usize + Sync> Shrinker for F {
    fn shrink(&self) -> usize {
        self()
    }
}

/// A shrinker's place in the list. It is live while it is listed, and touched only under the lock.
struct Node {
    shrinker: NonNull<dyn Shrinker>,
    next: Option<NonNull<Node>>,
    prev: Option<NonNull<Node>>,
}

struct List {
    first: Option<NonNull<Node>>,
    turn: Option<Turn>,
}

// SAFETY: the nodes are the list's, and a shrinker is `Sync`.
unsafe impl Send for List {}

struct Turn {
    task: Option<TaskId>,
    /// The node whose shrinker is being called, until that node is freed.
    calling: Option<NonNull<Node>>,
    /// The node to call next.
    next: Option<NonNull<Node>>,
}

impl List {
    fn take_turn(&mut self, task: Option<TaskId>) -> bool {
        let is_free = self.turn.is_none();
        self.turn.get_or_insert(Turn { task, calling: None, next: self.first });
        is_free
    }

    /// Moves the turn on to its next shrinker.
    fn advance(&mut self) -> Option<NonNull<dyn Shrinker>> {
        let turn = self.turn.as_mut()?;
        turn.calling = turn.next;
        // SAFETY: `next` is always a listed node.
        let node = unsafe { turn.next?.as_ref() };
        turn.next = node.next;
        Some(node.shrinker)
    }

    /// # Safety
    /// `node` must be listed.
    unsafe fn remove(&mut self, node: NonNull<Node>) {
        // SAFETY: the node and its neighbours are listed.
        unsafe {
            let Node { prev, next, .. } = *node.as_ref();
            match prev {
                Some(mut prev) => prev.as_mut().next = next,
                None => self.first = next,
            }
            if let Some(mut next) = next {
                next.as_mut().prev = prev;
            }
            if let Some(turn) = self.turn.as_mut().filter(|turn| turn.next == Some(node)) {
                turn.next = next;
            }
        }
    }
}

pub(crate) struct Shrinkers {
    list: Lock<List>,
    spin_limit: Word,
}

impl Shrinkers {
    pub const fn new() -> Self {
        Self { list: Lock::new(List { first: None, turn: None }), spin_limit: Word::new(MAX_SPINS) }
    }
}

/// Keeps a shrinker registered. Dropping it waits for another task's call of it to end. A platform
/// with no [`task`](Platform::task) ids waits only a bounded time, and atomic context not at all.
#[must_use = "the shrinker is removed when this is dropped"]
pub struct ShrinkerGuard<'h, P: Platform, C: Config = ()> {
    heap: &'h Heap<P, C>,
    node: NonNull<Node>,
    is_borrowed: bool,
}

// SAFETY: the node is touched only under the list's lock.
unsafe impl<P: Platform, C: Config> Send for ShrinkerGuard<'_, P, C> {}
// SAFETY: a shared guard gives access to nothing.
unsafe impl<P: Platform, C: Config> Sync for ShrinkerGuard<'_, P, C> {}

impl<P: Platform, C: Config> ShrinkerGuard<'_, P, C> {
    /// Keeps the shrinker registered for good.
    pub fn forget(self) {
        mem::forget(self);
    }
}

impl<P: Platform, C: Config> Drop for ShrinkerGuard<'_, P, C> {
    fn drop(&mut self) {
        let Self { heap, node, is_borrowed } = *self;
        // SAFETY: a guard's node is listed.
        heap.with_shrinkers(|list| unsafe { list.remove(node) });
        let is_idle =
            |list: &mut List| list.turn.as_ref().is_none_or(|it| it.calling != Some(node));
        if is_borrowed {
            // The body has returned, so a call that is still running is another task's.
            let mut backoff = Backoff::new();
            while !heap.with_shrinkers(is_idle) {
                backoff.wait(&heap.platform);
            }
        } else if heap.may_wait() {
            heap.wait_for_shrinkers(Patience::Blocks, is_idle);
        }
        // A new node at this address must not be taken for the one whose call is still running.
        heap.with_shrinkers(|list| list.turn.as_mut()?.calling.take_if(|it| *it == node));
        // SAFETY: the node is unlisted, and a call in progress does not look at it again.
        unsafe { heap.kfree(node.as_ptr().cast()) };
    }
}

impl<P: Platform, C: Config> Heap<P, C> {
    /// Has allocations call `shrinker` before they fail, unless they are known to be atomic. It may block.
    ///
    /// ```
    /// # let heap = slub::Heap::new(slub::Hosted::new());
    /// fn drop_old_dentries() -> usize {
    ///     0
    /// }
    ///
    /// heap.register_shrinker(&drop_old_dentries)?.forget();
    /// # Ok::<(), Box<dyn core::error::Error>>(())
    /// ```
    #[doc(alias = "shrinker_register")]
    pub fn register_shrinker(
        &self,
        shrinker: &'static dyn Shrinker,
    ) -> Result<ShrinkerGuard<'_, P, C>, AllocError> {
        // Removing it may have to wait, which a destructor or a hook must not.
        if self.is_reentered() {
            return Err(AllocError);
        }
        let node = self.kmalloc(size_of::<Node>(), Gfp::BY_CONTEXT)?.cast::<Node>();
        // SAFETY: the node is new, and the one after it is listed.
        self.with_shrinkers(|list| unsafe {
            node.write(Node { shrinker: shrinker.into(), next: list.first, prev: None });
            if let Some(mut next) = list.first.replace(node) {
                next.as_mut().prev = Some(node);
            }
        });
        Ok(ShrinkerGuard { heap: self, node, is_borrowed: false })
    }

    /// Has a shrinker that borrows its environment registered while `body` runs.
    pub fn with_shrinker<R>(
        &self,
        shrinker: &dyn Shrinker,
        body: impl FnOnce() -> R,
    ) -> Result<R, AllocError> {
        // SAFETY: the guard is dropped before the borrow ends, even if `body` unwinds. It then waits
        // for a call that is running, and none begins later.
        let shrinker = unsafe { mem::transmute::<&dyn Shrinker, &'static dyn Shrinker>(shrinker) };
        let mut guard = self.register_shrinker(shrinker)?;
        guard.is_borrowed = true;
        Ok(body())
    }

    pub(super) fn has_shrinkers(&self) -> bool {
        self.with_shrinkers(|list| list.first.is_some())
    }

    /// Calls each shrinker once, and says whether any freed something.
    #[doc(alias = "shrink_slab")]
    pub(super) fn run_shrinkers(&self, patience: Patience) -> bool {
        let task = self.platform.task();
        if !self.wait_for_shrinkers(patience, |list| list.take_turn(task)) {
            return false;
        }
        let end_turn = || self.with_shrinkers(|list| list.turn = None);
        let mut has_freed = false;
        while let Some(shrinker) = self.with_shrinkers(List::advance) {
            // SAFETY: it is static, or else its guard waits for as long as `calling` names it.
            has_freed |= on_unwind(|| unsafe { shrinker.as_ref() }.shrink(), end_turn) > 0;
        }
        end_turn();
        has_freed
    }

    /// Waits until `is_done`, and says so, unless the turn is or may be the caller's own.
    fn wait_for_shrinkers(&self, patience: Patience, is_done: impl Fn(&mut List) -> bool) -> bool {
        let (me, spin_limit) = (self.platform.task(), self.shrinkers.spin_limit.get());
        let (mut looks, mut backoff) = (0, Backoff::new());
        loop {
            let look = |list: &mut List| (is_done(list), list.turn.as_ref().and_then(|it| it.task));
            match self.with_shrinkers(look) {
                (true, _) => break,
                (false, Some(holder)) if me == Some(holder) => return false,
                (false, Some(_)) if me.is_some() && patience == Patience::Blocks => {}
                _ if looks < spin_limit => looks += 1,
                _ => {
                    self.shrinkers.spin_limit.set((spin_limit / 2).max(MIN_SPINS));
                    return false;
                }
            }
            backoff.wait(&self.platform);
        }
        if looks > 0 {
            self.shrinkers.spin_limit.set(MAX_SPINS);
        }
        true
    }

    fn with_shrinkers<R>(&self, body: impl FnOnce(&mut List) -> R) -> R {
        let irq = self.mask();
        let mut list = self.shrinkers.list.lock(&irq);
        list.turn.take_if(|turn| turn.task.is_some_and(|task| self.platform.has_vanished(task)));
        body(&mut list)
    }
}

crate::macros::impl_debug!([P: Platform, C: Config] ShrinkerGuard<'_, P, C>);
