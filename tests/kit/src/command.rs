//! Running programs as a user would, in a directory of their own.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::de::DeserializeOwned;
use tempfile::TempDir;

use crate::classbench::{lines, Header, Rule};
use crate::scan::Scan;

/// What a program left behind.
#[derive(Debug)]
#[must_use = "check the status, with `ok` or `fails`"]
pub struct Outcome {
    /// The command line.
    pub command: String,
    /// The exit status, or `None` after a signal.
    pub status: Option<i32>,
    /// Standard output.
    pub stdout: String,
    /// Standard error.
    pub stderr: String,
}

impl Outcome {
    /// Runs `command` to its end, with `input` on standard input.
    pub fn of(command: &mut Command, input: &[u8]) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            if input.is_empty() {
                drop(stdin);
            } else {
                // A program may exit without reading it all.
                scope.spawn(move || stdin.write_all(input).ok());
            }
            child.wait_with_output().unwrap()
        });
        Self {
            command: format!("{command:?}"),
            status: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into(),
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    #[track_caller]
    fn expect_status(&self, status: i32) {
        assert_eq!(self.status, Some(status), "{}\n{}", self.command, self.stderr);
    }

    /// Asserts success, and returns standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        self.expect_status(0);
        self.stdout
    }

    /// Asserts success, and parses standard output.
    #[track_caller]
    pub fn json<T: DeserializeOwned>(self) -> T {
        serde_json::from_str(&self.ok()).expect("standard output is JSON of the promised form")
    }

    /// Asserts `status`, no results, and an error message that has all of `words`.
    #[track_caller]
    pub fn fails(self, status: i32, words: &[&str]) {
        self.expect_status(status);
        assert_eq!(self.stdout, "", "{} failed, yet printed results", self.command);
        for word in words {
            assert!(
                self.stderr.contains(word),
                "{}: no {word:?} in\n{}",
                self.command,
                self.stderr
            );
        }
    }
}

/// A temporary working directory, and the `tsctl` to run in it.
pub struct Workdir {
    directory: TempDir,
    tsctl: PathBuf,
}

impl Workdir {
    /// An empty directory.
    pub fn new(tsctl: impl Into<PathBuf>) -> Self {
        Self { directory: TempDir::new().unwrap(), tsctl: tsctl.into() }
    }

    /// The full path of the file `name`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Creates or replaces the file `name`.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), content).unwrap();
    }

    /// The content of the file `name`.
    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    /// Makes `target` appear here as `name`.
    pub fn link(&self, name: &str, target: &Path) {
        std::os::unix::fs::symlink(target, self.path(name)).unwrap();
    }

    /// A command that starts here.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.current_dir(&self.directory);
        command
    }

    /// Runs `tsctl` with `arguments`, split at white space.
    pub fn tsctl(&self, arguments: &str) -> Outcome {
        self.tsctl_with_input(arguments, "")
    }

    /// The same, and then `last` as one more argument.
    pub fn tsctl_ending_in(&self, arguments: &str, last: &str) -> Outcome {
        Outcome::of(self.command(&self.tsctl).args(arguments.split_whitespace()).arg(last), b"")
    }

    /// The same, with `input` on standard input.
    pub fn tsctl_with_input(&self, arguments: &str, input: impl AsRef<[u8]>) -> Outcome {
        Outcome::of(self.command(&self.tsctl).args(arguments.split_whitespace()), input.as_ref())
    }

    /// Asserts that `tsctl classify rules trace OPTIONS` equals a scan of `rules`, with and
    /// without `--all`. The caller provides the file `rules`; `what` names it in a failure.
    #[track_caller]
    pub fn assert_classifies(&self, rules: &[Rule], trace: &[Header], options: &str, what: &str) {
        self.write("trace", lines(trace));
        let scan = Scan::new(rules);
        for (all, flag) in [(false, ""), (true, "--all")] {
            let printed = self.tsctl(&format!("classify rules trace {options} {flag}")).ok();
            scan.assert_agrees(trace, all, &printed, &format!("{what} {options} {flag}"));
        }
    }
}
