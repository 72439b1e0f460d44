//! Lists of blocks, linked through their descriptors.

#![forbid(unsafe_code)]

use core::iter;

use super::Page;
use crate::sync::{Link, Word};

/// Follows `next` from `first`. Each link is read before its block is yielded, so the caller may
/// move that block to another list.
#[inline]
fn follow(first: Option<Page>) -> impl Iterator<Item = Page> {
    let mut next = first;
    iter::from_fn(move || next.inspect(|page| next = page.next.get()))
}

/// A doubly linked list, for use under a lock. Everything but walking takes constant time.
#[doc(alias = "list_head")]
pub(crate) struct PageList {
    first: Option<Page>,
    last: Option<Page>,
    len: usize,
}

impl PageList {
    #[inline]
    pub const fn new() -> Self {
        Self { first: None, last: None, len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn first(&self) -> Option<Page> {
        self.first
    }

    pub fn last(&self) -> Option<Page> {
        self.last
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = Page> + use<> {
        follow(self.first)
    }

    #[inline]
    pub fn push_front(&mut self, page: Page) {
        self.join(Some(page), self.first);
        self.join(None, Some(page));
        self.len += 1;
    }

    #[inline]
    pub fn push_back(&mut self, page: Page) {
        self.join(self.last, Some(page));
        self.join(Some(page), None);
        self.len += 1;
    }

    /// Takes out `page`, which must be on this list.
    #[inline]
    pub fn remove(&mut self, page: Page) {
        self.join(page.prev.get(), page.next.get());
        self.len -= 1;
    }

    /// Moves `page` behind `before`, or to the front. Both must be on this list, and differ.
    #[doc(alias = "list_move")]
    pub fn move_behind(&mut self, before: Option<Page>, page: Page) {
        self.join(page.prev.get(), page.next.get());
        self.join(Some(page), before.map_or(self.first, |before| before.next.get()));
        self.join(before, Some(page));
    }

    /// Moves the first block to the back. As many calls as there are blocks leave the order as it was.
    #[doc(alias = "list_rotate_left")]
    pub fn rotate(&mut self) {
        if let Some(first) = self.first.filter(|_| self.len > 1) {
            self.move_behind(self.last, first);
        }
    }

    /// The list as it is now, to be walked without its lock.
    pub fn snapshot(&self) -> ListSnapshot {
        ListSnapshot { first: self.first, last: self.last, len: self.len }
    }

    /// Makes `right` follow `left`, where `None` stands for that end of the list.
    #[inline]
    fn join(&mut self, left: Option<Page>, right: Option<Page>) {
        match left {
            Some(left) => left.next.set(right),
            None => self.first = right,
        }
        match right {
            Some(right) => right.prev.set(left),
            None => self.last = left,
        }
    }
}

/// A [`PageList`] in one word, whose owner keeps its length. The first block's `prev` is the last block.
pub(crate) struct PackedList(Option<Page>);

impl PackedList {
    pub const fn new() -> Self {
        Self(None)
    }

    /// Runs `work` on the list, which has `len` blocks.
    #[inline]
    pub fn with<R>(&mut self, len: &mut u32, work: impl FnOnce(&mut PageList) -> R) -> R {
        let last = self.0.and_then(|first| first.prev.get());
        self.0.inspect(|first| first.prev.set(None));
        let mut list = PageList { first: self.0, last, len: *len as usize };
        let result = work(&mut list);
        (self.0, *len) = (list.first.inspect(|first| first.prev.set(list.last)), list.len as u32);
        result
    }
}

/// The ends and length that a [`PageList`] had. If the list changes, a walk may stray, but it ends.
#[derive(Clone, Copy)]
pub(crate) struct ListSnapshot {
    first: Option<Page>,
    last: Option<Page>,
    len: usize,
}

impl ListSnapshot {
    pub fn len(self) -> usize {
        self.len
    }

    pub fn iter(self) -> impl Iterator<Item = Page> {
        follow(self.first).take(self.len)
    }

    /// Whether the links agree in both directions, and with the length.
    pub fn is_consistent(self) -> bool {
        self.links_agree(None)
    }

    /// The same for a [`PackedList`].
    pub fn is_consistent_when_packed(self) -> bool {
        self.links_agree(self.last)
    }

    fn links_agree(self, mut before: Option<Page>) -> bool {
        let mut count = 0;
        for page in follow(self.first).take(self.len + 1) {
            if page.prev.get() != before {
                return false;
            }
            (before, count) = (Some(page), count + 1);
        }
        before == self.last && count == self.len && self.first.is_some() == self.last.is_some()
    }
}

/// A singly linked list whose writers exclude each other. All zeros is an empty one.
pub(crate) struct PageStack {
    top: Link<Page>,
    len: Word,
}

impl PageStack {
    pub const fn new() -> Self {
        Self { top: Link::none(), len: Word::new(0) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len.get()
    }

    #[inline]
    pub fn push(&self, page: Page) {
        page.next.set(self.top.get());
        self.top.set(Some(page));
        self.len.add_unlocked(1);
    }

    #[inline]
    pub fn pop(&self) -> Option<Page> {
        let page = self.top.get()?;
        self.top.set(page.next.get());
        self.len.add_unlocked(-1);
        Some(page)
    }

    /// Pushes each of `pages`, in fewer steps than one by one.
    #[inline]
    pub fn extend(&self, pages: impl Iterator<Item = Page>) {
        let (mut top, mut len) = (self.top.get(), self.len());
        for page in pages {
            page.next.set(top);
            (top, len) = (Some(page), len + 1);
        }
        self.top.set(top);
        self.len.set(len);
    }

    /// Pops `count` blocks, which it must have. The stack is whole again once all have been yielded.
    #[inline]
    pub fn take(&self, count: usize) -> impl Iterator<Item = Page> {
        self.len.add_unlocked(-(count as isize));
        follow(self.top.get()).take(count).inspect(|page| self.top.set(page.next.get()))
    }

    /// Empties the stack now, and yields what it held, top first.
    #[inline]
    pub fn take_all(&self) -> impl Iterator<Item = Page> + use<> {
        let top = self.top.get();
        self.top.set(None);
        self.len.set(0);
        follow(top)
    }

    /// Top first. It ends even if the owner is changing the stack.
    pub fn iter(&self) -> impl Iterator<Item = Page> + use<> {
        follow(self.top.get()).take(self.len() + 1)
    }
}
