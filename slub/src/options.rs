//! Settings for a whole heap, and Linux's boot options for them.

use core::fmt;

use crate::{CacheFlags, Order};

/// Settings that are fixed when a heap starts.
///
/// ```
/// use slub::Options;
///
/// let options = Options::parse("quiet slab_debug=FZ,kmalloc-* slab_max_order=1 slab_nomerge")?;
/// assert_eq!((options.max_order.get(), options.merge), (1, false));
/// # Ok::<(), slub::OptionError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// `slab_min_order`: no slab is smaller, unless memory is short.
    pub min_order: Order,
    /// `slab_max_order`: no slab is larger, unless one object needs it. Raised to `min_order`.
    pub max_order: Order,
    /// `slab_min_objects`: how many objects a slab should hold. Zero goes by the number of CPUs.
    pub min_objects: usize,
    /// Whether like caches share their slabs. `slab_nomerge` turns it off.
    pub merge: bool,
    /// `slab_sheaves`: `kmalloc`, and every cache that does not choose for itself, has sheaves.
    pub sheaves: bool,
    /// The value of `slab_debug`, known to be well formed.
    debug: &'static str,
}

/// A boot option that is not understood.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OptionError {
    word: &'static str,
    cause: &'static str,
}

impl fmt::Display for OptionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "boot option {:?}: {}", self.word, self.cause)
    }
}

impl core::error::Error for OptionError {}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// Linux's defaults.
    pub const fn new() -> Self {
        Self {
            min_order: Order::ZERO,
            max_order: Order(3),
            min_objects: 0,
            merge: true,
            sheaves: false,
            debug: "",
        }
    }

    /// The same, with [`sheaves`](Self::sheaves) on.
    pub const fn with_sheaves(self) -> Self {
        Self { sheaves: true, ..self }
    }

    /// Reads a kernel command line. Words that start with neither `slab_` nor `slub_` are skipped.
    ///
    /// `slab_debug` takes blocks of `LETTERS[,CACHE...]`, joined by `;`. The letters are `FZPU` (see
    /// [`CacheFlags`]), `O` to spare caches whose order debugging would raise, and `-` for none.
    /// No letters means `FZPU`. A cache's name may end in `*`. A block without names is for every
    /// cache that no other block names.
    pub fn parse(command_line: &'static str) -> Result<Self, OptionError> {
        let mut options = Self::new();
        for word in command_line.split_ascii_whitespace().take_while(|&word| word != "--") {
            options.apply(word).map_err(|cause| OptionError { word, cause })?;
        }
        Ok(options)
    }

    fn apply(&mut self, word: &'static str) -> Result<(), &'static str> {
        let (key, value) = word.split_once('=').unwrap_or((word, ""));
        let value = value.trim_matches('"');
        // As in Linux, a dash in an option's name is as good as an underscore.
        let is = |name: &str, text: &str| {
            name.bytes().eq(text.bytes().map(|b| if b == b'-' { b'_' } else { b }))
        };
        let Some((_, key)) =
            key.split_at_checked(5).filter(|(start, _)| is("slab_", start) || is("slub_", start))
        else {
            return Ok(());
        };
        let order = || number(value).map(|order| Order::new(order).unwrap_or(Order::MAX));
        if is("debug", key) {
            self.debug = if value.is_empty() { "FZPU" } else { value };
            blocks(self.debug).try_for_each(|(letters, _)| debug_letters(letters).map(drop))?;
        } else if is("min_order", key) {
            self.min_order = order()?;
            self.max_order = self.max_order.max(self.min_order);
        } else if is("max_order", key) {
            self.max_order = order()?;
            self.min_order = self.min_order.min(self.max_order);
        } else if is("min_objects", key) {
            self.min_objects = number(value)?;
        } else if !["merge", "nomerge", "sheaves"].iter().any(|name| is(name, key)) {
            return Err(
                "the options are slab_debug, slab_min_order, slab_max_order, slab_min_objects, \
                        slab_merge, slab_nomerge and slab_sheaves",
            );
        } else if !value.is_empty() {
            return Err("it takes no value");
        } else if key == "sheaves" {
            self.sheaves = true;
        } else {
            self.merge = key == "merge";
        }
        Ok(())
    }

    /// The checks that `slab_debug` turns on for the cache called `name`.
    #[doc(alias = "kmem_cache_flags")]
    pub(crate) fn debug_flags(&self, name: &str) -> CacheFlags {
        let matches = |pattern: &str| {
            pattern.split_once('*').map_or(pattern == name, |(start, _)| name.starts_with(start))
        };
        let named = blocks(self.debug)
            .find(|(_, names)| names.is_some_and(|names| names.split(',').any(matches)));
        let block =
            named.or_else(|| blocks(self.debug).filter(|(_, names)| names.is_none()).last());
        block.and_then(|(letters, _)| debug_letters(letters).ok()).unwrap_or(CacheFlags::empty())
    }

    /// Whether `slab_debug` has the letter `O`.
    pub(crate) fn debug_keeps_order(&self) -> bool {
        blocks(self.debug).any(|(letters, _)| letters.contains(['o', 'O']))
    }
}

