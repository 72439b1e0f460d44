//! The kernel in QEMU, driven through `cargo xtask` as a user would.

mod failures;
mod machines;
mod supervision;
mod terminal;
mod torture;

/// What a command printed.
struct Run {
    stdout: String,
    stderr: String,
}

impl Run {
    /// Runs xtask with the words of `arguments`, and requires this exit code.
    #[track_caller]
    fn exiting(code: i32, arguments: &str) -> Self {
        let output = slub_tests::xtask().args(arguments.split(' ')).output().unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(output.status.code(), Some(code), "{arguments}\n{stdout}\n{stderr}");
        Self { stdout, stderr }
    }

    /// A run that ends with every page back, and no complaint from the kernel.
    #[track_caller]
    fn clean(arguments: &str) -> Self {
        let run = Self::exiting(0, arguments);
        run.prints("Every page came back");
        run
    }

    #[track_caller]
    fn prints(&self, text: &str) -> &Self {
        assert!(self.stdout.contains(text), "no {text:?} in\n{}", self.stdout);
        self
    }

    #[track_caller]
    fn logs(&self, text: &str) -> &Self {
        assert!(self.stderr.contains(text), "no {text:?} in\n{}", self.stderr);
        self
    }

    /// The number that ends the first line to start with `label`.
    #[track_caller]
    fn figure(&self, label: &str) -> u64 {
        let line = self.stdout.lines().find(|line| line.trim_start().starts_with(label));
        let figure = line.and_then(|line| line.rsplit(' ').next()?.parse().ok());
        figure.unwrap_or_else(|| panic!("no figure for {label:?} in\n{}", self.stdout))
    }

    #[track_caller]
    fn counts_some(&self, labels: &[&str]) {
        for label in labels {
            assert!(self.figure(label) > 0, "{label:?} is zero in\n{}", self.stdout);
        }
    }
}
