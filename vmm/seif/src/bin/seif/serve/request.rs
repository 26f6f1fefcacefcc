//! What a client may ask, and the answers that need no guest.

use std::ffi::OsString;
use std::fmt::Display;
use std::os::unix::ffi::OsStringExt;
use std::str::FromStr;
use std::time::Duration;

use clap::Parser;
use seif::{History, Label, Mount, Privilege};
use serde::{Deserialize, Deserializer, de};
use serde_json::json;

use super::session::InSession;
use super::wire::{MAX_ATTACHED, Reply};
use crate::error::Error;
use crate::run::Run;
use crate::units;

#[derive(Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum Request {
    Run(Start),
    Template(Start),
    Session(Start),
    InSession(InSession),
    Call { input: Option<Past>, timeout: Option<Seconds> },
    Cancel { request: u64 },
    Label { label: Parsed<Label> },
    Meet { a: Parsed<Label>, b: Parsed<Label> },
    Flows { from: Parsed<Label>, to: Parsed<Label>, privilege: Option<Parsed<Privilege>> },
    Downgrade { label: Parsed<Label>, privilege: Parsed<Privilege> },
    Mount { mount: Parsed<Mount> },
    Time { time: String },
    Join { histories: Vec<Past> },
    Reveal { history: Past, at: Parsed<Label> },
}

/// What a run, a template or a session is started with.
#[derive(Deserialize)]
pub struct Start {
    /// As they follow `seif run`.
    args: Vec<Word>,
    /// More mounts, whose paths may hold colons.
    #[serde(default)]
    mounts: Vec<MountFields>,
    /// The history of the attached bytes.
    pub input: Option<Past>,
    max_output: Option<u64>,
    pub private_clearance: Option<Parsed<Label>>,
}

#[derive(Deserialize)]
struct MountFields {
    source: Word,
    target: Option<Word>,
    #[serde(default)]
    writable: bool,
    label: Option<Parsed<Label>>,
}

/// Text, or bytes that are not UTF-8.
#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "a string, or an array of bytes")]
pub enum Word {
    Text(String),
    Bytes(Vec<u8>),
}

/// A history, or a label that stands for one.
#[derive(Deserialize)]
#[serde(untagged, expecting = "a label, or the history from an earlier reply")]
pub enum Past {
    Label(String),
    Steps(History),
}

pub struct Parsed<T>(pub T);

#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "f64")]
pub struct Seconds(pub Duration);

#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
struct Arguments {
    #[command(flatten)]
    run: Run,
}

impl Start {
    pub fn options(&self) -> Result<Run, Error> {
        let args = self.args.iter().cloned().map(OsString::from);
        let mut run = Arguments::try_parse_from(args).map_err(Error::Usage)?.run;
        for MountFields { source, target, writable, label } in &self.mounts {
            let mut mount = Mount::in_place(OsString::from(source.clone()));
            mount.target = target.clone().map_or(mount.target, |it| OsString::from(it).into());
            mount.label = label.as_ref().map_or(mount.label, |it| it.0.clone());
            mount.writable = *writable;
            run.task.mount.push(mount);
        }
        Ok(run)
    }

    /// All of a result must fit in one reply.
    pub fn max_output(&self) -> Result<usize, Error> {
        const MOST: u64 = MAX_ATTACHED / 2;
        let Some(asked) = self.max_output else { return Ok(seif::Completed::MAX_OUTPUT) };
        let fitting = usize::try_from(asked).ok().filter(|_| asked <= MOST);
        fitting.ok_or_else(|| Error::Request(format!("max_output is at most {MOST} bytes")))
    }
}

impl Request {
    /// Answers a request that needs no guest. Any other is out of place.
    pub fn answer_without_guests(self) -> Result<Reply, Error> {
        match self {
            Self::Label { label } => Ok(describe(&label.0)),
            Self::Meet { a, b } => Ok(describe(&a.0.meet(&b.0)?)),
            Self::Downgrade { label, privilege } => Ok(describe(&label.0.downgrade(&privilege.0)?)),
            Self::Flows { from, to, privilege } => {
                let privilege = privilege.map_or_else(Privilege::none, |it| it.0);
                Ok(Reply::of(json!({ "flows": from.0.flows_to_with(&to.0, &privilege) })))
            }
            Self::Mount { mount: Parsed(mount) } => Ok(Reply::of(json!({
                "source": mount.source.to_string_lossy(),
                "target": mount.target.to_string_lossy(),
                "writable": mount.writable,
                "label": mount.label.to_string(),
            }))),
            Self::Time { time } => {
                let time = units::time(&time).map_err(|it| Error::Request(it.to_string()))?;
                Ok(Reply::of(json!({ "seconds": time.as_secs_f64() })))
            }
            Self::Join { histories } => {
                let join = |all: History, next| Ok::<_, Error>(all.join(&history(Some(next))?)?);
                Ok(Reply::done().at(&histories.into_iter().try_fold(History::default(), join)?))
            }
            Self::Reveal { history: past, at } => {
                history(Some(past))?.check(&at.0).map_err(seif::Error::from)?;
                Ok(Reply::done())
            }
            _ => Err(Error::Request("it does not suit what this server has started".into())),
        }
    }
}

/// With none, bytes are at `bottom`.
pub fn history(past: Option<Past>) -> Result<History, Error> {
    match past {
        None => Ok(History::default()),
        Some(Past::Steps(history)) => Ok(history),
        Some(Past::Label(text)) => {
            text.parse::<Label>().map(History::from).map_err(|it| Error::Request(it.to_string()))
        }
    }
}

fn describe(label: &Label) -> Reply {
    Reply::of(json!({
        "label": label.to_string(),
        "secrecy": label.secrecy().to_string(),
        "integrity": label.integrity().to_string(),
    }))
}

impl From<Word> for OsString {
    fn from(word: Word) -> Self {
        match word {
            Word::Text(text) => text.into(),
            Word::Bytes(bytes) => Self::from_vec(bytes),
        }
    }
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map(Self).map_err(de::Error::custom)
    }
}

impl TryFrom<f64> for Seconds {
    type Error = &'static str;

    fn try_from(seconds: f64) -> Result<Self, Self::Error> {
        let time = Duration::try_from_secs_f64(seconds).ok().filter(|time| !time.is_zero());
        time.map(Self).ok_or("expected a number of seconds above zero")
    }
}