fn number(text: &str) -> Result<usize, &'static str> {
    let parsed =
        text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| usize::from_str_radix(hex, 16));
    parsed.map_err(|_| "its value must be a whole number")
}

/// Each block's letters, and its list of caches if it has one.
fn blocks(debug: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    let blocks = debug.split(';').filter(|block| !block.is_empty());
    blocks.map(|block| {
        block.split_once(',').map_or((block, None), |(letters, names)| (letters, Some(names)))
    })
}

fn debug_letters(letters: &str) -> Result<CacheFlags, &'static str> {
    if letters.is_empty() {
        return Ok(CacheFlags::DEBUG);
    }
    letters.chars().try_fold(CacheFlags::empty(), |flags, letter| match letter {
        '-' => Ok(CacheFlags::empty()),
        'o' | 'O' => Ok(flags),
        _ => CacheFlags::from_letter(letter)
            .map(|flag| flags | flag)
            .ok_or("the letters are F, Z, P, U, O and -"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flags(line: &'static str, cache: &str) -> CacheFlags {
        Options::parse(line).unwrap().debug_flags(cache)
    }

    #[test]
    fn bare_slab_debug_turns_on_every_check() {
        for line in ["slab_debug", "slub_debug=", "slab-debug=fzpu", "slab_debug=,dentry"] {
            assert_eq!(flags(line, "dentry"), CacheFlags::DEBUG, "{line}");
        }
        assert_eq!(flags("quiet -- slab_debug", "dentry"), CacheFlags::empty());
    }

    #[test]
    fn the_first_block_that_names_a_cache_wins_over_the_general_one() {
        let line = "slab_debug=Z,kmalloc-*,filp;F;-,dentry;P,filp";
        assert_eq!(flags(line, "kmalloc-64"), CacheFlags::RED_ZONE);
        assert_eq!(flags(line, "filp"), CacheFlags::RED_ZONE);
        assert_eq!(flags(line, "dentry"), CacheFlags::empty());
        assert_eq!(flags(line, "filp2"), CacheFlags::CONSISTENCY_CHECKS);
    }

    #[test]
    fn the_later_of_two_crossed_orders_wins() {
        let orders = |line| {
            Options::parse(line).map(|options| (options.min_order.get(), options.max_order.get()))
        };
        assert_eq!(orders("slab_min_order=5"), Ok((5, 5)));
        assert_eq!(orders("slab_min_order=5 slub_max_order=2"), Ok((2, 2)));
        assert_eq!(orders("slab_max_order=99"), Ok((0, 10)));
    }

    #[test]
    fn mistakes_are_refused() {
        for line in
            ["slab_debug=X", "slab_max_order=two", "slab_max_order", "slab_nomerg", "slab_merge=0"]
        {
            assert_eq!(Options::parse(line).unwrap_err().word, line);
        }
    }
}
