//! A copy of the bytes that a report shows, taken before they are repaired.

#![forbid(unsafe_code)]

use core::fmt;

use super::bytes::Bytes;

const ROW: usize = 16;
/// Of a long stretch, only so many rows are kept: at its start, from its damage on, and at its end.
const FIRST_ROWS: usize = 4;
const MIDDLE_ROWS: usize = 24;
const LAST_ROWS: usize = 8;
const ROWS: usize = FIRST_ROWS + MIDDLE_ROWS + LAST_ROWS;

#[derive(Debug)]
pub(super) struct Dump {
    /// The address and the length of the whole stretch.
    start: usize,
    len: usize,
    /// How many rows are left out before the middle ones, and how many in all.
    skipped: usize,
    all_skipped: usize,
    kept: [u8; ROWS * ROW],
}

impl Dump {
    pub const EMPTY: Self =
        Self { start: 0, len: 0, skipped: 0, all_skipped: 0, kept: [0; ROWS * ROW] };

    /// Makes this a copy of `bytes`, with the row before the address `damage` and those after it.
    pub fn copy(&mut self, bytes: Bytes, damage: usize) {
        (self.start, self.len) = (bytes.addr(), bytes.len());
        self.all_skipped = self.len.div_ceil(ROW).saturating_sub(ROWS);
        let damaged_row = damage.saturating_sub(self.start) / ROW;
        self.skipped = damaged_row.saturating_sub(FIRST_ROWS + 1).min(self.all_skipped);
        for at in 0..ROWS * ROW {
            self.kept[at] = bytes.get(self.offset_of(at)).unwrap_or(0);
        }
    }

    /// Where in the stretch a byte that is kept is from.
    fn offset_of(&self, at: usize) -> usize {
        if at < FIRST_ROWS * ROW {
            at
        } else if at < (FIRST_ROWS + MIDDLE_ROWS) * ROW {
            at + self.skipped * ROW
        } else {
            at + self.all_skipped * ROW
        }
    }

    /// The bytes of a row that is kept, with their addresses.
    fn row(&self, index: usize) -> impl DoubleEndedIterator<Item = (usize, u8)> {
        let places = index * ROW..(index + 1).min(ROWS) * ROW;
        let places = places.filter(|&at| self.offset_of(at) < self.len);
        places.map(|at| (self.start + self.offset_of(at), self.kept[at]))
    }

    /// The rows at the ends and around damage, each on a new line with its distance from `origin`.
    pub fn write(
        &self,
        f: &mut fmt::Formatter<'_>,
        origin: usize,
        is_bad: impl Fn(usize, u8) -> bool,
    ) -> fmt::Result {
        let last_bad = |index| self.row(index).rfind(|&(address, byte)| is_bad(address, byte));
        let (rows, mut expected) = (self.len.div_ceil(ROW).min(ROWS), self.start);
        for index in 0..rows {
            let is_near = (index.saturating_sub(1)..=index + 1).any(|it| last_bad(it).is_some());
            if !is_near && index >= FIRST_ROWS && index + LAST_ROWS < rows {
                continue;
            }
            let address = self.start + self.offset_of(index * ROW);
            if address != expected {
                write!(f, "\n      ...")?;
            }
            expected = address + ROW;
            write!(f, "\n  {:+7} ", address.wrapping_sub(origin) as isize)?;
            self.row(index).try_for_each(|(_, byte)| write!(f, " {byte:02x}"))?;
            let Some((last, _)) = last_bad(index) else { continue };
            write!(f, "\n{:10}", "")?;
            for (address, byte) in self.row(index).take_while(|&(address, _)| address <= last) {
                f.write_str(if is_bad(address, byte) { " ^^" } else { "   " })?;
            }
        }
        Ok(())
    }
}
