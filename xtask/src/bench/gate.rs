//! Holds a guest before its workload, so that several guests can take turns.
//!
//! The gate is the guest's second serial port. The guest sends a byte when it comes to the workload,
//! and sleeps until it gets one back. A guest without that port does not wait.

use std::ffi::OsString;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use slub_tools::qemu::spelling::escape_commas;
use tempfile::TempDir;

const SOCKET: &str = "gate";

pub struct Gate {
    dir: TempDir,
    listener: UnixListener,
    /// The port of a guest that waits at the gate.
    waiting: Option<UnixStream>,
}

impl Gate {
    pub fn new() -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let listener = UnixListener::bind(dir.path().join(SOCKET))
            .with_context(|| format!("cannot make a socket in {}", dir.path().display()))?;
        listener.set_nonblocking(true)?;
        Ok(Self { dir, listener, waiting: None })
    }

    /// What connects a QEMU to it. They must follow the first serial port's.
    pub fn arguments(&self) -> Vec<OsString> {
        let path = escape_commas(&self.dir.path().join(SOCKET).to_string_lossy());
        let socket = format!("socket,id=gate,path={path}");
        ["-chardev", &socket, "-serial", "chardev:gate"].map(Into::into).into()
    }

    /// Returns once the guest waits at the gate, or `has_ended`.
    pub fn await_guest(&mut self, has_ended: impl Fn() -> bool) -> Result<()> {
        while self.waiting.is_none() && !has_ended() {
            match self.listener.accept() {
                Ok((mut port, _)) => self.waiting = port.read_exact(&mut [0]).ok().map(|()| port),
                Err(why) if why.kind() == ErrorKind::WouldBlock => {
                    thread::sleep(Duration::from_millis(2));
                }
                Err(why) => return Err(why).context("cannot hear from QEMU"),
            }
        }
        Ok(())
    }

    /// Lets the waiting guest run until it `has_ended`, even if it must be booted again.
    pub fn let_through(&mut self, has_ended: impl Fn() -> bool) -> Result<()> {
        while let Some(mut port) = self.waiting.take() {
            // The read ends when QEMU does. Whoever booted the guest reports how.
            _ = port.write_all(&[0]).and_then(|()| port.read_to_end(&mut Vec::new()));
            self.await_guest(&has_ended)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    #[test]
    fn a_guest_runs_only_when_it_is_let_and_again_after_another_boot() {
        let (mut gate, ran) = (Gate::new().unwrap(), Mutex::new(Vec::new()));
        let socket = gate.dir.path().join(SOCKET);
        let boot = |number| {
            let mut port = UnixStream::connect(&socket).unwrap();
            // The first boot dies before the gate.
            if number > 1 {
                port.write_all(&[0]).and_then(|()| port.read_exact(&mut [0])).unwrap();
                ran.lock().unwrap().push(number);
            }
        };
        let seen = thread::scope(|scope| {
            let guest = scope.spawn(|| [1, 2, 3].map(boot));
            gate.await_guest(|| guest.is_finished()).unwrap();
            let before = ran.lock().unwrap().clone();
            gate.let_through(|| guest.is_finished()).unwrap();
            [before, ran.lock().unwrap().clone()]
        });
        assert_eq!(seen, [&[][..], &[2, 3]]);
    }
}
