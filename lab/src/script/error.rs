//! What is wrong with a script, in words for the person who typed it.

use alloc::string::String;

/// Why a command was refused. A refused command has changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct CommandError(String);

impl CommandError {
    /// An error with this cause.
    pub fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }

    /// This error, found on `line`.
    pub fn at(self, line: usize) -> ScriptError {
        ScriptError { line, mistake: self }
    }
}

/// An error, and the line that it is on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {mistake}")]
pub struct ScriptError {
    /// Counted from one.
    pub line: usize,
    /// The cause.
    pub mistake: CommandError,
}

/// Returns a [`CommandError`] with a formatted cause.
macro_rules! refuse {
    ($($cause:tt)*) => {
        return Err($crate::script::CommandError::new(alloc::format!($($cause)*)))
    };
}

pub(crate) use refuse;
