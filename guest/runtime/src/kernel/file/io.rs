//! The options of one read or write, and transfers to and from several buffers.

use alloc::vec;
use alloc::vec::Vec;

use linux_raw_sys::general::UIO_MAXIOV;
use seif_abi::file::MAX_TRANSFER;
use seif_abi::{NEVER, Reply, Values};
use zerocopy::FromBytes;

use super::Description;
use crate::kernel::Context;
use crate::platform::host::Request;
use crate::platform::{Errno, Result, Sink, Source, UserPtr};
use crate::sched;

#[derive(Clone, Copy)]
pub struct IoOptions {
    /// Where in the file, if not at its own offset.
    pub offset: Option<u64>,
    pub append: bool,
    /// When to stop waiting, or `None` for not waiting at all.
    pub deadline: Option<u64>,
}

impl IoOptions {
    pub const NONBLOCKING: Self = Self { offset: None, append: false, deadline: None };
    pub const BLOCKING: Self = Self { deadline: Some(NEVER), ..Self::NONBLOCKING };

    /// At an offset in a regular file.
    pub const fn at(offset: u64) -> Self {
        Self { offset: Some(offset), ..Self::NONBLOCKING }
    }

    pub fn may_wait(self) -> bool {
        self.deadline.is_some()
    }

    /// Those for the rest of a transfer, after `count` bytes.
    pub fn advanced(self, count: usize) -> Self {
        Self { offset: self.offset.map(|offset| offset + count as u64), ..self }
    }

    /// Makes `attempt`, again and again while it fails with `EAGAIN` if waiting is wanted.
    pub fn wait<T>(
        self,
        cx: &mut Context,
        mut attempt: impl FnMut(&mut Context) -> Result<T>,
    ) -> Result<T> {
        match self.deadline {
            None => attempt(cx),
            Some(deadline) => {
                sched::block_until(cx, deadline, attempt).map_err(|it| self.errno(it))
            }
        }
    }

    /// The same for a hypercall.
    pub fn call(self, cx: &mut Context, request: Request<'_>) -> Result<Values> {
        self.send(cx, request).result().map_err(|error| self.errno(error.into()))
    }

    /// The same, with the reply as the host gives it.
    pub fn send(self, cx: &mut Context, mut request: Request<'_>) -> Reply {
        match self.deadline {
            None => request.send(),
            Some(deadline) => sched::call_waiting(cx, request, deadline),
        }
    }

    /// Hands `write` the rest of `from` until all is taken, or just once if not waiting.
    pub fn write_all<'a>(
        self,
        from: Source<'a>,
        mut write: impl FnMut(Source<'a>) -> Result<usize>,
    ) -> Result<usize> {
        let mut done = write(from)?;
        while done < from.len() && self.may_wait() {
            match write(from.skip(done)) {
                Ok(count @ 1..) => done += count,
                _ => break,
            }
        }
        Ok(done)
    }

    /// A socket's time limit ends a wait with `EAGAIN`, and such a wait is never restarted.
    pub fn errno(self, errno: Errno) -> Errno {
        match self.deadline {
            None | Some(NEVER) => errno,
            Some(_) => errno.replace(Errno::ETIMEDOUT, Errno::EAGAIN).never_restart(),
        }
    }
}

/// Linux's `struct iovec`.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct IoVec {
    base: UserPtr,
    len: usize,
}

/// The buffers of a `readv` or the like, without the empty ones.
pub struct IoVecs(Vec<IoVec>);

impl IoVecs {
    /// Reads the program's list, with Linux's checks on its count and lengths.
    pub fn read(list: UserPtr<IoVec>, count: usize) -> Result<Self> {
        if count > UIO_MAXIOV as usize {
            return Err(Errno::EINVAL);
        }
        let mut buffers = list.read_vec(count)?;
        buffers.retain(|buffer| buffer.len != 0);
        let total = buffers.iter().try_fold(0_isize, |sum, it| sum.checked_add_unsigned(it.len));
        total.map(|_| Self(buffers)).ok_or(Errno::EINVAL)
    }

    fn len(&self) -> usize {
        self.0.iter().map(|buffer| buffer.len).sum()
    }

    /// As `readv`.
    pub fn read_from(
        &self,
        cx: &mut Context,
        file: &Description,
        options: IoOptions,
    ) -> Result<usize> {
        if self.len() > MAX_TRANSFER && file.file.is_seekable(cx) {
            return self.one_by_one(options, |buffer, options| {
                file.read(cx, Sink::program(buffer.base, buffer.len)?, options)
            });
        }
        self.scatter(|into| file.read(cx, into, options))
    }

    /// As `writev`.
    pub fn write_to(
        &self,
        cx: &mut Context,
        file: &Description,
        options: IoOptions,
    ) -> Result<usize> {
        self.gather(options, |from, options| file.write(cx, from, options))
    }

    /// Reads once, and spreads the bytes. The count may be more than there was room for.
    pub fn scatter(&self, read: impl FnOnce(Sink<'_>) -> Result<usize>) -> Result<usize> {
        if let [only] = self.0[..] {
            return read(Sink::program(only.base, only.len)?);
        }
        let mut bytes = vec![0; self.len().min(MAX_TRANSFER)];
        let count = read(Sink::Runtime(&mut bytes))?;
        let mut rest = &bytes[..count.min(bytes.len())];
        for buffer in &self.0 {
            rest = &rest[Sink::program(buffer.base, buffer.len)?.fill(rest)?..];
        }
        Ok(count)
    }

    /// Writes them as one, unless they are larger than any write that must not be split.
    pub fn gather(
        &self,
        options: IoOptions,
        mut write: impl FnMut(Source<'_>, IoOptions) -> Result<usize>,
    ) -> Result<usize> {
        if self.0.len() == 1 || self.len() > MAX_TRANSFER {
            return self.one_by_one(options, |buffer, options| {
                write(Source::program(buffer.base, buffer.len)?, options)
            });
        }
        let mut bytes = vec![0; self.len()];
        let mut done = 0;
        for buffer in &self.0 {
            buffer.base.read_slice(&mut bytes[done..][..buffer.len])?;
            done += buffer.len;
        }
        write(Source::Runtime(&bytes), options)
    }

    /// Transfers one after another, until one falls short.
    fn one_by_one(
        &self,
        options: IoOptions,
        mut transfer: impl FnMut(IoVec, IoOptions) -> Result<usize>,
    ) -> Result<usize> {
        let mut done = 0;
        for &buffer in &self.0 {
            let count = match transfer(buffer, options.advanced(done)) {
                Err(errno) if done == 0 => return Err(errno),
                result => result.unwrap_or(0),
            };
            done += count;
            if count < buffer.len {
                break;
            }
        }
        Ok(done)
    }
}
