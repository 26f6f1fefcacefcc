//! Reading, writing and seeking. A write reaches the host before its syscall returns, so nothing
//! is lost to a crash or a time limit.

use alloc::rc::Rc;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    O_DSYNC, RWF_APPEND, RWF_DSYNC, RWF_HIPRI, RWF_NOWAIT, RWF_SYNC, SEEK_MAX, SIGPIPE,
};
use seif_abi::file::{self, MAX_TRANSFER};

use super::{Description, HostFile, How, Source, Target, get};
use crate::errno::{Errno, Result};
use crate::user::{IoVec, Ptr};
use crate::{host, signal};

pub fn read(fd: i32, buffer: Ptr, len: usize) -> Result<usize> {
    let file = readable(fd)?;
    file.read(Target::program(buffer, len)?, file.how())
}

pub fn write(fd: i32, buffer: Ptr, len: usize) -> Result<usize> {
    let file = writable(fd)?;
    deliver(&file, Source::program(buffer, len)?, file.how())
}

pub fn pread(fd: i32, buffer: Ptr, len: usize, offset: i64) -> Result<usize> {
    let how = at(&*get(fd)?, offset)?;
    readable(fd)?.read(Target::program(buffer, len)?, how)
}

pub fn pwrite(fd: i32, buffer: Ptr, len: usize, offset: i64) -> Result<usize> {
    let how = at(&*get(fd)?, offset)?;
    deliver(&*writable(fd)?, Source::program(buffer, len)?, how)
}

pub fn readv(fd: i32, list: Ptr<IoVec>, count: usize) -> Result<usize> {
    preadv2(fd, list, count, -1, 0, 0)
}

pub fn writev(fd: i32, list: Ptr<IoVec>, count: usize) -> Result<usize> {
    pwritev2(fd, list, count, -1, 0, 0)
}

pub fn preadv(fd: i32, list: Ptr<IoVec>, count: usize, offset: i64) -> Result<usize> {
    preadv2(fd, list, count, unsigned(offset)?.cast_signed(), 0, 0)
}

pub fn pwritev(fd: i32, list: Ptr<IoVec>, count: usize, offset: i64) -> Result<usize> {
    pwritev2(fd, list, count, unsigned(offset)?.cast_signed(), 0, 0)
}

pub fn preadv2(
    fd: i32,
    list: Ptr<IoVec>,
    count: usize,
    offset: i64,
    _high: u64,
    flags: u32,
) -> Result<usize> {
    let file = readable(fd)?;
    let how = manner(&file, offset, flags)?;
    let parts = Parts::read(list, count)?;
    if parts.len() > MAX_TRANSFER && file.file.seekable() {
        return parts
            .in_turn(how, |part, how| file.read(Target::program(part.base, part.len)?, how));
    }
    parts.scatter(|into| file.read(into, how))
}

pub fn pwritev2(
    fd: i32,
    list: Ptr<IoVec>,
    count: usize,
    offset: i64,
    _high: u64,
    flags: u32,
) -> Result<usize> {
    let file = writable(fd)?;
    let how = manner(&file, offset, flags)?;
    let count = Parts::read(list, count)?.gather(how, |from, how| deliver(&file, from, how))?;
    if flags & (RWF_SYNC | RWF_DSYNC) != 0 {
        settle(&file)?;
    }
    Ok(count)
}

pub fn lseek(fd: i32, offset: i64, whence: u32) -> Result<u64> {
    let file = get(fd)?;
    if whence > SEEK_MAX { Err(Errno::EINVAL) } else { file.file.seek(offset, whence) }
}

pub fn readable(fd: i32) -> Result<Rc<Description>> {
    Some(get(fd)?).filter(|file| file.readable()).ok_or(Errno::EBADF)
}

pub fn writable(fd: i32) -> Result<Rc<Description>> {
    Some(get(fd)?).filter(|file| file.writable()).ok_or(Errno::EBADF)
}

