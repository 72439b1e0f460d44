//! Puts back the terminal that QEMU has made raw, when QEMU is killed or we are.

use std::io;
use std::sync::{Mutex, MutexGuard, Once, PoisonError};
use std::thread;

use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use rustix::process::getpgrp;
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetpgrp, tcsetattr};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

/// The modes and file flags of standard input, while a QEMU has it.
static SAVED: Mutex<Option<(Termios, OFlags)>> = Mutex::new(None);

/// The terminal is restored when this is dropped, or when a signal ends the process.
pub struct SavedTerminal(());

impl SavedTerminal {
    /// `None` if standard input is no terminal.
    pub fn new() -> io::Result<Option<Self>> {
        static WATCH: Once = Once::new();
        let Ok(modes) = tcgetattr(io::stdin()) else { return Ok(None) };
        *saved() = Some((modes, fcntl_getfl(io::stdin())?));
        let mut watching = Ok(());
        WATCH.call_once(|| watching = restore_on_signal());
        watching.map(|()| Some(Self(())))
    }
}

impl Drop for SavedTerminal {
    fn drop(&mut self) {
        restore();
    }
}

fn restore_on_signal() -> io::Result<()> {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM])?;
    thread::spawn(move || {
        for signal in signals.forever() {
            restore();
            let _ = emulate_default_handler(signal);
        }
    });
    Ok(())
}

fn restore() {
    let mut saved = saved();
    let Some((modes, flags)) = saved.take() else { return };
    // These fail only if the terminal is gone.
    let _ = fcntl_setfl(io::stdin(), flags);
    // A background job that sets the modes is stopped, and they are the foreground job's anyway.
    if !tcgetpgrp(io::stdin()).is_ok_and(|foreground| foreground != getpgrp()) {
        let _ = tcsetattr(io::stdin(), OptionalActions::Now, &modes);
    }
}

fn saved() -> MutexGuard<'static, Option<(Termios, OFlags)>> {
    SAVED.lock().unwrap_or_else(PoisonError::into_inner)
}
