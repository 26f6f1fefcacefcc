//! Files as the loader and `mmap` need them.

use alloc::rc::Rc;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    AT_EMPTY_PATH, AT_SYMLINK_NOFOLLOW, O_NOFOLLOW, O_NONBLOCK, S_IFMT, S_IFREG, X_OK,
};
use seif_abi::file::{self, UID, traits};

use super::place::{Place, only};
use super::tree::Zero;
use super::{Description, HostFile, How, Target, context};
use crate::errno::{Errno, Result};

/// A regular file that may be executed. Dropping it closes it.
pub struct Executable(Mappable);

impl Executable {
    /// Opens as `execveat` does, with its errors.
    pub fn open(folder: i32, path: &[u8], flags: u32) -> Result<Self> {
        let place =
            Place::new(folder, path.into(), only(flags, AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW)?)?;
        let last_link = if flags & AT_SYMLINK_NOFOLLOW == 0 { 0 } else { O_NOFOLLOW };
        let description = place.open(O_NONBLOCK | last_link, 0)?;
        let stat = description.file.stat()?;
        let handle = description.get::<HostFile>().map(HostFile::handle);
        let handle = handle.filter(|_| stat.mode & S_IFMT == S_IFREG).ok_or(Errno::EACCES)?;
        // The host is asked only when the mode leaves it open.
        if stat.mode & 0o111 != 0o111 && (stat.uid != UID || stat.mode & 0o100 == 0) {
            Place::of(description.clone()).call(file::ACCESS, 0, &[X_OK.into()])?;
        }
        Ok(Self(Mappable { description, handle }))
    }

    /// The count is short only at the end of the file.
    pub fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<usize> {
        let how = How { offset: Some(offset), ..How::NOW };
        self.0.description.file.read(Target::Runtime(into), how)
    }

    pub fn size(&self) -> Result<u64> {
        Ok(self.0.description.file.stat()?.size)
    }

    /// The host's handle, for `memory::MAP`.
    pub fn handle(&self) -> u64 {
        self.0.handle
    }

    /// Its absolute path.
    pub fn path(&self) -> Vec<u8> {
        self.0.description.file.path().unwrap_or_default()
    }
}

/// An open file behind a mapping. It keeps the host's handle open.
#[derive(Clone)]
pub struct Mappable {
    description: Rc<Description>,
    handle: u64,
}

impl Mappable {
    /// The file behind `fd`, with `mmap`'s errors, or `None` for `/dev/zero`.
    pub fn of(fd: i32) -> Result<Option<Self>> {
        let description = context::get(fd)?;
        if !description.readable() {
            return Err(Errno::EACCES);
        }
        if description.get::<Zero>().is_some() {
            return Ok(None);
        }
        let file = description.get::<HostFile>().filter(|file| !file.is(traits::STREAM));
        let handle = file.ok_or(Errno::ENODEV)?.handle();
        Ok(Some(Self { description, handle }))
    }

    /// The host's handle, for `memory::MAP` and positioned reads and writes.
    pub fn handle(&self) -> u64 {
        self.handle
    }

    /// Whether it was opened for writing too.
    pub fn writable(&self) -> bool {
        self.description.writable()
    }

    /// An absolute path to it, which may have links in it.
    pub fn path(&self) -> Vec<u8> {
        let known = self.description.get().and_then(|file: &HostFile| file.opened_as.clone());
        known.unwrap_or_else(|| self.description.file.path().unwrap_or_default())
    }
}
