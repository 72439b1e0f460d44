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

use core::fmt;
use core::mem::{self, ManuallyDrop};
use core::ptr::NonNull;

use super::reclaim::Patience;
use crate::platform::{Backoff, Env, Lock};
use crate::sync::{Link, Word};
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

struct Node {
    shrinker: NonNull<dyn Shrinker>,
    next: Link<NonNull<Node>>,
    prev: Link<NonNull<Node>>,
}

struct Turn {
    task: Option<TaskId>,
    /// The node whose shrinker is being called, until that node is freed.
    calling: Option<NonNull<Node>>,
    /// The node to call next.
    next: Option<NonNull<Node>>,
}

struct List {
    first: Option<NonNull<Node>>,
    turn: Option<Turn>,
}

// SAFETY: the nodes are the list's, and a shrinker is `Sync`.
unsafe impl Send for List {}

pub(crate) struct Shrinkers {
    list: Lock<List>,
    spin_limit: Word,
}

impl Shrinkers {
    pub const fn new() -> Self {
        Self { list: Lock::new(List { first: None, turn: None }), spin_limit: Word::new(MAX_SPINS) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lifetime {
    Static,
    Borrowed,
}

/// Keeps a shrinker registered. Dropping it waits for another task's call of it to end. A platform
/// with no [`task`](Platform::task) ids waits only a bounded time, and atomic context not at all.
#[must_use = "the shrinker is removed when this is dropped"]
pub struct ShrinkerGuard<'h, P: Platform, C: Config = ()> {
    heap: &'h Heap<P, C>,
    node: NonNull<Node>,
    lifetime: Lifetime,
}

// SAFETY: the node is touched only under the list's lock.
unsafe impl<P: Platform, C: Config> Send for ShrinkerGuard<'_, P, C> {}
// SAFETY: a shared guard gives access to nothing.
unsafe impl<P: Platform, C: Config> Sync for ShrinkerGuard<'_, P, C> {}

impl<P: Platform, C: Config> ShrinkerGuard<'_, P, C> {
    /// Keeps the shrinker registered for good.
    pub fn forget(self) {
        let _ = ManuallyDrop::new(self);
    }

    fn unlist(&self, list: &mut List) {
        // SAFETY: the node and its neighbours are listed, and so live while the lock is held.
        let at = |node: NonNull<Node>| unsafe { node.as_ref() };
        let (prev, next) = (at(self.node).prev.get(), at(self.node).next.get());
        match prev {
            Some(prev) => at(prev).next.set(next),
            None => list.first = next,
        }
        next.into_iter().for_each(|next| at(next).prev.set(prev));
        if let Some(turn) = list.turn.as_mut().filter(|turn| turn.next == Some(self.node)) {
            turn.next = next;
        }
    }
}

impl<P: Platform, C: Config> Drop for ShrinkerGuard<'_, P, C> {
    fn drop(&mut self) {
        let heap = self.heap;
        heap.with_shrinkers(|list| self.unlist(list));
        let is_idle =
            |list: &mut List| list.turn.as_ref().is_none_or(|turn| turn.calling != Some(self.node));
        if self.lifetime == Lifetime::Borrowed {
            // The body has returned, so a call that is still running is another task's.
            let mut backoff = Backoff::new();
            while !heap.with_shrinkers(is_idle) {
                backoff.wait(&heap.platform);
            }
        } else if heap.may_wait() {
            heap.wait_for_shrinkers(Patience::Blocks, is_idle);
        }
        // A new node at this address must not be taken for the one whose call is still running.
        heap.with_shrinkers(|list| {
            list.turn.as_mut().and_then(|turn| turn.calling.take_if(|node| *node == self.node));
        });
        // SAFETY: the node is unlisted, and a call in progress does not look at it again.
        unsafe { heap.kfree(self.node.as_ptr().cast()) };
    }
}

/// Gives up the turn, even if a shrinker unwinds.
struct TurnGuard<'h, P: Platform, C: Config>(&'h Heap<P, C>);

impl<P: Platform, C: Config> Drop for TurnGuard<'_, P, C> {
    fn drop(&mut self) {
        self.0.with_shrinkers(|list| list.turn = None);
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
        // SAFETY: it is static.
        unsafe { self.list_shrinker(shrinker, Lifetime::Static) }
    }

    /// Has a shrinker that borrows its environment registered while `body` runs.
    pub fn with_shrinker<R>(
        &self,
        shrinker: &dyn Shrinker,
        body: impl FnOnce() -> R,
    ) -> Result<R, AllocError> {
        // SAFETY: the guard is dropped before the borrow ends, even if `body` unwinds.
        let _guard = unsafe { self.list_shrinker(shrinker, Lifetime::Borrowed) }?;
        Ok(body())
    }

    /// # Safety
    /// `shrinker` must be static if `lifetime` says so, and else stay valid until the guard is dropped.
    unsafe fn list_shrinker(
        &self,
        shrinker: &dyn Shrinker,
        lifetime: Lifetime,
    ) -> Result<ShrinkerGuard<'_, P, C>, AllocError> {
        // Removing it may have to wait, which a destructor or a hook must not.
        if self.is_reentered() {
            return Err(AllocError);
        }
        let node = self.kmalloc(size_of::<Node>(), Gfp::BY_CONTEXT)?.cast::<Node>();
        // SAFETY: the node is new, and listed nodes are live while the lock is held. The cast only
        // forgets the lifetime that the caller vouches for.
        self.with_shrinkers(|list| unsafe {
            let shrinker = mem::transmute::<NonNull<dyn Shrinker + '_>, NonNull<dyn Shrinker>>(
                shrinker.into(),
            );
            node.write(Node { shrinker, next: Link::none(), prev: Link::none() });
            node.as_ref().next.set(list.first);
            list.first
                .replace(node)
                .into_iter()
                .for_each(|next| next.as_ref().prev.set(Some(node)));
        });
        Ok(ShrinkerGuard { heap: self, node, lifetime })
    }

    pub(super) fn has_shrinkers(&self) -> bool {
        self.with_shrinkers(|list| list.first.is_some())
    }

    /// Calls each shrinker once, and adds up what they freed.
    #[doc(alias = "shrink_slab")]
    pub(super) fn run_shrinkers(&self, patience: Patience) -> usize {
        let task = self.platform.task();
        let take_turn = |list: &mut List| {
            let is_free = list.turn.is_none();
            list.turn.get_or_insert(Turn { task, calling: None, next: list.first });
            is_free
        };
        if !self.wait_for_shrinkers(patience, take_turn) {
            return 0;
        }
        let _turn = TurnGuard(self);
        let advance = |list: &mut List| {
            let turn = list.turn.as_mut()?;
            turn.calling = turn.next;
            // SAFETY: `next` is always a listed node, which is live while the lock is held.
            let node = unsafe { turn.next?.as_ref() };
            turn.next = node.next.get();
            Some(node.shrinker)
        };
        core::iter::from_fn(|| self.with_shrinkers(advance))
            // SAFETY: it is static, or else its guard waits for as long as `calling` names it.
            .map(|shrinker| unsafe { shrinker.as_ref() }.shrink())
            .fold(0, usize::saturating_add)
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

impl<P: Platform, C: Config> fmt::Debug for ShrinkerGuard<'_, P, C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShrinkerGuard").finish_non_exhaustive()
    }
}
