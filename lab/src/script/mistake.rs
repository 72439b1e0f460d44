//! What is wrong with a script, in words for the person who typed it.

use alloc::string::String;
use core::{error, fmt};

/// Why a command was refused. A refused command has changed nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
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

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl error::Error for Mistake {}

/// A mistake, and where it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScriptError {
    /// Counted from one.
    pub line: usize,
    /// The cause.
    pub mistake: Mistake,
}

impl fmt::Display for ScriptError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}: {}", self.line, self.mistake)
    }
}

impl error::Error for ScriptError {}

/// Returns a [`Mistake`] with a formatted cause.
macro_rules! refuse {
    ($($cause:tt)*) => {
        return Err($crate::script::Mistake::new(alloc::format!($($cause)*)))
    };
}

pub(crate) use refuse;
