//! The fields of one JSON line, taken out by name.

use alloc::collections::BTreeMap;
use alloc::string::{String, ToString};
use alloc::vec::Vec;
use core::fmt;

use serde_json::value::RawValue;

/// How much of a wrong name an error repeats.
const QUOTED: usize = 64;

/// Why a line is not a request.
#[derive(Debug, PartialEq, Eq)]
pub enum Malformed {
    NotAnObject(String),
    UnknownOp(String),
    Missing(&'static str),
    /// A field, and what it must be.
    Wrong(&'static str, &'static str),
    Both(&'static str, &'static str),
    OnlyWith(&'static str, &'static str),
    /// A field that the operation lacks, and those that it has.
    Unknown(String, Vec<&'static str>),
}

pub type Result<T> = core::result::Result<T, Malformed>;

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAnObject(why) => {
                write!(f, r#"a request is one JSON object on a line, as {{"op":"task_id"}}: {why}"#)
            }
            Self::UnknownOp(op) => {
                write!(f, "there is no op {op:?}; the ops are {}", super::request::OPS.join(", "))
            }
            Self::Missing(field) => write!(f, "{field:?} is missing"),
            Self::Wrong(field, wanted) => write!(f, "{field:?} must be {wanted}"),
            Self::Both(one, other) => write!(f, "give {one:?} or {other:?}, not both"),
            Self::OnlyWith(one, other) => write!(f, "{one:?} goes only with {other:?}"),
            Self::Unknown(field, known) => {
                write!(f, "{field:?} is not a field here; the fields are {}", known.join(", "))
            }
        }
    }
}

/// Values stay unparsed until they are asked for, so that no nesting can use up the stack.
pub struct Fields<'a> {
    left: BTreeMap<String, &'a RawValue>,
    asked: Vec<&'static str>,
}

impl<'a> Fields<'a> {
    pub fn parse(json: &'a [u8]) -> Result<Self> {
        let left = serde_json::from_slice(json)
            .map_err(|error| Malformed::NotAnObject(excerpt(&error.to_string(), 4 * QUOTED)))?;
        Ok(Self { left, asked: Vec::new() })
    }

    /// A field, if it is there and not `null`. `read` gets its JSON text.
    pub fn take<T>(
        &mut self,
        name: &'static str,
        wanted: &'static str,
        read: impl FnOnce(&'a str) -> Option<T>,
    ) -> Result<Option<T>> {
        self.asked.push(name);
        let json = self.left.remove(name).map(RawValue::get).filter(|&json| json != "null");
        json.map(|json| read(json).ok_or(Malformed::Wrong(name, wanted))).transpose()
    }

    pub fn text(&mut self, name: &'static str) -> Result<Option<String>> {
        self.take(name, "a string", |json| serde_json::from_str(json).ok())
    }

    pub fn switch(&mut self, name: &'static str) -> Result<Option<bool>> {
        self.take(name, "true or false", |json| json.parse().ok())
    }

    pub fn count(&mut self, name: &'static str) -> Result<Option<u64>> {
        self.take(name, "a whole number, at least 1", |json| json.parse().ok().filter(|&n| n > 0))
    }

    /// A number of seconds, as nanoseconds.
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it saturates")]
    pub fn duration(&mut self, name: &'static str) -> Result<Option<u64>> {
        self.take(name, "a number of seconds, at least 0", |json| {
            let seconds =
                serde_json::from_str(json).ok().filter(|&seconds: &f64| seconds >= 0.0)?;
            Some((seconds * 1e9) as u64)
        })
    }

    pub fn id(&mut self, name: &'static str) -> Result<Option<u64>> {
        self.take(name, "an id: a string of up to 16 hex digits", |json| {
            id(&serde_json::from_str::<String>(json).ok()?)
        })
    }

    pub fn ids(&mut self, name: &'static str) -> Result<Option<Vec<u64>>> {
        self.take(name, "an array of ids: strings of up to 16 hex digits", |json| {
            serde_json::from_str::<Vec<String>>(json).ok()?.iter().map(|text| id(text)).collect()
        })
    }

    /// Fails if a field was never asked for: a misspelt `label` must not pass for none.
    pub fn finish(self) -> Result<()> {
        let unknown = self.left.keys().next();
        unknown.map_or(Ok(()), |name| Err(Malformed::Unknown(excerpt(name, QUOTED), self.asked)))
    }
}

/// What `read` finds in a field that must be there.
pub fn need<'a, T>(
    fields: &mut Fields<'a>,
    name: &'static str,
    read: fn(&mut Fields<'a>, &'static str) -> Result<Option<T>>,
) -> Result<T> {
    read(fields, name)?.ok_or(Malformed::Missing(name))
}

pub fn unknown_op(op: &str) -> Malformed {
    Malformed::UnknownOp(excerpt(op, QUOTED))
}

fn id(text: &str) -> Option<u64> {
    let hex = text.len() <= 16 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    u64::from_str_radix(text, 16).ok().filter(|_| hex)
}

fn excerpt(text: &str, characters: usize) -> String {
    text.chars().take(characters).collect()
}
