//! Messages on stdio: a line of JSON, and then the raw bytes of its attachments.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::fd::AsFd;
use std::sync::{Mutex, PoisonError};

use seif::{Completed, History, Labeled, Status};
use serde::Deserialize;
use serde_json::{Value, json};

use super::request::Request;
use crate::doctor;
use crate::error::Error;

/// The most bytes in a line.
const MAX_LINE: u64 = 16 << 20;
/// The most bytes in the attachments of one message.
pub const MAX_ATTACHED: u64 = 1 << 30;

/// Why no more requests can be read.
#[derive(Debug, thiserror::Error)]
pub enum Broken {
    #[error("a request's line is longer than the limit of {MAX_LINE} bytes")]
    LongLine,
    #[error("a request's attachments are larger than the limit of {MAX_ATTACHED} bytes")]
    LargeAttachments,
    #[error("a request must be a JSON object on one line, with a number as its id: {0}")]
    Malformed(serde_json::Error),
    #[error("cannot read a request: {0}")]
    Read(#[from] io::Error),
}

#[derive(Deserialize)]
struct Envelope {
    id: u64,
    #[serde(default)]
    sizes: Vec<u64>,
}

/// A request, or why it is not understood.
pub struct Incoming {
    pub id: u64,
    pub request: Result<Request, Error>,
    /// Its attachments, one after another.
    pub data: Vec<u8>,
}

/// The fields of an answer, and its attachments.
pub struct Reply(pub Value, pub Vec<Vec<u8>>);

pub struct Reader(BufReader<File>);
pub struct Writer(Mutex<BufWriter<File>>);

pub fn open() -> io::Result<(Reader, Writer)> {
    let stdin = io::stdin().as_fd().try_clone_to_owned()?;
    let stdout = io::stdout().as_fd().try_clone_to_owned()?;
    Ok((Reader(BufReader::new(stdin.into())), Writer(BufWriter::new(stdout.into()).into())))
}

impl Reader {
    /// The next request, or `None` once the client has gone.
    pub fn next(&mut self) -> Result<Option<Incoming>, Broken> {
        let mut line = Vec::new();
        (&mut self.0).take(MAX_LINE).read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return if line.len() as u64 == MAX_LINE { Err(Broken::LongLine) } else { Ok(None) };
        }
        let Envelope { id, sizes } = serde_json::from_slice(&line).map_err(Broken::Malformed)?;
        let size = sizes.into_iter().fold(0, u64::saturating_add);
        if size > MAX_ATTACHED {
            return Err(Broken::LargeAttachments);
        }
        let mut data = Vec::new();
        let is_whole = (&mut self.0).take(size).read_to_end(&mut data)? as u64 == size;
        let request = serde_json::from_slice(&line).map_err(|it| Error::Request(it.to_string()));
        Ok(is_whole.then_some(Incoming { id, request, data }))
    }
}

impl Writer {
    /// If the client has gone, the reader notices.
    pub fn send(&self, id: u64, reply: Result<Reply, Error>) {
        let Reply(mut fields, attachments) = reply.unwrap_or_else(Reply::from);
        fields["id"] = id.into();
        if !attachments.is_empty() {
            fields["sizes"] = attachments.iter().map(Vec::len).collect();
        }
        let line = format!("{fields}\n").into_bytes();
        let mut out = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let written = [line].iter().chain(&attachments).try_for_each(|it| out.write_all(it));
        let _ = written.and_then(|()| out.flush());
    }
}

impl Reply {
    pub fn of(fields: Value) -> Self {
        Self(fields, Vec::new())
    }

    pub fn done() -> Self {
        Self::of(json!({}))
    }

    /// Adds the label of what it holds.
    pub fn at(mut self, history: &History) -> Self {
        self.0["label"] = history.label().to_string().into();
        self.0["history"] = json!(history);
        self
    }
}

impl<T: Into<Reply>> From<Labeled<T>> for Reply {
    fn from(labeled: Labeled<T>) -> Self {
        let (value, history) = labeled.into_parts();
        value.into().at(&history)
    }
}

impl From<Completed> for Reply {
    fn from(Completed { status, stdout, stderr, truncated, notices, .. }: Completed) -> Self {
        let outcome = match status {
            Status::Signaled(_) => "signaled",
            Status::TimedOut => "timed_out",
            Status::Withheld => "withheld",
            _ => "exited",
        };
        let fields = json!({
            "outcome": outcome, "code": status.code(), "truncated": truncated, "notices": notices,
        });
        Self(fields, vec![stdout, stderr])
    }
}

impl From<Result<Vec<u8>, seif::Failure>> for Reply {
    fn from(answer: Result<Vec<u8>, seif::Failure>) -> Self {
        match answer {
            Ok(data) => Self(json!({}), vec![data]),
            Err(failure) => Self::of(json!({ "failure": failure.to_string() })),
        }
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        use seif::Error as Library;
        let (mut message, mut first_above) = (error.message(), None);
        let kind = match &error {
            Error::Library(Library::Refused(refusal)) => {
                first_above = refusal.first_above.as_ref().map(ToString::to_string);
                "denied"
            }
            Error::Library(Library::Denied { .. }) => "denied",
            Error::TooLarge(_) | Error::Library(Library::LabelTooLarge(_)) => "label_too_large",
            Error::Usage(_) | Error::Request(_) => "invalid",
            Error::Library(Library::Machine(_)) => match doctor::advice() {
                Some(lines) => {
                    message = lines.join("\n");
                    "no_kvm"
                }
                None => "other",
            },
            _ if error.exit_code() == 127 => "not_found",
            _ => "other",
        };
        Self::of(json!({ "error": { "kind": kind, "message": message, "label": first_above } }))
    }
}
