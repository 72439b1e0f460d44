//! Slab scripts: [`Script::parse`].

use lab::script::{Command, Line, Script};

use crate::{Verdict, assert_printable};

/// A script is refused with the number of a line that it has, or else its echo is a script with the
/// same commands, which fit its machine. That is what lets a transcript be run again.
pub fn check(input: &[u8]) -> Verdict {
    let text = String::from_utf8_lossy(input);
    let script = match Script::parse(&text) {
        Ok(script) => script,
        Err(error) => {
            assert_printable(&error.to_string());
            assert!((1..=text.lines().count()).contains(&error.line), "{error}");
            let mut earlier = text.lines().take(error.line - 1);
            assert!(earlier.all(|line| Line::parse(line).is_ok()), "not the first error: {error}");
            return Verdict::Refused;
        }
    };
    // `Script::lines` would skip a line that does not parse.
    assert!(text.lines().all(|line| Line::parse(line).is_ok()));
    script.commands().for_each(|(_, command)| assert_fits(&command, script));

    let lines = lines_of(script);
    for result in ["", " => s0.1 alloc_fastpath\n=> cpu0 freelist []"] {
        let mut transcript = String::new();
        for Line { echo, command } in &lines {
            assert!(!echo.contains(|c: char| c.is_control() && c != '\t'), "{echo:?}");
            transcript.extend([echo.as_str(), if command.is_some() { result } else { "" }, "\n"]);
        }
        let again = Script::parse(&transcript).expect("a transcript is a script");
        assert_eq!((again.shape(), &lines_of(again)), (script.shape(), &lines));
    }
    Verdict::Accepted
}

fn lines_of(script: Script<'_>) -> Vec<Line<'_>> {
    script.lines().map(|(_, line)| line).collect()
}

/// What the runner takes for granted.
fn assert_fits(command: &Command<'_>, script: Script<'_>) {
    let shape = script.shape();
    let fits = match command {
        Command::Machine(named) => *named == shape && (1..=shape.cpus()).contains(&shape.nodes()),
        Command::Cpu(cpu) => cpu.index() < shape.cpus(),
        Command::Alloc { node: Some(node), .. } => node.index() < shape.nodes(),
        Command::Cache { size, options, .. } => *size > 0 && options.align.count_ones() <= 1,
        Command::AllocBulk { vars, .. } | Command::FreeBulk { vars } => !vars.is_empty(),
        _ => true,
    };
    assert!(fits, "{command:?} on {shape:?}");
}
