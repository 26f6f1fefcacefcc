//! An OCI layout in a tar file, or the output of `docker save`.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Component, Path, PathBuf};

use tar::EntryType;

use crate::cache::Cache;
use crate::compression::{decompressed, is_compressed};
use crate::digest::Digest;
use crate::format::{self, Saved};
use crate::layer::Meter;
use crate::reference::ArchiveKind;
use crate::store::{self, Blob, Parts, Store};
use crate::{Cause, MAX_BYTES, Result};

const MAX_MEMBERS: usize = 100_000;
/// Longer names are none that a manifest uses.
const MAX_NAME: usize = 512;
const MAX_LINKS: usize = 8;

pub(crate) struct Archive {
    file: File,
    members: HashMap<PathBuf, Member>,
}

enum Member {
    File {
        start: u64,
        size: u64,
    },
    /// `docker save` writes a layer once, and links to it.
    Link(PathBuf),
}

impl Archive {
    /// A compressed archive is first copied to a file with no name in the cache.
    pub fn open(mut file: File, cache: &Cache) -> Result<Self> {
        let mut reader = BufReader::new(&file);
        if is_compressed(reader.fill_buf().map_err(Cause::Read)?) {
            let mut plain = cache.scratch_file()?;
            let size = io::copy(&mut decompressed(reader)?.take(MAX_BYTES + 1), &mut plain);
            if size.map_err(Cause::Read)? > MAX_BYTES {
                return Err(Cause::TooLarge);
            }
            file = plain;
        }
        let members = members(&file).map_err(|error| match error.kind() {
            io::ErrorKind::FileTooLarge => Cause::TooLarge,
            _ => Cause::Malformed("it is not a tar archive, or is cut short".into()),
        })?;
        Ok(Self { file, members })
    }

    /// Recent versions of Docker write both formats in one, and users mix up the two names.
    pub fn parts(&mut self, kind: ArchiveKind, tag: Option<&str>) -> Result<Parts> {
        let has = |name: &str| self.members.contains_key(Path::new(name));
        match (has("index.json"), has("manifest.json"), kind) {
            (true, false, _) | (true, _, ArchiveKind::Oci) => store::parts_in_layout(self, tag),
            (_, true, _) => self.saved_parts(tag),
            _ => Err(Cause::Malformed(
                "it has no index.json or manifest.json; `docker save` writes an image, and \
                 `docker export` does not"
                    .into(),
            )),
        }
    }

    fn saved_parts(&mut self, tag: Option<&str>) -> Result<Parts> {
        let list = format::read(self.open(&Blob::at("manifest.json"))?, "manifest")?;
        let tags = |saved: &Saved| saved.repo_tags.clone().unwrap_or_default();
        let images = store::with_tag(format::parse(&list, "manifest")?, tags, tag)?;
        let empty = || Cause::Malformed("its manifest lists no image".into());
        let saved = images.into_iter().next().ok_or_else(empty)?;
        let config = format::read(self.open(&Blob::at(&saved.config))?, "configuration")?;
        // The configuration's file is named after its digest.
        let name = Path::new(&saved.config).file_stem().unwrap_or_default().to_string_lossy();
        let digest = Digest::try_from(format!("sha256:{}", name.trim_start_matches("sha256:")));
        digest.iter().try_for_each(|digest| digest.check(&config))?;
        let blob =
            |path: &String| Ok(Blob { size: self.find(Path::new(path))?.1, ..Blob::at(path) });
        Parts::new(config, saved.layers.iter().flatten().map(blob).collect::<Result<_>>()?)
    }

    /// The start and the size of a member.
    fn find(&self, path: &Path) -> Result<(u64, u64)> {
        let mut member = self.members.get(&normal(path));
        for _ in 0..MAX_LINKS {
            match member {
                Some(&Member::File { start, size }) => return Ok((start, size)),
                Some(Member::Link(target)) => member = self.members.get(target),
                None => break,
            }
        }
        Err(Cause::Malformed(format!("the archive lacks {path:?}")))
    }
}

impl Store for Archive {
    fn open(&mut self, blob: &Blob) -> Result<Box<dyn Read + '_>> {
        let (start, size) = self.find(&blob.path)?;
        self.file.seek(SeekFrom::Start(start)).map_err(Cause::Read)?;
        Ok(Box::new((&self.file).take(size)))
    }
}

fn members(mut file: &File) -> io::Result<HashMap<PathBuf, Member>> {
    file.rewind()?;
    let (meter, mut members) = (Meter::new(MAX_BYTES), HashMap::new());
    for (count, entry) in tar::Archive::new(meter.on(file)).entries_with_seek()?.enumerate() {
        let entry = entry?;
        meter.allow(0)?;
        if count == MAX_MEMBERS {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let (path, link) = (normal(&entry.path()?), entry.link_name()?.unwrap_or_default());
        let member = match entry.header().entry_type() {
            _ if path.as_os_str().len().max(link.as_os_str().len()) > MAX_NAME => continue,
            EntryType::Regular => {
                Member::File { start: entry.raw_file_position(), size: entry.size() }
            }
            EntryType::Symlink => Member::Link(normal(&path.with_file_name(&*link))),
            EntryType::Link => Member::Link(normal(&link)),
            _ => continue,
        };
        members.insert(path, member);
    }
    Ok(members)
}

/// A member's name without `.`, `..` or a leading slash.
fn normal(path: &Path) -> PathBuf {
    let mut normal = PathBuf::new();
    for part in path.components() {
        match part {
            Component::Normal(name) => normal.push(name),
            Component::ParentDir => drop(normal.pop()),
            _ => {}
        }
    }
    normal
}
