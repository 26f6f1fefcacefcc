//! Reading, writing and seeking.

use std::io::IoSlice;

use rustix::fs::{self, FileType, SeekFrom};
use rustix::io::{self, Errno, ReadWriteFlags, retry_on_intr};
use seif_abi::file::{CURRENT, MAX_TRANSFER};
use seif_abi::host::{GuestMemory, UncheckedAddress};

use seif_monitor::Resource;

use super::{Caller, put};
use crate::STREAM_TRANSFER;
use crate::description::{Object, Position};
use crate::failure::{Result, at_most, fail, require};
use crate::layout::tree::Backing;
use crate::stdio::Cursor;

impl Caller<'_> {
    /// Whether an object has offsets. Stdin has if it is a regular file.
    pub(super) fn is_seekable(&mut self, object: &Object) -> Result<bool> {
        Ok(matches!(self.kind(object)?, FileType::RegularFile | FileType::Directory))
    }

    pub(super) fn read(
        &mut self,
        handle: u64,
        (address, len): (u64, u64),
        offset: u64,
        peek: bool,
        memory: &mut dyn GuestMemory,
    ) -> Result<u64> {
        let (object, access) = self.opened(handle)?;
        require(access.read, Errno::BADF)?;
        require(self.kind(&object)? != FileType::Directory, Errno::ISDIR)?;
        if !self.is_seekable(&object)? {
            require(offset == CURRENT, Errno::SPIPE)?;
            return self.read_stream(handle, (address, len), peek, memory);
        }
        self.look_at_contents(&object)?;
        self.at_offset(handle, offset, |caller, at| {
            let len = at_most(len, MAX_TRANSFER) as u64;
            let mut count = 0;
            caller.world.with_buffer(at_most(len, STREAM_TRANSFER), |buffer| {
                while count < len {
                    let wanted = at_most(len - count, buffer.len());
                    let got = caller.read_at(&object, at + count, &mut buffer[..wanted])?;
                    count += put(memory, address.saturating_add(count), &buffer[..got])?;
                    if got < wanted {
                        break;
                    }
                }
                Ok((count, at + count))
            })
        })
    }

    pub(super) fn look_at_contents(&mut self, object: &Object) -> Result<()> {
        match object {
            Object::Stdin(_) => self.look_at_stdin().map(drop),
            _ => self.behind(object).map(drop),
        }
    }

    fn read_at(&mut self, object: &Object, at: u64, into: &mut [u8]) -> Result<usize> {
        // The host refuses a read that would end beyond the largest offset.
        let len = at_most(i64::MAX.cast_unsigned() - at, into.len());
        let into = &mut into[..len];
        match (object, &self.world.stdin) {
            (Object::Host(file), _) => Ok(file.read_at(at, into)?),
            (&Object::Tmp(number), _) => self.in_tmp(|tmp, _| tmp.bytes(number)?.read(at, into)),
            (Object::Stdin(_), Some(input)) => {
                Ok(input.file.as_ref().ok_or(Errno::INVAL)?.read_at(at, into)?)
            }
            (&Object::Node(id), _) => match &self.world.tree[id].backing {
                Backing::File(bytes) => Ok(read_slice(bytes, at, into)),
                _ => fail(Errno::INVAL),
            },
            _ => fail(Errno::INVAL),
        }
    }

    /// Runs `act` at `offset`, or at the description's own, which then moves to where `act` says.
    /// No check in `act` may raise the task.
    fn at_offset(
        &mut self,
        handle: u64,
        offset: u64,
        act: impl FnOnce(&mut Self, u64) -> Result<(u64, u64)>,
    ) -> Result<u64> {
        if offset != CURRENT {
            require(offset.cast_signed() >= 0, Errno::INVAL)?;
            return Ok(act(self, offset)?.0);
        }
        let description = self.description(handle)?.clone();
        // The shared offset of stdin is the host's, so that whoever reads after the run goes on there.
        let is_shared_stdin = matches!(description.object, Object::Stdin(Cursor::Shared));
        let host = self.world.stdin.as_ref().filter(|_| is_shared_stdin).map(|i| &i.channel.fd);
        description.state.modify(&self.guard.own(), |state| {
            let at = host.map_or(Ok(state.position.offset), fs::tell)?;
            let (result, next) = act(self, at)?;
            if let Some(fd) = host {
                fs::seek(fd, SeekFrom::Start(next))?;
            } else if next != at {
                state.position = Position { offset: next, after: None };
            }
            Ok(result)
        })
    }

    pub(super) fn write(
        &mut self,
        handle: u64,
        (address, len): (u64, u64),
        offset: u64,
        append: bool,
        memory: &mut dyn GuestMemory,
    ) -> Result<u64> {
        let (object, access) = self.opened(handle)?;
        require(access.write, Errno::BADF)?;
        let is_seekable = self.is_seekable(&object)?;
        require(is_seekable || offset == CURRENT, Errno::SPIPE)?;
        if let Object::Host(file) = &object {
            self.modify_in(file.volume)?;
        }
        if len == 0 {
            return Ok(0);
        }
        // A write to a file is made in one piece, if the task can pay for the buffer.
        let is_long = is_seekable && len > STREAM_TRANSFER as u64;
        let paid = is_long
            .then(|| self.guard.who.account().hold(Resource::Memory, MAX_TRANSFER as u64).ok());
        let limit = if matches!(paid, Some(Some(_))) { MAX_TRANSFER } else { STREAM_TRANSFER };
        self.world.with_buffer(at_most(len, limit), |bytes| {
            memory.read(UncheckedAddress(address), bytes)?;
            if !is_seekable {
                return self.write_stream(&object, bytes, [handle, address, len]);
            }
            self.at_offset(handle, offset, |caller, at| {
                caller.write_at(&object, (!append).then_some(at), bytes)
            })
        })
    }

    /// Writes at an offset or at the end. Returns the count, and the offset after it.
    fn write_at(&mut self, object: &Object, at: Option<u64>, bytes: &[u8]) -> Result<(u64, u64)> {
        match object {
            Object::Host(file) => {
                let write = || match at {
                    Some(at) => io::pwrite(&file.fd, bytes, at),
                    None => {
                        io::pwritev2(&file.fd, &[IoSlice::new(bytes)], 0, ReadWriteFlags::APPEND)
                    }
                };
                let (_, quota) = self.modify_in(file.volume)?;
                let count =
                    quota.fill(file, at, bytes.len() as u64, || retry_on_intr(write))? as u64;
                Ok((count, at.map_or_else(|| self.size(object), |at| Ok(at + count))?))
            }
            &Object::Tmp(number) => self.in_tmp(|tmp, guard| {
                let start = at.unwrap_or(tmp.bytes(number)?.size());
                let end = start + bytes.len() as u64;
                tmp.write(number, start, bytes, guard)?;
                Ok((end - start, end))
            }),
            _ => fail(Errno::BADF),
        }
    }

    /// The size of something that the task may read.
    pub(super) fn size(&mut self, object: &Object) -> Result<u64> {
        match object {
            Object::Host(file) => Ok(fs::fstat(&file.fd)?.st_size.cast_unsigned()),
            _ => Ok(self.facts(object)?.0.size),
        }
    }

    pub(super) fn seek(&mut self, handle: u64, offset: i64, whence: i32) -> Result<u64> {
        let (object, _) = self.opened(handle)?;
        if matches!(object, Object::Null) {
            return Ok(0);
        }
        require(self.is_seekable(&object)?, Errno::SPIPE)?;
        let is_folder = self.kind(&object)? == FileType::Directory;
        require(!is_folder || matches!(whence, libc::SEEK_SET | libc::SEEK_CUR), Errno::INVAL)?;
        // Programs ask where stdin is without meaning to read it, and should not rise for that.
        if self.is_veiled_stdin(&object) && (offset, whence) == (0, libc::SEEK_CUR) {
            return Ok(0);
        }
        self.look_at_contents(&object)?;
        self.at_offset(handle, CURRENT, |caller, at| {
            let (base, offset) = match whence {
                libc::SEEK_SET => (0, offset),
                libc::SEEK_CUR => (at, offset),
                libc::SEEK_END => (caller.size(&object)?, offset),
                // Holes are not shown: where they are is up to the host's allocator.
                libc::SEEK_DATA | libc::SEEK_HOLE => {
                    let size = caller.size(&object)?;
                    require(offset.cast_unsigned() < size, Errno::NXIO)?;
                    if whence == libc::SEEK_DATA { (0, offset) } else { (size, 0) }
                }
                _ => return fail(Errno::INVAL),
            };
            let to = base.cast_signed().checked_add(offset).filter(|&to| to >= 0);
            let to = to.ok_or(Errno::INVAL)?.cast_unsigned();
            Ok((to, to))
        })
    }
}

pub(super) fn read_slice(bytes: &[u8], offset: u64, into: &mut [u8]) -> usize {
    let rest = &bytes[at_most(offset, bytes.len())..];
    let count = rest.len().min(into.len());
    into[..count].copy_from_slice(&rest[..count]);
    count
}
