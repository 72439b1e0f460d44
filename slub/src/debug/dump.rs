//! A copy of the bytes that a report shows, taken before they are repaired.

#![forbid(unsafe_code)]

use core::fmt;

use super::bytes::Bytes;

const ROW: usize = 16;
/// Of a long stretch, only these rows are kept: the first, the last, and the first bad ones with
/// their neighbours.
const FIRST_ROWS: usize = 4;
const LAST_ROWS: usize = 8;
const BAD_ROWS: usize = 8;
const MOST_ROWS: usize = FIRST_ROWS + LAST_ROWS + 3 * BAD_ROWS;

#[derive(Clone, Copy, Debug)]
struct Row {
    index: u32,
    bytes: [u8; ROW],
}

#[derive(Debug)]
pub(super) struct Dump {
    /// The address and the length of the whole stretch.
    start: usize,
    len: usize,
    rows: [Row; MOST_ROWS],
    kept: usize,
}

impl Dump {
    pub const EMPTY: Self =
        Self { start: 0, len: 0, rows: [Row { index: 0, bytes: [0; ROW] }; MOST_ROWS], kept: 0 };

    /// Makes this a copy of `bytes`. `is_bad` is given each byte with its address.
    pub fn copy(&mut self, bytes: Bytes, is_bad: impl Fn(usize, u8) -> bool) {
        (self.start, self.len, self.kept) = (bytes.addr(), bytes.len(), 0);
        let rows = |first: usize, end: usize| bytes.slice(first * ROW..end * ROW).iter();
        let damaged = |first, end| rows(first, end).any(|(address, byte)| is_bad(address, byte));
        let mut bad_rows = 0;
        for index in 0..self.len.div_ceil(ROW) {
            let is_wanted = index < FIRST_ROWS
                || (index + LAST_ROWS) * ROW >= self.len
                || bad_rows < BAD_ROWS && damaged(index - 1, index + 2);
            let Some(row) = self.rows.get_mut(self.kept).filter(|_| is_wanted) else { continue };
            row.index = index as u32;
            for (copy, (_, byte)) in row.bytes.iter_mut().zip(rows(index, index + 1)) {
                *copy = byte;
            }
            self.kept += 1;
            bad_rows += usize::from(damaged(index, index + 1));
        }
    }

    /// Each row on a new line, with its distance from `origin`, and marks under its bad bytes.
    pub fn write(
        &self,
        f: &mut fmt::Formatter<'_>,
        origin: usize,
        is_bad: impl Fn(usize, u8) -> bool,
    ) -> fmt::Result {
        let mut expected = 0;
        for row in &self.rows[..self.kept] {
            if row.index != expected {
                write!(f, "\n      ...")?;
            }
            expected = row.index + 1;
            let offset = row.index as usize * ROW;
            let (address, bytes) = (self.start + offset, &row.bytes[..ROW.min(self.len - offset)]);
            write!(f, "\n  {:+7} ", address.wrapping_sub(origin) as isize)?;
            bytes.iter().try_for_each(|byte| write!(f, " {byte:02x}"))?;
            let is_bad = |at: usize| is_bad(address + at, bytes[at]);
            if let Some(last) = (0..bytes.len()).rfind(|&at| is_bad(at)) {
                write!(f, "\n{:10}", "")?;
                (0..=last)
                    .try_for_each(|at| f.write_str(if is_bad(at) { " ^^" } else { "   " }))?;
            }
        }
        Ok(())
    }
}
