//! Reads an event's `key=value` fields.
//!
//! Kernels add fields and leave them empty, so they are taken by name, in any order. Only `ptr`
//! and an allocation's `bytes_req` have to be there.

use std::num::NonZeroU64;

use lab::printable;

use super::gfp::Modifiers;
use super::line::{EventLine, Kind, first_word};

/// One call to Linux's allocator.
#[derive(Debug)]
pub struct Event<'a> {
    /// Hashed or not, it is only a name for an object. `None` is null.
    pub pointer: Option<NonZeroU64>,
    /// Frees give it since Linux 5.12, and the newest kernels give it for allocations too.
    pub cache_name: Option<&'a str>,
    pub call_site: &'a str,
    /// `None` for a free.
    pub request: Option<Request>,
}

/// What an allocation asked for.
#[derive(Debug)]
pub struct Request {
    pub from_kmalloc: bool,
    pub bytes_req: u64,
    pub bytes_alloc: u64,
    pub modifiers: Modifiers,
    pub node: Option<u8>,
}

/// Why an event cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum FieldError {
    #[error(
        "the kernel withheld its pointers (they read `ptrval`), so frees cannot be matched with \
         allocations"
    )]
    Withheld,
    #[error("the event has no `{0}`")]
    Missing(&'static str),
    #[error("`{key}={value:.40}` is not a 64-bit number", key = .0, value = printable(.1))]
    NotANumber(&'static str, String),
}

/// The outline of an event, by which one that was cut short differs from others of its kind.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    fields: usize,
    pointer_width: Option<usize>,
    ends_mid_value: bool,
}

impl Shape {
    pub fn falls_short_of(self, usual: Option<Self>) -> bool {
        let widths = self.pointer_width.zip(usual.and_then(|usual| usual.pointer_width));
        self.ends_mid_value
            || usual.is_some_and(|usual| self.fields < usual.fields)
            || widths.is_some_and(|(width, usual)| width < usual)
    }
}

impl<'a> Event<'a> {
    pub fn parse(line: EventLine<'a>) -> Result<(Self, Shape), FieldError> {
        let fields = Fields::split(line.fields);
        let pointer = pointer(first_word(fields.ptr))?;
        let request = match line.kind {
            Kind::Kmalloc | Kind::KmallocNode => Some(fields.request(true)?),
            Kind::CacheAlloc | Kind::CacheAllocNode => Some(fields.request(false)?),
            Kind::Kfree | Kind::CacheFree => None,
        };
        let cache_name = Some(fields.name).filter(|name| !matches!(*name, "" | "(null)"));
        Ok((Self { pointer, cache_name, call_site: fields.call_site(), request }, fields.shape()))
    }
}

/// The values as they were printed. One that is absent is empty.
#[derive(Default)]
struct Fields<'a> {
    /// What precedes the first key. For old kernels, trace-cmd and perf put `(symbol+0x12)` there.
    preamble: &'a str,
    call_site: &'a str,
    ptr: &'a str,
    name: &'a str,
    bytes_req: &'a str,
    bytes_alloc: &'a str,
    gfp_flags: &'a str,
    node: &'a str,
    accounted: &'a str,
    count: usize,
    last: (&'a str, &'a str),
}

impl<'a> Fields<'a> {
    /// A value may hold spaces (`call_site=f+0x1/0x9 [ext4]`), so it runs up to the next key.
    fn split(text: &'a str) -> Self {
        let mut fields = Self::default();
        let (mut key, mut value_start) = ("", 0);
        for (equals, _) in text.match_indices('=') {
            let before = &text.as_bytes()[..equals];
            let in_key = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'_';
            let start = equals - before.iter().rev().take_while(in_key).count();
            if start < equals && before[..start].last().is_none_or(u8::is_ascii_whitespace) {
                fields.set(key, &text[value_start..start]);
                (key, value_start) = (&text[start..equals], equals + 1);
            }
        }
        // Of any other value that may come last, only the first word is read.
        let (value, columns) = match (key, &text[value_start..]) {
            ("name" | "gfp_flags", rest) => split_off_columns(rest),
            (_, rest) => (rest, ""),
        };
        fields.set(key, value);
        fields.count += usize::from(!columns.is_empty());
        fields
    }

