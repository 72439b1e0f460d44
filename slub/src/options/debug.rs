//! The value of `slab_debug`: which checks each cache gets.

#![forbid(unsafe_code)]

use super::words::split_bytes_once;
use crate::CacheFlags;

/// What every `slab_debug` so far has added up to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DebugOption {
    /// The checks of a cache that no block names.
    general: CacheFlags,
    /// The last value in which a block names caches.
    lists: &'static str,
    /// Whether any value had the letter `O`.
    pub keeps_order: bool,
}

impl DebugOption {
    pub const OFF: Self = Self { general: CacheFlags::empty(), lists: "", keeps_order: false };

    /// The result of one more `slab_debug=value`, and whether all its letters are known.
    #[doc(alias = "setup_slub_debug")]
    pub const fn then(mut self, value: &'static str) -> (Self, bool) {
        // A value of only separators has no letters to turn anything on.
        let mut general = if value.is_empty() { CacheFlags::DEBUG } else { CacheFlags::empty() };
        let (mut has_general, mut has_list, mut rest) = (false, false, value.as_bytes());
        let mut all_known = true;
        while let Some((Block { letters, names }, after)) = first_block(rest) {
            let Letters { checks, keeps_order, are_known } = Letters::parse(letters);
            all_known &= are_known;
            self.keeps_order |= keeps_order;
            match names {
                Some(_) => has_list = true,
                None => (general, has_general) = (checks, true),
            }
            rest = after;
        }
        if has_list {
            self.lists = value;
        }
        if has_general || !has_list {
            self.general = general;
        }
        (self, all_known)
    }

    /// The checks for the cache called `name`.
    pub fn checks(&self, name: &str) -> CacheFlags {
        let matches = |pattern: &[u8]| match split_bytes_once(pattern, b'*') {
            (start, Some(_)) => name.as_bytes().starts_with(start),
            (whole, None) => name.as_bytes() == whole,
        };
        let mut rest = self.lists.as_bytes();
        while let Some((Block { letters, names }, after)) = first_block(rest) {
            if names.is_some_and(|names| names.split(|&byte| byte == b',').any(matches)) {
                return Letters::parse(letters).checks;
            }
            rest = after;
        }
        self.general
    }
}

struct Block<'a> {
    letters: &'a [u8],
    names: Option<&'a [u8]>,
}

/// The first block of `value` that is not empty, and the rest.
const fn first_block(mut value: &[u8]) -> Option<(Block<'_>, &[u8])> {
    while !value.is_empty() {
        let (block, rest) = split_bytes_once(value, b';');
        value = if let Some(rest) = rest { rest } else { &[] };
        if !block.is_empty() {
            let (letters, names) = split_bytes_once(block, b',');
            return Some((Block { letters, names }, value));
        }
    }
    None
}

struct Letters {
    checks: CacheFlags,
    keeps_order: bool,
    are_known: bool,
}

impl Letters {
    const fn parse(mut letters: &[u8]) -> Self {
        let mut checks = if letters.is_empty() { CacheFlags::DEBUG } else { CacheFlags::empty() };
        let (mut keeps_order, mut are_known) = (false, true);
        while let [letter, rest @ ..] = letters {
            match (letter, CacheFlags::from_letter(*letter as char)) {
                (_, Some(check)) => checks = checks.union(check),
                (b'-', _) => checks = CacheFlags::empty(),
                (b'o' | b'O', _) => keeps_order = true,
                (b't' | b'T', _) => checks = checks.union(CacheFlags::TRACE),
                (b'a' | b'A', _) => checks = checks.union(CacheFlags::FAILSLAB),
                _ => are_known = false,
            }
            letters = rest;
        }
        Self { checks, keeps_order, are_known }
    }
}
