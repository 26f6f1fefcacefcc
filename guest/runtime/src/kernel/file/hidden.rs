//! Files that the runtimes of a family of processes keep for themselves in `/dev/shm`.

use alloc::vec;
use alloc::vec::Vec;

use linux_raw_sys::general::{O_RDONLY, O_RDWR, O_TMPFILE, S_IFDIR};

use super::{Export, Import, dirent};
use crate::platform::host::file::{Attribute, HostPath, WalkResult};
use crate::platform::host::{FileHandle, Handle, OwnedFile};
use crate::platform::{Errno, Result, Sink};

const FOLDER: &str = "/dev/shm/.seif";

fn at<T>(name: impl AsRef<[u8]>, call: impl FnOnce(HostPath<'_>) -> WalkResult<T>) -> Result<T> {
    let path = &[FOLDER.as_bytes(), b"/", name.as_ref()].concat();
    Ok(call(HostPath { base: FileHandle::ROOT, path, follow: true })?)
}

/// Makes a name, and the folder first if need be.
fn in_folder(attempt: impl Fn() -> Result) -> Result {
    match attempt() {
        Err(Errno::ENOENT) => {
            // Another process may get there first.
            let _ = at("", |path| path.create(S_IFDIR | 0o700, b""));
            attempt()
        }
        result => result,
    }
}

/// Removes one, if it is there.
pub fn remove(name: &str) {
    let _ = unlink(name);
}

pub fn unlink(name: impl AsRef<[u8]>) -> Result {
    at(name, |path| path.remove(false))
}

/// The names of all, but for those in folders of their own.
pub fn names() -> Vec<Vec<u8>> {
    let (mut names, mut records) = (Vec::new(), vec![0; 16 << 10]);
    let Ok(HiddenFile(folder)) = HiddenFile::open("", O_RDONLY) else { return names };
    while let Ok((len @ 1.., _)) = folder.list(Sink::Runtime(&mut records)) {
        names.extend(dirent::names(&records[..len]).map(Vec::from));
    }
    names
}

/// One of those files, opened.
pub struct HiddenFile(OwnedFile);

impl HiddenFile {
    pub fn open(name: impl AsRef<[u8]>, access: u32) -> Result<Self> {
        Ok(Self(at(name, |path| path.open(access, 0))?.0))
    }

    /// A new regular file of zeros, with no name yet.
    pub fn unnamed(size: u64) -> Result<Self> {
        let folder = HostPath { base: FileHandle::ROOT, path: b"/dev/shm", follow: true };
        let file = folder.open(O_TMPFILE | O_RDWR, 0o600)?.0;
        file.as_path().set(Attribute::Size(size))?;
        Ok(Self(file))
    }

    /// Opens the regular file behind a handle anew.
    pub fn reopen(handle: FileHandle) -> Result<Self> {
        Ok(Self(handle.as_path().open(O_RDWR, 0)?.0))
    }

    /// Gives it a name, which may start with that of a folder.
    pub fn link(&self, name: impl AsRef<[u8]>) -> Result {
        let name = name.as_ref();
        in_folder(|| {
            if let Some(end) = name.iter().position(|&byte| byte == b'/') {
                // It is usually there already.
                let _ = at(&name[..end], |path| path.create(S_IFDIR | 0o700, b""));
            }
            at(name, |path| self.0.as_path().link(path).result().map(drop))
        })
    }

    pub fn handle(&self) -> FileHandle {
        *self.0
    }

    pub fn export(&self, out: &mut Export) {
        out.handle(Handle::File(*self.0));
    }

    pub fn import(input: &mut Import<'_>) -> Option<Self> {
        Some(Self(OwnedFile(input.file()?)))
    }
}
