//! The main job with a terminal as its standard output, and the shell with one as its input.

use std::fs::File;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::process::{Child, Stdio};
use std::thread;
use std::time::Duration;

use rustix::fs::fcntl_getfl;
use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::tcgetattr;

/// A pseudo-terminal's two sides.
fn new_terminal() -> (OwnedFd, OwnedFd) {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = openpt(flags).unwrap();
    unlockpt(&master).unwrap();
    let terminal = ioctl_tiocgptpeer(&master, flags).unwrap();
    (master, terminal)
}

/// What reaches the terminal, from a run that must end with `code`.
fn screen(code: i32, arguments: &str) -> String {
    let (master, terminal) = new_terminal();
    let mut command = slub_tests::xtask();
    command.args(arguments.split(' ')).stdout(terminal).stderr(Stdio::null());
    let mut child = command.spawn().unwrap();
    drop(command);

    let mut bytes = Vec::new();
    // A pseudo-terminal ends with an error when its other side closes.
    let _ = File::from(master).read_to_end(&mut bytes);
    let screen = String::from_utf8(bytes).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(code), "{screen}");
    screen
}

#[test]
fn the_verdict_fits_one_screen() {
    for machine in ["-smp 2", "-smp 4 --nodes 4"] {
        let screen = screen(0, &format!("qemu {machine}"));
        assert!(screen.lines().count() < 24, "{screen}");
        assert!(screen.lines().all(|line| line.len() <= 80), "{screen}");
        let texts = [
            "Node 0",
            "peak_requested_bytes",
            "migrations",
            "objects allocated",
            "allocated in timer interrupts",
            "freed on another CPU",
            "tid mismatches",
            "Every page came back",
        ];
        for text in texts {
            assert!(screen.contains(text), "no {text:?} in\n{screen}");
        }
    }
}

#[test]
fn the_whole_report_can_be_asked_for() {
    let screen = screen(0, "qemu -smp 2 --full");
    assert!(screen.contains("slabinfo - version") && screen.contains("Paths taken"), "{screen}");
}

fn modes(terminal: &OwnedFd) -> String {
    format!("{:?} {:?}", tcgetattr(terminal).unwrap(), fcntl_getfl(terminal).unwrap())
}

/// A shell that has printed something, and so has made `terminal` raw.
fn running_shell(terminal: &OwnedFd, arguments: &[&str]) -> Child {
    let mut command = slub_tests::xtask();
    command.args(["qemu", "-smp", "1", "--shell"]).args(arguments);
    command.stdin(terminal.try_clone().unwrap()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut shell = command.spawn().unwrap();
    shell.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    shell
}

#[test]
fn a_shell_that_is_killed_leaves_the_terminal_as_it_was() {
    for signal in [Signal::TERM, Signal::HUP, Signal::KILL] {
        let (_master, terminal) = new_terminal();
        let before = modes(&terminal);
        let mut shell = running_shell(&terminal, &[]);
        assert_ne!(modes(&terminal), before);
        kill_process(Pid::from_child(&shell), signal).unwrap();
        assert_eq!(shell.wait().unwrap().code(), None);
        // After SIGKILL it is QEMU that restores the terminal, a moment later.
        let patience = if signal == Signal::KILL { 1200 } else { 0 };
        for _ in (0..patience).take_while(|_| modes(&terminal) != before) {
            thread::sleep(Duration::from_millis(50));
        }
        assert_eq!(modes(&terminal), before, "{signal:?}");
    }
}

#[test]
fn a_shell_whose_qemu_is_killed_leaves_the_terminal_as_it_was() {
    let (_master, terminal) = new_terminal();
    let (before, pid_file) = (modes(&terminal), tempfile::NamedTempFile::new().unwrap());
    let mut shell =
        running_shell(&terminal, &["--", "-pidfile", pid_file.path().to_str().unwrap()]);
    let qemu = std::fs::read_to_string(&pid_file).unwrap().trim().parse().unwrap();
    kill_process(Pid::from_raw(qemu).unwrap(), Signal::KILL).unwrap();
    assert_eq!(shell.wait().unwrap().code(), Some(1));
    assert_eq!(modes(&terminal), before);
}
