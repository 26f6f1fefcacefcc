//! Why an image cannot be used.

use std::io;
use std::path::PathBuf;

use crate::{MAX_BYTES, MAX_ENTRIES, MAX_LAYERS};

/// Why an image cannot be used. The message may hold the image's own text.
#[derive(Debug, thiserror::Error)]
#[error("cannot use the image {image}: {cause}")]
#[non_exhaustive]
pub struct ImageError {
    /// The image, as it was named.
    pub image: String,
    /// What is wrong.
    pub cause: Cause,
}

/// What is wrong with an image.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// One of its files cannot be opened.
    #[error("cannot open {0:?}: {1}")]
    Open(PathBuf, io::Error),
    /// Its data ends early or makes no sense.
    #[error("it cannot be read, or is damaged: {0}")]
    Read(io::Error),
    /// It breaks the rules of its format.
    #[error("{0}")]
    Malformed(String),
    /// A part is not what its digest says.
    #[error("its part {0} does not match that digest; the image is damaged or was changed")]
    Digest(String),
    /// It has no build for this machine.
    #[error("it is built for {0}, and Seif runs only linux/amd64; get a build for that platform")]
    Platform(String),
    /// A layout or an archive does not hold exactly one image with the tag.
    #[error("{}; {}", .wanted.as_ref().map_or("it holds several images".into(), |tag| format!("it has no tag {tag:?}")), choices(.known))]
    Tag {
        /// The tag that was given.
        wanted: Option<String>,
        /// Those that it has.
        known: Vec<String>,
    },
    /// An entry of a layer cannot be placed.
    #[error("its entry {0:?} {1}")]
    Entry(PathBuf, &'static str),
    /// It passes a limit on size.
    #[error(
        "it is too large; the limit is {} GiB unpacked, {MAX_ENTRIES} files and {MAX_LAYERS} layers",
        MAX_BYTES >> 30
    )]
    TooLarge,
    /// The cache cannot be used.
    #[error("cannot use the cache at {0:?}: {1}; XDG_CACHE_HOME chooses another place")]
    Cache(PathBuf, io::Error),
    /// It is not in the cache, and the loader was only to look.
    #[error("it is not in the cache")]
    NotCached,
    /// It is named in a registry, and this build cannot pull.
    #[error("it is not in the cache, and this build lacks the `pull` feature")]
    NoPull,
    /// The registry cannot be reached, or does not give the image.
    #[error("{0}")]
    Registry(String),
}

fn choices(known: &[String]) -> String {
    match known {
        [] => "none of its images has a tag".into(),
        _ => format!("add a colon and one of {}", known[..known.len().min(20)].join(", ")),
    }
}
