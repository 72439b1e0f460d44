//! Each target passes its checks on its seeds. Only a seed whose name says so is refused.

use std::fs;
use std::path::Path;

use slub_fuzz::{Verdict, options, script, trace};

fn check_seeds(target: &str, check: fn(&[u8]) -> Verdict) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(target);
    let seeds = Vec::from_iter(fs::read_dir(folder).unwrap().map(Result::unwrap));
    assert!(!seeds.is_empty());
    for seed in seeds {
        let refused = seed.file_name().to_string_lossy().starts_with("refused-");
        let expected = if refused { Verdict::Refused } else { Verdict::Accepted };
        assert_eq!(check(&fs::read(seed.path()).unwrap()), expected, "{seed:?}");
    }
}

#[test]
fn the_option_seeds_pass() {
    check_seeds("options", options::check);
}

#[test]
fn the_script_seeds_pass() {
    check_seeds("script", script::check);
}

#[test]
fn the_trace_seeds_pass() {
    check_seeds("trace", trace::check);
}
