//! From an index to the configuration and the layers of one image, wherever its blobs are kept.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rustix::fs::{self, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use crate::digest::Digest;
use crate::format::{self, Configuration, Descriptor, Document};
use crate::{Cause, MAX_LAYERS, Result};

/// The most indexes that lead to one manifest.
const MAX_INDEXES: usize = 4;

/// A part of an image.
pub(crate) struct Blob {
    /// Where it is in a layout or an archive.
    pub path: PathBuf,
    /// An archive from `docker save` gives none for its layers.
    pub digest: Option<Digest>,
    pub size: u64,
}

pub(crate) struct Layer {
    pub blob: Blob,
    /// The digest of its tar stream, without compression.
    pub content: Digest,
}

/// One image. Its id is the digest of its configuration, which names all of its layers.
pub(crate) struct Parts {
    pub id: Digest,
    pub config: Vec<u8>,
    pub layers: Vec<Layer>,
}

/// A folder, an archive or a registry. What it gives is unchecked.
pub(crate) trait Store {
    fn open(&mut self, blob: &Blob) -> Result<Box<dyn Read + '_>>;

    /// A registry keeps indexes and manifests apart from other blobs.
    fn open_manifest(&mut self, blob: &Blob) -> Result<Box<dyn Read + '_>> {
        self.open(blob)
    }
}

/// An OCI layout in a folder.
pub(crate) struct Layout(pub PathBuf);

impl Store for Layout {
    fn open(&mut self, blob: &Blob) -> Result<Box<dyn Read + '_>> {
        // A symlink that leads out could stand for another image of the host's.
        let path = self.0.join(&blob.path);
        let held =
            fs::open(&self.0, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).and_then(|top| {
                let flags = OFlags::PATH | OFlags::CLOEXEC;
                fs::openat2(top, &blob.path, flags, Mode::empty(), ResolveFlags::BENEATH)
            });
        match held {
            Ok(_) => Ok(Box::new(open_regular(&path)?)),
            Err(Errno::XDEV) => Err(Cause::Entry(blob.path.clone(), "is a link out of the layout")),
            Err(error) => Err(Cause::Open(path, error.into())),
        }
    }
}

/// Opens a file without waiting for a FIFO's writer.
pub(crate) fn open_regular(path: &Path) -> Result<File> {
    let open = || {
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        Ok(fs::open(path, flags, Mode::empty())?.into())
    };
    open().map_err(|error| Cause::Open(path.into(), error))
}

impl Blob {
    pub fn at(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), digest: None, size: 0 }
    }

    fn of(Descriptor { digest, size, .. }: &Descriptor) -> Self {
        let (algorithm, digits) = digest.parts();
        let path = Path::new("blobs").join(algorithm).join(digits);
        Self { path, digest: Some(digest.clone()), size: *size }
    }
}

impl Parts {
    pub fn new(config: Vec<u8>, blobs: Vec<Blob>) -> Result<Self> {
        let Configuration { platform, rootfs, .. } = format::parse(&config, "configuration")?;
        if !platform.is_ours() {
            return Err(Cause::Platform(platform.name()));
        }
        let contents = rootfs.diff_ids.unwrap_or_default();
        if blobs.len() > MAX_LAYERS {
            return Err(Cause::TooLarge);
        }
        if blobs.len() != contents.len() {
            return Err(Cause::Malformed(
                "its manifest and configuration list different layers".into(),
            ));
        }
        let layers = blobs.into_iter().zip(contents).map(|(blob, content)| Layer { blob, content });
        Ok(Self { id: Digest::of(&config), layers: layers.collect(), config })
    }
}

/// The image with this tag in a store that has an `index.json`.
pub(crate) fn parts_in_layout(store: &mut dyn Store, tag: Option<&str>) -> Result<Parts> {
    let index = format::read(store.open(&Blob::at("index.json"))?, "index")?;
    let index: Document = format::parse(&index, "index")?;
    let manifests = with_tag(index.manifests.unwrap_or_default(), Descriptor::tags, tag)?;
    parts_of(store, Document { manifests: Some(manifests), config: None, layers: None })
}

/// Follows indexes to the manifest for this machine.
pub(crate) fn parts_of(store: &mut dyn Store, mut document: Document) -> Result<Parts> {
    for _ in 0..MAX_INDEXES {
        let Some(manifests) = &document.manifests else { break };
        let chosen = for_this_machine(manifests)?;
        let bytes = format::read(store.open_manifest(&Blob::of(chosen))?, "manifest")?;
        chosen.digest.check(&bytes)?;
        document = format::parse(&bytes, "manifest")?;
    }
    let missing =
        || Cause::Malformed("it has no manifest in OCI's format or Docker's second".into());
    let config = document.config.ok_or_else(missing)?;
    let bytes = format::read(store.open(&Blob::of(&config))?, "configuration")?;
    config.digest.check(&bytes)?;
    Parts::new(bytes, document.layers.iter().flatten().map(Blob::of).collect())
}

fn for_this_machine(manifests: &[Descriptor]) -> Result<&Descriptor> {
    let fitting = manifests.iter().filter(|it| it.platform.as_ref().is_none_or(|it| it.is_ours()));
    // A variant such as `v3` needs a newer processor.
    let best = fitting.min_by_key(|it| {
        it.platform.as_ref().map_or((true, None), |it| (false, it.variant.clone()))
    });
    best.ok_or_else(|| {
        let names = manifests.iter().flat_map(|it| &it.platform).map(|it| it.name());
        let names: BTreeSet<_> = names.filter(|name| name != "unknown/unknown").take(20).collect();
        match names.is_empty() {
            true => Cause::Malformed("its index lists no image".into()),
            false => Cause::Platform(Vec::from_iter(names).join(" and ")),
        }
    })
}

/// The images that have a tag, which may leave out the start of their name. Without one, it is all
/// of them if their tags agree, and otherwise those tagged `latest`.
pub(crate) fn with_tag<T>(
    images: Vec<T>,
    tags: impl Fn(&T) -> Vec<String>,
    wanted: Option<&str>,
) -> Result<Vec<T>> {
    let all: Vec<_> = images.iter().map(tags).collect();
    if wanted.is_none() && all.iter().all(|own| *own == all[0]) {
        return Ok(images);
    }
    let tag = wanted.unwrap_or("latest");
    let latest = format!("{tag}:latest");
    let fits = |name: &String| {
        let mut starts = [tag, &latest].into_iter().filter_map(|end| name.strip_suffix(end));
        starts.any(|start| start.ends_with([':', '/']) || start.is_empty())
    };
    let exact = all.iter().find(|own| own.iter().any(|name| name == tag));
    let mut fitting = all.iter().filter(|own| own.iter().any(fits));
    let chosen = exact.or(fitting.next().filter(|first| fitting.all(|other| other == *first)));
    let Some(chosen) = chosen else {
        let known = Vec::from_iter(all.iter().flatten().cloned().collect::<BTreeSet<_>>());
        return Err(Cause::Tag { wanted: wanted.map(String::from), known });
    };
    Ok(images.into_iter().zip(&all).filter(|(_, own)| *own == chosen).map(|it| it.0).collect())
}
