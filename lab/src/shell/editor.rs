//! Line editing for a serial terminal, with the keys of a Unix shell.
//!
//! The editor is fed bytes and never asks the terminal anything, so it cannot hang on one that
//! does not answer. A line wider than the terminal scrolls sideways and stays on one row.

use alloc::collections::VecDeque;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt::{self, Write};
use core::mem;

use super::keys::{Decoder, Key};

const HISTORY: usize = 200;
const LONGEST_LINE: usize = 4096;

/// Gives what a word might be, when told whether it is the first of its line.
pub type Words<'a> = dyn Fn(bool) -> Vec<String> + 'a;

/// How a line ended.
#[derive(Debug, PartialEq, Eq)]
pub enum Entry {
    /// With Enter.
    Line(String),
    /// With Ctrl-C.
    Cancelled,
    /// With Ctrl-D, while it was empty.
    End,
}

/// The line being typed, and those typed before.
pub struct Editor {
    columns: usize,
    decoder: Decoder,
    line: Vec<char>,
    cursor: usize,
    /// Newest first. While a line is typed, the first entry is its draft.
    history: VecDeque<Vec<char>>,
    recalled: usize,
}

impl Editor {
    /// An editor for a terminal of this width.
    pub fn new(columns: usize) -> Self {
        let history = VecDeque::from([Vec::new()]);
        Self {
            columns,
            decoder: Decoder::default(),
            line: Vec::new(),
            cursor: 0,
            history,
            recalled: 0,
        }
    }

    /// Prompts on `screen`, and edits a line with the bytes of `keyboard`. Tab completes `words`.
    pub fn read_line(
        &mut self,
        prompt: &str,
        words: &Words<'_>,
        keyboard: &mut impl Iterator<Item = u8>,
        screen: &mut impl Write,
    ) -> Result<Entry, fmt::Error> {
        loop {
            self.draw(prompt, screen)?;
            let entry = match keyboard.find_map(|byte| self.decoder.push(byte)) {
                None => Entry::End,
                Some(Key::EndOfInput) if self.line.is_empty() => Entry::End,
                Some(Key::Interrupt) => Entry::Cancelled,
                Some(Key::Enter) => Entry::Line(self.line.iter().collect()),
                Some(Key::ClearScreen) => {
                    screen.write_str("\x1b[H\x1b[2J")?;
                    continue;
                }
                Some(key) => {
                    self.edit(key, words);
                    continue;
                }
            };
            let line = self.finish(entry != Entry::Cancelled);
            let mark = if entry == Entry::Cancelled { "^C" } else { "" };
            writeln!(screen, "\r\x1b[K{prompt}{line}{mark}")?;
            return Ok(entry);
        }
    }

    fn edit(&mut self, key: Key, words: &Words<'_>) {
        let (cursor, end) = (self.cursor, self.line.len());
        match key {
            Key::Char(c) => self.insert(c),
            Key::Tab => self.complete(words),
            Key::Left => self.cursor = cursor.saturating_sub(1),
            Key::Right => self.cursor = end.min(cursor + 1),
            Key::WordLeft => self.cursor = self.word_start(),
            Key::WordRight => self.cursor = self.word_end(),
            Key::Home => self.cursor = 0,
            Key::End => self.cursor = end,
            Key::Backspace => self.erase(cursor.saturating_sub(1), cursor),
            Key::Delete | Key::EndOfInput => self.erase(cursor, end.min(cursor + 1)),
            Key::EraseWord => self.erase(self.word_start(), cursor),
            Key::EraseToStart => self.erase(0, cursor),
            Key::EraseToEnd => self.erase(cursor, end),
            Key::Up => self.recall(self.recalled + 1),
            Key::Down => self.recall(self.recalled.saturating_sub(1)),
            Key::Enter | Key::Interrupt | Key::ClearScreen => {}
        }
    }

    fn insert(&mut self, c: char) {
        if self.line.len() < LONGEST_LINE {
            self.line.insert(self.cursor, c);
            self.cursor += 1;
        }
    }

    fn erase(&mut self, from: usize, to: usize) {
        self.line.drain(from..to);
        self.cursor = from;
    }

    fn word_start(&self) -> usize {
        let before = self.line[..self.cursor].iter().rev();
        before.skip_while(|c| **c == ' ').skip_while(|c| **c != ' ').count()
    }

