//! A kernel command line as words, names, values and numbers. All of it runs in a `const`, where only
//! bytes can be matched.

#![forbid(unsafe_code)]

/// A part of a string that was split only next to ASCII bytes.
pub(super) const fn as_text(part: &[u8]) -> &str {
    if let Ok(text) = core::str::from_utf8(part) { text } else { "" }
}

/// What is before the first `separator`, and what is after it if there is one.
pub(super) const fn split_once(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    let mut rest = text;
    while let [byte, after @ ..] = rest {
        if *byte == separator {
            return (text.split_at(text.len() - rest.len()).0, Some(after));
        }
        rest = after;
    }
    (text, None)
}

/// `text` without its opening quote and any closing one, if it opens with a quote.
pub(super) const fn unquote(text: &[u8]) -> &[u8] {
    match text {
        [b'"', inside @ .., b'"'] | [b'"', inside @ ..] => inside,
        _ => text,
    }
}

/// The first word of `line`, and the rest. White space between quotes is part of a word.
#[doc(alias = "next_arg")]
pub(super) const fn first_word(mut line: &[u8]) -> (&[u8], &[u8]) {
    while let [b' ' | b'\t'..=b'\r', rest @ ..] = line {
        line = rest;
    }
    let (mut len, mut in_quotes) = (0, false);
    while len < line.len() && (in_quotes || !matches!(line[len], b' ' | b'\t'..=b'\r')) {
        in_quotes ^= line[len] == b'"';
        len += 1;
    }
    line.split_at(len)
}

/// A word's name and value, without the quotes around the word or around the value.
pub(super) const fn name_and_value(word: &[u8]) -> (&[u8], Option<&[u8]>) {
    match (word, split_once(unquote(word), b'=')) {
        // A word loses only one closing quote.
        ([b'"', .., b'"'], (name, Some([b'"', value @ ..]))) => (name, Some(value)),
        (_, (name, Some(value))) => (name, Some(unquote(value))),
        (_, (name, None)) => (name, None),
    }
}

/// What follows `slab_` or `slub_` in an option's name, where a dash is as good as an underscore.
pub(super) const fn key_of(name: &[u8]) -> Option<&[u8]> {
    if let [b's', b'l', b'a' | b'u', b'b', b'_' | b'-', key @ ..] = name { Some(key) } else { None }
}

/// The number that `text` starts with, if any: hexadecimal after `0x`, octal after `0`, and otherwise
/// decimal. It may be negative or too large, and wraps round as C's `unsigned int` does.
#[doc(alias = "get_option")]
pub(super) const fn leading_number(text: &[u8]) -> Option<u32> {
    let (is_negative, text) = match text {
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
