//! Threads that use `std`'s collections, with SLUB as the global allocator.
//!
//! It needs `slub-alloc` with the feature `std`, and nothing else.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Write};
use std::sync::mpsc;
use std::thread;

use slub::{Heap, Hosted};

#[global_allocator]
static HEAP: Heap<Hosted> = Heap::new(Hosted::new());

const THREADS: u64 = 4;
const NUMBERS_EACH: u64 = 10_000;

/// Sorts some numbers by their last digit, as text.
fn by_last_digit(numbers: impl Iterator<Item = u64>) -> HashMap<u64, Vec<String>> {
    let mut groups = HashMap::<_, Vec<_>>::new();
    numbers.for_each(|number| groups.entry(number % 10).or_default().push(number.to_string()));
    groups
}

fn main() -> io::Result<()> {
    let (sender, receiver) = mpsc::channel();
    let mut all = BTreeMap::<u64, Vec<String>>::new();
    thread::scope(|scope| {
        for first in (0..THREADS).map(|thread| thread * NUMBERS_EACH) {
            let sender = sender.clone();
            scope.spawn(move || sender.send(by_last_digit(first..first + NUMBERS_EACH)));
        }
        drop(sender);
        // What the other threads allocated is freed by this one.
        for (digit, numbers) in receiver.iter().flatten() {
            all.entry(digit).or_default().extend(numbers);
        }
    });

    let ours = all.values().flatten().filter(|text| HEAP.locate(text.as_ptr().addr()).is_some());
    let mut stdout = io::stdout();
    writeln!(stdout, "{} strings from {THREADS} threads are in the heap", ours.count())?;
    write!(stdout, "{}", HEAP.slabinfo())
}
