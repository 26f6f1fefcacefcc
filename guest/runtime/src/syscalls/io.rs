//! Reading, writing and seeking.

use linux_raw_sys::general::{
    POSIX_FADV_NOREUSE, RWF_APPEND, RWF_DSYNC, RWF_HIPRI, RWF_NOWAIT, RWF_SYNC, SEEK_MAX,
};

use crate::kernel::Context;
use crate::kernel::file::{Description, Fd, IoOptions, IoVec, IoVecs};
use crate::platform::{Errno, Result, Sink, Source, UserPtr};

/// As the offset of `preadv2` and `pwritev2`: the file's own.
const OWN_OFFSET: i64 = -1;

/// An offset or a length, which must not be negative.
pub fn unsigned(value: i64) -> Result<u64> {
    u64::try_from(value).or(Err(Errno::EINVAL))
}

pub fn read(cx: &mut Context, fd: Fd, buffer: UserPtr, len: usize) -> Result<usize> {
    let file = cx.files().get_readable(fd)?;
    file.read(cx, Sink::program(buffer, len)?, file.options(cx))
}

pub fn write(cx: &mut Context, fd: Fd, buffer: UserPtr, len: usize) -> Result<usize> {
    let file = cx.files().get_writable(fd)?;
    file.write(cx, Source::program(buffer, len)?, file.options(cx))
}

pub fn pread64(
    cx: &mut Context,
    fd: Fd,
    buffer: UserPtr,
    len: usize,
    offset: i64,
) -> Result<usize> {
    let file = cx.files().get(fd)?;
    let options = file.options_at(cx, offset)?;
    if file.is_readable() {
        file.read(cx, Sink::program(buffer, len)?, options)
    } else {
        Err(Errno::EBADF)
    }
}

pub fn pwrite64(
    cx: &mut Context,
    fd: Fd,
    buffer: UserPtr,
    len: usize,
    offset: i64,
) -> Result<usize> {
    let file = cx.files().get(fd)?;
    let options = file.options_at(cx, offset)?;
    if file.is_writable() {
        file.write(cx, Source::program(buffer, len)?, options)
    } else {
        Err(Errno::EBADF)
    }
}

pub fn readv(cx: &mut Context, fd: Fd, list: UserPtr<IoVec>, count: usize) -> Result<usize> {
    preadv2(cx, fd, list, count, OWN_OFFSET, 0, 0)
}

pub fn writev(cx: &mut Context, fd: Fd, list: UserPtr<IoVec>, count: usize) -> Result<usize> {
    pwritev2(cx, fd, list, count, OWN_OFFSET, 0, 0)
}

pub fn preadv(
    cx: &mut Context,
    fd: Fd,
    list: UserPtr<IoVec>,
    count: usize,
    offset: i64,
) -> Result<usize> {
    unsigned(offset)?;
    preadv2(cx, fd, list, count, offset, 0, 0)
}

pub fn pwritev(
    cx: &mut Context,
    fd: Fd,
    list: UserPtr<IoVec>,
    count: usize,
    offset: i64,
) -> Result<usize> {
    unsigned(offset)?;
    pwritev2(cx, fd, list, count, offset, 0, 0)
}

pub fn preadv2(
    cx: &mut Context,
    fd: Fd,
    list: UserPtr<IoVec>,
    count: usize,
    offset: i64,
    _offset_high: u64,
    flags: u32,
) -> Result<usize> {
    let file = cx.files().get_readable(fd)?;
    let options = vectored_options(cx, &file, offset, flags)?;
    IoVecs::read(list, count)?.read_from(cx, &file, options)
}

pub fn pwritev2(
    cx: &mut Context,
    fd: Fd,
    list: UserPtr<IoVec>,
    count: usize,
    offset: i64,
    _offset_high: u64,
    flags: u32,
) -> Result<usize> {
    let file = cx.files().get_writable(fd)?;
    let options = vectored_options(cx, &file, offset, flags)?;
    let count = IoVecs::read(list, count)?.write_to(cx, &file, options)?;
    if flags & (RWF_SYNC | RWF_DSYNC) != 0 {
        file.sync_written(cx)?;
    }
    Ok(count)
}

fn vectored_options(
    cx: &mut Context,
    file: &Description,
    offset: i64,
    flags: u32,
) -> Result<IoOptions> {
    if flags & !(RWF_HIPRI | RWF_DSYNC | RWF_SYNC | RWF_NOWAIT | RWF_APPEND) != 0 {
        return Err(Errno::EOPNOTSUPP);
    }
    let mut options =
        if offset == OWN_OFFSET { file.options(cx) } else { file.options_at(cx, offset)? };
    options.append |= flags & RWF_APPEND != 0;
    options.deadline = options.deadline.filter(|_| flags & RWF_NOWAIT == 0);
    Ok(options)
}

pub fn lseek(cx: &mut Context, fd: Fd, offset: i64, whence: u32) -> Result<u64> {
    let description = cx.files().get(fd)?;
    if whence > SEEK_MAX { Err(Errno::EINVAL) } else { description.file.seek(cx, offset, whence) }
}

pub fn fsync(cx: &mut Context, fd: Fd) -> Result {
    cx.files().get(fd)?.file.sync().unwrap_or(Err(Errno::EINVAL))
}

pub fn sync(cx: &mut Context) -> Result {
    cx.files().sync_all();
    Ok(())
}

pub fn syncfs(cx: &mut Context, fd: Fd) -> Result {
    cx.files().get(fd).and_then(|_| sync(cx))
}

/// Advice changes nothing: reading ahead follows what the program does.
pub fn fadvise64(cx: &mut Context, fd: Fd, _offset: i64, len: i64, advice: u32) -> Result {
    if !cx.files().get(fd)?.file.is_seekable(cx) {
        return Err(Errno::ESPIPE);
    }
    if advice > POSIX_FADV_NOREUSE { Err(Errno::EINVAL) } else { unsigned(len).map(drop) }
}

pub fn readahead(cx: &mut Context, fd: Fd) -> Result {
    if cx.files().get_readable(fd)?.file.is_seekable(cx) { Ok(()) } else { Err(Errno::EINVAL) }
}
