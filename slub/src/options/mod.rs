//! Settings for a whole heap, and Linux's boot options for them.

#![forbid(unsafe_code)]

mod debug;
mod error;
mod words;

use debug::DebugOption;
pub use error::OptionError;
use words::spells;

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
    debug: DebugOption,
}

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
            debug: DebugOption::OFF,
        }
    }

    /// The same, with [`sheaves`](Self::sheaves) on.
    pub const fn with_sheaves(self) -> Self {
        Self { sheaves: true, ..self }
    }

    /// Reads a kernel command line, up to any `--`. Words that start with neither `slab_` nor
    /// `slub_` are skipped.
    ///
    /// Double quotes may enclose a word or its value, and keep spaces from ending it. A number is
    /// hexadecimal after `0x`, octal after `0`, and otherwise decimal.
    ///
    /// `slab_debug` takes blocks of `LETTERS[,CACHE...]`, joined by `;`. The letters are `FZPU` (see
    /// [`CacheFlags`]), `O` to spare caches whose order debugging would raise, and `-` for none.
    /// No letters means `FZPU`. A cache's name may end in `*`. A block without names is for every
    /// cache that no other block names.
    ///
    /// A later `slab_debug` replaces only what it has: the blocks with names, the block without, or
    /// both. So `slab_debug=F slab_debug=Z,filp` is `slab_debug=F;Z,filp`. An `O` is never undone.
    pub const fn parse(command_line: &'static str) -> Result<Self, OptionError> {
        let (mut options, mut line) = (Self::new(), command_line);
        while let Some((Setting { word, key, value }, rest)) = first_setting(line) {
            options = match options.with(key, value) {
                Ok(options) => options,
                Err(cause) => return Err(OptionError { word, cause }),
            };
            line = rest;
        }
        Ok(options)
    }

    /// [`parse`](Self::parse) for a kernel that must boot all the same, as Linux does. It skips a bad
    /// option and tells `complain`. Of a `slab_debug` it skips only the unknown letters, and it takes
    /// `T`: see [`traces`](Self::traces).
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
            match options.with(key, value) {
                Ok(changed) => options = changed,
                Err(_) if spells(key, "debug") => options.debug = options.debug.then(value).0,
                Err(cause) => complain(OptionError { word, cause }),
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
    /// // error: bad boot option: the letters are F, Z, P, U, O and -: slab_debug=X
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
    pub(crate) fn with_debug(self, setting: &'static str) -> Result<Self, OptionError> {
        let value = match words::name_and_value(setting) {
            (name, value) if key_of(name) == Some("debug") => value.unwrap_or_default(),
            _ => words::unquote(setting),
        };
        self.with("debug", value).map_err(|cause| OptionError { word: setting, cause })
    }

    /// The same, followed by `slab_{key}={value}`.
    const fn with(mut self, key: &str, value: &'static str) -> Result<Self, &'static str> {
        if spells(key, "debug") {
            let (debug, true) = self.debug.then(value) else {
                return Err("the letters are F, Z, P, U, O and -");
            };
            self.debug = debug;
        } else if spells(key, "min_order") || spells(key, "max_order") || spells(key, "min_objects")
        {
            let Some(number) = words::number(value) else {
                return Err("its value must be a whole number, octal if it starts with 0");
            };
            self.set_number(key, number);
        } else if !spells(key, "merge") && !spells(key, "nomerge") && !spells(key, "sheaves") {
            return Err(
                "the options are slab_debug, slab_min_order, slab_max_order, slab_min_objects, \
                        slab_merge, slab_nomerge and slab_sheaves",
            );
        } else if !value.is_empty() {
            return Err("it takes no value");
        } else if spells(key, "sheaves") {
            self.sheaves = true;
        } else {
            self.merge = spells(key, "merge");
        }
        Ok(self)
    }

    const fn set_number(&mut self, key: &str, number: usize) {
        let order = if let Some(order) = Order::new(number) { order } else { Order::MAX };
        if spells(key, "min_objects") {
            self.min_objects = number;
            return;
        } else if spells(key, "min_order") {
            self.min_order = order;
        } else {
            self.max_order = order;
        }
        if self.min_order.get() > self.max_order.get() {
            (self.min_order, self.max_order) = (order, order);
        }
    }

    /// The checks that `slab_debug` gives the cache called `name`.
    #[doc(alias = "kmem_cache_flags")]
    pub fn debug_flags(&self, name: &str) -> CacheFlags {
        self.debug.checks(name) - CacheFlags::TRACE
    }

    /// Whether `slab_debug` has a `T` for that cache. It is for the kernel to log the cache's calls.
    #[doc(alias = "SLAB_TRACE")]
    pub fn traces(&self, name: &str) -> bool {
        self.debug.checks(name).contains(CacheFlags::TRACE)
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
    value: &'static str,
}

/// The first such word before any `--`, and the rest of the line.
const fn first_setting(mut line: &'static str) -> Option<(Setting, &'static str)> {
    while let Some((word, rest)) = words::first_word(line) {
        let (name, value) = words::name_and_value(word);
        if matches!((name.as_bytes(), value), (b"--", None)) {
            break;
        }
        if let Some(key) = key_of(name) {
            let value = if let Some(value) = value { value } else { "" };
            return Some((Setting { word, key, value }, rest));
        }
        line = rest;
    }
    None
}

/// What follows `slab_` or `slub_` in an option's name.
const fn key_of(name: &str) -> Option<&str> {
    match words::after_prefix(name, "slab_") {
        None => words::after_prefix(name, "slub_"),
        key => key,
    }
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
    fn bad_options_are_refused() {
        for line in
            ["slab_debug=X", "slab_max_order=two", "slab_max_order", "slab_nomerg", "slab_merge=0"]
        {
            assert_eq!(Options::parse(line).unwrap_err().word, line);
        }
    }

    #[test]
    fn a_later_slab_debug_replaces_only_the_kinds_of_block_that_it_has() {
        const F: CacheFlags = CacheFlags::CONSISTENCY_CHECKS;
        const Z: CacheFlags = CacheFlags::RED_ZONE;
        const P: CacheFlags = CacheFlags::POISON;
        const NONE: CacheFlags = CacheFlags::empty();
        for (line, filp_dentry_other) in [
            ("slab_debug=F slab_debug=Z,filp", [Z, F, F]),
            ("slab_debug=Z,filp slub_debug=F", [Z, F, F]),
            ("slab_debug=Z,filp slab_debug=P,dentry", [NONE, P, NONE]),
            ("slab_debug=F;Z,filp slab_debug=P,dentry", [F, P, F]),
            ("slab_debug=F;Z,filp slab_debug=P", [Z, P, P]),
            ("slab_debug=F;Z,filp slab_debug=-", [Z, NONE, NONE]),
            ("slab_debug=F;Z,filp slab_debug=;", [Z, NONE, NONE]),
            ("slab_debug=F slab_debug=Z slab_debug=;P,filp", [P, Z, Z]),
            ("slab_debug=Z,filp slab_debug", [Z, CacheFlags::DEBUG, CacheFlags::DEBUG]),
        ] {
            let found = ["filp", "dentry", "other"].map(|cache| flags(line, cache));
            assert_eq!(found, filp_dentry_other, "{line}");
        }
        assert!(Options::parse_or_panic("slab_debug=O,filp slab_debug=Z,a").debug_keeps_order());
        assert!(!Options::parse_or_panic("slab_debug=Z,o").debug_keeps_order());
    }

    #[test]
    fn quotes_enclose_a_word_or_a_value_and_hold_its_spaces() {
        for line in [
            r#""slab_debug=Z,my cache""#,
            r#"slab_debug="Z,my cache" quiet"#,
            r#"slab_debug="Z,my cache"#,
            "note=\"a -- b\"\x0bslab_debug=\"Z,my cache\"",
            r#"--=1 "slab_debug=Z,my cache" "--" slab_debug=P,my*"#,
        ] {
            assert_eq!(flags(line, "my cache"), CacheFlags::RED_ZONE, "{line}");
            assert_eq!(flags(line, "my"), CacheFlags::empty(), "{line}");
        }
        assert!(!Options::parse_or_panic(r#""slab_nomerge""#).merge);
        for line in [r#"note="x slab_nomerge y""#, r#"a"b slab_nomerge"#, r#"" " "é" """#, "\""] {
            assert_eq!(Options::parse(line), Ok(Options::new()), "{line}");
        }
    }

    #[test]
    fn numbers_are_read_as_c_writes_them() {
        for (text, number) in [("10", 10), ("010", 8), ("0x10", 16), ("0XfF", 255), ("0", 0)] {
            assert_eq!(words::number(text), Some(number));
        }
        for text in ["08", "0x", "0x+1", "+1", "-1", "1k", "", "99999999999999999999"] {
            assert_eq!(words::number(text), None, "{text}");
        }
        const OPTIONS: Options = Options::parse_or_panic("slab_max_order=010 slab_min_objects=020");
        assert_eq!((OPTIONS.max_order.get(), OPTIONS.min_objects), (8, 16));
    }

    #[test]
    fn a_setting_is_a_later_slab_debug_with_or_without_the_name() {
        let first = Options::parse_or_panic("slab_nomerge slab_debug=F");
        let both = Options::parse("slab_nomerge slab_debug=F slab_debug=Z,a=b");
        for setting in ["Z,a=b", "\"Z,a=b\"", "slab_debug=Z,a=b", "slub-debug=\"Z,a=b\""] {
            assert_eq!(first.with_debug(setting), both, "{setting}");
            assert_eq!(both.unwrap().with_debug(setting), both, "{setting}");
        }
        assert_eq!(first.with_debug("slab_merge").unwrap_err().word, "slab_merge");
    }

    #[test]
    #[should_panic(expected = "it takes no value: slab_merge=éé")]
    fn the_panic_names_the_cause_and_as_much_of_the_word_as_fits() {
        Options::parse_or_panic(std::format!("quiet slab_merge={0}x{0}", "é".repeat(200)).leak());
    }
}
