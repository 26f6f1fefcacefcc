//! The harness of Seif's end-to-end tests, which are the modules of `tests/e2e/main.rs`.
//!
//! ```text
//! let dir = Scratch::new();
//! dir.write("records/a.csv", "b\na\n");
//! let mount = dir.mount("records", "/data:ro:alice");
//! run(["--label", "alice", "--mount", &mount, "--", "sort", "/data/a.csv"]).prints("a\nb\n");
//! run(["--mount", &mount, "--", "sort", "/data/a.csv"]).exits(123).says("rose from public");
//!
//! let threads = Program::file("threads.c").musl().build(); // tests/programs/threads.c
//! same_as_host([&threads, "4"]);
//!
//! let (output, report) = run(["--timeout", "1", "--", "sleep", "9"]).with_report();
//! ```
//!
//! - Paths are `String`s, so that they mix with other arguments.
//! - Everything here panics on failure, and shows the command and its output.
//! - A test with `heavy` in its path, as in `mod heavy { .. }`, runs on the host's KVM alone. All
//!   others run in the QEMU lane too, where code is some twenty times slower.
//! - Build a test's programs before its first command: `ci/test` can then compile them outside
//!   the emulator even on a host without KVM.

mod built;
mod command;
mod output;
mod program;
mod scratch;

pub use built::{cargo_bin, cargo_example, ci_tool, repo_path, seif_path};
pub use command::{Cmd, Running, host, run, same_as_host, seif};
pub use output::Output;
pub use program::Program;
pub use rustix::process::Signal;
pub use scratch::Scratch;
pub use serde_json::{Value, json};

/// Whether this is the QEMU lane. Use it to size a loop, never to skip a check.
pub fn emulated() -> bool {
    std::env::var_os("SEIF_QEMU_LANE").is_some()
}

/// Parses JSON Lines, such as a trace.
#[track_caller]
pub fn json_lines(text: &str) -> Vec<Value> {
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|e| panic!("{e} in {line:?}"));
    text.lines().map(parse).collect()
}

fn utf8(path: std::path::PathBuf) -> String {
    path.into_os_string().into_string().expect("test paths are UTF-8")
}
