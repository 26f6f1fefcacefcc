//! Hypercalls on mounts, `/tmp`, stdio and the network; see [`seif_abi::file`].

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Deref;
use core::ops::RangeInclusive;

use seif_abi::file::{self, Flock, MAX_PATH, Stat, StatFs, set};
use seif_abi::{Error, Reply, Values};

use super::Request;
use crate::platform::{Errno, Narrow, Result, Sink, Source, Timespec, UserPtr, bits_if};

/// The host's number for an open file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileHandle(pub u64);

/// A [`FileHandle`] that is closed when this is dropped.
pub struct OwnedFile(pub FileHandle);

impl OwnedFile {
    /// Leaves it open.
    pub fn into_handle(self) -> FileHandle {
        core::mem::ManuallyDrop::new(self).0
    }
}

impl Deref for OwnedFile {
    type Target = FileHandle;

    fn deref(&self) -> &FileHandle {
        &self.0
    }
}

impl Drop for OwnedFile {
    fn drop(&mut self) {
        if self.0 != FileHandle::ROOT {
            self.request(file::CLOSE).send();
        }
    }
}

/// What the runtime may assume about a file: bits of [`file::traits`].
#[derive(Clone, Copy)]
pub struct Traits(pub u64);

impl Traits {
    /// Nothing in the run can change the file.
    pub fn is_stable(self) -> bool {
        self.0 & file::traits::STABLE != 0
    }

    /// It has no offset, and reads and writes may block.
    pub fn is_stream(self) -> bool {
        self.0 & file::traits::STREAM != 0
    }

    pub fn is_terminal(self) -> bool {
        self.0 & file::traits::TERMINAL != 0
    }
}

/// A lock to take, drop or test.
#[derive(Clone, Copy)]
pub enum FileLock {
    /// One of `fcntl`'s commands that do not wait, and its argument.
    Record(u32, UserPtr<Flock>),
    /// As `flock`, with `LOCK_SH`, `LOCK_EX` or `LOCK_UN`.
    Whole(u32),
    /// The same for the lock by which runtimes learn that another task maps the file shared.
    Mapping(u32),
}

/// What [`file::SHARING`] tells.
pub struct FileSharing {
    pub seals: u32,
    pub mappings: u64,
}

impl FileHandle {
    /// The root directory, which is always open.
    pub const ROOT: Self = Self(file::ROOT);
    /// Its [`Self::path`] is where the last call that gave [`file::REDIRECT`] leads.
    pub const REDIRECTED: Self = Self(file::REDIRECTED);

    fn request<'a>(self, op: u32) -> Request<'a> {
        Request::new(op).word(self.0)
    }

