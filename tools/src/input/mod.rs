//! The one place that reads users' text.
//!
//! Files arrive as other tools left them: gzipped, with a byte-order mark, with CRLF, or cut
//! short. Each of those is told from the bytes, never from the file's name, and undone here,
//! so that a parser sees only lines of UTF-8. Nothing is held but the current line.

#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytes;
use flate2::read::MultiGzDecoder;
use lab::printable;

use crate::progress;

const BOM: &[u8] = "\u{feff}".as_bytes();
/// A file of this many bytes takes long enough to read for a progress bar.
const LARGE_FILE: u64 = 4 << 20;
const GZIP: &[u8] = b"\x1f\x8b";

/// Files that users mistake for text: how each begins, and what to do with it.
const NOT_TEXT: &[(&[u8], &str)] = &[
    (b"\x17\x08\x44tracing", "trace-cmd's binary format; print it with `trace-cmd report`"),
    (b"PERFILE2", "perf's binary format; print it with `perf script` and `--show-lost-events`"),
    (b"\xfd7zXZ\0", "packed with xz; unpack it with `xz -d`"),
    (b"\x28\xb5\x2f\xfd", "packed with zstd; unpack it with `zstd -d`"),
    (b"BZh91AY", "packed with bzip2; unpack it with `bzip2 -d`"),
    (b"PK\x03\x04", "a zip archive; unpack it with `unzip`"),
];

const BEGINS_WITH_NUL: &str = "it is not UTF-8, nor UTF-16 with a byte-order mark; if it is text, \
    convert it, as with `iconv -f UTF-16LE -t UTF-8` or `iconv -f UTF-32 -t UTF-8`";

/// How much text a reader takes, in bytes, once it is unpacked.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The longest line.
    pub line: usize,
    /// The whole text.
    pub total: u64,
}

/// One line, without its ending.
#[derive(Debug)]
pub struct Line<'a> {
    /// Counted from one.
    pub number: u64,
    /// Bytes that are not UTF-8 read as U+FFFD.
    pub text: Cow<'a, str>,
    /// False for a last line with no ending, which may have been cut short.
    pub ended: bool,
}

/// Text that is being read line by line.
pub struct Input<'a> {
    name: String,
    text: BufReader<Box<dyn Read + 'a>>,
    newline: u8,
    limits: Limits,
    line: Vec<u8>,
    lines_read: u64,
    bytes_read: u64,
    truncated: bool,
}

