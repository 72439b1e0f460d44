//! Arrays that are used in their encoded form, whether they were built here or are borrowed.

use alloc::borrow::Cow;
use alloc::vec::Vec;
use core::fmt;
use core::marker::PhantomData;

use super::DecodeError;

/// A place in a table of `T`.
pub struct Id<T>(pub(super) u32, PhantomData<fn() -> T>);

impl<T> Id<T> {
    /// The place with this number.
    ///
    /// # Panics
    /// If `index` does not fit 32 bits.
    #[inline]
    pub fn new(index: usize) -> Self {
        Self(index.try_into().expect("a table has fewer than 2^32 rows"), PhantomData)
    }

    /// The place's number.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

// Deriving these would ask the same of `T`, which is only a label.
impl<T> Copy for Id<T> {}
impl<T> Eq for Id<T> {}

impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> fmt::Debug for Id<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{}", self.0)
    }
}

/// A value that is stored as a fixed number of bytes.
pub trait Record: Copy {
    /// How many bytes: at most 16.
    const SIZE: usize;

    /// Packs the value into the low [`SIZE`](Self::SIZE) bytes of a number.
    fn pack(self) -> u128;

    /// Undoes [`pack`](Self::pack).
    fn unpack(bits: u128) -> Self;
}

/// An array of records.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Table<'a, T>(Cow<'a, [u8]>, PhantomData<T>);

impl<T> Default for Table<'_, T> {
    fn default() -> Self {
        Self(Cow::default(), PhantomData)
    }
}

impl<'a, T: Record> Table<'a, T> {
    /// How many rows there are.
    pub fn len(&self) -> usize {
        self.0.len() / T::SIZE
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// One row.
    ///
    /// # Panics
    /// If there is no such row.
    #[inline]
    pub fn get(&self, id: Id<T>) -> T {
        let mut bits = [0; 16];
        bits[..T::SIZE].copy_from_slice(&self.0[id.index() * T::SIZE..][..T::SIZE]);
        T::unpack(u128::from_le_bytes(bits))
    }

    /// The number of every row, in order.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = Id<T>> + use<T> {
        (0..self.len()).map(Id::new)
    }

    /// Every row, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = T> {
        self.ids().map(|id| self.get(id))
    }

    /// Adds a row at the end.
    pub fn push(&mut self, row: T) -> Id<T> {
        let id = Id::new(self.len());
        self.0.to_mut().extend_from_slice(&row.pack().to_le_bytes()[..T::SIZE]);
        id
    }

    /// Changes a row.
    ///
    /// # Panics
    /// If there is no such row.
    pub fn update(&mut self, id: Id<T>, change: impl FnOnce(&mut T)) {
        let mut row = self.get(id);
        change(&mut row);
        self.0.to_mut()[id.index() * T::SIZE..][..T::SIZE]
            .copy_from_slice(&row.pack().to_le_bytes()[..T::SIZE]);
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        put_section(&self.0, out);
    }

    pub(super) fn decode(bytes: &mut &'a [u8]) -> Result<Self, DecodeError> {
        Ok(Self(take_section(bytes)?.into(), PhantomData))
    }
}

/// The name of each `T`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Names<'a, T> {
    text: Cow<'a, str>,
    spans: Table<'a, Span>,
    of: PhantomData<T>,
}

/// Where a name lies in the text of all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Span {
    start: usize,
    end: usize,
}

impl Record for Span {
    const SIZE: usize = 16;

    fn pack(self) -> u128 {
        self.start as u128 | (self.end as u128) << 64
    }

    fn unpack(bits: u128) -> Self {
        Self { start: bits as u64 as usize, end: (bits >> 64) as usize }
    }
}

impl<T> Default for Names<'_, T> {
    fn default() -> Self {
        Self { text: Cow::default(), spans: Table::default(), of: PhantomData }
    }
}

impl<'a, T> Names<'a, T> {
    /// One name.
    ///
    /// # Panics
    /// If there is no such name.
    pub fn get(&self, id: Id<T>) -> &str {
        let Span { start, end } = self.spans.get(Id::new(id.index()));
        &self.text[start..end]
    }

    /// Every name, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        self.spans.iter().map(|Span { start, end }| &self.text[start..end])
    }

    /// Adds a name at the end.
    pub fn push(&mut self, name: &str) -> Id<T> {
        let start = self.text.len();
        self.text.to_mut().push_str(name);
        Id::new(self.spans.push(Span { start, end: self.text.len() }).index())
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        put_section(self.text.as_bytes(), out);
        self.spans.encode(out);
    }

    pub(super) fn decode(bytes: &mut &'a [u8]) -> Result<Self, DecodeError> {
        let text = str::from_utf8(take_section(bytes)?).map_err(|_| DecodeError)?;
        Ok(Self { text: text.into(), spans: Table::decode(bytes)?, of: PhantomData })
    }
}

fn put_section(section: &[u8], out: &mut Vec<u8>) {
    out.extend((section.len() as u64).to_le_bytes());
    out.extend(section);
}

fn take_section<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8], DecodeError> {
    let (length, rest) = bytes.split_first_chunk().ok_or(DecodeError)?;
    *bytes = rest;
    bytes.split_off(..u64::from_le_bytes(*length) as usize).ok_or(DecodeError)
}
