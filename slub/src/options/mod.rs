//! Settings for a whole heap, and Linux's boot options for them.

#![forbid(unsafe_code)]

mod debug;
mod error;
mod words;

use debug::DebugOption;
pub use error::OptionError;
use words::{after_prefix, spells};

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
    /// Whether like caches that are [mergeable](crate::CacheSpec::mergeable) share their slabs.
    /// `slab_nomerge` turns it off.
    pub merge: bool,
    /// `slab_merge`: every cache counts as mergeable, as in Linux.
    pub merge_all: bool,
    /// `slab_sheaves`: `kmalloc`, and every cache that does not choose for itself, has sheaves.
    pub sheaves: bool,
    debug: DebugOption,
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// Linux's defaults, but that a cache is merged only on request.
    pub const fn new() -> Self {
        Self {
            min_order: Order::ZERO,
            max_order: Order(3),
            min_objects: 0,
            merge: true,
            merge_all: false,
            sheaves: false,
            debug: DebugOption::OFF,
        }
    }

    /// The same, with [`sheaves`](Self::sheaves) on.
    pub const fn with_sheaves(self) -> Self {
        Self { sheaves: true, ..self }
    }

    /// Reads a kernel command line as Linux 6.12 does, up to any `--`. Words that start with neither
    /// `slab_` nor `slub_` are skipped.
    ///
    /// Double quotes may enclose a word or its value, and keep spaces from ending it. A number is
    /// hexadecimal after `0x`, octal after `0`, and otherwise decimal, and ends with its last digit.
    /// Whatever follows `slab_merge` or `slab_nomerge` in a word is ignored, even `=0`.
    ///
    /// `slab_debug` takes blocks of `LETTERS[,CACHE...]`, joined by `;`. The letters are `FZPUTA` (see
    /// [`CacheFlags`]), `O` to spare caches whose order debugging would raise, and `-` for none.
    /// No letters means `FZPU`. A cache's name may end in `*`. A block without names is for every
    /// cache that no other block names.
    ///
    /// A later `slab_debug` replaces only what it has: the blocks with names, the block without, or
    /// both. So `slab_debug=F slab_debug=Z,filp` is `slab_debug=F;Z,filp`. An `O` is never undone.
    ///
    /// # Errors
    /// For an option or a letter that Linux does not know, and a number that has no digit.
    pub const fn parse(command_line: &'static str) -> Result<Self, OptionError> {
        let (mut options, mut line) = (Self::new(), command_line);
        while let Some((Setting { word, key, value }, rest)) = first_setting(line) {
            if let Err(cause) = options.set(key, value) {
                return Err(OptionError { word, cause });
            }
            line = rest;
        }
        Ok(options)
    }

    /// [`parse`](Self::parse) for a kernel that must boot all the same, as Linux does. It skips an
    /// unknown option, takes a number without a digit as 0, and tells `complain` of both. Of a
    /// `slab_debug` it skips the unknown letters.
    ///
    /// ```
    /// use slub::{CacheFlags, Options};
    ///
    /// let mut bad = Vec::new();
    /// let line = "slab_max_order=x slab_debug=ZT,dentry;PX slab_nomerge";
    /// let options = Options::parse_leniently(line, |error| bad.push(error.to_string()));
    /// assert!(bad.len() == 1 && bad[0].contains("slab_max_order=x"));
    /// assert_eq!(options.debug_flags("filp"), CacheFlags::POISON);
    /// assert!(options.traces("dentry") && !options.traces("filp") && !options.merge);
    /// ```
    pub fn parse_leniently(
        command_line: &'static str,
        mut complain: impl FnMut(OptionError),
    ) -> Self {
        let (mut options, mut line) = (Self::new(), command_line);
        while let Some((Setting { word, key, value }, rest)) = first_setting(line) {
            match options.set(key, value) {
                Err(cause) if !spells(key, "debug") => complain(OptionError { word, cause }),
                _ => {}
            }
            line = rest;
        }
        options
    }

    /// [`parse`](Self::parse) for a `static` or a `const`, where a bad option is a compile error.
    ///
    /// ```
    /// use slub::{Heap, Hosted, Options};
    ///
    /// #[global_allocator]
    /// static HEAP: Heap<Hosted> =
    ///     Heap::with_options(Hosted::new(), (), Options::parse_or_panic("slab_debug=FZP"));
    ///
    /// let text = String::from("guarded");
    /// assert!(HEAP.locate(text.as_ptr().addr()).is_some());
    /// ```
    ///
    /// ```compile_fail,E0080
    /// // error: bad boot option: the letters are F, Z, P, U, T, A, O and -: slab_debug=X
    /// static OPTIONS: slub::Options = slub::Options::parse_or_panic("slab_debug=X");
    /// ```
    ///
    /// # Panics
    /// If an option is not understood. The message has the option and the cause.
    #[track_caller]
    pub const fn parse_or_panic(command_line: &'static str) -> Self {
        match Self::parse(command_line) {
            Ok(options) => options,
            Err(error) => error.panic(),
        }
    }

    /// The same, followed by `slab_debug=setting`. `setting` may start with `slab_debug=` itself.
    #[cfg(any(all(feature = "std", unix), test))]
    pub(crate) fn with_debug(mut self, setting: &'static str) -> Result<Self, OptionError> {
        let value = match words::name_and_value(setting) {
            (name, value) if key_of(name) == Some("debug") => value,
            _ => Some(words::unquote(setting)),
        };
        self.set("debug", value).map_err(|cause| OptionError { word: setting, cause })?;
        Ok(self)
    }

    /// Does what Linux does for `slab_{key}={value}`, even if it then finds fault with that.
    const fn set(&mut self, key: &str, value: Option<&'static str>) -> Result<(), &'static str> {
        // Linux knows an option that needs no value by the start of the word alone.
        if let Some(more) = after_prefix(key, "debug") {
            return self.set_debug(if more.is_empty() { value } else { None });
        }
        if spells(key, "min_order") || spells(key, "max_order") || spells(key, "min_objects") {
            return self.set_number(key, value);
        }
        if after_prefix(key, "merge").is_some() {
            (self.merge, self.merge_all) = (true, true);
        } else if after_prefix(key, "nomerge").is_some() {
            (self.merge, self.merge_all) = (false, false);
        } else if spells(key, "sheaves") {
            self.sheaves = match value {
                Some(value) if spells(value, "0") => false,
                Some(value) if !value.is_empty() && !spells(value, "1") => {
                    return Err("its value must be 0 or 1, if it has one");
                }
                _ => true,
            };
        } else if !is_for_another_kernel(key) {
            return Err(
                "the options are slab_debug, slab_min_order, slab_max_order, slab_min_objects, \
                        slab_merge, slab_nomerge and slab_sheaves",
            );
        }
        Ok(())
    }

    const fn set_debug(&mut self, value: Option<&'static str>) -> Result<(), &'static str> {
        let (debug, are_known) = self.debug.then(if let Some(value) = value { value } else { "" });
        self.debug = debug;
        if are_known { Ok(()) } else { Err("the letters are F, Z, P, U, T, A, O and -") }
    }

    const fn set_number(&mut self, key: &str, value: Option<&str>) -> Result<(), &'static str> {
        let Some(value) = value else { return Err("it needs a value") };
        if value.is_empty() {
            return Ok(());
        }
        let (number, verdict) = match words::leading_number(value) {
            Some(number) => (number as usize, Ok(())),
            None => (0, Err("its value must be a whole number, octal if it starts with 0")),
        };
        let order = if let Some(order) = Order::new(number) { order } else { Order::MAX };
        if spells(key, "min_objects") {
            self.min_objects = number;
        } else if spells(key, "min_order") {
            self.min_order = order;
        } else {
            self.max_order = order;
        }
        if self.min_order.get() > self.max_order.get() {
            (self.min_order, self.max_order) = (order, order);
        }
        verdict
    }

    /// All the flags that `slab_debug` gives the cache called `name`.
    #[doc(alias = "kmem_cache_flags")]
    pub fn cache_flags(&self, name: &str) -> CacheFlags {
        self.debug.checks(name)
    }

    /// Those of them that are checks: `FZPU`.
    pub fn debug_flags(&self, name: &str) -> CacheFlags {
        self.cache_flags(name) & CacheFlags::DEBUG
    }

    /// Whether `slab_debug` has a `T` for that cache.
    #[doc(alias = "SLAB_TRACE")]
    pub fn traces(&self, name: &str) -> bool {
        self.cache_flags(name).contains(CacheFlags::TRACE)
    }

    /// Whether `slab_debug` has the letter `O`.
    pub(crate) fn debug_keeps_order(&self) -> bool {
        self.debug.keeps_order
    }
}

/// A word of the command line that is one of the heap's options.
struct Setting {
    word: &'static str,
    key: &'static str,
    value: Option<&'static str>,
}

/// The first such word before any `--`, and the rest of the line.
const fn first_setting(mut line: &'static str) -> Option<(Setting, &'static str)> {
    while let Some((word, rest)) = words::first_word(line) {
        let (name, value) = words::name_and_value(word);
        if matches!((name.as_bytes(), value), (b"--", None)) {
            break;
        }
        if let Some(key) = key_of(name) {
            return Some((Setting { word, key, value }, rest));
        }
        line = rest;
    }
    None
}

/// What follows `slab_` or `slub_` in an option's name.
const fn key_of(name: &str) -> Option<&str> {
    match after_prefix(name, "slab_") {
        None => after_prefix(name, "slub_"),
        key => key,
    }
}

/// Whether `key` is a module's parameter, or an option of an older or newer Linux. 6.12 skips those.
const fn is_for_another_kernel(key: &str) -> bool {
    words::split_bytes_once(key.as_bytes(), b'.').1.is_some()
        || spells(key, "memcg_sysfs")
        || spells(key, "strict_numa")
}

#[cfg(test)]
mod tests;