    /// The file itself, for the calls that take a path.
    pub fn as_path(self) -> HostPath<'static> {
        HostPath { base: self, path: b"", follow: true }
    }

    /// Reads at `offset`, or at the handle's own. The first value is the count.
    pub fn read(self, into: Sink<'_>, offset: Option<u64>, peek: bool) -> Request<'_> {
        let request = self.request(file::READ).sink(into).word(offset.unwrap_or(file::CURRENT));
        request.flags(bits_if(peek, file::PEEK))
    }

    /// Writes at `offset`, or at the handle's own. The first value is the count.
    pub fn write(self, from: Source<'_>, offset: Option<u64>, append: bool) -> Request<'_> {
        let request = self.request(file::WRITE).source(from).word(offset.unwrap_or(file::CURRENT));
        request.flags(bits_if(append, file::APPEND))
    }

    /// One read of a regular file.
    pub fn read_at(self, into: &mut [u8], offset: u64) -> Result<usize> {
        Ok(self.read(Sink::Runtime(into), Some(offset), false).call()?[0].usize())
    }

    /// One write to a regular file.
    pub fn write_at(self, from: Source<'_>, offset: u64) -> Result<usize> {
        Ok(self.write(from, Some(offset), false).call()?[0].usize())
    }

    /// Replaces the contents of `bytes` by one read of up to `len`, without first zeroing the room.
    pub fn read_to_vec(self, bytes: &mut Vec<u8>, len: usize, offset: u64) -> Result {
        let request = self.request(file::READ);
        fill_vec(bytes, len, |room| Ok(room.add_to(request).word(offset).call()?[0]))
    }

    pub fn seek(self, offset: i64, whence: u32) -> Result<u64> {
        Ok(self.request(file::SEEK).word(offset.cast_unsigned()).word(whence).call()?[0])
    }

    pub fn stat(self) -> Result<(Stat, Traits)> {
        Ok(self.as_path().stat()?)
    }

    /// As `getdents64`. It also says whether no entry is left.
    pub fn list(self, into: Sink<'_>) -> Result<(usize, bool)> {
        let [count, is_over, ..] = self.request(file::LIST).sink(into).call()?;
        Ok((count.usize(), is_over != 0))
    }

    /// The attributes of entries of this folder. One that the host does not tell of has no mode.
    pub fn stat_entries(self, names: &[&[u8]]) -> Result<Vec<Stat>> {
        let joined: Vec<u8> =
            names.iter().flat_map(|name| name.iter().chain(&[0])).copied().collect();
        let stated = joined.iter().filter(|&&byte| byte == 0).count();
        let mut stats = vec![Stat::default(); stated];
        self.request(file::STAT_ENTRIES).input(&joined).output(&mut stats).run().and(Ok(stats))
    }

    /// Its absolute path, with no link in it.
    pub fn path(self) -> Result<Vec<u8>> {
        if self == Self::ROOT {
            return Ok(b"/".into());
        }
        let mut room = [0_u8; MAX_PATH + 1];
        let result = self.request(file::PATH).output(&mut room).call();
        let [len, ..] =
            result.map_err(|errno| errno.replace(Errno::ERANGE, Errno::ENAMETOOLONG))?;
        Ok(room[..len.usize()].into())
    }

    pub fn sync(self) -> Result {
        self.request(file::SYNC).run()
    }

    /// Would block while another lock is in the way.
    pub fn lock(self, lock: FileLock) -> Request<'static> {
        let request = self.request(file::LOCK);
        match lock {
            FileLock::Record(command, argument) => request.word(command).user(argument),
            FileLock::Whole(operation) => request.word(file::FLOCK).word(operation),
            FileLock::Mapping(operation) => request.word(file::MAPPING).word(operation),
        }
    }

    /// One of `fcntl`'s commands that do not wait, on one byte. It returns the kind that `F_GETLK` finds.
    pub fn lock_byte(self, command: u32, kind: u32, offset: u64) -> Result<u32> {
        let kind = kind.try_into().or(Err(Errno::EINVAL))?;
        let mut lock = Flock { kind, start: offset.cast_signed(), len: 1, ..Flock::default() };
        self.request(file::LOCK).word(command).record(&mut lock).run()?;
        Ok(lock.kind.unsigned_abs().into())
    }

    pub fn ioctl(self, request: u32, argument: UserPtr) -> Result {
        self.request(file::CONTROL).word(request).user(argument).run()
    }

    /// Would block while a connection is being made.
    pub fn established(self) -> Request<'static> {
        self.request(file::ESTABLISHED)
    }

    pub fn sharing(self) -> Result<FileSharing> {
        let [seals, mappings, ..] = self.request(file::SHARING).call()?;
        Ok(FileSharing { seals: seals.u32(), mappings })
    }

    pub fn shutdown(self, how: u32) -> Result {
        self.request(file::SHUTDOWN).word(how).run()
    }
}

/// The spare capacity of a vector. It is not initialised, so it cannot be lent as a slice.
#[derive(Clone, Copy)]
struct Room(u64, u64);

impl Room {
    fn add_to(self, request: Request<'_>) -> Request<'_> {
        request.word(self.0).word(self.1)
    }
}

/// Replaces the contents of `bytes` by up to `len` that a call writes. `call` says how many it wrote.
fn fill_vec<E: From<Errno>>(
    bytes: &mut Vec<u8>,
    len: usize,
    call: impl FnOnce(Room) -> core::result::Result<u64, E>,
) -> core::result::Result<(), E> {
    bytes.clear();
    if bytes.capacity() < len {
        *bytes = Vec::new();
        bytes.try_reserve_exact(len).map_err(|_| Errno::ENOMEM)?;
    }
    let count = call(Room(bytes.as_mut_ptr().expose_provenance() as u64, len as u64))?;
    // SAFETY: the room was reserved, and the host has written that many bytes.
    unsafe { bytes.set_len(count.usize().min(len)) };
    Ok(())
}

/// The lasting answers that others have had, and since when they were kept; see [`file::RECALL`].
pub fn recall(fresh: RangeInclusive<u64>) -> Result<(Vec<u8>, u64)> {
    let (mut answers, mut since) = (Vec::new(), 0);
    fill_vec(&mut answers, file::MAX_RECALLED, |room| {
        let request =
            room.add_to(Request::new(file::RECALL)).word(*fresh.end()).word(*fresh.start());
        request.call().map(|values| (since = values[1], values[0]).1)
    })?;
    Ok((answers, since))
}

/// A file that the host has just opened.
pub struct Opened {
    pub file: OwnedFile,
    pub traits: Traits,
    pub stat: Stat,
    /// Its first bytes, if it is stable and was opened for reading.
    pub start: Vec<u8>,
}

/// Starts a TCP connection to the `sockaddr` of one of the run's endpoints.
pub fn connect(address: &[u8]) -> Result<(OwnedFile, Traits)> {
    let [handle, traits, ..] = Request::new(file::CONNECT).input(address).call()?;
    Ok((OwnedFile(FileHandle(handle)), Traits(traits)))
}

/// A new value for one of a file's attributes.
#[derive(Clone, Copy)]
pub enum Attribute {
    Mode(u32),
    Owner {
        uid: u32,
        gid: u32,
    },
    Size(u64),
    /// More `F_SEAL_*` bits.
    Seals(u32),
    /// The times of access and modification, which may be `UTIME_NOW` or `UTIME_OMIT`.
    Times([Timespec; 2]),
    /// As `fallocate`.
    Allocated {
        flags: u32,
        offset: u64,
        len: u64,
    },
}

/// A path for the host to walk from `base`. An empty one is `base` itself.
#[derive(Clone, Copy)]
pub struct HostPath<'a> {
    pub base: FileHandle,
    pub path: &'a [u8],
    /// Whether a link at its end is followed.
    pub follow: bool,
}

