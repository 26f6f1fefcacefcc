//! Builds layers and layouts, and loads them.

use std::fs;
use std::path::{Path, PathBuf};

use seif_image::{ImageError, Loader, Mode, Progress, Unpacked};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tar::{EntryType, Header};

pub fn digest(bytes: &[u8]) -> String {
    let digits: String = Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect();
    format!("sha256:{digits}")
}

/// A header with any name at all, which the `tar` crate's own setters would refuse.
pub fn header(kind: EntryType, name: &str, link: &str, size: u64) -> Vec<u8> {
    let mut header = Header::new_gnu();
    header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
    header.as_old_mut().linkname[..link.len()].copy_from_slice(link.as_bytes());
    header.set_entry_type(kind);
    header.set_size(size);
    header.set_mode(if name.contains("closed") { 0 } else { 0o6755 });
    header.set_mtime(86_400);
    header.set_cksum();
    header.as_bytes().to_vec()
}

pub fn padded(data: &[u8]) -> Vec<u8> {
    let mut data = data.to_vec();
    data.resize(data.len().next_multiple_of(512), 0);
    data
}

/// Each entry is `folder/`, `file`, `file=text`, `symlink->target`, `hard link=>target` or `device!`.
pub fn layer(entries: &[&str]) -> Vec<u8> {
    let entry = |text: &&str| match (text.split_once("->"), text.split_once("=>")) {
        (Some((name, target)), _) => header(EntryType::Symlink, name, target, 0),
        (_, Some((name, target))) => header(EntryType::Link, name, target, 0),
        _ if text.ends_with('/') => header(EntryType::Directory, text, "", 0),
        _ if text.ends_with('!') => header(EntryType::Char, text, "", 0),
        _ => {
            let (name, data) = text.split_once('=').unwrap_or((text, ""));
            [header(EntryType::Regular, name, "", data.len() as u64), padded(data.as_bytes())]
                .concat()
        }
    };
    entries.iter().flat_map(entry).chain([0; 1024]).collect()
}

/// A folder with an OCI layout in `layout`, a cache, and a file `outside/victim`.
pub struct Site(tempfile::TempDir);

impl Site {
    pub fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        fs::create_dir_all(site.path("layout/blobs/sha256")).unwrap();
        fs::create_dir(site.path("outside")).unwrap();
        fs::write(site.path("outside/victim"), "untouched").unwrap();
        site
    }

    /// One whose layout has one image, of these layers.
    pub fn with(layers: &[Vec<u8>]) -> Self {
        let site = Self::new();
        site.index([site.manifest(layers, "amd64")]);
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn blob_path(&self, digest: &str) -> PathBuf {
        self.path("layout/blobs").join(digest.replace(':', "/"))
    }

    /// Stores a blob, and returns its descriptor.
    pub fn blob(&self, bytes: impl AsRef<[u8]>) -> Value {
        let (digest, size) = (digest(bytes.as_ref()), bytes.as_ref().len());
        fs::write(self.blob_path(&digest), bytes).unwrap();
        json!({ "digest": digest, "size": size })
    }

    pub fn manifest(&self, layers: &[Vec<u8>], architecture: &str) -> Value {
        self.manifest_of(layers, layers, architecture)
    }

    /// Its configuration claims that the `blobs` hold the `contents`.
    pub fn manifest_of(
        &self,
        blobs: &[Vec<u8>],
        contents: &[Vec<u8>],
        architecture: &str,
    ) -> Value {
        let ids: Vec<_> = contents.iter().map(|layer| digest(layer)).collect();
        let config =
            json!({ "os": "linux", "architecture": architecture, "rootfs": { "diff_ids": ids } });
        let layers: Vec<_> = blobs.iter().map(|layer| self.blob(layer)).collect();
        self.blob(json!({ "config": self.blob(config.to_string()), "layers": layers }).to_string())
    }

    pub fn index(&self, manifests: impl IntoIterator<Item = Value>) {
        let index = json!({ "manifests": Vec::from_iter(manifests) });
        fs::write(self.path("layout/index.json"), index.to_string()).unwrap();
    }

    /// `image` is `oci:layout` or the like.
    pub fn load_with(
        &self,
        image: &str,
        progress: &mut dyn FnMut(Progress<'_>),
    ) -> Result<Unpacked, ImageError> {
        let image = image.parse::<seif_image::Image>().unwrap().relative_to(self.0.path());
        Loader { cache: self.path("cache"), progress, may_run: &|_| false, mode: Mode::Load }
            .load(&image)
    }

    /// What the image's root holds, in the notation of [`layer`], or else the message.
    pub fn load(&self, image: &str) -> Result<String, String> {
        let loaded = self.load_with(image, &mut |_| {}).map_err(|error| error.to_string());
        assert_eq!(listing(&self.path("outside"), ""), ["victim=untouched"]);
        Ok(listing(&loaded?.root, "").join(" "))
    }

    /// The same for the layout, which must be refused and leave no image in the cache.
    #[track_caller]
    pub fn refuses(&self, words: &str) {
        let message = self.load("oci:layout").unwrap_err();
        assert!(message.contains(words), "{message}");
        assert_eq!(self.cached(), 0);
    }

    /// How many whole or partial images the cache has.
    pub fn cached(&self) -> usize {
        let entries = fs::read_dir(self.path("cache/images")).into_iter().flatten().flatten();
        entries.filter(|entry| entry.path().is_dir()).count()
    }
}

fn listing(folder: &Path, prefix: &str) -> Vec<String> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    let describe = |path: PathBuf| {
        let name = format!("{prefix}{}", path.file_name().unwrap().display());
        match fs::read_link(&path) {
            Ok(target) => vec![format!("{name}->{}", target.display())],
            _ if path.is_dir() => {
                [vec![format!("{name}/")], listing(&path, &format!("{name}/"))].concat()
            }
            _ => vec![
                format!("{name}={}", fs::read_to_string(path).unwrap())
                    .trim_end_matches('=')
                    .into(),
            ],
        }
    };
    paths.into_iter().flat_map(describe).collect()
}
