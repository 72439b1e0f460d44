//! What is wrong with a script, in words for the person who typed it.

use alloc::string::String;

/// Why a command was refused. A refused command has changed nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Mistake(String);

impl Mistake {
    /// A mistake with this cause.
    pub fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }

    /// This mistake, found on `line`.
    pub fn at(self, line: usize) -> ScriptError {
        ScriptError { line, mistake: self }
    }
}

/// A mistake, and where it is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {mistake}")]
pub struct ScriptError {
    /// Counted from one.
    pub line: usize,
    /// The cause.
    pub mistake: Mistake,
}

/// Returns a [`Mistake`] with a formatted cause.
macro_rules! refuse {
    ($($cause:tt)*) => {
        return Err($crate::script::Mistake::new(alloc::format!($($cause)*)))
    };
}

pub(crate) use refuse;