/// Whether the answer to this vCPU's last call, which was on a path, may be remembered.
pub fn was_lasting() -> bool {
    super::last_reply().values[file::LASTING] != 0
}

/// The result of a call on a path. Its error may be [`file::REDIRECT`], which has no errno.
pub type WalkResult<T = ()> = core::result::Result<T, Error>;

impl<'a> HostPath<'a> {
    fn request(self, op: u32) -> Request<'a> {
        let request = Request::new(op).flags(bits_if(!self.follow, file::NO_FOLLOW));
        request.word(self.base.0).input(self.path)
    }

    pub fn open(self, flags: u32, mode: u32) -> WalkResult<(OwnedFile, Traits)> {
        let [handle, traits, ..] =
            self.request(file::OPEN).word(flags).word(mode).send().result()?;
        Ok((OwnedFile(FileHandle(handle)), Traits(traits)))
    }

    /// Opens it and reads up to `ahead` bytes. The same call first closes `spent`.
    pub fn open_and_read(
        self,
        (flags, mode): (u32, u32),
        ahead: usize,
        spent: Option<OwnedFile>,
    ) -> WalkResult<Opened> {
        let (mut stat, mut start, mut values) = (Stat::default(), Vec::new(), Values::default());
        fill_vec(&mut start, ahead, |room| {
            let request =
                room.add_to(self.request(file::OPEN).word(flags).word(mode).record(&mut stat));
            values = request.word(spent.map_or(0, |it| it.into_handle().0)).send().result()?;
            WalkResult::Ok(values[2])
        })?;
        start.shrink_to_fit();
        Ok(Opened {
            file: OwnedFile(FileHandle(values[0])),
            traits: Traits(values[1]),
            stat,
            start,
        })
    }

    pub fn stat(self) -> WalkResult<(Stat, Traits)> {
        let mut stat = Stat::default();
        let [traits, ..] = self.request(file::STAT).record(&mut stat).send().result()?;
        Ok((stat, Traits(traits)))
    }

    pub fn stat_fs(self) -> WalkResult<StatFs> {
        let mut stat = StatFs::default();
        self.request(file::STAT_FS).record(&mut stat).send().result()?;
        Ok(stat)
    }

    pub fn read_link(self, into: Sink<'_>) -> WalkResult<usize> {
        Ok(self.request(file::READ_LINK).sink(into).send().result()?[0].usize())
    }

    pub fn access(self, mode: u32) -> WalkResult {
        self.request(file::ACCESS).word(mode).send().result().map(drop)
    }

    /// Makes what the type in `mode` says. Only a symbolic link has a `target`.
    pub fn create(self, mode: u32, target: &[u8]) -> WalkResult {
        self.request(file::CREATE).word(mode).input(target).send().result().map(drop)
    }

    pub fn remove(self, is_directory: bool) -> WalkResult {
        let flags = bits_if(is_directory, file::DIRECTORY);
        self.request(file::REMOVE).flags(flags).send().result().map(drop)
    }

    pub fn set(self, attribute: Attribute) -> WalkResult {
        let request = self.request(file::SET);
        let mut request = match attribute {
            Attribute::Mode(mode) => request.word(set::MODE).word(mode),
            Attribute::Owner { uid, gid } => request.word(set::OWNER).word(uid).word(gid),
            Attribute::Size(size) => request.word(set::SIZE).word(size),
            Attribute::Seals(seals) => request.word(set::SEALS).word(seals),
            Attribute::Times(times) => {
                let words: [u64; 4] = zerocopy::transmute!(times);
                words.into_iter().fold(request.word(set::TIMES), Request::word)
            }
            Attribute::Allocated { flags, offset, len } => {
                request.word(set::ALLOCATE).word(flags).word(offset).word(len)
            }
        };
        request.send().result().map(drop)
    }

    /// Makes a hard link. On a redirect, the reply's first value says which path it is for.
    pub fn link(self, new: Self) -> Reply {
        self.request(file::LINK).word(new.base.0).input(new.path).send()
    }

    /// Renames it, with `RENAME_*` flags. The reply is as for [`Self::link`].
    pub fn rename(self, new: Self, flags: u32) -> Reply {
        self.request(file::RENAME).word(new.base.0).input(new.path).word(flags).send()
    }
}
