//! Builds a root file system from the entries of layers.
//!
//! No entry can leave it. The folder above each entry is found here, name by name, with symlinks
//! taken as they would be inside the image. The host's kernel is thus given only paths that have
//! no symlink before their last name, and no call below follows one there. Nobody else writes to
//! the folder meanwhile: it is private to the user, and locked.

use std::collections::HashSet;
use std::ffi::{OsStr, OsString};
use std::fs::{self, DirBuilder, File, Permissions};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use crate::{Cause, MAX_BYTES, MAX_ENTRIES, Result};

/// The most names in a path, and the most bytes. The cache's own path comes on top.
const MAX_DEPTH: usize = 128;
const MAX_PATH: usize = 3000;
/// The most names that one look-up goes through, with those in symlinks.
const MAX_STEPS: usize = 512;
const BUFFER: usize = 64 << 10;

const WHITEOUT: &[u8] = b".wh.";
const OPAQUE: &[u8] = b".wh..opq";

pub(crate) enum Entry<'a> {
    Folder,
    File {
        data: &'a mut dyn Read,
        size: u64,
    },
    Symlink(PathBuf),
    HardLink(PathBuf),
    /// A device or a FIFO, which tasks could not open anyway.
    Special,
}

pub(crate) struct Rootfs<'a> {
    root: &'a Path,
    /// The bytes that later layers' streams may have, and those that later files may have.
    room: u64,
    room_for_files: u64,
    entries: u64,
    /// Hashes of the host paths that this layer made, and of the folders above them. A whiteout
    /// removes only what is from lower layers.
    own: HashSet<u64>,
    /// Likewise for the folders that have nothing left from lower layers.
    cleared: HashSet<u64>,
    hasher: RandomState,
    /// The last entry's folder, in the image and on the host.
    last_folder: Option<(PathBuf, PathBuf)>,
    buffer: Vec<u8>,
}

/// Why a path leads nowhere.
pub(crate) enum Miss {
    Absent,
    Bad(&'static str),
    Host(io::Error),
}

impl<'a> Rootfs<'a> {
    pub fn new(root: &'a Path) -> Self {
        Self {
            root,
            room: MAX_BYTES,
            room_for_files: MAX_BYTES,
            entries: 0,
            own: HashSet::new(),
            cleared: HashSet::new(),
            hasher: RandomState::new(),
            last_folder: None,
            buffer: vec![0; BUFFER],
        }
    }

    pub fn room(&self) -> u64 {
        self.room
    }

    pub fn note_room(&mut self, room: u64) {
        self.room = room;
    }

    pub fn begin_layer(&mut self) {
        self.own.clear();
        self.cleared.clear();
    }

