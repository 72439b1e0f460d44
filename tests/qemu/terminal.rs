//! The main job with a terminal as its standard output.

use std::fs::File;
use std::io::Read;
use std::process::Stdio;

use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};

/// What reaches the terminal, from a run that must end with `code`.
fn screen(code: i32, arguments: &str) -> String {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = openpt(flags).unwrap();
    unlockpt(&master).unwrap();
    let terminal = ioctl_tiocgptpeer(&master, flags).unwrap();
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
