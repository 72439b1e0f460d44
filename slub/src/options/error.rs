//! A boot option that is refused, and how a `const` says so.

#![forbid(unsafe_code)]

use core::fmt;

/// A boot option that is not understood.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OptionError {
    pub(super) word: &'static str,
    pub(super) cause: &'static str,
}

impl fmt::Display for OptionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "boot option {:?}: {}", self.word, self.cause)
    }
}

impl core::error::Error for OptionError {}

impl OptionError {
    /// Panics with the cause and the word. A `const` cannot format, so this joins them by hand.
    #[track_caller]
    pub(super) const fn panic(self) -> ! {
        let (mut message, mut len) = ([0; 512], 0);
        let mut parts: &[&str] = &["bad boot option: ", self.cause, ": ", self.word];
        while let [part, rest @ ..] = parts {
            let mut at = 0;
            while at < part.len() && len < message.len() {
                message[len] = part.as_bytes()[at];
                (at, len) = (at + 1, len + 1);
            }
            parts = rest;
        }
        loop {
            match core::str::from_utf8(message.split_at(len).0) {
                Ok(message) => panic!("{}", message),
                // A long word was cut inside a character.
                Err(error) => len = error.valid_up_to(),
            }
        }
    }
}
