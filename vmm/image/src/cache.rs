//! The cache of unpacked images.
//!
//! | Path | Holds |
//! |---|---|
//! | `images/ID/root`, `images/ID/config.json` | A whole image. It appears by one rename, and never changes |
//! | `images/ID.partial` | One being unpacked by whoever has locked `images/ID.lock` |
//! | `names/HASH` | The id that a name in a registry, or an archive, last stood for |

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::digest::Digest;
use crate::format::{self, Configuration};
use crate::{Cause, Result, Unpacked};

pub(crate) struct Cache<'a>(&'a Path);

impl<'a> Cache<'a> {
    /// Tasks trust an image's files as they do the system's, so no other user may have put them there.
    pub fn new(folder: &'a Path) -> Result<Self> {
        let cache = Self(folder);
        match folder.metadata() {
            Ok(it) if it.uid() != rustix::process::geteuid().as_raw() || it.mode() & 0o022 != 0 => {
                Err(cache.failure(io::Error::other("another user can write to it")))
            }
            _ => Ok(cache),
        }
    }

    fn failure(&self, error: io::Error) -> Cause {
        Cause::Cache(self.0.into(), error)
    }

    fn image(&self, id: &Digest) -> PathBuf {
        self.0.join("images").join(id.parts().1)
    }

    fn name_file(&self, key: &str) -> PathBuf {
        self.0.join("names").join(Digest::of(key.as_bytes()).parts().1)
    }

    /// One of its folders, which is made if need be.
    fn folder(&self, name: &str) -> io::Result<PathBuf> {
        let path = self.0.join(name);
        DirBuilder::new().recursive(true).mode(0o700).create(&path).map(|()| path)
    }

    pub fn get(&self, id: &Digest) -> Result<Option<Unpacked>> {
        let folder = self.image(id);
        let Ok(file) = File::open(folder.join("config.json")) else { return Ok(None) };
        let config: Configuration =
            format::parse(&format::read(file, "configuration")?, "configuration")?;
        Ok(Some(Unpacked {
            root: folder.join("root"),
            settings: config.config.unwrap_or_default(),
        }))
    }

    pub fn named(&self, key: &str) -> Result<Option<Unpacked>> {
        let id = fs::read_to_string(self.name_file(key)).ok().and_then(|id| id.try_into().ok());
        id.map_or(Ok(None), |id| self.get(&id))
    }

    pub fn name(&self, key: &str, id: &Digest) -> Result<()> {
        let write = || {
            let mut file = tempfile::NamedTempFile::new_in(self.folder("names")?)?;
            write!(file, "{id}")?;
            file.persist(self.name_file(key)).map(drop).map_err(|it| it.error)
        };
        write().map_err(|error| self.failure(error))
    }

    /// A file with no name, on the cache's disk.
    pub fn scratch_file(&self) -> Result<File> {
        self.folder("images").and_then(tempfile::tempfile_in).map_err(|error| self.failure(error))
    }

    /// Has `fill` build the root of an image, unless another process does so first.
    pub fn add(
        &self,
        id: &Digest,
        config: &[u8],
        fill: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<Unpacked> {
        let (whole, failed) = (self.image(id), |error| self.failure(error));
        let images = self.folder("images").map_err(failed)?;
        let lock = File::create(whole.with_extension("lock")).map_err(failed)?;
        lock.lock().map_err(failed)?;
        if let Some(unpacked) = self.get(id)? {
            return Ok(unpacked);
        }
        let partial = whole.with_extension("partial");
        remove_abandoned(&images);
        for leftover in [&partial, &whole].into_iter().filter(|path| path.exists()) {
            fs::remove_dir_all(leftover).map_err(failed)?;
        }
        let publish = || {
            fs::write(partial.join("config.json"), config)?;
            // After a loss of power the image must be whole or absent.
            rustix::fs::syncfs(&lock)?;
            fs::rename(&partial, &whole)
        };
        let root = partial.join("root");
        let built = fs::create_dir_all(&root).map_err(failed).and_then(|()| fill(&root));
        if let Err(cause) = built.and_then(|()| publish().map_err(failed)) {
            // What cannot be removed now is removed before the next image is added.
            let _ = fs::remove_dir_all(&partial);
            return Err(cause);
        }
        self.get(id)?.ok_or_else(|| failed(io::ErrorKind::NotFound.into()))
    }
}

/// Removes what killed processes left half unpacked. Failing to is no reason to stop.
fn remove_abandoned(images: &Path) {
    let paths = fs::read_dir(images).into_iter().flatten().flatten().map(|entry| entry.path());
    for partial in paths.filter(|path| path.extension().is_some_and(|it| it == "partial")) {
        if let Ok(lock) = File::create(partial.with_extension("lock"))
            && lock.try_lock().is_ok()
        {
            let _ = fs::remove_dir_all(partial);
        }
    }
}
