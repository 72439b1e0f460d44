//! Holds a guest before each of its workloads, so that several guests can take turns.
//!
//! The gate is the guest's second serial port. The guest sends a byte when it comes to a workload,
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
    /// The running QEMU, and how many times its guest has come to the gate.
    guest: Option<(UnixStream, usize)>,
}

impl Gate {
    pub fn new() -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let listener = UnixListener::bind(dir.path().join(SOCKET))
            .with_context(|| format!("cannot make a socket in {}", dir.path().display()))?;
        listener.set_nonblocking(true)?;
        Ok(Self { dir, listener, guest: None })
    }

    /// What connects a QEMU to it. They must follow the first serial port's.
    pub fn arguments(&self) -> Vec<OsString> {
        let path = escape_commas(&self.dir.path().join(SOCKET).to_string_lossy());
        let socket = format!("socket,id=gate,path={path}");
        ["-chardev", &socket, "-serial", "chardev:gate"].map(Into::into).into()
    }

    /// Lets the guest run until it has done so many `workloads`, and waits before the next or
    /// `has_ended`. A guest that is booted again catches up.
    pub fn run_until(&mut self, workloads: usize, has_ended: impl Fn() -> bool) -> Result<()> {
        loop {
            match &mut self.guest {
                Some((_, arrivals)) if *arrivals > workloads => return Ok(()),
                Some((port, arrivals)) => {
                    let opened = if *arrivals > 0 { port.write_all(&[0]) } else { Ok(()) };
                    match opened.and_then(|()| port.read_exact(&mut [0])) {
                        Ok(()) => *arrivals += 1,
                        Err(_) => self.guest = None,
                    }
                }
                None if has_ended() => return Ok(()),
                None => match self.listener.accept() {
                    Ok((port, _)) => self.guest = Some((port, 0)),
                    Err(why) if why.kind() == ErrorKind::WouldBlock => {
                        thread::sleep(Duration::from_millis(2));
                    }
                    Err(why) => return Err(why).context("cannot hear from QEMU"),
                },
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    #[test]
    fn a_guest_runs_only_when_it_is_let_and_catches_up_after_a_second_boot() {
        let (mut gate, ran) = (Gate::new().unwrap(), Mutex::new(Vec::new()));
        let socket = gate.dir.path().join(SOCKET);
        let boot = |workloads| {
            let mut port = UnixStream::connect(&socket).unwrap();
            for workload in 0..workloads {
                port.write_all(&[0]).and_then(|()| port.read_exact(&mut [0])).unwrap();
                ran.lock().unwrap().push(workload);
            }
        };
        let seen = thread::scope(|scope| {
            let guest = scope.spawn(|| [2, 3].map(boot));
            [0, 1, 2, 3].map(|workloads| {
                gate.run_until(workloads, || guest.is_finished()).unwrap();
                ran.lock().unwrap().clone()
            })
        });
        assert_eq!(seen, [&[][..], &[0], &[0, 1, 0, 1], &[0, 1, 0, 1, 2]]);
    }
}
