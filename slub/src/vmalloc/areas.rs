//! The window's bookkeeping: which addresses are taken, and by what.
//!
//! ```text
//! | guard | page | page | page | guard |   gap   | guard | page | guard |
//! `-------------- an area -------------'
//! ```
//!
//! Each area has both guards to itself, so a fault in one names the area that was overrun.

#![forbid(unsafe_code)]

use core::alloc::Layout;
use core::mem::{self, MaybeUninit};
use core::ops::Range;

use crate::page::PageList;
use crate::tree::{Node, Tree};

/// An area's entry, which is an object of the heap.
pub(super) type Record = Node<'static, State>;

/// What is mapped in an area, from its lowest page on.
pub(super) struct Backing {
    pub frames: PageList,
    /// Whether the hooks were charged for it.
    pub charged: bool,
}

pub(super) enum State {
    /// Being mapped or unmapped, by a caller who has its backing.
    Busy,
    Live(Backing),
    /// Freed by a caller who could not wait for a flush. `next` is the area that was so before.
    Deferred {
        backing: Backing,
        next: Option<usize>,
    },
}

/// Areas are named by their usable addresses, without the guards.
pub(super) struct Areas {
    tree: Tree<'static, State>,
    page: usize,
    deferred: Option<usize>,
    pub count: usize,
    pub bytes: usize,
}

impl Areas {
    pub const fn new(page: usize) -> Self {
        Self { tree: Tree::new(), page, deferred: None, count: 0, bytes: 0 }
    }

    /// Takes addresses of `window` for `layout`, whose size is whole pages, as [`State::Busy`].
    pub fn take(
        &mut self,
        window: Range<usize>,
        layout: Layout,
        record: &'static mut MaybeUninit<Record>,
    ) -> Option<Range<usize>> {
        let (page, align) = (self.page, layout.align().max(self.page));
        let in_lowest_gap = |spare: usize| {
            let len = (layout.size() + page).checked_add(spare)?;
            let gap = self.tree.first_gap(window.clone(), 0, len)?;
            let start = (gap.start + page).checked_next_multiple_of(align)?;
            Some(start..start.checked_add(layout.size())?).filter(|area| area.end <= gap.end - page)
        };
        // Any number of gaps may be misaligned, so the second try is for one that cannot be.
        let area = in_lowest_gap(page).or_else(|| in_lowest_gap(align))?;
        self.tree.insert(record.write(Node::new(area.start - page..area.end + page, State::Busy)));
        self.count += 1;
        self.bytes += area.len();
        Some(area)
    }

    /// Moves the end of a busy area to `end`, unless that or its guard would leave the gap behind it.
    pub fn resize(&mut self, window: Range<usize>, area: Range<usize>, end: usize) -> bool {
        let taken = area.start - self.page..area.end + self.page;
        let behind = self.tree.first_gap(window, taken.end, 1).filter(|gap| gap.start == taken.end);
        if end > area.end + behind.map_or(0, |gap| gap.len()) {
            return false;
        }
        let Some(record) = self.tree.remove(taken.start) else { return false };
        *record = Node::new(taken.start..end + self.page, State::Busy);
        self.tree.insert(record);
        self.bytes = self.bytes - area.len() + (end - area.start);
        true
    }

    /// Lets a busy area's addresses be used again.
    pub fn give(&mut self, area: Range<usize>) -> Option<&'static mut Record> {
        self.count -= 1;
        self.bytes -= area.len();
        self.tree.remove(area.start - self.page)
    }

    /// The area that holds `address`, in its pages or its guards.
    pub fn around(&mut self, address: usize) -> Option<(Range<usize>, &mut State)> {
        let record = self.tree.find(address)?;
        let span = record.span();
        Some((span.start + self.page..span.end - self.page, &mut record.value))
    }

    /// Hands a busy area's backing back.
    pub fn put(&mut self, start: usize, new: State) {
        if let Some((_, state)) = self.around(start) {
            *state = new;
        }
    }

    /// The same, for a later caller to unmap.
    pub fn defer(&mut self, start: usize, backing: Backing) {
        let next = self.deferred.replace(start);
        self.put(start, State::Deferred { backing, next });
    }

    /// Makes the live area at `start` busy.
    pub fn claim(&mut self, start: usize) -> Option<(Range<usize>, Backing)> {
        let (area, state) = self.around(start).filter(|(area, _)| area.start == start)?;
        match mem::replace(state, State::Busy) {
            State::Live(backing) => return Some((area, backing)),
            other => *state = other,
        }
        None
    }

    /// Makes the newest deferred area busy.
    pub fn claim_deferred(&mut self) -> Option<(Range<usize>, Backing)> {
        let (area, state) = self.around(self.deferred?)?;
        let State::Deferred { backing, next } = mem::replace(state, State::Busy) else {
            unreachable!("only deferred areas are on the list");
        };
        self.deferred = next;
        Some((area, backing))
    }
}
