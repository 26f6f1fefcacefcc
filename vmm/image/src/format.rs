//! The JSON of images, in the parts that OCI's format and Docker's have in common.

use std::collections::HashMap;
use std::io::Read;

use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::digest::Digest;
use crate::{Cause, MAX_JSON, Result};

/// Points to a blob.
#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Descriptor {
    pub digest: Digest,
    pub size: u64,
    pub platform: Option<Platform>,
    pub annotations: Option<HashMap<String, String>>,
}

#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Platform {
    #[serde(default)]
    os: String,
    #[serde(default)]
    architecture: String,
    pub variant: Option<String>,
}

/// An index if it has `manifests`, and otherwise a manifest.
#[derive(Debug, Deserialize)]
pub(crate) struct Document {
    pub manifests: Option<Vec<Descriptor>>,
    pub config: Option<Descriptor>,
    pub layers: Option<Vec<Descriptor>>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Configuration {
    #[serde(flatten)]
    pub platform: Platform,
    pub config: Option<Settings>,
    pub rootfs: Layers,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Layers {
    /// The digests of the layers without compression.
    pub diff_ids: Option<Vec<Digest>>,
}

/// How an image asks to be run.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
#[non_exhaustive]
pub struct Settings {
    /// Variables, as `K=V`.
    pub env: Option<Vec<String>>,
    /// The words that come before the command.
    pub entrypoint: Option<Vec<String>>,
    /// The command, unless one is given.
    pub cmd: Option<Vec<String>>,
    /// The working directory.
    pub working_dir: Option<String>,
}

/// One image in the `manifest.json` of `docker save`. Its parts are named by their paths there.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(crate) struct Saved {
    pub config: String,
    pub repo_tags: Option<Vec<String>>,
    pub layers: Option<Vec<String>>,
}

impl Descriptor {
    /// The names that an index gives it.
    pub fn tags(&self) -> Vec<String> {
        let keys = ["org.opencontainers.image.ref.name", "io.containerd.image.name"];
        keys.iter().filter_map(|&key| self.annotations.as_ref()?.get(key).cloned()).collect()
    }
}

impl Platform {
    pub fn is_ours(&self) -> bool {
        matches!(&*self.os, "linux" | "") && matches!(&*self.architecture, "amd64" | "x86_64" | "")
    }

    pub fn name(&self) -> String {
        format!("{}/{}", self.os, self.architecture)
    }
}

/// Reads a small file whole. `what` is its name in messages.
pub(crate) fn read(from: impl Read, what: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(4096);
    from.take(MAX_JSON + 1).read_to_end(&mut bytes).map_err(Cause::Read)?;
    if bytes.len() as u64 > MAX_JSON {
        return Err(Cause::Malformed(format!(
            "its {what} passes the limit of {} MiB",
            MAX_JSON >> 20
        )));
    }
    Ok(bytes)
}

pub(crate) fn parse<T: DeserializeOwned>(bytes: &[u8], what: &str) -> Result<T> {
    let malformed = |error| Cause::Malformed(format!("its {what} is malformed: {error}"));
    serde_json::from_slice(bytes).map_err(malformed)
}