/// An offset or a length, which must not be negative.
pub fn unsigned(value: i64) -> Result<u64> {
    u64::try_from(value).map_err(|_| Errno::EINVAL)
}

/// Writes, with `SIGPIPE` and `O_SYNC`.
pub fn deliver(file: &Description, from: Source<'_>, how: How) -> Result<usize> {
    let count = file.write(from, how).inspect_err(|&errno| broken_pipe(errno))?;
    if file.has(O_DSYNC) {
        settle(file)?;
    }
    Ok(count)
}

pub fn broken_pipe(errno: Errno) {
    if errno == Errno::EPIPE {
        signal::raise(SIGPIPE);
    }
}

/// Has the host put what was written on its disk, if the file is on one.
fn settle(file: &Description) -> Result {
    match file.get::<HostFile>().filter(|_| file.file.seekable()) {
        Some(file) => host::call(file::SYNC, [file.handle()]).map(drop),
        None => Ok(()),
    }
}

/// The manner of a transfer at an offset.
pub fn at(file: &Description, offset: i64) -> Result<How> {
    let offset = Some(unsigned(offset)?);
    if file.file.seekable() { Ok(How { offset, ..file.how() }) } else { Err(Errno::ESPIPE) }
}

fn manner(file: &Description, offset: i64, flags: u32) -> Result<How> {
    if flags & !(RWF_HIPRI | RWF_DSYNC | RWF_SYNC | RWF_NOWAIT | RWF_APPEND) != 0 {
        return Err(Errno::EOPNOTSUPP);
    }
    let mut how = if offset == -1 { file.how() } else { at(file, offset)? };
    how.append |= flags & RWF_APPEND != 0;
    how.deadline = how.deadline.filter(|_| flags & RWF_NOWAIT == 0);
    Ok(how)
}

/// The buffers of a `readv` or the like, without the empty ones.
pub struct Parts(Vec<IoVec>);

impl Parts {
    pub fn read(list: Ptr<IoVec>, count: usize) -> Result<Self> {
        let mut parts = list.read_iovecs(count)?;
        parts.retain(|part| part.len != 0);
        Ok(Self(parts))
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|part| part.len).sum()
    }

    /// Reads once, and spreads the bytes. The count may be more than there was room for.
    pub fn scatter(&self, read: impl FnOnce(Target<'_>) -> Result<usize>) -> Result<usize> {
        if let [only] = self.0[..] {
            return read(Target::program(only.base, only.len)?);
        }
        let mut bytes = alloc::vec![0; self.len().min(MAX_TRANSFER)];
        let count = read(Target::Runtime(&mut bytes))?;
        let mut rest = &bytes[..count.min(bytes.len())];
        for part in &self.0 {
            rest = &rest[Target::program(part.base, part.len)?.fill(rest)?..];
        }
        Ok(count)
    }

    /// Writes them as one, unless they are larger than any write that must not be split.
    pub fn gather(
        &self,
        how: How,
        mut write: impl FnMut(Source<'_>, How) -> Result<usize>,
    ) -> Result<usize> {
        if self.0.len() == 1 || self.len() > MAX_TRANSFER {
            return self
                .in_turn(how, |part, how| write(Source::program(part.base, part.len)?, how));
        }
        let mut bytes = alloc::vec![0; self.len()];
        let mut done = 0;
        for part in &self.0 {
            part.base.read_slice(&mut bytes[done..][..part.len])?;
            done += part.len;
        }
        write(Source::Runtime(&bytes), how)
    }

    /// Transfers one after another, until one falls short.
    fn in_turn(
        &self,
        mut how: How,
        mut transfer: impl FnMut(IoVec, How) -> Result<usize>,
    ) -> Result<usize> {
        let mut done = 0;
        for &part in &self.0 {
            let count = match transfer(part, how) {
                Err(errno) if done == 0 => return Err(errno),
                result => result.unwrap_or(0),
            };
            done += count;
            how.offset = how.offset.map(|offset| offset + count as u64);
            if count < part.len {
                break;
            }
        }
        Ok(done)
    }
}
