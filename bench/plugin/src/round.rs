//! What the plugin found in a round, and its text: the worst line, then the shared ones.

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt;
use std::str::FromStr;

/// Some shared cache lines. As text it is `COUNT/CPUS/ADDRESS:WRITES,...`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Lines {
    /// How many they are.
    pub count: u64,
    /// The most CPUs that used one of them.
    pub cpus: u32,
    /// The writes to them, by the address of the instruction.
    pub writers: BTreeMap<u64, u64>,
}

impl Lines {
    /// All the writes to them.
    pub fn writes(&self) -> u64 {
        self.writers.values().sum()
    }
}

/// The lines that one CPU wrote and another used, between the marks of a round.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Round {
    /// All of them. Lines that the same instructions wrote are together.
    pub shared: Vec<Lines>,
    /// The one that was written most.
    pub worst: Lines,
}

impl Round {
    /// The shared writes.
    pub fn writes(&self) -> u64 {
        self.shared.iter().map(Lines::writes).sum()
    }
}

impl fmt::Display for Lines {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/", self.count, self.cpus)?;
        self.writers.iter().try_for_each(|(address, writes)| write!(f, "{address:x}:{writes},"))
    }
}

impl fmt::Display for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.worst)?;
        self.shared.iter().try_for_each(|lines| write!(f, " {lines}"))
    }
}

/// The text is not that of a [`Round`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ParseError;

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the plugin's output is damaged")
    }
}

impl Error for ParseError {}

fn parse_lines(text: &str) -> Option<Lines> {
    let (count, rest) = text.split_once('/')?;
    let (cpus, writers) = rest.split_once('/')?;
    let writer = |text: &str| {
        let (address, writes) = text.split_once(':')?;
        Some((u64::from_str_radix(address, 16).ok()?, writes.parse().ok()?))
    };
    let writers = writers.split_terminator(',').map(writer).collect::<Option<_>>()?;
    Some(Lines { count: count.parse().ok()?, cpus: cpus.parse().ok()?, writers })
}

impl FromStr for Round {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut words = text.split(' ').map(|word| parse_lines(word).ok_or(ParseError));
        Ok(Self {
            worst: words.next().ok_or(ParseError)??,
            shared: words.collect::<Result<_, _>>()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_is_read_back_from_its_text() {
        let lines = |count| Lines { count, cpus: 64, writers: [(u64::MAX, 7), (16, 1)].into() };
        for round in [Round::default(), Round { shared: vec![lines(3), lines(9)], worst: lines(1) }]
        {
            assert_eq!(round.to_string().parse(), Ok(round));
        }
        assert_eq!("1/2/10:".parse::<Round>(), Err(ParseError));
    }
}
