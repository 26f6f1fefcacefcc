//! `sendfile` and its kin.

use alloc::sync::Arc;

use linux_raw_sys::general::{
    O_APPEND, S_IFDIR, S_IFMT, S_IFREG, SPLICE_F_GIFT, SPLICE_F_MORE, SPLICE_F_MOVE,
    SPLICE_F_NONBLOCK,
};

use crate::files::pipe::Pipe;
use crate::kernel::Context;
use crate::kernel::file::copy::{CHUNK, CopyEnd, copy};
use crate::kernel::file::{Description, Fd, IoVec, IoVecs};
use crate::platform::{Errno, Narrow, Result, UserPtr, check_flags};

const SPLICE_FLAGS: u32 = SPLICE_F_MOVE | SPLICE_F_NONBLOCK | SPLICE_F_MORE | SPLICE_F_GIFT;

/// One side of a copy, from the offset that the program keeps at `offset`, or if that is null from
/// the file's own.
fn end(
    cx: &mut Context,
    description: Arc<Description>,
    offset: UserPtr<i64>,
    flags: u32,
) -> Result<CopyEnd> {
    let mut options = match offset.read_optional()? {
        Some(offset) => description.options_at(cx, offset)?,
        None => description.options(cx),
    };
    if flags & SPLICE_F_NONBLOCK != 0 && as_pipe(&description).is_some() {
        options.deadline = None;
    }
    Ok(CopyEnd { description, options })
}

fn reading_end(cx: &mut Context, fd: Fd, offset: UserPtr<i64>, flags: u32) -> Result<CopyEnd> {
    end(cx, cx.files().get_readable(fd)?, offset, check_flags(flags, SPLICE_FLAGS)?)
}

fn writing_end(cx: &mut Context, fd: Fd, offset: UserPtr<i64>, flags: u32) -> Result<CopyEnd> {
    end(cx, cx.files().get_writable(fd)?, offset, flags)
}

/// Tells the program how far its offset has moved.
fn store_offset(end: &CopyEnd, at: UserPtr<i64>) -> Result {
    end.options.offset.map_or(Ok(()), |offset| at.write(offset.cast_signed()))
}

fn as_pipe(description: &Description) -> Option<&Pipe> {
    description.downcast()
}

pub fn sendfile(
    cx: &mut Context,
    to: Fd,
    from: Fd,
    offset: UserPtr<i64>,
    len: usize,
) -> Result<usize> {
    let mut from = reading_end(cx, from, offset, 0)?;
    let mut to = writing_end(cx, to, UserPtr::NULL, 0)?;
    if to.description.has_flag(cx, O_APPEND) || !from.description.file.is_seekable(cx) {
        return Err(Errno::EINVAL);
    }
    let count = copy(cx, &mut from, &mut to, len);
    let count = count.map_err(|errno| errno.replace(Errno::EISDIR, Errno::EINVAL))?;
    store_offset(&from, offset).map(|()| count)
}

pub fn copy_file_range(
    cx: &mut Context,
    from: Fd,
    from_offset: UserPtr<i64>,
    to: Fd,
    to_offset: UserPtr<i64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    let (source, target) =
        (cx.files().get(from)?.file.stat(cx)?, cx.files().get(to)?.file.stat(cx)?);
    check_flags(flags, 0)?;
    match (source.mode & S_IFMT, target.mode & S_IFMT) {
        (S_IFREG, S_IFREG) => {}
        (S_IFDIR, _) | (_, S_IFDIR) => return Err(Errno::EISDIR),
        _ => return Err(Errno::EINVAL),
    }
    let mut from = reading_end(cx, from, from_offset, 0)?;
    let mut to = writing_end(cx, to, to_offset, 0)?;
    if to.description.has_flag(cx, O_APPEND) {
        return Err(Errno::EBADF);
    }
    let start = from.position(cx)?;
    let len = len.min(source.size.saturating_sub(start).usize());
    let is_same_file = (source.device, source.inode) == (target.device, target.inode);
    if is_same_file && start.abs_diff(to.position(cx)?) < len as u64 {
        return Err(Errno::EINVAL);
    }
    let count = copy(cx, &mut from, &mut to, len)?;
    store_offset(&from, from_offset).and(store_offset(&to, to_offset)).map(|()| count)
}

pub fn splice(
    cx: &mut Context,
    from: Fd,
    from_offset: UserPtr<i64>,
    to: Fd,
    to_offset: UserPtr<i64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    let mut from = reading_end(cx, from, from_offset, flags)?;
    let mut to = writing_end(cx, to, to_offset, flags)?;
    if to.description.has_flag(cx, O_APPEND)
        || from.description.file.is_seekable(cx) && to.description.file.is_seekable(cx)
    {
        return Err(Errno::EINVAL);
    }
    let count = match as_pipe(&from.description) {
        Some(pipe) => (pipe.move_to(cx, from.options, &mut to, len))
            .inspect(|_| from.description.note_read(cx)),
        None => copy(cx, &mut from, &mut to, len.min(CHUNK)),
    }?;
    store_offset(&from, from_offset).and(store_offset(&to, to_offset)).map(|()| count)
}

pub fn tee(cx: &mut Context, from: Fd, to: Fd, len: usize, flags: u32) -> Result<usize> {
    let from = reading_end(cx, from, UserPtr::NULL, flags)?;
    let mut to = writing_end(cx, to, UserPtr::NULL, flags)?;
    let pipe = as_pipe(&to.description).and(as_pipe(&from.description)).ok_or(Errno::EINVAL)?;
    pipe.copy_to(cx, from.options, &mut to, len)
}

pub fn vmsplice(
    cx: &mut Context,
    fd: Fd,
    list: UserPtr<IoVec>,
    count: usize,
    flags: u32,
) -> Result<usize> {
    let CopyEnd { description, options } =
        end(cx, cx.files().get(fd)?, UserPtr::NULL, check_flags(flags, SPLICE_FLAGS)?)?;
    as_pipe(&description).ok_or(Errno::EBADF)?;
    let buffers = IoVecs::read(list, count)?;
    if description.is_writable() {
        buffers.write_to(cx, &description, options)
    } else {
        buffers.read_from(cx, &description, options)
    }
}
