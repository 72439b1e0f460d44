//! The host: its cores and its processor.

use std::{fs, thread};

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

pub fn processor() -> String {
    let info = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info.lines().find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    model.map_or("unknown processor", |(_, name)| name.trim()).to_owned()
}