    fn set(&mut self, key: &'a str, value: &'a str) {
        let value = value.trim_ascii();
        self.count += 1;
        self.last = (key, value);
        let field = match key {
            "" => &mut self.preamble,
            "call_site" => &mut self.call_site,
            "ptr" => &mut self.ptr,
            "name" => &mut self.name,
            "bytes_req" => &mut self.bytes_req,
            "bytes_alloc" => &mut self.bytes_alloc,
            "gfp_flags" => &mut self.gfp_flags,
            "node" => &mut self.node,
            "accounted" => &mut self.accounted,
            _ => return,
        };
        // The first stands, so that a cache's name cannot pose as a field.
        if field.is_empty() {
            *field = value;
        }
    }

    fn call_site(&self) -> &'a str {
        let symbol = self.preamble.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
        without_trailing_text(symbol.unwrap_or(self.call_site))
    }

    fn request(&self, from_kmalloc: bool) -> Result<Request, FieldError> {
        let bytes_req = size("bytes_req", self.bytes_req)?;
        let bytes_alloc = match self.bytes_alloc {
            "" => bytes_req,
            value => size("bytes_alloc", value)?.max(bytes_req),
        };
        let mut modifiers = Modifiers::parse(self.gfp_flags, !self.accounted.is_empty());
        match first_word(self.accounted) {
            // A kernel without memory cgroups ignores the flag.
            "false" | "0" => modifiers.accounted = false,
            // For an object of a named cache, the field may tell of the cache's flag and not the call's.
            "true" | "1" if from_kmalloc => modifiers.accounted = true,
            _ => {}
        }
        Ok(Request {
            from_kmalloc,
            bytes_req,
            bytes_alloc,
            modifiers,
            node: size("node", self.node).ok().and_then(|node| node.try_into().ok()),
        })
    }

    fn shape(&self) -> Shape {
        Shape {
            fields: self.count,
            pointer_width: (!self.ptr.starts_with('(')).then(|| first_word(self.ptr).len()),
            ends_mid_value: match self.last {
                ("accounted", value) => !matches!(first_word(value), "true" | "false" | "0" | "1"),
                ("bytes_req" | "bytes_alloc", _) | ("name", "") => true,
                _ => false,
            },
        }
    }
}

/// Parts the last value from the columns that `perf script -F +ip,+sym` and the like put after it.
/// Those begin with a number that is padded or as long as an address, or with a label like `insn:`.
fn split_off_columns(text: &str) -> (&str, &str) {
    const SHORTEST_ADDRESS: usize = 8;
    let starts_columns = |&at: &usize| {
        let word = first_word(&text[at..]);
        let padded = text[..at].ends_with(' ');
        let is_number = word.bytes().all(|byte| byte.is_ascii_hexdigit());
        word.contains(':') || is_number && (padded || word.len() >= SHORTEST_ADDRESS)
    };
    let is_blank = |at: usize| text.as_bytes().get(at).is_none_or(u8::is_ascii_whitespace);
    let mut before_words = (0..text.len()).filter(|&at| is_blank(at) && !is_blank(at + 1));
    text.split_at(before_words.find(starts_columns).unwrap_or(text.len()))
}

/// A call site is one word, and then perhaps its `[module]`. Tools add addresses and columns after it.
fn without_trailing_text(call_site: &str) -> &str {
    let call_site = call_site.trim_ascii_start();
    let place = first_word(call_site);
    let next = call_site[place.len()..].strip_prefix(" [").map(first_word);
    match next.filter(|module| module.ends_with(']')) {
        Some(module) => &call_site[..place.len() + " [".len() + module.len()],
        None => place,
    }
}

fn pointer(word: &str) -> Result<Option<NonZeroU64>, FieldError> {
    match word {
        "(null)" | "(nil)" | "NULL" => Ok(None),
        "(____ptrval____)" | "(ptrval)" => Err(FieldError::Withheld),
        // A decimal pointer that also reads as hexadecimal is as good a name when it is read so.
        _ => {
            number("ptr", word, 16).or_else(|error| decimal(word).ok_or(error)).map(NonZeroU64::new)
        }
    }
}

/// Tools that keep every field as an `i64` print a kernel's addresses as negative.
pub fn decimal(word: &str) -> Option<u64> {
    word.parse().or_else(|_| word.parse().map(i64::cast_unsigned)).ok()
}

fn size(key: &'static str, value: &str) -> Result<u64, FieldError> {
    number(key, first_word(value), 10)
}

fn number(key: &'static str, word: &str, radix: u32) -> Result<u64, FieldError> {
    if word.is_empty() {
        return Err(FieldError::Missing(key));
    }
    let hex = word.strip_prefix("0x").or_else(|| word.strip_prefix("0X"));
    hex.map_or_else(|| u64::from_str_radix(word, radix), |digits| u64::from_str_radix(digits, 16))
        .map_err(|_| FieldError::NotANumber(key, word.to_owned()))
}
