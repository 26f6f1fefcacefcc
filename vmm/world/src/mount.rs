//! What `--mount` says.

use std::fmt;
use std::path::{self, Component, Path, PathBuf};
use std::str::FromStr;

use seif_abi::file::MAX_PATH;
use seif_label::{Label, ParseError};

use crate::MAX_DEPTH;
use crate::layout::is_too_deep;

/// A host folder or file that tasks can see, with one label for all of it.
///
/// ```
/// let mount: seif_world::Mount = "records:/data:rw:https://a.example".parse()?;
/// assert!(mount.writable);
/// assert_eq!(mount.label.to_string(), "https://a.example");
/// # Ok::<(), seif_world::MountError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mount {
    /// Where it is on the host.
    pub source: PathBuf,
    /// The absolute path at which tasks see it.
    pub target: PathBuf,
    /// Whether tasks may change it.
    pub writable: bool,
    /// The label of its names, attributes and contents.
    pub label: Label,
}

/// Why a text is not `SRC[:DST][:ro|rw[:LABEL]]`.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MountError {
    /// A path is missing.
    #[error("a mount is SRC[:DST][:ro|rw[:LABEL]], as in records:/data:ro:alice")]
    Shape,
    /// The destination is relative, or has `..` or a NUL in it.
    #[error("the destination {0:?} must be an absolute path with no \"..\", such as /data")]
    Target(PathBuf),
    /// The destination is too long or too deep.
    #[error("a mount's destination has at most {MAX_PATH} bytes and {MAX_DEPTH} names")]
    TooLong,
    /// The third field is neither `ro` nor `rw`.
    #[error("the mode {0:?} must be ro or rw; a label goes after it, as in records:/data:ro:alice")]
    Mode(String),
    /// The label is malformed.
    #[error("bad label: {0}")]
    Label(ParseError),
}

impl Mount {
    /// A mount that tasks can only read.
    pub fn read_only(source: impl Into<PathBuf>, target: impl Into<PathBuf>, label: Label) -> Self {
        Self { source: source.into(), target: target.into(), writable: false, label }
    }

    /// A mount that tasks can change.
    pub fn writable(source: impl Into<PathBuf>, target: impl Into<PathBuf>, label: Label) -> Self {
        Self { writable: true, ..Self::read_only(source, target, label) }
    }

    /// A public, read-only mount of a folder or file at its own absolute path.
    pub fn in_place(source: impl Into<PathBuf>) -> Self {
        let source = source.into();
        let absolute = path::absolute(&source).unwrap_or_else(|_| source.clone());
        // Only the host knows where `..` leads.
        let last_up = absolute.ancestors().find(|it| it.ends_with(".."));
        let direct =
            || Some(last_up?.canonicalize().ok()?.join(absolute.strip_prefix(last_up?).ok()?));
        let target: PathBuf = direct().as_ref().unwrap_or(&absolute).components().collect();
        Self::read_only(source, target, Label::public())
    }

    /// Parses a mount whose source, if it is relative, starts from `folder`.
    pub fn parse_in(text: &str, folder: &Path) -> Result<Self, MountError> {
        let (source, rest) = field(Some(text));
        let source = folder.join(source.filter(|it| !it.is_empty()).ok_or(MountError::Shape)?);
        let (mut mount, rest) = match field(rest) {
            (None | Some("ro" | "rw"), _) => (Self::in_place(source), rest),
            (Some(""), _) => return Err(MountError::Shape),
            (Some(target), rest) => (Self::read_only(source, target, Label::public()), rest),
        };
        mount.check_target()?;
        let (mode, label) = field(rest);
        mount.writable = match mode {
            None | Some("ro") => false,
            Some("rw") => true,
            Some(other) => return Err(MountError::Mode(other.to_owned())),
        };
        if let Some(label) = label {
            mount.label = label.parse().map_err(MountError::Label)?;
        }
        Ok(mount)
    }

    /// What the folders on the way to its destination cost to keep: each its path and 256 bytes.
    pub(crate) fn weight(&self) -> usize {
        let folders = self.target.ancestors().skip(1).take(MAX_DEPTH);
        folders.map(|folder| folder.as_os_str().len().min(MAX_PATH) + 256).sum()
    }

    pub(crate) fn check_target(&self) -> Result<(), MountError> {
        if self.target.as_os_str().len() > MAX_PATH || is_too_deep(&self.target) {
            return Err(MountError::TooLong);
        }
        let is_plain = self.target.is_absolute()
            && !self.target.as_os_str().as_encoded_bytes().contains(&0)
            && self.target.components().all(|part| part != Component::ParentDir);
        if is_plain { Ok(()) } else { Err(MountError::Target(self.target.clone())) }
    }
}

impl FromStr for Mount {
    type Err = MountError;

    fn from_str(text: &str) -> Result<Self, MountError> {
        Self::parse_in(text, Path::new(""))
    }
}

/// What comes before the first colon, and what after.
fn field(text: Option<&str>) -> (Option<&str>, Option<&str>) {
    let split = text.and_then(|text| text.split_once(':'));
    split.map_or((text, None), |(first, rest)| (Some(first), Some(rest)))
}

impl fmt::Display for Mount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mode = if self.writable { "rw" } else { "ro" };
        write!(f, "{}:{}:{mode}:{}", self.source.display(), self.target.display(), self.label)
    }
}
