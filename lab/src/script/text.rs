//! A script's text: its lines, with comments and old results taken off.

use alloc::string::String;

use super::error::refuse;
use super::{Command, CommandError, ScriptError, Shape, grammar};

/// A line that a transcript repeats.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line<'a> {
    /// How the transcript spells it, before any result. It has no control characters but tabs.
    pub echo: String,
    /// `None` for a comment or a blank line.
    pub command: Option<Command<'a>>,
}

impl<'a> Line<'a> {
    /// Reads one line. A line that holds only an old result gives `None`.
    pub fn parse(text: &'a str) -> Result<Option<Self>, CommandError> {
        let text = text.trim();
        if text.is_empty() || text.starts_with('#') {
            return Ok(Some(Self { echo: escape_controls(text), command: None }));
        }
        let call = without_comment(text.split_once("=>").map_or(text, |(call, _)| call));
        if call.is_empty() {
            return Ok(None);
        }
        let (command, echo) = grammar::parse(call)?;
        Ok(Some(Self { echo, command: Some(command) }))
    }
}

/// A `#` starts a comment unless it is inside a word, as in the name `a#1`. No word ends in
/// one, since its echo would be read as a shorter word and a comment.
pub(crate) fn without_comment(text: &str) -> &str {
    let starts_comment = |at: &usize| {
        let (before, after) = (&text[..*at], &text[at + 1..]);
        before.ends_with(char::is_whitespace)
            || after.chars().next().is_none_or(char::is_whitespace)
    };
    let comment = text.match_indices('#').map(|(at, _)| at).find(starts_comment);
    comment.map_or(text, |at| text[..at].trim_end_matches('#'))
}

fn escape_controls(text: &str) -> String {
    let mut shown = String::new();
    for c in text.chars() {
        if c.is_control() && c != '\t' { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    shown
}

/// A script whose every line is well formed, and fits its machine.
///
/// It keeps only the text, so a long script costs a small guest no more than its length.
#[derive(Clone, Copy, Debug)]
pub struct Script<'a> {
    text: &'a str,
    shape: Shape,
}

impl<'a> Script<'a> {
    /// Checks `text`, and gives its first error if it has one.
    pub fn parse(text: &'a str) -> Result<Self, ScriptError> {
        let (mut shape, mut preempted) = (None, None);
        for (number, text) in (1..).zip(text.lines()) {
            let command = Line::parse(text).map(|line| line.and_then(|line| line.command));
            command
                .and_then(|command| {
                    pair_up(command.as_ref(), number, &mut preempted)?;
                    check_line(command, &mut shape)
                })
                .map_err(|error| error.at(number))?;
        }
        if let Some(number) = preempted {
            return Err(CommandError::new("this `preempt` has no `resume`").at(number));
        }
        Ok(Self { text, shape: shape.unwrap_or(Shape::SMALLEST) })
    }

    /// The machine that it names.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// Its lines, less old results, each with its number in the text.
    pub fn lines(&self) -> impl Iterator<Item = (usize, Line<'a>)> + use<'a> {
        let lines = (1..).zip(self.text.lines());
        lines.filter_map(|(number, text)| Some((number, Line::parse(text).ok()??)))
    }

    /// Its commands, each with the number of its line.
    pub fn commands(&self) -> impl Iterator<Item = (usize, Command<'a>)> + use<'a> {
        self.lines().filter_map(|(number, line)| Some((number, line.command?)))
    }
}

/// Checks one line. The first command settles `shape`.
fn check_line(command: Option<Command<'_>>, shape: &mut Option<Shape>) -> Result<(), CommandError> {
    match (command, *shape) {
        (None, _) => {}
        (Some(Command::Machine(named)), None) => *shape = Some(named),
        (Some(Command::Machine(_)), Some(_)) => refuse!("`machine` must be the first command"),
        (Some(command), _) => {
            let shape = shape.get_or_insert(Shape::SMALLEST);
            command.check_machine(shape.cpus(), shape.nodes())?;
        }
    }
    Ok(())
}

/// Checks that `preempt` and `resume` take turns. `open` is the line of a `preempt` that waits.
fn pair_up(
    command: Option<&Command<'_>>,
    number: usize,
    open: &mut Option<usize>,
) -> Result<(), CommandError> {
    match (command, *open) {
        (Some(Command::Preempt { .. }), None) => *open = Some(number),
        (Some(Command::Preempt { .. }), Some(line)) => {
            refuse!("the `preempt` on line {line} needs its `resume` first")
        }
        (Some(Command::Resume), None) => refuse!("there is no `preempt` to resume"),
        (Some(Command::Resume), Some(_)) => *open = None,
        _ => {}
    }
    Ok(())
}
