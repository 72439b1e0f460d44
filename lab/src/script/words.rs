//! The words of one command: names, numbers and options, and their tidy spelling.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::Display;
use core::ops::RangeInclusive;
use core::str::SplitWhitespace;

use super::CommandError;
use super::error::refuse;

/// The longest word, in bytes. It also bounds what a message quotes.
const LONGEST_WORD: usize = 128;

/// A cursor over a command's words.
pub(super) struct Words<'a> {
    rest: SplitWhitespace<'a>,
    /// The words taken so far, as a transcript echoes them.
    echo: String,
}

impl<'a> Words<'a> {
    pub fn new(text: &'a str) -> Result<Self, CommandError> {
        for word in text.split_whitespace() {
            if word.len() > LONGEST_WORD {
                refuse!("a word of {} bytes is past the limit of {LONGEST_WORD}", word.len());
            }
            if word.contains(|c: char| c.is_control() || c == char::REPLACEMENT_CHARACTER) {
                refuse!("`{}` has a control character, or is not UTF-8", word.escape_debug());
            }
        }
        Ok(Self { rest: text.split_whitespace(), echo: String::new() })
    }

    /// The echo of the whole command, which must have no word left.
    pub fn finish(mut self) -> Result<String, CommandError> {
        match self.rest.next() {
            Some(extra) => refuse!("`{extra}` is a word too many"),
            None => Ok(self.echo),
        }
    }

    fn say(&mut self, word: &str) {
        self.echo.extend([if self.echo.is_empty() { "" } else { " " }, word]);
    }

    fn word(&mut self, what: &str) -> Result<&'a str, CommandError> {
        self.rest.next().ok_or_else(|| CommandError::new(format!("the {what} is missing")))
    }

    /// The next word, in lower case.
    pub fn keyword(&mut self, what: &str) -> Result<String, CommandError> {
        let word = self.word(what)?.to_ascii_lowercase();
        self.say(&word);
        Ok(word)
    }

    pub fn name(&mut self, what: &str) -> Result<&'a str, CommandError> {
        let word = self.word(what)?;
        if word.contains('=') {
            refuse!("`{word}` stands where the {what} should, and a name has no `=`");
        }
        self.say(word);
        Ok(word)
    }

    /// All the words that are left, and at least one.
    pub fn names(&mut self, what: &str) -> Result<Vec<&'a str>, CommandError> {
        (0..self.rest.clone().count().max(1)).map(|_| self.name(what)).collect()
    }

    pub fn number<T: Number>(
        &mut self,
        what: &str,
        range: RangeInclusive<T>,
    ) -> Result<T, CommandError> {
        parse_number(&self.keyword(what)?, what, range)
    }

    /// All the words that are left, each `key` or `key=value` with a key from `known`.
    pub fn options(&mut self, known: &[&'static str]) -> Result<Options, CommandError> {
        let mut options = Options(Vec::new());
        while let Some(word) = self.rest.next() {
            let mut word = word.to_ascii_lowercase();
            if let Some(letters) = word.strip_prefix("debug=") {
                word = format!("debug={}", letters.to_ascii_uppercase());
            }
            self.say(&word);
            options.add(&word, known)?;
        }
        Ok(options)
    }
}

/// A command's options. The key of one that takes a value ends in `=`.
pub(super) struct Options(Vec<(&'static str, String)>);

impl Options {
    fn add(&mut self, word: &str, known: &[&'static str]) -> Result<(), CommandError> {
        let (typed, value) = word.split_at(word.find('=').map_or(word.len(), |at| at + 1));
        let Some(key) = known.iter().find(|key| **key == typed) else {
            match known.iter().find(|key| key.trim_end_matches('=') == typed.trim_end_matches('='))
            {
                Some(key) if key.ends_with('=') => refuse!("write `{key}VALUE`, with no spaces"),
                Some(key) => refuse!("`{key}` takes no value"),
                None => refuse!("unknown option `{word}`"),
            }
        };
        if self.has(key) {
            refuse!("`{key}` is given twice");
        }
        self.0.push((key, value.into()));
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn has(&self, key: &str) -> bool {
        self.value(key).is_some()
    }

    pub fn value(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(given, _)| *given == key).map(|(_, value)| value.as_str())
    }

    pub fn number<T: Number>(
        &self,
        key: &str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, CommandError> {
        let what = || format!("value of `{key}`");
        self.value(key).map(|word| parse_number(word, &what(), range)).transpose()
    }
}

/// An integer type that a word can be read as.
pub(super) trait Number: TryFrom<i128> + PartialOrd + Display {}

impl<T: TryFrom<i128> + PartialOrd + Display> Number for T {}

/// Reads a word in lower case as a decimal number, or a hexadecimal one after `0x`.
fn parse_number<T: Number>(
    word: &str,
    what: &str,
    range: RangeInclusive<T>,
) -> Result<T, CommandError> {
    let unsigned = word.strip_prefix(['-', '+']).unwrap_or(word);
    let (digits, radix) = unsigned.strip_prefix("0x").map_or((unsigned, 10), |digits| (digits, 16));
    if digits.is_empty() || !digits.chars().all(|digit| digit.is_digit(radix)) {
        refuse!("the {what} must be a whole number, not `{word}`");
    }
    let magnitude = i128::from_str_radix(digits, radix).unwrap_or(i128::MAX);
    if radix == 10 && digits.starts_with('0') && magnitude >= 8 {
        refuse!("Linux would read `{word}` as octal; write the {what} without the leading zero");
    }
    match T::try_from(if word.starts_with('-') { -magnitude } else { magnitude }) {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => refuse!("the {what} must be from {} to {}, not {word}", range.start(), range.end()),
    }
}