    /// Owners, set-id bits and extended attributes are dropped, and the user can read everything.
    pub fn add(&mut self, path: &Path, entry: Entry<'_>, mode: u32, modified: u64) -> Result<()> {
        self.entries += 1;
        if self.entries > MAX_ENTRIES {
            return Err(Cause::TooLarge);
        }
        let Some((folder, name)) = split(path)? else { return Ok(()) };
        let failed = |miss| match miss {
            Miss::Absent => Cause::Entry(short(path), "is a hard link to nothing"),
            Miss::Bad(why) => Cause::Entry(short(path), why),
            Miss::Host(error) => Cause::Cache(self.root.into(), error),
        };
        let on_host = |error| failed(Miss::Host(error));
        let place = match (self.folder(folder), name.as_bytes().strip_prefix(WHITEOUT)) {
            (Ok(folder), None) => folder.join(name),
            (Ok(folder), Some(hidden)) => return self.white_out(&folder, hidden).map_err(failed),
            // The layer has replaced the folder with a file, so there is nothing left to remove.
            (Err(Miss::Bad(_)), Some(_)) => return Ok(()),
            (Err(miss), _) => return Err(failed(miss)),
        };
        let source = match &entry {
            Entry::HardLink(target) => Some(self.link_source(target)?.map_err(failed)?),
            _ => None,
        };
        self.note_own(&place);
        let present = fs::symlink_metadata(&place).ok().map(|it| it.is_dir());
        let stays = source.as_ref() == Some(&place)
            || (present == Some(true) && matches!(entry, Entry::Folder));
        if present.is_some() && !stays {
            self.remove(&place).map_err(on_host)?;
        }
        let permissions = |own| Permissions::from_mode(mode & 0o777 | own);
        match (entry, source) {
            (Entry::Folder, _) => {
                let made = if stays { Ok(()) } else { fs::create_dir(&place) };
                made.and_then(|()| fs::set_permissions(&place, permissions(0o700))).map_err(on_host)
            }
            (Entry::File { data, size }, _) => {
                self.room_for_files =
                    self.room_for_files.checked_sub(size).ok_or(Cause::TooLarge)?;
                let file = File::create_new(&place).map_err(on_host)?;
                self.fill(&file, data, size)?;
                let time = UNIX_EPOCH + Duration::from_secs(modified.min(u32::MAX.into()));
                let set = file.set_permissions(permissions(0o400));
                set.and_then(|()| file.set_modified(time)).map_err(on_host)
            }
            (Entry::Symlink(target), _) if !(1..=4095).contains(&target.as_os_str().len()) => {
                Err(failed(Miss::Bad("is a symbolic link that is empty or too long")))
            }
            (Entry::Symlink(target), _) => symlink(target, &place).map_err(on_host),
            (_, Some(source)) if !stays => fs::hard_link(source, &place).map_err(on_host),
            _ => Ok(()),
        }
    }

    /// The host path of a folder, which is made if need be.
    fn folder(&mut self, path: &Path) -> std::result::Result<PathBuf, Miss> {
        if let Some((_, found)) = self.last_folder.as_ref().filter(|(last, _)| last == path) {
            return Ok(found.clone());
        }
        let mut make = |path: &Path| {
            self.entries += 1;
            DirBuilder::new().mode(0o755).create(path).map_err(Miss::Host)
        };
        let found = walk(self.root, path, &mut make)?;
        if !fs::symlink_metadata(&found).is_ok_and(|it| it.is_dir()) {
            return Err(Miss::Bad("lies in something that is not a folder"));
        }
        self.last_folder = Some((path.into(), found.clone()));
        Ok(found)
    }

    fn link_source(&self, target: &Path) -> Result<std::result::Result<PathBuf, Miss>> {
        let Some((folder, name)) = split(target)? else { return Ok(Err(Miss::Absent)) };
        Ok(resolve(self.root, folder).and_then(|folder| {
            let source = folder.join(name);
            let is_linkable = fs::symlink_metadata(&source).is_ok_and(|it| !it.is_dir());
            if is_linkable { Ok(source) } else { Err(Miss::Absent) }
        }))
    }

    fn note_own(&mut self, place: &Path) {
        for path in place.ancestors().take_while(|path| *path != self.root) {
            if !self.own.insert(self.hasher.hash_one(path)) {
                break;
            }
        }
    }

    /// `hidden` is what follows `.wh.` in the entry's name.
    fn white_out(&mut self, folder: &Path, hidden: &[u8]) -> std::result::Result<(), Miss> {
        self.note_own(folder);
        match hidden {
            OPAQUE => self.clear(folder).map_err(Miss::Host),
            b"" | b"." | b".." => Err(Miss::Bad("is a whiteout that names no file")),
            name => self.remove_lower(&folder.join(OsStr::from_bytes(name))).map_err(Miss::Host),
        }
    }

    fn remove_lower(&mut self, place: &Path) -> io::Result<()> {
        match (fs::symlink_metadata(place), self.own.contains(&self.hasher.hash_one(place))) {
            (Ok(_), false) => self.remove(place),
            (Ok(found), true) if found.is_dir() => self.clear(place),
            _ => Ok(()),
        }
    }

