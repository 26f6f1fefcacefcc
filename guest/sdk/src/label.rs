//! Labels, and the three operations on them.

use std::fmt;
use std::ops::Deref;
use std::str::FromStr;

use seif_abi::{Values, ifc};
use serde::Serialize;

use crate::gate::{Request, fetch_with};
use crate::{Error, Result};

/// A label in its canonical spelling, so that equal labels compare equal. Wherever a label is
/// passed in, any spelling will do, and so will a `&Label`.
///
/// ```no_run
/// let both = "bob".parse::<seif_sdk::Label>()?.join("alice")?;
/// assert_eq!(both, "alice & bob");
/// assert!(!both.flows_to("alice")?);
/// # Ok::<(), seif_sdk::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
#[serde(transparent)]
pub struct Label(pub(crate) String);

impl Label {
    /// Whether data with this label may go where `other` applies.
    pub fn flows_to(&self, other: &str) -> Result<bool> {
        flows(self, other, 0)
    }

    /// The least label that both flow to.
    pub fn join(&self, other: &str) -> Result<Self> {
        self.combine(ifc::LABEL_JOIN, other)
    }

    /// The greatest label that flows to both.
    pub fn meet(&self, other: &str) -> Result<Self> {
        self.combine(ifc::LABEL_MEET, other)
    }

    fn combine(&self, op: u32, other: &str) -> Result<Self> {
        fetch_with(|out| Request::new(op).text(self).text(other).output(out).reply())
            .map(Self::fetched)
    }

    pub(crate) fn fetched((text, _): (Vec<u8>, Values)) -> Self {
        Self(String::from_utf8_lossy(&text).into_owned())
    }
}

pub(crate) fn flows(from: &str, to: &str, privilege: u64) -> Result<bool> {
    Ok(Request::new(ifc::LABEL_FLOWS).text(from).text(to).word(privilege).run()?[0] != 0)
}

pub(crate) fn downgrade(label: &str, privilege: u64) -> Result<Label> {
    let request = Request::new(ifc::LABEL_DOWNGRADE).text(label);
    fetch_with(|out| request.output(out).word(privilege).reply()).map(Label::fetched)
}

impl FromStr for Label {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        downgrade(text, 0)
    }
}

impl Deref for Label {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl PartialEq<&str> for Label {
    fn eq(&self, other: &&str) -> bool {
        self.0 == *other
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
