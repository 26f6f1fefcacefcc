//! What `--image` says.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::digest::Digest;

pub(crate) const DOCKER_HUB: &str = "docker.io";

/// A container image: `oci:DIR[:TAG]`, `oci-archive:FILE[:TAG]`, `docker-archive:FILE[:TAG]`, or a
/// name in a registry such as `python:3.12-slim`.
///
/// ```
/// let image: seif_image::Image = "python:3.12-slim".parse()?;
/// assert_eq!(image.to_string(), "docker.io/library/python:3.12-slim");
/// # Ok::<(), seif_image::BadImage>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Image {
    pub(crate) source: Source,
    /// Which image of a layout or an archive it is.
    pub(crate) tag: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Source {
    Layout(PathBuf),
    Archive(ArchiveKind, PathBuf),
    Registry(Name),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum ArchiveKind {
    Oci,
    Docker,
}

/// An image in a registry, with the defaults filled in. Every part is safe in a URL.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Name {
    /// With its port, if it has one.
    pub host: String,
    pub repository: String,
    pub version: Version,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Version {
    Tag(String),
    Digest(Digest),
}

/// Why a text names no image.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error(
    "an image is oci:DIR[:TAG], oci-archive:FILE, docker-archive:FILE, or a name in a registry \
     such as python:3.12-slim"
)]
#[non_exhaustive]
pub struct BadImage;

impl Image {
    /// The host's folder or file that holds it, unless a registry does.
    pub fn path(&self) -> Option<&Path> {
        match &self.source {
            Source::Layout(path) | Source::Archive(_, path) => Some(path),
            Source::Registry(_) => None,
        }
    }

    /// The same, with a relative path taken to start from `folder`.
    #[must_use]
    pub fn relative_to(mut self, folder: &Path) -> Self {
        if let Source::Layout(path) | Source::Archive(_, path) = &mut self.source {
            *path = folder.join(&*path);
        }
        self
    }
}

impl FromStr for Image {
    type Err = BadImage;

    fn from_str(text: &str) -> Result<Self, BadImage> {
        let (transport, rest) = text.split_once(':').unwrap_or_default();
        let (path, tag) =
            rest.split_once(':').map_or((rest, None), |(path, tag)| (path, Some(tag)));
        let source = match transport {
            "oci" => Source::Layout(path.into()),
            "oci-archive" => Source::Archive(ArchiveKind::Oci, path.into()),
            "docker-archive" => Source::Archive(ArchiveKind::Docker, path.into()),
            _ => {
                let name = text.strip_prefix("docker://").unwrap_or(text).parse()?;
                return Ok(Self { source: Source::Registry(name), tag: None });
            }
        };
        if path.is_empty() || tag == Some("") {
            return Err(BadImage);
        }
        Ok(Self { source, tag: tag.map(String::from) })
    }
}

impl FromStr for Name {
    type Err = BadImage;

    fn from_str(text: &str) -> Result<Self, BadImage> {
        let (text, digest) = text.split_once('@').map_or((text, None), |(a, b)| (a, Some(b)));
        let is_host = |it: &str| it.contains(['.', ':']) || it == "localhost";
        let (host, rest) = match text.split_once('/').filter(|(first, _)| is_host(first)) {
            Some(("index.docker.io" | "registry-1.docker.io", rest)) => (DOCKER_HUB, rest),
            Some(split) => split,
            None => (DOCKER_HUB, text),
        };
        let (repository, tag) = rest.split_once(':').unwrap_or((rest, "latest"));
        let is_word = |word: &str, others: &str| {
            let is_allowed = |c: char| c.is_ascii_alphanumeric() || others.contains(c);
            !word.is_empty() && !word.starts_with(['.', '-']) && word.chars().all(is_allowed)
        };
        let is_valid = text.len() <= 400
            && is_word(host, ".-:[]")
            && is_word(tag, "._-")
            && repository.split('/').all(|part| is_word(part, "._-"))
            && !repository.contains(char::is_uppercase);
        let version = match digest {
            _ if !is_valid => return Err(BadImage),
            Some(digest) => Version::Digest(digest.to_owned().try_into().map_err(|_| BadImage)?),
            None => Version::Tag(tag.into()),
        };
        let prefix = if host == DOCKER_HUB && !repository.contains('/') { "library/" } else { "" };
        Ok(Self { host: host.into(), repository: format!("{prefix}{repository}"), version })
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.host, self.repository)?;
        match &self.version {
            Version::Tag(tag) => write!(f, ":{tag}"),
            Version::Digest(digest) => write!(f, "@{digest}"),
        }
    }
}

impl fmt::Display for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (transport, path) = match &self.source {
            Source::Layout(path) => ("oci", path),
            Source::Archive(ArchiveKind::Oci, path) => ("oci-archive", path),
            Source::Archive(ArchiveKind::Docker, path) => ("docker-archive", path),
            Source::Registry(name) => return name.fmt(f),
        };
        write!(f, "{transport}:{}", path.display())?;
        self.tag.iter().try_for_each(|tag| write!(f, ":{tag}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_get_dockers_defaults() {
        let pinned = format!("ghcr.io/a/b@sha256:{}", "0".repeat(64));
        for (text, full) in [
            ("alpine", "docker.io/library/alpine:latest"),
            ("docker://user/app:1.0", "docker.io/user/app:1.0"),
            ("index.docker.io/alpine", "docker.io/library/alpine:latest"),
            ("localhost/app", "localhost/app:latest"),
            ("[::1]:5000/a/b:v_1", "[::1]:5000/a/b:v_1"),
            (&pinned.replace('@', ":old@"), &pinned),
            ("oci:dir:localhost/app:1", "oci:dir:localhost/app:1"),
        ] {
            assert_eq!(text.parse::<Image>().unwrap().to_string(), full);
        }
    }

    #[test]
    fn what_is_no_name_is_refused() {
        for text in [
            "",
            "oci:",
            "oci:a:",
            "./a.tar",
            "/a",
            "App",
            "a b",
            "a/../b",
            "a:1?x",
            "a@sha256:0",
            "a:",
        ] {
            assert!(text.parse::<Image>().is_err(), "{text}");
        }
    }
}
