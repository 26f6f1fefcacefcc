//! Why the command could not do its job.

use std::io;
use std::path::{Path, PathBuf};

/// The exit status for Seif's own errors.
pub const OWN_ERROR: u8 = 125;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", one_line(.0))]
    Usage(clap::Error),
    #[error(transparent)]
    Library(#[from] seif::Error),
    #[error(transparent)]
    TooLarge(#[from] seif::label::TooLarge),
    #[error("cannot read {path}: {1}", path = .0.display())]
    Read(PathBuf, io::Error),
    #[error("cannot write {path}: {1}", path = .0.display())]
    Write(PathBuf, io::Error),
    #[error("cannot write the output: {0}")]
    Output(io::Error),
    #[error("cannot watch for signals: {0}")]
    Signals(io::Error),
    #[error("{} is named twice and would be overwritten; choose another name", .0.display())]
    SameFile(PathBuf),
    #[error("name the trace to explain; `seif run --trace FILE` makes one")]
    NoTrace,
    #[error(transparent)]
    Protocol(#[from] crate::serve::Broken),
    #[error("bad request: {0}")]
    Request(String),
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
    #[error("the benchmark failed: {0}")]
    Bench(Box<dyn std::error::Error>),
    /// A mistake in a manifest or a trace.
    #[error("{}:{line}: {mistake}", .path.display())]
    Content { path: PathBuf, line: usize, mistake: Box<dyn std::error::Error> },
    /// A task of a manifest cannot start.
    #[error("{}:{line}: {error}", .path.display())]
    InTask { path: PathBuf, line: usize, error: Box<seif::Error> },
}

impl Error {
    pub fn content(path: &Path, line: usize, mistake: impl std::error::Error + 'static) -> Self {
        Self::Content { path: path.into(), line, mistake: Box::new(mistake) }
    }

    /// The message, without the "(os error 2)" that ends an I/O error.
    pub fn message(&self) -> String {
        let text = self.to_string();
        let cut = text.rsplit_once(" (os error ").filter(|(_, rest)| {
            rest.strip_suffix(')').is_some_and(|number| number.parse::<i32>().is_ok())
        });
        cut.map_or(&*text, |(message, _)| message).to_owned()
    }

    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Library(error) => error.exit_code(),
            Self::InTask { error, .. } => error.exit_code(),
            _ => OWN_ERROR,
        }
    }
}

/// Clap's message and its tips, without the usage that follows them.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let message = paragraphs.take_while(|p| !p.starts_with("Usage:") && !p.starts_with("For more"));
    let lines = message.flat_map(str::lines).map(str::trim);
    let lines = lines.filter(|line| !line.starts_with("tip: to pass"));
    lines.collect::<Vec<_>>().join(" ").replace(" tip: ", "; ")
}
