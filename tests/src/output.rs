//! What a command did, and checks on it.

use std::fmt;

/// How much of each stream a failure shows.
const SHOWN: usize = 4000;

/// What a command did. The checks return it, so that they chain.
#[derive(Clone, Debug, Default)]
pub struct Output {
    /// The command line, for messages.
    pub command: String,
    /// Its exit status, or 128 plus the signal that killed it.
    pub status: i32,
    /// The signal that killed the command itself, which for `seif` is not the task.
    pub signal: Option<i32>,
    /// All it wrote to stdout.
    pub stdout: Vec<u8>,
    /// All it wrote to stderr.
    pub stderr: Vec<u8>,
}

impl Output {
    /// Stdout as text.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    /// Stderr as text.
    pub fn errors(&self) -> String {
        String::from_utf8_lossy(&self.stderr).into_owned()
    }

    /// Stderr without Seif's own lines.
    pub fn program_stderr(&self) -> String {
        self.errors().split_inclusive('\n').filter(|line| !line.starts_with("seif: ")).collect()
    }

    /// Checks the status.
    #[track_caller]
    pub fn exits(self, status: i32) -> Self {
        self.check(self.status == status, || format!("status {status}"));
        self
    }

    /// Checks all of stdout.
    #[track_caller]
    pub fn prints(self, stdout: impl AsRef<[u8]>) -> Self {
        let wanted = stdout.as_ref();
        self.check(self.stdout == wanted, || {
            let same = wanted.iter().zip(&self.stdout).take_while(|(a, b)| a == b).count();
            format!("this stdout, which differs from byte {same}:\n{}", excerpt(wanted))
        });
        self
    }

    /// Checks that stdout contains `text`.
    #[track_caller]
    pub fn shows(self, text: &str) -> Self {
        self.check(self.text().contains(text), || format!("{text:?} on stdout"));
        self
    }

    /// Checks that stderr contains `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        self.check(self.errors().contains(text), || format!("{text:?} on stderr"));
        self
    }

    /// Checks that neither stream contains `text`.
    #[track_caller]
    pub fn hides(self, text: &str) -> Self {
        let found = self.text().contains(text) || self.errors().contains(text);
        self.check(!found, || format!("no {text:?} in the output"));
        self
    }

    /// Fails with what was expected and the whole output, unless `holds`.
    #[track_caller]
    pub fn check(&self, holds: bool, expected: impl FnOnce() -> String) {
        assert!(holds, "expected {}\n{self}", expected());
    }
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "--- {}\n--- status {}", self.command, self.status)?;
        write!(f, "--- stdout\n{}--- stderr\n{}", excerpt(&self.stdout), excerpt(&self.stderr))
    }
}

fn excerpt(bytes: &[u8]) -> String {
    let start = String::from_utf8_lossy(&bytes[..bytes.len().min(SHOWN)]);
    if bytes.len() > SHOWN { format!("{start}\n[{} bytes]\n", bytes.len()) } else { start.into() }
}
