//! The value of `slab_debug`: which checks each cache gets.

#![forbid(unsafe_code)]

use super::BAD_LETTER;
use super::words::{as_text, split_once};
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

    /// Adds one more `slab_debug=value`. Unknown letters are skipped, and are an error.
    #[doc(alias = "setup_slub_debug")]
    pub const fn add(&mut self, value: &'static [u8]) -> Result<(), &'static str> {
        // A value of only separators has no letters to turn anything on.
        let mut general = if value.is_empty() { CacheFlags::DEBUG } else { CacheFlags::empty() };
        let (mut has_general, mut has_list, mut verdict) = (false, false, Ok(()));
        let mut blocks = Some(value);
        while let Some(rest) = blocks {
            let block;
            (block, blocks) = split_once(rest, b';');
            let (letters, names) = split_once(block, b',');
            let Letters { checks, keeps_order, are_known } = Letters::parse(letters);
            if !are_known {
                verdict = Err(BAD_LETTER);
            }
            self.keeps_order |= keeps_order;
            if names.is_some() {
                (self.lists, has_list) = (as_text(value), true);
            } else if !block.is_empty() {
                (general, has_general) = (checks, true);
            }
        }
        if has_general || !has_list {
            self.general = general;
        }
        verdict
    }

    /// The checks for the cache called `name`.
    pub fn checks(&self, name: &str) -> CacheFlags {
        let matches = |pattern: &[u8]| match split_once(pattern, b'*') {
            (start, Some(_)) => name.as_bytes().starts_with(start),
            (whole, None) => name.as_bytes() == whole,
        };
        for block in self.lists.as_bytes().split(|&byte| byte == b';') {
            let (letters, names) = split_once(block, b',');
            if names.is_some_and(|names| names.split(|&byte| byte == b',').any(matches)) {
                return Letters::parse(letters).checks;
            }
        }
        self.general
    }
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
