//! `seif explain`: why each task of a trace rose or was denied.

mod chart;
mod html;
mod page;
mod story;
mod words;

use std::io::Write;
use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};
use seif::Sandbox;
use seif::trace::{self, BadRecord, Record};

use crate::error::Error;
use crate::{records, text};
use story::Story;

#[derive(Args)]
#[command(override_usage = "seif explain <TRACE> [--html [<FILE>]]")]
pub struct Explain {
    /// A file written by --trace
    #[arg(value_hint = ValueHint::FilePath)]
    trace: Option<PathBuf>,
    /// Write one self-contained web page, to FILE or else to stdout
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    html: Option<Option<PathBuf>>,
}

#[derive(Debug, thiserror::Error)]
enum Mistake {
    #[error(
        "this is not a trace, which is JSON Lines that start with a \
             \"run\" event and its version; `--trace FILE` makes one"
    )]
    NotTrace,
    #[error("this seif reads traces of version {known}, not {0}; upgrade seif", known = trace::VERSION)]
    Version(u64),
    #[error("a second run starts here; keep each trace in a file of its own")]
    SecondRun,
    #[error("this is not a record of a trace: {0}")]
    Record(BadRecord),
}

impl Explain {
    pub fn execute(self) -> Result<u8, Error> {
        let (trace, html) = match (self.trace, self.html) {
            (Some(trace), html) => (trace, html),
            // In `seif explain --html TRACE` the one path is the trace.
            (None, Some(Some(trace))) => (trace, Some(None)),
            (None, _) => return Err(Error::NoTrace),
        };
        let story = read(&trace)?;
        let page =
            || page::render(&story, &trace.file_name().unwrap_or_default().to_string_lossy());
        match html {
            None => text::print_lines(&words::lines(&story))?,
            Some(None) => text::print(page())?,
            Some(Some(path)) if records::is_dash(&path) => text::print(page())?,
            Some(Some(path)) => {
                records::refuse_same_file(&path, &trace)?;
                // The page is as secret as the trace, and no more to be written through a task's link.
                let mut file = Sandbox::new().record_file(&path)?;
                let written = file.write_all(page().as_bytes()).and_then(|()| file.flush());
                written.map_err(|error| Error::Write(path, error))?;
            }
        }
        Ok(0)
    }
}

fn read(path: &Path) -> Result<Story, Error> {
    let text = text::read(path, (trace::MAX_BYTES >> 20) as u64)?;
    let lines = (1..).zip(text.split_inclusive('\n'));
    let mut lines = lines.filter(|(_, line)| !line.trim().is_empty()).peekable();
    let (start, first) = lines.peek().copied().unwrap_or((1, ""));
    check_version(first).map_err(|mistake| Error::content(path, start, mistake))?;

    let mut story = Story::default();
    for (number, line) in lines {
        match line.parse::<Record>() {
            Ok(Record { event: trace::Event::Run { .. }, .. }) if number > start => {
                return Err(Error::content(path, number, Mistake::SecondRun));
            }
            Ok(record) => story.add(record),
            // A run that was killed outright may leave half a line.
            Err(_) if !line.ends_with('\n') && story.dropped.is_none() => {}
            Err(error) => return Err(Error::content(path, number, Mistake::Record(error))),
        }
    }
    Ok(story)
}

/// The version is read apart from the rest, whose form depends on it.
fn check_version(first: &str) -> Result<(), Mistake> {
    let first: serde_json::Value = serde_json::from_str(first).map_err(|_| Mistake::NotTrace)?;
    match first["version"].as_u64().filter(|_| first["event"] == "run") {
        Some(version) if version == u64::from(trace::VERSION) => Ok(()),
        Some(version) => Err(Mistake::Version(version)),
        None => Err(Mistake::NotTrace),
    }
}
