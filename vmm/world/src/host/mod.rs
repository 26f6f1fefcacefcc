//! The host's files.
//!
//! Three rules keep a walk inside its mount, whatever is renamed meanwhile. The host's kernel
//! never sees `..`. It never follows a symlink. And a file is first held with `O_PATH`, which opens
//! nothing, then examined, and only then opened through that same descriptor. The system folders, where no task
//! can put a device or a FIFO, do without that last rule.

mod extents;
mod numbers;
mod quota;
mod volume;

use std::ffi::OsString;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{self, FileType, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::{Errno, Result, pread, retry_on_intr};
use rustix::path::DecInt;

pub(crate) use numbers::{Numbers, Table};
pub(crate) use quota::{Claim, Quota, Spender};
pub(crate) use volume::Volume;

/// The host's device and inode numbers.
pub(crate) type Identity = (u64, u64);

const HOLD: OFlags = OFlags::PATH.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const WITHIN: ResolveFlags =
    ResolveFlags::BENEATH.union(ResolveFlags::NO_SYMLINKS).union(ResolveFlags::NO_XDEV);

/// The magic numbers of file systems whose files control the kernel or show other processes:
/// proc, sysfs, debugfs, tracefs, securityfs, cgroup, cgroup2, bpf, configfs, efivarfs, pstore,
/// binfmt_misc, selinuxfs, fusectl, mqueue and nsfs.
const KERNEL_INTERFACES: [i64; 16] = [
    0x9fa0, 0x62656572, 0x64626720, 0x74726163, 0x73636673, 0x27e0eb, 0x63677270, 0xcafe4a11,
    0x62656570, 0xde5e81e4, 0x6165676c, 0x42494e4d, 0xf97cff8c, 0x65735543, 0x19800202, 0x6e736673,
];

/// Those of tmpfs and ramfs, and of overlayfs, which does not say what its layers are.
const IN_MEMORY: [i64; 3] = [0x01021994, 0x858458f6, 0x794c7630];

/// A file of any type, held or open.
#[derive(Debug)]
pub(crate) struct HostFile {
    pub fd: OwnedFd,
    /// The index of its [`Volume`].
    pub volume: usize,
    /// As of when it was found.
    pub stat: Stat,
    /// The inode number that tasks see; see [`Numbers`]. It is zero for the root of a volume.
    pub number: u64,
    /// It was opened for reading as it was found.
    pub is_opened_early: bool,
}

impl HostFile {
    pub fn new(fd: OwnedFd, volume: usize) -> Result<Self> {
        Ok(Self { stat: fs::fstat(&fd)?, fd, volume, number: 0, is_opened_early: false })
    }

    /// Holds a path that the operator gave, following its symlinks.
    pub fn source(path: &Path, volume: usize) -> Result<Self> {
        Self::new(fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?, volume)
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.stat.st_mode)
    }

    pub fn identity(&self) -> Identity {
        (self.stat.st_dev, self.stat.st_ino)
    }

    /// Whether it is a folder or a regular file, and no interface to the kernel.
    pub fn is_ordinary(&self) -> Result<bool> {
        let is_plain = matches!(self.kind(), FileType::Directory | FileType::RegularFile);
        Ok(is_plain && !KERNEL_INTERFACES.contains(&fs::fstatfs(&self.fd)?.f_type))
    }

    /// Whether its file system may be one where even a load through a mapping fills a hole.
    pub fn is_in_memory(&self) -> Result<bool> {
        Ok(IN_MEMORY.contains(&fs::fstatfs(&self.fd)?.f_type))
    }

    /// Holds one entry of this folder. The name is neither `.` nor `..`.
    pub fn child(&self, name: &[u8]) -> Result<Self> {
        let child = Self::new(fs::openat(&self.fd, name, HOLD, Mode::empty())?, self.volume)?;
        if child.stat.st_dev != self.stat.st_dev
            && KERNEL_INTERFACES.contains(&fs::fstatfs(&child.fd)?.f_type)
        {
            return Err(Errno::ACCESS);
        }
        Ok(child)
    }

    /// Holds what lies several such names down, in one step. `None` means that they must be taken
    /// one by one: a symlink or a host mount is on the way, or the kernel has no `openat2`.
    pub fn descendant(&self, path: &[u8]) -> Result<Option<Self>> {
        match fs::openat2(&self.fd, path, HOLD, Mode::empty(), WITHIN) {
            Ok(fd) => Self::new(fd, self.volume).map(Some),
            Err(error @ (Errno::NOENT | Errno::NOTDIR | Errno::ACCESS)) => Err(error),
            Err(_) => Ok(None),
        }
    }

    /// Opens for reading what lies one or more such names down. `None` means that it must be held first.
    pub fn open_descendant(&self, path: &[u8], proc: &Proc) -> Result<Option<Self>> {
        let quietly = if proc.user == 0 { OFlags::NOATIME } else { OFlags::empty() };
        let flags =
            OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NONBLOCK | quietly;
        let file = match fs::openat2(&self.fd, path, flags, Mode::empty(), WITHIN) {
            Ok(fd) => Self::new(fd, self.volume)?,
            Err(error @ (Errno::NOENT | Errno::NOTDIR)) => return Err(error),
            Err(_) => return Ok(None),
        };
        // Another user's own file is opened again, so that reads leave its access time alone.
        let is_quiet = proc.user == 0 || proc.user != file.stat.st_uid;
        let is_plain = matches!(file.kind(), FileType::Directory | FileType::RegularFile);
        Ok(Some(Self { is_opened_early: is_quiet && is_plain, ..file }))
    }

    /// Where this symlink points.
    pub fn link_target(&self) -> Result<Vec<u8>> {
        Ok(fs::readlinkat(&self.fd, c"", Vec::new())?.into_bytes())
    }

    /// Reads until `into` is full or the file ends.
    pub fn read_at(&self, offset: u64, into: &mut [u8]) -> Result<usize> {
        read_fully(self.as_fd(), offset, into)
    }
}

