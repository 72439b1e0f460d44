//! Passes on the kernel's log, with the addresses of a backtrace turned into names.

use std::cell::LazyCell;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;

use addr2line::{Loader, Location};
use lab::job::{FAILURE_MARK, FRAME_MARK};

use crate::progress;

/// The frames in which a panic is raised and reported, which say nothing of its cause.
const PANIC_MACHINERY: [&str; 3] = ["kernel::crash::", "core::panicking::", "rust_begin_unwind"];

/// Copies `log` to standard error until it ends. The cause of a failure is returned instead.
pub fn relay(log: impl Read, image: &Path) -> Option<String> {
    let symbols = LazyCell::new(|| Loader::new(image).ok());
    let mut lines = (BufReader::new(log).split(b'\n').map_while(Result::ok))
        .map(|line| String::from_utf8_lossy(&line).into_owned());
    while let Some(line) = lines.next() {
        if let Some(cause) = line.strip_prefix(FAILURE_MARK) {
            return Some(lines.fold(cause.to_owned(), |cause, more| cause + "\n" + &more));
        }
        let address =
            line.strip_prefix(FRAME_MARK).and_then(|hex| u64::from_str_radix(hex, 16).ok());
        let frames = address.and_then(|address| describe(symbols.as_ref()?, address));
        // With nobody to read it, the log must still be drained.
        let _ = progress::suspend(|| write!(io::stderr(), "{}", frames.unwrap_or(line + "\n")));
    }
    None
}

/// A line for the function at `address`, after one for each that is inlined there.
fn describe(symbols: &Loader, address: u64) -> Option<String> {
    let mut lines = String::new();
    let mut frames = symbols.find_frames(address).ok()?;
    let symbol = addr2line::demangle_auto(symbols.find_symbol(address)?.into(), None);
    if PANIC_MACHINERY.iter().any(|name| symbol.contains(name)) {
        return Some(lines);
    }
    while let Some(frame) = frames.next().ok()? {
        let name = frame.function.as_ref().and_then(|function| function.demangle().ok());
        lines += &format!("  {address:#x}  {}", name.as_ref().unwrap_or(&symbol));
        if let Some(Location { file: Some(file), line: Some(line), .. }) = frame.location {
            lines += &format!("  ({}:{line})", short(file));
        }
        lines.push('\n');
    }
    // Assembly has only a symbol.
    Some(if lines.is_empty() { format!("  {address:#x}  {symbol}\n") } else { lines })
}

/// A path from the top of the checkout, or of Rust's own library.
fn short(file: &str) -> &str {
    // The kernel is built in the same checkout as this package.
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent();
    let ours = root.and_then(|root| Path::new(file).strip_prefix(root).ok()?.to_str());
    ours.or_else(|| Some(file.split_once("/library/")?.1)).unwrap_or(file)
}
