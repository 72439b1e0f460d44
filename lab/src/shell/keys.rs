//! The keys that a terminal's bytes stand for.

use alloc::vec::Vec;
use core::mem;

const ESCAPE: u8 = 0x1b;
/// No key that a terminal sends is longer.
const LONGEST_KEY: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Key {
    Char(char),
    Enter,
    Tab,
    Left,
    Right,
    WordLeft,
    WordRight,
    Home,
    End,
    Up,
    Down,
    Backspace,
    Delete,
    EraseWord,
    EraseToStart,
    EraseToEnd,
    ClearScreen,
    Interrupt,
    EndOfInput,
}

/// Gathers the bytes of UTF-8 characters and escape sequences.
#[derive(Default)]
pub(super) struct Decoder {
    pending: Vec<u8>,
    after_return: bool,
}

impl Decoder {
    /// The key that `byte` completes, if it is one that we know.
    pub fn push(&mut self, byte: u8) -> Option<Key> {
        if mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n' {
            return None;
        }
        // Enter and Ctrl-C must work after a stray Escape too.
        if byte < b' ' || self.pending.len() == LONGEST_KEY {
            self.pending.clear();
        }
        self.pending.push(byte);
        if is_unfinished(&self.pending) { None } else { key(&mem::take(&mut self.pending)) }
    }
}

fn is_unfinished(bytes: &[u8]) -> bool {
    match bytes {
        [ESCAPE] | [ESCAPE, b'[' | b'O'] => true,
        [ESCAPE, b'[', .., last] => *last < b'@',
        _ => str::from_utf8(bytes).is_err_and(|error| error.error_len().is_none()),
    }
}

fn key(bytes: &[u8]) -> Option<Key> {
    Some(match bytes {
        b"\r" | b"\n" => Key::Enter,
        b"\t" => Key::Tab,
        b"\x02" | b"\x1b[D" | b"\x1bOD" => Key::Left,
        b"\x06" | b"\x1b[C" | b"\x1bOC" => Key::Right,
        b"\x1bb" | b"\x1b[1;5D" | b"\x1b[1;3D" => Key::WordLeft,
        b"\x1bf" | b"\x1b[1;5C" | b"\x1b[1;3C" => Key::WordRight,
        b"\x01" | b"\x1b[H" | b"\x1bOH" | b"\x1b[1~" | b"\x1b[7~" => Key::Home,
        b"\x05" | b"\x1b[F" | b"\x1bOF" | b"\x1b[4~" | b"\x1b[8~" => Key::End,
        b"\x10" | b"\x1b[A" | b"\x1bOA" => Key::Up,
        b"\x0e" | b"\x1b[B" | b"\x1bOB" => Key::Down,
        b"\x08" | b"\x7f" => Key::Backspace,
        b"\x1b[3~" => Key::Delete,
        b"\x17" | b"\x1b\x7f" => Key::EraseWord,
        b"\x15" => Key::EraseToStart,
        b"\x0b" => Key::EraseToEnd,
        b"\x0c" => Key::ClearScreen,
        b"\x03" => Key::Interrupt,
        b"\x04" => Key::EndOfInput,
        _ => Key::Char(str::from_utf8(bytes).ok()?.chars().next().filter(|c| !c.is_control())?),
    })
}
