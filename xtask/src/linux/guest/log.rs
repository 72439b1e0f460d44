//! Finding what went wrong in the kernel's log.

/// What starts a complaint. It must not be the end of a longer word, as in `DEBUG`.
const COMPLAINTS: [&str; 8] = [
    "BUG",
    "WARNING",
    "Oops",
    "Kernel panic",
    "INFO: task ",
    "rcu: INFO:",
    "INFO: trying to register non-static key",
    "Initramfs unpacking failed",
];

/// The lines that have this repeat the words of `--append`.
const ECHO: &str = "ommand line";

const MOST_LINES: usize = 300;
const LAST_LINES: usize = 25;

fn is_complaint(line: &str) -> bool {
    let starts_word = |at: usize| !line[..at].ends_with(|c: char| c.is_alphanumeric() || c == '_');
    let has = |words: &&str| line.match_indices(words).any(|(at, _)| starts_word(at));
    COMPLAINTS.iter().any(has) && !line.contains(ECHO)
}

/// The log from its first complaint on, if it has one.
pub fn from_first_complaint(log: &str) -> Option<String> {
    let all = Vec::from_iter(log.lines());
    let first = all.iter().position(|line| is_complaint(line))?;
    // A warning's own message comes between this rule and the word.
    let rule = (first.saturating_sub(3)..first).find(|&at| all[at].contains("[ cut here ]"));
    let lines = &all[rule.unwrap_or(first)..];
    let (shown, rest) = lines.split_at(lines.len().min(MOST_LINES));
    let more = format!("\n({} more lines; --log FILE saves them all)", rest.len());
    Some(shown.join("\n") + if rest.is_empty() { "" } else { &more })
}

pub fn last_lines(log: &str) -> String {
    let lines = Vec::from_iter(log.lines());
    lines[lines.len().saturating_sub(LAST_LINES)..].join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_complaint_is_a_whole_word_of_the_kernels_own() {
        for line in [
            "BUG kmalloc-64 (Not tainted): Poison overwritten",
            "[    1.5] watchdog: BUG: soft lockup - CPU#0 stuck for 22s!",
            "kernel BUG at mm/slab_common.c:1!",
            "WARNING: CPU: 0 PID: 1 at x",
            "Oops: general protection fault",
            "INFO: task sh:40 blocked for more than 120 seconds.",
        ] {
            assert_eq!(
                from_first_complaint(&format!("fine\n{line}\nmore")),
                Some(format!("{line}\nmore"))
            );
        }
        let warning = "---[ cut here ]---\nthe message\nWARNING: CPU: 0";
        assert_eq!(from_first_complaint(&format!("fine\n{warning}")).as_deref(), Some(warning));
        let quiet =
            "CONFIG_DEBUG_VM\nX86_BUG_SPECTRE\n[Firmware Bug]: x\nKernel command line: a=BUG\n";
        assert_eq!(from_first_complaint(quiet), None);
    }
}
