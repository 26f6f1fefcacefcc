//! `sendfile` and its kin, which copy through a buffer in the runtime.

use alloc::rc::Rc;
use alloc::vec;

use linux_raw_sys::general::{
    O_APPEND, S_IFDIR, S_IFMT, S_IFREG, SEEK_CUR, SPLICE_F_GIFT, SPLICE_F_MORE, SPLICE_F_MOVE,
    SPLICE_F_NONBLOCK,
};

use super::transfer::{self, Parts, deliver, readable, writable};
use super::{Description, How, Source, Target, get, only};
use crate::errno::{Errno, Result};
use crate::io::pipe::Pipe;
use crate::num::Narrow;
use crate::user::{IoVec, Ptr};

/// The most that is copied at a time.
const CHUNK: usize = 256 << 10;
const SPLICE_FLAGS: u32 = SPLICE_F_MOVE | SPLICE_F_NONBLOCK | SPLICE_F_MORE | SPLICE_F_GIFT;

/// One side of a copy.
struct Side {
    file: Rc<Description>,
    how: How,
    /// Where the program keeps the offset, or null for the file's own.
    offset: Ptr<i64>,
}

impl Side {
    fn new(file: Rc<Description>, offset: Ptr<i64>, flags: u32) -> Result<Self> {
        let mut how = match offset.read_optional()? {
            Some(offset) => transfer::at(&file, offset)?,
            None => file.how(),
        };
        if flags & SPLICE_F_NONBLOCK != 0 && file.get::<Pipe>().is_some() {
            how.deadline = None;
        }
        Ok(Self { file, how, offset })
    }

    fn advance(&mut self, count: usize) -> Result {
        self.how.offset = self.how.offset.map(|offset| offset + count as u64);
        self.how.offset.map_or(Ok(()), |offset| self.offset.write(offset.cast_signed()))
    }

    fn position(&self) -> Result<u64> {
        self.how.offset.map_or_else(|| self.file.file.seek(0, SEEK_CUR), Ok)
    }
}

pub fn sendfile(to: i32, from: i32, offset: Ptr<i64>, len: usize) -> Result<usize> {
    let from = Side::new(readable(from)?, offset, 0)?;
    let to = Side::new(writable(to)?, Ptr::NULL, 0)?;
    if to.file.has(O_APPEND) || !from.file.file.seekable() {
        return Err(Errno::EINVAL);
    }
    copy(from, to, len).map_err(|errno| if errno == Errno::EISDIR { Errno::EINVAL } else { errno })
}

pub fn copy_file_range(
    from: i32,
    from_offset: Ptr<i64>,
    to: i32,
    to_offset: Ptr<i64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    let stats = [get(from)?.file.stat()?, get(to)?.file.stat()?];
    only(flags, 0)?;
    match stats.map(|stat| stat.mode & S_IFMT) {
        [S_IFREG, S_IFREG] => {}
        [S_IFDIR, _] | [_, S_IFDIR] => return Err(Errno::EISDIR),
        _ => return Err(Errno::EINVAL),
    }
    let from = Side::new(readable(from)?, from_offset, 0)?;
    let to = Side::new(writable(to)?, to_offset, 0)?;
    if to.file.has(O_APPEND) {
        return Err(Errno::EBADF);
    }
    let start = from.position()?;
    let len = len.min(stats[0].size.saturating_sub(start).usize());
    let same = (stats[0].device, stats[0].inode) == (stats[1].device, stats[1].inode);
    if same && start.abs_diff(to.position()?) < len as u64 {
        return Err(Errno::EINVAL);
    }
    copy(from, to, len)
}

pub fn splice(
    from: i32,
    from_offset: Ptr<i64>,
    to: i32,
    to_offset: Ptr<i64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    let from = Side::new(readable(from)?, from_offset, only(flags, SPLICE_FLAGS)?)?;
    let to = Side::new(writable(to)?, to_offset, flags)?;
    if to.file.has(O_APPEND) || from.file.file.seekable() && to.file.file.seekable() {
        return Err(Errno::EINVAL);
    }
    let Some(Pipe(end)) = from.file.get() else { return copy(from, to, len.min(CHUNK)) };
    // Only what was written leaves the pipe.
    let mut to = to;
    let count = duplicate(&from, &to, len)?;
    end.read(Target::Runtime(&mut vec![0; count]), How::NOW, false)?;
    from.file.note_read();
    to.advance(count).map(|()| count)
}

pub fn tee(from: i32, to: i32, len: usize, flags: u32) -> Result<usize> {
    let from = Side::new(readable(from)?, Ptr::NULL, only(flags, SPLICE_FLAGS)?)?;
    let to = Side::new(writable(to)?, Ptr::NULL, flags)?;
    if to.file.get::<Pipe>().is_none() { Err(Errno::EINVAL) } else { duplicate(&from, &to, len) }
}

pub fn vmsplice(fd: i32, list: Ptr<IoVec>, count: usize, flags: u32) -> Result<usize> {
    let Side { file, how, .. } = Side::new(get(fd)?, Ptr::NULL, only(flags, SPLICE_FLAGS)?)?;
    file.get::<Pipe>().ok_or(Errno::EBADF)?;
    let parts = Parts::read(list, count)?;
    if file.writable() {
        parts.gather(how, |from, how| deliver(&file, from, how))
    } else {
        parts.scatter(|into| file.read(into, how))
    }
}

/// Writes what a pipe holds, and leaves it there.
fn duplicate(from: &Side, to: &Side, len: usize) -> Result<usize> {
    let Pipe(end) = from.file.get().ok_or(Errno::EINVAL)?;
    let mut bytes = vec![0; len.min(CHUNK)];
    let count = end.read(Target::Runtime(&mut bytes), from.how, true)?.count;
    deliver(&to.file, Source::Runtime(&bytes[..count]), to.how)
}

fn copy(mut from: Side, mut to: Side, len: usize) -> Result<usize> {
    /// A copy ends here even if more was asked for, so that signals and other threads get a turn.
    const MOST: usize = 64 << 20;

    let (len, seekable) = (len.min(MOST), from.file.file.seekable());
    let mut bytes = vec![0; len.min(CHUNK)];
    let mut done = 0;
    while done < len {
        let room = &mut bytes[..(len - done).min(CHUNK)];
        let read = from.file.read(Target::Runtime(room), from.how);
        // What a stream gave cannot be put back.
        let how = if seekable { to.how } else { How { deadline: How::WAITING.deadline, ..to.how } };
        let written = match read {
            Ok(count @ 1..) => deliver(&to.file, Source::Runtime(&room[..count]), how),
            other => other,
        };
        let (read, count) = (read.unwrap_or(0), written.unwrap_or(0));
        if count < read && seekable && from.how.offset.is_none() {
            from.file.file.seek(-((read - count) as u64).cast_signed(), SEEK_CUR)?;
        }
        if done == 0 {
            written?;
        }
        from.advance(count)?;
        to.advance(count)?;
        done += count;
        if count < room.len() {
            break;
        }
    }
    Ok(done)
}
