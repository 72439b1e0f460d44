//! The plugin's arguments.

use std::path::PathBuf;

/// What QEMU's `-plugin` tells the plugin.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    /// The file for the rounds.
    pub out: PathBuf,
    /// How many CPUs take part in a round.
    pub cpus: usize,
    /// The addresses of the functions that are not watched, nor is what they call.
    pub skipped: Vec<u64>,
}

impl Settings {
    /// Each argument, as `NAME=VALUE`.
    pub fn arguments(&self) -> Vec<String> {
        let skipped = self.skipped.iter().map(|address| format!("skip={address:x}"));
        let (out, cpus) = (self.out.display(), self.cpus);
        [format!("out={out}"), format!("cpus={cpus}")].into_iter().chain(skipped).collect()
    }

    /// Reads [`arguments`](Self::arguments).
    pub fn parse(arguments: &[String]) -> Result<Self, String> {
        let mut settings = Self::default();
        for argument in arguments {
            let bad = || format!("{argument:?} is not out=FILE, cpus=N or skip=ADDRESS");
            match argument.split_once('=').ok_or_else(bad)? {
                ("out", file) => settings.out = file.into(),
                ("cpus", count) => settings.cpus = count.parse().map_err(|_| bad())?,
                ("skip", hex) => {
                    settings.skipped.push(u64::from_str_radix(hex, 16).map_err(|_| bad())?);
                }
                _ => return Err(bad()),
            }
        }
        if settings.out.as_os_str().is_empty() || !(1..=64).contains(&settings.cpus) {
            return Err("it needs out=FILE, and cpus=N from 1 to 64".into());
        }
        Ok(settings)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_are_read_back_and_bad_ones_refused() {
        let settings = Settings { out: "a=b".into(), cpus: 64, skipped: vec![u64::MAX, 1] };
        assert_eq!(Settings::parse(&settings.arguments()), Ok(settings));
        for bad in ["cpus=1", "out=a cpus=65", "out=a cpus=1 skip=z", "out=a cpus=1 colour"] {
            assert!(Settings::parse(&Vec::from_iter(bad.split(' ').map(String::from))).is_err());
        }
    }
}
