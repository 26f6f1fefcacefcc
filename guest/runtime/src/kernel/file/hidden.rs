//! Files that the runtimes of a family of processes keep for themselves in `/dev/shm`. Most are
//! FIFOs, of which sockets between processes, pseudo-terminals and leased semaphores are made.

use alloc::vec;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    O_NONBLOCK, O_RDONLY, O_RDWR, O_TMPFILE, O_WRONLY, POLLIN, POLLOUT, S_IFDIR, S_IFIFO, S_IFREG,
};
use seif_abi::boot::Reader;

use super::{Export, IoOptions, dirent};
use crate::kernel::Context;
use crate::platform::host::file::{Attribute, HostPath, WalkResult};
use crate::platform::host::{self, FileHandle, Handle, OwnedFile};
use crate::platform::{Errno, Narrow, Result, Sink, Source};

const FOLDER: &str = "/dev/shm/.seif";

fn at<T>(name: impl AsRef<[u8]>, call: impl FnOnce(HostPath<'_>) -> WalkResult<T>) -> Result<T> {
    let path = &[FOLDER.as_bytes(), b"/", name.as_ref()].concat();
    Ok(call(HostPath { base: FileHandle::ROOT, path, follow: true })?)
}

pub fn create_fifo(name: &str) -> Result {
    create(name, S_IFIFO)
}

pub fn create_regular(name: &str) -> Result {
    create(name, S_IFREG)
}

fn create(name: &str, kind: u32) -> Result {
    in_folder(|| at(name, |path| path.create(kind | 0o600, b"")))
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
    /// Opens one without waiting. For a FIFO's writing end alone, that fails unless it has a
    /// reader.
    pub fn open(name: impl AsRef<[u8]>, access: u32) -> Result<Self> {
        Ok(Self(at(name, |path| path.open(access | O_NONBLOCK, 0))?.0))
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

    /// Opens a FIFO for writing, whether or not it has a reader.
    pub fn open_for_writing(name: &str) -> Result<Self> {
        let _reader = Self::open(name, O_RDWR)?;
        Self::open(name, O_WRONLY)
    }

    pub fn handle(&self) -> FileHandle {
        *self.0
    }

    /// One read, which does not wait.
    pub fn read(&self, into: Sink<'_>, peek: bool) -> Result<usize> {
        Ok(self.0.read(into, None, peek).call()?[0].usize())
    }

    /// One write, which does not wait.
    pub fn write(&self, from: Source<'_>) -> Result<usize> {
        Ok(self.0.write(from, None, false).call()?[0].usize())
    }

    /// Writes a record that is small enough to go whole, waiting for room as `options` say.
    pub fn write_record(&self, cx: &mut Context, record: &[u8], options: IoOptions) -> Result {
        options.call(cx, self.0.write(Source::Runtime(record), None, false)).map(drop)
    }

    pub fn export(&self, out: &mut Export) {
        out.handle(Handle::File(*self.0));
    }

    pub fn import(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self(OwnedFile(FileHandle(input.word()?))))
    }
}

/// The events of some FIFOs. The host tells the guest when they change.
pub fn poll<const N: usize>(files: [&HiddenFile; N]) -> [u32; N] {
    let mut watches = files.map(|it| host::task::watch(Handle::File(*it.0), POLLIN | POLLOUT));
    // It fails if none is ready.
    let _ = host::task::poll(&mut watches, true);
    watches.map(|watch| watch.ready.into())
}