    fn word_end(&self) -> usize {
        let after = self.line[self.cursor..].iter();
        self.line.len() - after.skip_while(|c| **c == ' ').skip_while(|c| **c != ' ').count()
    }

    /// Extends the word before the cursor for as long as all of `words` that it begins agree.
    fn complete(&mut self, words: &Words<'_>) {
        let before = String::from_iter(&self.line[..self.cursor]);
        let typed = before.rsplit(' ').next().unwrap_or_default();
        let words = words(before.trim_start() == typed);
        let endings = words.iter().filter_map(|word| word.strip_prefix(typed));
        let shared =
            endings.map(|ending| Vec::from_iter(ending.chars().chain([' ']))).reduce(|a, b| {
                a.into_iter().zip(b).map_while(|(a, b)| (a == b).then_some(a)).collect()
            });
        shared.into_iter().flatten().for_each(|c| self.insert(c));
    }

    fn recall(&mut self, age: usize) {
        if self.recalled == 0 {
            self.history[0].clone_from(&self.line);
        }
        if let Some(line) = self.history.get(age) {
            self.line.clone_from(line);
            (self.recalled, self.cursor) = (age, line.len());
        }
    }

    /// Takes the line, and starts an empty one.
    fn finish(&mut self, remember: bool) -> String {
        let line = mem::take(&mut self.line);
        let text = String::from_iter(&line);
        if remember && !text.trim().is_empty() && self.history.get(1) != Some(&line) {
            self.history.insert(1, line);
            self.history.truncate(HISTORY + 1);
        }
        (self.cursor, self.recalled) = (0, 0);
        text
    }

    /// Draws the part of the line that has the cursor, then its start again to leave the cursor.
    fn draw(&self, prompt: &str, screen: &mut impl Write) -> fmt::Result {
        let room = self.columns.saturating_sub(prompt.len() + 1).max(1);
        let start = self.cursor.saturating_sub(room);
        let shown = String::from_iter(self.line[start..].iter().take(room));
        write!(screen, "\r{prompt}{shown}\x1b[K")?;
        if self.cursor < self.line.len() {
            write!(screen, "\r{prompt}{}", String::from_iter(&self.line[start..self.cursor]))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lines that these keys enter.
    fn typed(keys: &str) -> Vec<String> {
        let (mut editor, mut keyboard, mut lines) = (Editor::new(20), keys.bytes(), Vec::new());
        let verbs = ["slabinfo", "show", "shrink", "free", "free_bulk"];
        let words = |first| {
            Vec::from_iter(
                if first { &verbs[..] } else { &["name"] }.iter().map(|&word| word.into()),
            )
        };
        loop {
            match editor.read_line("> ", &words, &mut keyboard, &mut String::new()).unwrap() {
                Entry::Line(line) => lines.push(line),
                Entry::Cancelled => {}
                Entry::End => return lines,
            }
        }
    }

    #[test]
    fn keys_move_and_erase() {
        assert_eq!(typed("ac\x1b[Db\x01>\x05<\r"), [">abc<"]);
        assert_eq!(typed("aé\x7fb\x1bOH\x1b[3~\r"), ["b"]);
        assert_eq!(typed("one two  \x17three\x1b[1;5D\x15\x1bf!\r"), ["three!"]);
        assert_eq!(typed("keep lose\x1bb\x0b\r"), ["keep "]);
    }

    #[test]
    fn history_skips_repeats_and_keeps_the_draft() {
        assert_eq!(typed("a\rb\rb\r\x1b[A\x1b[A\x1b[A\r"), ["a", "b", "b", "a"]);
        assert_eq!(typed("a\rdraft\x1b[A\x1b[B\r"), ["a", "draft"]);
    }

    #[test]
    fn tab_completes_as_far_as_is_certain() {
        assert_eq!(typed("sl\t\rs\t\rfr\t\rx\t\r"), ["slabinfo ", "s", "free", "x"]);
        assert_eq!(typed("sho\t\t\r"), ["show name "]);
    }

    #[test]
    fn control_c_drops_a_line_and_control_d_ends_only_an_empty_one() {
        assert_eq!(typed("no\x03yes\x04\r\n\x04never\r"), ["yes"]);
    }

    #[test]
    fn unknown_keys_type_nothing() {
        assert_eq!(typed("a\x1b[15~\x1bOP\x00\x1b[200~b\r"), ["ab"]);
    }
}
