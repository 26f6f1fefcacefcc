//! Container images as root file systems.
//!
//! An [`Image`] is named by the operator, and all that is in it is untrusted. A [`Loader`] checks
//! its digests and unpacks it once into a cache, with no privileges.
#![forbid(unsafe_code)]

mod archive;
mod cache;
mod compression;
mod digest;
mod error;
mod format;
mod layer;
mod reference;
#[cfg(feature = "pull")]
mod registry;
mod rootfs;
mod store;

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use archive::Archive;
use cache::Cache;
pub use error::{Cause, ImageError};
pub use format::Settings;
pub use reference::{BadImage, Image};
use reference::{Name, Source};
use store::{Layout, Parts, Store};

/// The most bytes in an image's layers together, without compression.
const MAX_BYTES: u64 = 32 << 30;
/// The most files, folders and links in them.
const MAX_ENTRIES: u64 = 2_000_000;
const MAX_LAYERS: usize = 256;
/// The most bytes in an index, a manifest or a configuration.
const MAX_JSON: u64 = 8 << 20;

type Result<T> = std::result::Result<T, Cause>;

/// How far the unpacking of an image has got.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// The image.
    pub image: &'a Image,
    /// The bytes of its layers that have been read.
    pub done: u64,
    /// Those of all its layers.
    pub total: u64,
}

/// An image in the cache.
#[derive(Clone, Debug)]
pub struct Unpacked {
    /// The host folder that is its root.
    pub root: PathBuf,
    /// How it asks to be run.
    pub settings: Settings,
}

impl Unpacked {
    /// The host path of what a path in the image leads to. Symlinks stay inside the image.
    pub fn resolve(&self, path: &Path) -> Option<PathBuf> {
        rootfs::resolve(&self.root, path).ok()
    }
}

/// Finds images in the cache, and puts them there.
pub struct Loader<'a> {
    /// The folder that holds the cache.
    pub cache: PathBuf,
    /// Called now and then while layers are read, and last with `done` equal to `total`.
    pub progress: &'a mut dyn FnMut(Progress<'_>),
    /// Whether a program that was found on `PATH` may be run.
    pub may_run: &'a dyn Fn(&Path) -> bool,
    /// What to do about the network, and about an image that is not in the cache.
    pub mode: Mode,
}

/// How much a [`Loader`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// It writes nothing and asks no registry. It fails with [`Cause::NotCached`] if it would have to.
    Look,
    /// It asks a registry only for a name that it has not seen.
    Load,
    /// It asks the registry what a name stands for now.
    Refresh,
}

/// Where the cache is unless stated: `seif` in `$XDG_CACHE_HOME`, or in `~/.cache`.
pub fn default_cache() -> Option<PathBuf> {
    let chosen = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from);
    let folder = chosen.filter(|path| path.is_absolute());
    Some(folder.or_else(|| Some(std::env::home_dir()?.join(".cache")))?.join("seif"))
}

impl<'a> Loader<'a> {
    /// The image's root and settings.
    pub fn load(&mut self, image: &Image) -> std::result::Result<Unpacked, ImageError> {
        self.find(image).map_err(|cause| ImageError { image: image.to_string(), cause })
    }

    fn find(&mut self, image: &Image) -> Result<Unpacked> {
        let folder = self.cache.clone();
        let (cache, tag) = (Cache::new(&folder)?, image.tag.as_deref());
        match &image.source {
            Source::Layout(folder) => {
                let mut layout = Layout(folder.clone());
                let parts = store::parts_in_layout(&mut layout, tag)?;
                self.unpack(image, &cache, &mut layout, &parts)
            }
            Source::Archive(kind, path) => {
                // An archive takes long to search, so the cache knows it by its attributes.
                let file = store::open_regular(path)?;
                let key = format!("{} {tag:?}", fingerprint(&file).map_err(Cause::Read)?);
                if let Some(unpacked) = cache.named(&key)? {
                    return Ok(unpacked);
                }
                self.require_work()?;
                let mut archive = Archive::open(file, &cache)?;
                let parts = archive.parts(*kind, tag)?;
                let unpacked = self.unpack(image, &cache, &mut archive, &parts)?;
                cache.name(&key, &parts.id).map(|()| unpacked)
            }
            Source::Registry(name) => {
                let key = name.to_string();
                if let Some(unpacked) = cache.named(&key)?.filter(|_| self.mode != Mode::Refresh) {
                    return Ok(unpacked);
                }
                self.require_work()?;
                let (mut registry, parts) = self.connect(name)?;
                let unpacked = self.unpack(image, &cache, &mut *registry, &parts)?;
                cache.name(&key, &parts.id).map(|()| unpacked)
            }
        }
    }

    fn require_work(&self) -> Result<()> {
        if self.mode == Mode::Look { Err(Cause::NotCached) } else { Ok(()) }
    }

    #[cfg(feature = "pull")]
    fn connect(&self, name: &Name) -> Result<(Box<dyn Store + 'a>, Parts)> {
        let (registry, parts) = registry::Registry::connect(name, self.may_run)?;
        Ok((Box::new(registry), parts))
    }

    #[cfg(not(feature = "pull"))]
    fn connect(&self, _: &Name) -> Result<(Box<dyn Store + 'a>, Parts)> {
        Err(Cause::NoPull)
    }

    fn unpack(
        &mut self,
        image: &Image,
        cache: &Cache,
        store: &mut dyn Store,
        parts: &Parts,
    ) -> Result<Unpacked> {
        if let Some(unpacked) = cache.get(&parts.id)? {
            return Ok(unpacked);
        }
        self.require_work()?;
        let total = parts.layers.iter().map(|layer| layer.blob.size).fold(0, u64::saturating_add);
        if total > MAX_BYTES {
            return Err(Cause::TooLarge);
        }
        cache.add(&parts.id, &parts.config, |root| {
            let (mut rootfs, mut done) = (rootfs::Rootfs::new(root), 0);
            for layer in &parts.layers {
                let mut advance = |count| {
                    done += count;
                    (self.progress)(Progress { image, done, total });
                };
                layer::apply(store.open(&layer.blob)?, layer, &mut rootfs, &mut advance)?;
            }
            Ok(())
        })
    }
}

/// What changes whenever a file does.
fn fingerprint(file: &File) -> std::io::Result<String> {
    let it = file.metadata()?;
    let times = [it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec()];
    Ok(format!("file {} {} {} {times:?}", it.dev(), it.ino(), it.size()))
}