    fn clear(&mut self, folder: &Path) -> io::Result<()> {
        if !self.cleared.insert(self.hasher.hash_one(folder)) {
            return Ok(());
        }
        fs::read_dir(folder)?.try_for_each(|entry| self.remove_lower(&entry?.path()))
    }

    fn remove(&mut self, place: &Path) -> io::Result<()> {
        self.last_folder = None;
        match fs::symlink_metadata(place)?.is_dir() {
            true => fs::remove_dir_all(place),
            false => fs::remove_file(place),
        }
    }

    /// Runs of zeros become holes, so that a small image cannot fill the disk with them.
    fn fill(&mut self, file: &File, data: &mut dyn Read, size: u64) -> Result<()> {
        let (mut done, on_host) = (0, |error| Cause::Cache(self.root.into(), error));
        while done < size {
            let len = usize::try_from(size - done).map_or(BUFFER, |left| left.min(BUFFER));
            let piece = &mut self.buffer[..len];
            data.read_exact(piece).map_err(Cause::Read)?;
            let is_hole = done + (len as u64) < size && *piece == [0; BUFFER];
            if !is_hole {
                file.write_all_at(piece, done).map_err(on_host)?;
            }
            done += len as u64;
        }
        Ok(())
    }
}

/// An entry's folder and last name, or nothing for the root itself.
fn split(path: &Path) -> Result<Option<(&Path, &OsStr)>> {
    let bytes = path.as_os_str().as_bytes();
    if bytes.len() > MAX_PATH || path.iter().any(|name| name.len() > 255) || bytes.contains(&0) {
        return Err(Cause::Entry(short(path), "has a name that is too long, or a zero byte"));
    }
    if path.components().any(|part| part == Component::ParentDir) {
        return Err(Cause::Entry(short(path), "has \"..\" in it, and could lead out of the image"));
    }
    Ok(path.parent().zip(path.file_name()))
}

fn short(path: &Path) -> PathBuf {
    let bytes = path.as_os_str().as_bytes();
    OsStr::from_bytes(&bytes[..bytes.len().min(200)]).into()
}

/// The host path, free of symlinks, of what a path in the image leads to.
pub(crate) fn resolve(root: &Path, path: &Path) -> std::result::Result<PathBuf, Miss> {
    walk(root, path, &mut |_| Err(Miss::Absent))
}

/// `missing` may make a folder where a name is missing.
fn walk(
    root: &Path,
    path: &Path,
    missing: &mut dyn FnMut(&Path) -> std::result::Result<(), Miss>,
) -> std::result::Result<PathBuf, Miss> {
    let reversed = |path: &Path| path.iter().rev().map(OsString::from).collect::<Vec<_>>();
    let (mut pending, mut at, mut depth) = (reversed(path), root.to_owned(), 0);
    for _ in 0..MAX_STEPS {
        let Some(name) = pending.pop() else { return Ok(at) };
        match name.as_bytes() {
            b"/" => (at, depth) = (root.to_owned(), 0),
            b".." if depth > 0 => depth -= usize::from(at.pop()),
            b".." | b"." => {}
            _ => {
                at.push(name);
                if depth == MAX_DEPTH || at.as_os_str().len() - root.as_os_str().len() > MAX_PATH {
                    break;
                }
                match fs::symlink_metadata(&at) {
                    Ok(found) if found.is_symlink() => {
                        pending.extend(reversed(&fs::read_link(&at).map_err(Miss::Host)?));
                        at.pop();
                        continue;
                    }
                    Ok(_) => {}
                    Err(error) if error.kind() == io::ErrorKind::NotFound => missing(&at)?,
                    Err(_) => return Err(Miss::Bad("lies in something that is not a folder")),
                }
                depth += 1;
            }
        }
    }
    Err(Miss::Bad("lies too deep, or behind too many symbolic links"))
}
