//! UTF-16, which is what Windows PowerShell's `>` makes of a command's output.

use std::io::Read;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// The encoding of text that begins with `head`, if it is UTF-16.
///
/// Text without a byte-order mark is recognised by being mostly ASCII, with a zero in every other byte.
pub fn detect(head: &[u8]) -> Option<&'static Encoding> {
    let (pairs, _) = head.as_chunks();
    let is_in = |unit: fn([u8; 2]) -> u16| {
        let ascii = pairs.iter().filter(|&&pair| matches!(unit(pair), 1..0x80)).count();
        pairs.first().is_some_and(|&pair| unit(pair) == 0xfeff) || ascii > pairs.len() / 2
    };
    if is_in(u16::from_le_bytes) {
        Some(UTF_16LE)
    } else {
        is_in(u16::from_be_bytes).then_some(UTF_16BE)
    }
}

/// Reads `bytes` as UTF-8.
pub fn decode(bytes: impl Read, encoding: &'static Encoding) -> impl Read {
    DecodeReaderBytesBuilder::new().encoding(Some(encoding)).bom_sniffing(false).build(bytes)
}
