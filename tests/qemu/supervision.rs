//! A QEMU that waits for gdb, and what becomes of it when xtask is killed.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

#[test]
fn qemu_answers_gdb_and_dies_with_xtask() {
    let mut command = slub_tests::xtask();
    let mut xtask = command.args(["qemu", "--gdb"]).stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(xtask.stderr.take().unwrap()).lines().map(Result::unwrap);
    let advice = log.find(|line| line.contains("target remote ")).expect("the gdb command");
    let address = advice.split("target remote ").nth(1).unwrap().split('\'').next().unwrap();

    let connect = |_| {
        thread::sleep(Duration::from_millis(50));
        TcpStream::connect(address).ok()
    };
    let mut stub = (0..1200).find_map(connect).expect("QEMU listens");
    stub.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    // In gdb's protocol: why have you stopped? The answer is an acknowledgement, and a trap.
    stub.write_all(b"$?#3f").unwrap();
    let mut answer = [0; 5];
    stub.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"+$T05");

    xtask.kill().unwrap();
    xtask.wait().unwrap();
    stub.read_to_end(&mut Vec::new()).expect("QEMU's end closes the connection");
}
