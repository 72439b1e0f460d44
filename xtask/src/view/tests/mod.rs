//! The recording against the heap, and the page against Linux's transcripts in a real browser.

mod browser;
mod page;
mod recording;

use std::fs;

use crate::workspace;

fn shipped(path: &str) -> String {
    fs::read_to_string(workspace::root().join(path)).expect("the repository has the file")
}
