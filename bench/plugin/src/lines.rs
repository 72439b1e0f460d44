//! Who uses each cache line of physical memory, and which instructions write it.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasherDefault, Hasher};

use crate::round::{Lines, Round};

const WORD: u64 = 8;
const LINE: u64 = 64;
const PAGE: u64 = 4096;
/// How many translations of virtual pages are remembered.
const TRANSLATIONS: usize = 1 << 14;

/// A line's place in a [`Table`].
pub type LineId = u32;

#[derive(Clone, Copy, Default)]
struct Line {
    /// A bit for each CPU.
    users: u64,
    /// A bit for each word that is the harness's own.
    harness: u8,
}

/// The lines of every page that a workload has used.
pub struct Table {
    lines: Vec<Line>,
    /// The first line of each physical page.
    pages: Map<u64, LineId>,
    /// The same for some virtual pages, since QEMU is slow to translate.
    translations: Vec<Option<(u64, LineId)>>,
    /// By line and by instruction.
    writes: Map<(LineId, u64), u64>,
}

impl Table {
    pub fn new() -> Self {
        let (lines, pages, writes) = Default::default();
        Self { lines, pages, translations: vec![None; TRANSLATIONS], writes }
    }

    /// The line of the virtual `address`, unless `physical` says that it is not in RAM.
    #[inline]
    pub fn find(&mut self, address: u64, physical: impl FnOnce() -> Option<u64>) -> Option<LineId> {
        let page = address / PAGE;
        let translation = &mut self.translations[page as usize % TRANSLATIONS];
        let first = match *translation {
            Some((known, first)) if known == page => first,
            _ => {
                let first = *self.pages.entry(physical()? / PAGE).or_insert_with(|| {
                    let first = self.lines.len() as LineId;
                    self.lines.extend([Line::default(); (PAGE / LINE) as usize]);
                    first
                });
                *translation = Some((page, first));
                first
            }
        };
        Some(first + (address % PAGE / LINE) as LineId)
    }

    /// Makes the words of `line` that hold `bytes` bytes from `address` the harness's own.
    pub fn give_to_harness(&mut self, line: LineId, address: u64, bytes: u64) {
        let (start, end) = (address % LINE, (address % LINE + bytes).min(LINE));
        for word in start / WORD..end.div_ceil(WORD) {
            self.lines[line as usize].harness |= 1 << word;
        }
    }

    /// Notes that `cpu` used `address` in `line`, and the instruction if it wrote there.
    #[inline]
    pub fn record(&mut self, line: LineId, address: u64, cpu: usize, writer: Option<u64>) {
        let Line { users, harness } = &mut self.lines[line as usize];
        if *harness >> (address % LINE / WORD) & 1 == 0 {
            *users |= 1 << cpu;
            if let Some(writer) = writer {
                *self.writes.entry((line, writer)).or_default() += 1;
            }
        }
    }

    /// Forgets all but which words are the harness's.
    pub fn start_round(&mut self) {
        self.lines.iter_mut().for_each(|line| line.users = 0);
        self.translations.fill(None);
        self.writes.clear();
    }

    /// What was shared since the round started.
    pub fn round(&self) -> Round {
        let cpus = |line: LineId| self.lines[line as usize].users.count_ones();
        let mut writes =
            Vec::from_iter(self.writes.iter().filter(|((line, _), _)| cpus(*line) > 1));
        writes.sort_unstable();
        let (mut alike, mut worst) = (BTreeMap::<Vec<u64>, Lines>::new(), Lines::default());
        for of_line in writes.chunk_by(|(a, _), (b, _)| a.0 == b.0) {
            let writers = of_line.iter().map(|&(&(_, writer), &writes)| (writer, writes));
            let line = Lines { count: 1, cpus: cpus(of_line[0].0.0), writers: writers.collect() };
            let lines = alike.entry(line.writers.keys().copied().collect()).or_default();
            (lines.count, lines.cpus) = (lines.count + 1, lines.cpus.max(line.cpus));
            for (&writer, writes) in &line.writers {
                *lines.writers.entry(writer).or_default() += writes;
            }
            if line.writes() > worst.writes() {
                worst = line;
            }
        }
        Round { shared: alike.into_values().collect(), worst }
    }
}

type Map<K, V> = HashMap<K, V, BuildHasherDefault<Multiply>>;

/// A hash that is cheap enough for every store of the guest.
#[derive(Default)]
struct Multiply(u64);

impl Hasher for Multiply {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u32(&mut self, word: u32) {
        self.write_u64(word.into());
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = (self.0 ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
