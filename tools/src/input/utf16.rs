//! UTF-16, which is what Windows PowerShell's `>` makes of a command's output.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read};

/// Joins two bytes into a code unit.
pub type ByteOrder = fn([u8; 2]) -> u16;

/// The byte order of text that begins with `head`, if it is UTF-16.
///
/// Text without a mark gives itself away by being mostly ASCII, with a zero in every other byte.
pub fn byte_order(head: &[u8]) -> Option<ByteOrder> {
    let (pairs, _) = head.as_chunks();
    [u16::from_le_bytes as ByteOrder, u16::from_be_bytes].into_iter().find(|order| {
        let ascii = pairs.iter().filter(|&&pair| matches!(order(pair), 1..0x80)).count();
        pairs.first().is_some_and(|&pair| order(pair) == 0xfeff) || ascii > pairs.len() / 2
    })
}

/// Reads UTF-16 as UTF-8.
pub struct Utf16<R> {
    source: R,
    order: ByteOrder,
    /// Bytes that do not make a whole character yet.
    pending: Vec<u8>,
    decoded: VecDeque<u8>,
}

impl<R: BufRead> Utf16<R> {
    pub fn new(source: R, order: ByteOrder) -> Self {
        Self { source, order, pending: Vec::new(), decoded: VecDeque::new() }
    }

    /// Decodes what the source has ready. False at its end.
    fn decode_more(&mut self) -> io::Result<bool> {
        let ready = self.source.fill_buf()?;
        let count = ready.len();
        self.pending.extend(ready);
        self.source.consume(count);

        let (pairs, _) = self.pending.as_chunks();
        let mut units: Vec<u16> = pairs.iter().copied().map(self.order).collect();
        units.pop_if(|high_surrogate| matches!(high_surrogate, 0xd800..0xdc00));
        self.pending.drain(..units.len() * 2);
        self.decoded.extend(String::from_utf16_lossy(&units).as_bytes());
        Ok(count > 0)
    }
}

impl<R: BufRead> Read for Utf16<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.decoded.is_empty() && self.decode_more()? {}
        self.decoded.read(buffer)
    }
}
