//! A kernel command line as words, names, values and numbers. All of it runs in a `const`.

#![forbid(unsafe_code)]

/// `text` on each side of byte `at`.
///
/// # Panics
/// If that is inside a character. Every caller splits next to an ASCII byte.
const fn split_at(text: &str, at: usize) -> (&str, &str) {
    let (before, after) = text.as_bytes().split_at(at);
    match (core::str::from_utf8(before), core::str::from_utf8(after)) {
        (Ok(before), Ok(after)) => (before, after),
        _ => panic!("a split inside a character"),
    }
}

/// What is before the first `separator`, and what is after it if there is one.
pub(super) const fn split_bytes_once(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    let mut rest = text;
    while let [byte, after @ ..] = rest {
        if *byte == separator {
            return (text.split_at(text.len() - rest.len()).0, Some(after));
        }
        rest = after;
    }
    (text, None)
}

/// The same for text and an ASCII `separator`. It takes far more code, which not every heap links.
const fn split_once(text: &str, separator: u8) -> (&str, Option<&str>) {
    match split_bytes_once(text.as_bytes(), separator) {
        (before, Some(_)) => {
            let (before, rest) = split_at(text, before.len());
            (before, Some(split_at(rest, 1).1))
        }
        (_, None) => (text, None),
    }
}

/// `text` without its opening quote and any closing one, if it opens with a quote.
pub(super) const fn unquote(text: &str) -> &str {
    match text.as_bytes() {
        [b'"', inside @ .., b'"'] => split_at(split_at(text, 1).1, inside.len()).0,
        [b'"', ..] => split_at(text, 1).1,
        _ => text,
    }
}

/// The first word of `line`, and the rest. White space between quotes is part of a word.
#[doc(alias = "next_arg")]
pub(super) const fn first_word(line: &str) -> Option<(&str, &str)> {
    const fn is_space(byte: u8) -> bool {
        matches!(byte, b' ' | b'\t'..=b'\r')
    }
    let (bytes, mut start, mut in_quotes) = (line.as_bytes(), 0, false);
    while start < bytes.len() && is_space(bytes[start]) {
        start += 1;
    }
    let mut end = start;
    while end < bytes.len() && (in_quotes || !is_space(bytes[end])) {
        in_quotes ^= bytes[end] == b'"';
        end += 1;
    }
    if start == end { None } else { Some(split_at(split_at(line, start).1, end - start)) }
}

/// A word's name and value, without the quotes around the word or around the value.
pub(super) const fn name_and_value(word: &str) -> (&str, Option<&str>) {
    let unquoted = unquote(word);
    let (name, Some(value)) = split_once(unquoted, b'=') else { return (unquoted, None) };
    // A word loses only one closing quote.
    let was_closed = unquoted.len() + 2 == word.len();
    match value.as_bytes() {
        [b'"', ..] if was_closed => (name, Some(split_at(value, 1).1)),
        _ => (name, Some(unquote(value))),
    }
}

/// What follows `prefix` in `name`, in which a dash is as good as an underscore.
#[doc(alias = "parameqn")]
pub(super) const fn after_prefix<'a>(name: &'a str, prefix: &str) -> Option<&'a str> {
    let mut at = 0;
    while at < prefix.len() {
        if at == name.len() {
            return None;
        }
        let (found, wanted) = (name.as_bytes()[at], prefix.as_bytes()[at]);
        if found != wanted && (found != b'-' || wanted != b'_') {
            return None;
        }
        at += 1;
    }
    Some(split_at(name, at).1)
}

/// Whether `name` is a spelling of `wanted`.
#[doc(alias = "parameq")]
pub(super) const fn spells(name: &str, wanted: &str) -> bool {
    name.len() == wanted.len() && after_prefix(name, wanted).is_some()
}

/// The number that `text` starts with, if any: hexadecimal after `0x`, octal after `0`, and otherwise
/// decimal. It may be negative or too large, and wraps round as C's `unsigned int` does.
#[doc(alias = "get_option")]
pub(super) const fn leading_number(text: &str) -> Option<u32> {
    let (is_negative, text) = match text.as_bytes() {
        [b'-', rest @ ..] => (true, rest),
        text => (false, text),
    };
    let (mut digits, radix) = match text {
        [b'0', b'x' | b'X', rest @ ..] => (rest, 16),
        [b'0', ..] => (text, 8),
        [b'1'..=b'9', ..] => (text, 10),
        _ => return None,
    };
    let mut number = 0_u32;
    while let [digit, rest @ ..] = digits {
        let Some(digit) = (*digit as char).to_digit(radix) else { break };
        (number, digits) = (number.wrapping_mul(radix).wrapping_add(digit), rest);
    }
    Some(if is_negative { number.wrapping_neg() } else { number })
}