impl AsFd for HostFile {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

/// Reads from a regular file until `into` is full or the file ends.
pub(crate) fn read_fully(fd: BorrowedFd<'_>, offset: u64, into: &mut [u8]) -> Result<usize> {
    let mut done = 0;
    while done < into.len() {
        match retry_on_intr(|| pread(fd, &mut into[done..], offset.saturating_add(done as u64)))? {
            0 => break,
            count => done += count,
        }
    }
    Ok(done)
}

/// The host's `/proc/self/fd`, through which a held file is reached without naming it again.
#[derive(Debug)]
pub(crate) struct Proc {
    pub folder: OwnedFd,
    /// The host's effective user.
    pub user: u32,
}

impl Proc {
    pub fn open() -> Result<Self> {
        let folder = fs::open("/proc/self/fd", HOLD | OFlags::DIRECTORY, Mode::empty())?;
        Ok(Self { folder, user: rustix::process::geteuid().as_raw() })
    }

    /// The name of `fd` in [`Self::folder`].
    pub fn name(fd: &OwnedFd) -> DecInt {
        DecInt::new(fd.as_raw_fd())
    }

    /// A new description of the same file, which never blocks.
    pub fn reopen(&self, fd: &OwnedFd, flags: OFlags) -> Result<OwnedFd> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NONBLOCK;
        retry_on_intr(|| fs::openat(&self.folder, Self::name(fd), flags, Mode::empty()))
    }

    /// Opens a held folder or regular file, if possible so that reads leave its access time alone.
    pub fn open_held(&self, file: &HostFile, flags: OFlags) -> Result<HostFile> {
        if !matches!(file.kind(), FileType::Directory | FileType::RegularFile) {
            return Err(Errno::ACCESS);
        }
        let may_hide = self.user == 0 || self.user == file.stat.st_uid;
        let quietly = if may_hide { OFlags::NOATIME } else { OFlags::empty() };
        let fd = match self.reopen(&file.fd, flags | quietly) {
            Err(Errno::PERM) if may_hide => self.reopen(&file.fd, flags),
            result => result,
        };
        Ok(HostFile { fd: fd?, is_opened_early: false, ..*file })
    }

    /// Where the file is on the host now.
    pub fn path(&self, file: &HostFile) -> Result<PathBuf> {
        let path = fs::readlinkat(&self.folder, Self::name(&file.fd), Vec::new())?.into_bytes();
        if path.ends_with(b" (deleted)") {
            let named = fs::lstat(path.as_slice()).map(|stat| (stat.st_dev, stat.st_ino));
            if named != Ok(file.identity()) {
                return Err(Errno::NOENT);
            }
        }
        Ok(OsString::from_vec(path).into())
    }
}
