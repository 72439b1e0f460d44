//! Progress bars on standard error. They show only on a terminal, and vanish when dropped.

use std::borrow::Cow;
use std::sync::LazyLock;
use std::time::Duration;

pub use indicatif::ProgressBar;
use indicatif::{MultiProgress, ProgressStyle};

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);
const TICK: Duration = Duration::from_millis(100);

/// A bar for `total` pieces of work.
pub fn steps(total: u64, message: impl Into<Cow<'static, str>>) -> ProgressBar {
    start(Some(total), "[{bar:24}] {human_pos}/{human_len} {elapsed} {wide_msg}", message.into())
}

/// A bar for `total` bytes.
pub fn bytes(total: u64, message: impl Into<Cow<'static, str>>) -> ProgressBar {
    let template = "[{bar:24}] {decimal_bytes}/{decimal_total_bytes} {elapsed} {wide_msg}";
    start(Some(total), template, message.into())
}

/// A spinner, for work whose size is unknown.
pub fn spinner(message: impl Into<Cow<'static, str>>) -> ProgressBar {
    start(None, "{spinner} {elapsed} {wide_msg}", message.into())
}

/// Takes the bars off the screen while `print` writes to it.
pub fn suspend<R>(print: impl FnOnce() -> R) -> R {
    BARS.suspend(print)
}

fn start(total: Option<u64>, template: &str, message: Cow<'static, str>) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are well formed");
    let bar = BARS.add(total.map_or_else(ProgressBar::no_length, ProgressBar::new));
    bar.set_style(style.progress_chars("=> "));
    bar.set_message(message);
    if !bar.is_hidden() {
        bar.enable_steady_tick(TICK);
    }
    bar
}
