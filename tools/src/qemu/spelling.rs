//! QEMU's way of writing flags, CPU counts and sizes.

use std::ffi::OsString;
use std::fmt;
use std::str::FromStr;

/// The command line, with QEMU's long flags given the second dash that `clap` expects.
pub fn double_dashes(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut arguments: Vec<_> = arguments.collect();
    for argument in arguments.iter_mut().take_while(|argument| *argument != "--") {
        let Some(text) = argument.to_str() else { continue };
        if matches!(text.split('=').next(), Some("-smp" | "-accel" | "-append")) {
            *argument = format!("-{text}").into();
        }
    }
    arguments
}

/// The value of `-smp`: a count, a topology such as `sockets=2,cores=3`, or both.
#[derive(Clone, Debug)]
pub struct Smp {
    text: String,
    cpus: usize,
}

impl Smp {
    const LIMIT: usize = 64;

    /// How many CPUs start.
    pub fn cpus(&self) -> usize {
        self.cpus
    }
}

impl From<usize> for Smp {
    fn from(cpus: usize) -> Self {
        Self { text: cpus.to_string(), cpus }
    }
}

impl FromStr for Smp {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (mut cpus, mut max_cpus, mut product) = (None, None, 1_usize);
        for setting in text.split(',') {
            let (key, value) = setting.split_once('=').unwrap_or(("cpus", setting));
            let count = value.parse().map_err(|_| format!("{value:?} is not a count"))?;
            match key {
                "cpus" => cpus = Some(count),
                "maxcpus" => max_cpus = Some(count),
                "sockets" | "dies" | "clusters" | "modules" | "cores" | "threads" => {
                    product = product.saturating_mul(count);
                }
                _ => return Err(format!("{key:?} is not a part of a CPU topology")),
            }
        }
        match cpus.or(max_cpus).unwrap_or(product) {
            cpus @ 1..=Self::LIMIT => Ok(Self { text: text.into(), cpus }),
            _ => Err(format!("the kernel runs on 1 to {} CPUs", Self::LIMIT)),
        }
    }
}

impl fmt::Display for Smp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

/// The value of `-m`: mebibytes, unless a suffix says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mebibytes(pub u64);

impl Mebibytes {
    /// Half of what the emulated CPU can address.
    const LIMIT: u64 = 512 << 10;
}

impl FromStr for Mebibytes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.strip_prefix("size=").unwrap_or(text).to_ascii_uppercase();
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let shift = match unit {
            "B" => Some(-20),
            "K" | "KB" | "KIB" => Some(-10),
            "" | "M" | "MB" | "MIB" => Some(0),
            "G" | "GB" | "GIB" => Some(10),
            "T" | "TB" | "TIB" => Some(20),
            _ => None,
        };
        let (Ok(number @ 0.0..), Some(shift)) = (number.parse::<f64>(), shift) else {
            return Err("expected a size such as 512M or 2G".into());
        };
        match (number * 2_f64.powi(shift)) as u64 {
            size @ ..=Self::LIMIT => Ok(Self(size)),
            _ => Err(format!("the limit is {}G", Self::LIMIT >> 10)),
        }
    }
}

impl fmt::Display for Mebibytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}M", self.0)
    }
}

/// `text` as one value in a QEMU option, where a lone comma would end it.
pub fn escape_commas(text: &str) -> String {
    text.replace(',', ",,")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpus_are_counted_as_qemu_counts_them() {
        let cpus = |text: &str| text.parse::<Smp>().map(|smp| smp.cpus()).ok();
        assert_eq!(cpus("6,sockets=2,cores=3"), Some(6));
        assert_eq!(cpus("sockets=2,cores=3,threads=2"), Some(12));
        assert_eq!(cpus("cpus=2,maxcpus=8"), Some(2));
        assert_eq!(cpus("maxcpus=8"), Some(8));
        for refused in ["", "0", "65", "-1", "eight", "sockets=9,cores=9", "4,fans=2"] {
            assert_eq!(cpus(refused), None, "{refused}");
        }
    }

    #[test]
    fn sizes_are_read_as_qemu_reads_them() {
        let size = |text: &str| text.parse::<Mebibytes>().map(|size| size.0).ok();
        for same in ["1536", "1536M", "1.5g", "size=1572864k", "1536MiB"] {
            assert_eq!(size(same), Some(1536), "{same}");
        }
        for refused in ["", "M", "-1G", "nan", "1e9", "12X", "1T"] {
            assert_eq!(size(refused), None, "{refused}");
        }
    }

    #[test]
    fn raw_arguments_keep_their_dashes() {
        let given = ["-smp=2", "-m", "1G", "--", "-smp"].map(OsString::from);
        assert_eq!(double_dashes(given.into_iter()), ["--smp=2", "-m", "1G", "--", "-smp"]);
    }
}
