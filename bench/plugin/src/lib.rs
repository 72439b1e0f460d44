//! A QEMU plugin that counts writes to cache lines that CPUs share. `docs/sharing.md` has the method.
//!
//! QEMU must run all CPUs on one thread. The plugin takes these arguments:
//!
//! | argument | meaning |
//! |---|---|
//! | `out=FILE` | Where it writes a [`Round`] on each line |
//! | `cpus=N` | How many CPUs take part in a round, up to 64 |
//! | `skip=ADDRESS` | A function, in hexadecimal, that is not watched until it returns. It may be repeated. |

mod instruction;
mod lines;
#[cfg(feature = "qemu")]
mod qemu;
mod round;
mod settings;
mod turn;
mod watcher;

pub use instruction::{Event, Mark, is_wide_exchange};
pub use round::{Lines, ParseError, Round};
pub use settings::Settings;
pub use watcher::{Access, Watcher};