impl<'a> Input<'a> {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path, limits: Limits) -> Result<Self> {
        if path == Path::new("-") {
            return Self::new("standard input", io::stdin().lock(), limits);
        }
        let name = printable(&path.to_string_lossy());
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        let size = file.metadata().map_or(0, |metadata| metadata.len());
        ensure!(size <= limits.total, too_large(&name, limits));
        if size < LARGE_FILE {
            return Self::new(&name, file, limits);
        }
        Self::new(&name, progress::bytes(size, format!("reading {name}")).wrap_read(file), limits)
    }

    /// Reads `bytes`, which messages call `name`.
    pub fn new(name: &str, bytes: impl Read + 'a, limits: Limits) -> Result<Self> {
        let (head, text) =
            decode(Box::new(bytes)).with_context(|| format!("cannot read {name}"))?;
        let bare_cr = head.contains(&b'\r') && !head.contains(&b'\n');
        Ok(Self {
            name: name.to_owned(),
            text: BufReader::with_capacity(1 << 16, text),
            newline: if bare_cr { b'\r' } else { b'\n' },
            limits,
            line: Vec::new(),
            lines_read: 0,
            bytes_read: 0,
            truncated: false,
        })
    }

    /// What messages call this text.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the gzip stream stopped before its end. Every line before that point was read.
    pub fn truncated(&self) -> bool {
        self.truncated
    }

    /// The same text, under other limits.
    pub fn limited_to(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// The next `bytes` of the text, or all that are left. They stay unread.
    pub fn preview(&mut self, bytes: u64) -> Result<String> {
        let mut head = Vec::new();
        match (&mut self.text).take(bytes).read_to_end(&mut head) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.truncated = true,
            Err(error) => bail!("cannot read {}: {error}", self.name),
            Ok(_) => {}
        }
        let text = String::from_utf8_lossy(&head).into_owned();
        let rest = std::mem::replace(&mut self.text, BufReader::new(Box::new(io::empty())));
        self.text =
            BufReader::with_capacity(rest.capacity(), Box::new(Cursor::new(head).chain(rest)));
        Ok(text)
    }

    /// The next line, or `None` after the last.
    pub fn next_line(&mut self) -> Result<Option<Line<'_>>> {
        self.line.clear();
        let mut allowed = (&mut self.text).take(self.limits.line as u64 + b"\r\n".len() as u64);
        match allowed.read_until(self.newline, &mut self.line) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => self.truncated = true,
            Err(error) => bail!("cannot read {}: {error}", self.name),
            Ok(_) => {}
        }
        if self.line.is_empty() {
            return Ok(None);
        }
        self.lines_read += 1;
        self.bytes_read += self.line.len() as u64;
        ensure!(self.bytes_read <= self.limits.total, too_large(&self.name, self.limits));

        let ended = self.line.pop_if(|byte| *byte == self.newline).is_some();
        self.line.pop_if(|byte| *byte == b'\r');
        ensure!(
            self.line.len() <= self.limits.line,
            "{}:{}: the line is longer than the limit of {} bytes; is this a text file?",
            self.name,
            self.lines_read,
            self.limits.line
        );
        // Files that were joined with `cat` keep their marks.
        let bytes = self.line.strip_prefix(BOM).unwrap_or(&self.line);
        // The strict check is several times faster than the lossy one.
        let text = str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from);
        Ok(Some(Line { number: self.lines_read, text, ended }))
    }

    /// All the lines that are left, each ending in `\n`. A truncated gzip stream is an error.
    pub fn into_string(mut self) -> Result<String> {
        let mut text = String::new();
        while let Some(line) = self.next_line()? {
            text.extend([&*line.text, "\n"]);
        }
        ensure!(!self.truncated(), "{}: the gzip stream is cut short", self.name());
        Ok(text)
    }
}

fn too_large(name: &str, limits: Limits) -> String {
    format!("{name} is larger than the limit of {} MiB", limits.total >> 20)
}

/// Unpacks `bytes` and converts them to UTF-8. Gives the first of them too, to look at.
fn decode<'a>(bytes: Box<dyn Read + 'a>) -> Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let (mut head, mut bytes) = peek(bytes)?;
    if head.starts_with(GZIP) {
        (head, bytes) = peek(Box::new(MultiGzDecoder::new(bytes)))?;
        ensure!(!head.is_empty(), "the gzip stream is empty or cut short");
        ensure!(!head.starts_with(GZIP), "it is gzipped twice; unpack it once with `gzip -d`");
    }
    if let Some((_, advice)) = NOT_TEXT.iter().find(|(magic, _)| head.starts_with(magic)) {
        bail!("it is {advice}");
    }
    let (head, text) = peek(Box::new(DecodeReaderBytes::new(bytes)))?;
    ensure!(!head.iter().take(2).any(|&byte| byte == 0), BEGINS_WITH_NUL);
    Ok((head, text))
}

/// The first bytes of a stream, and the stream with them put back.
fn peek<'a>(mut bytes: Box<dyn Read + 'a>) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut head = Vec::new();
    match bytes.by_ref().take(4096).read_to_end(&mut head) {
        // An early end is met again, and dealt with, when reading gets that far.
        Err(error) if error.kind() != ErrorKind::UnexpectedEof => Err(error),
        _ => Ok((head.clone(), Box::new(Cursor::new(head).chain(bytes)))),
    }
}
