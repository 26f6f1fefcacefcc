//! Files that the host holds: those of mounts and `/tmp`, stdio and connections.

use alloc::vec::Vec;
use core::cell::{Cell, RefCell};

use linux_raw_sys::general::{S_IFMT, S_IFREG, SEEK_CUR, SEEK_END, SEEK_SET};
use linux_raw_sys::ioctl::FIONREAD;
use seif_abi::Call;
use seif_abi::boot::{Reader, kind};
use seif_abi::file::{self, CURRENT, MAX_PATH, MAX_TRANSFER, ROOT, Stat, traits};

use super::{Export, File, How, Readiness, Source, Tag, Target, terminal, tree};
use crate::errno::{Errno, Result};
use crate::num::Narrow;
use crate::user::Ptr;
use crate::{host, memory, time};

/// How much is read ahead at first. It grows fourfold while reading stays sequential.
const MIN_WINDOW: usize = 4 << 10;
/// The most that is read ahead: little enough to stay in the processor's cache.
const MAX_WINDOW: usize = 256 << 10;

/// How long the attributes that came with a stable file are trusted, in nanoseconds.
const FRESH: u64 = 20_000_000;

/// In an export, for traits that the host has not been asked for.
const UNKNOWN: u64 = u64::MAX;

pub struct HostFile {
    handle: u64,
    /// Asked for only when needed, since looking at stdin may raise the task.
    traits: Cell<Option<u64>>,
    /// The attributes of a stable file, and until when they are trusted. They are dropped then, and
    /// when reading reaches its end, so that a program that follows a file growing outside the run
    /// sees it grow.
    known: Cell<Option<(Stat, u64)>>,
    /// The offset of a stable regular file, for as long as no other task shares it.
    position: Cell<Option<u64>>,
    ahead: RefCell<Ahead>,
    /// What `/proc/self/fd` says in place of its path.
    pub alias: Option<Vec<u8>>,
    /// The path that it was opened by, if that was absolute. It may have links in it.
    pub opened_as: Option<Vec<u8>>,
}

/// Bytes of a stable file that were read early.
#[derive(Default)]
struct Ahead {
    start: u64,
    bytes: Vec<u8>,
    /// Where the last transfer from the host ended, and the size of the window then.
    last: (u64, usize),
}

impl HostFile {
    /// A handle about which nothing is known, and whose offset others may share.
    pub fn inherited(handle: u64) -> Self {
        let (traits, known, position, ahead) = Default::default();
        Self { handle, traits, known, position, ahead, alias: None, opened_as: None }
    }

    /// A handle that the host has just made.
    pub fn opened(handle: u64, traits: u64, stat: Option<Stat>) -> Self {
        let file = Self::inherited(handle);
        let known = stat.filter(|_| traits & traits::STABLE != 0);
        file.traits.set(Some(traits));
        file.known.set(known.map(|stat| (stat, time::after(FRESH))));
        file.position.set(known.filter(|stat| stat.mode & S_IFMT == S_IFREG).map(|_| 0));
        file
    }

    pub fn import(input: &mut Reader<'_>) -> Option<Self> {
        let file = Self::inherited(input.word()?);
        file.traits.set(Some(input.word()?).filter(|&traits| traits != UNKNOWN));
        Some(file)
    }

    pub fn handle(&self) -> u64 {
        self.handle
    }

    /// Whether it has one of these [`traits`].
    pub fn is(&self, wanted: u64) -> bool {
        if self.traits.get().is_none() {
            let _ = self.ask_stat();
        }
        self.traits.get().is_some_and(|traits| traits & wanted != 0)
    }

    /// Tells the host the offset, before a call that uses the host's.
    pub fn flush_position(&self) -> Result {
        match self.position.get() {
            Some(position) => self.ask_seek(position.cast_signed(), SEEK_SET).map(drop),
            None => Ok(()),
        }
    }

    /// One read, with the flags of [`file::READ`].
    pub fn receive(&self, into: &mut Target<'_>, how: How, flags: u32) -> Result<usize> {
        let (at, len) = (into.address(), into.len() as u64);
        let call = Call::new(file::READ, [self.handle, at, len, how.offset.unwrap_or(CURRENT)]);
        self.transfer(call.with(flags), how)
    }

    fn known(&self) -> Option<Stat> {
        self.known.update(|known| known.filter(|&(_, until)| time::now() < until));
        self.known.get().map(|(stat, _)| stat)
    }

    fn transfer(&self, call: Call, how: How) -> Result<usize> {
        let ready = self.traits.get().is_some_and(|traits| traits & traits::STREAM == 0);
        let values = if ready {
            memory::coherently(self.handle, call.op == file::WRITE, || How::NOW.call(call))
        } else {
            how.call(call)
        };
        Ok(values?[0].usize())
    }

    fn read_through(&self, mut into: Target<'_>, mut how: How) -> Result<usize> {
        let mut count = self.receive(&mut into, how, 0)?;
        let mut done = count;
        while count == MAX_TRANSFER && done < into.len() && self.seekable() {
            how.offset = how.offset.map(|offset| offset + count as u64);
            count = self.receive(&mut into.skip(done), how, 0).unwrap_or(0);
            done += count;
        }
        Ok(done)
    }

    fn read_stable(&self, mut into: Target<'_>, offset: u64) -> Result<usize> {
        let mut ahead = self.ahead.borrow_mut();
        let done = into.fill(ahead.from(offset))?;
        if done == into.len() {
            return Ok(done);
        }
        let offset = offset + done as u64;
        let left = self.known().map_or(u64::MAX, |stat| stat.size.saturating_sub(offset));
        if left == 0 {
            if done == 0 {
                self.known.set(None);
                *ahead = Ahead::default();
            }
            return Ok(done);
        }
        let more = self.fetch(&mut ahead, into.skip(done), offset, left.usize());
        more.map(|more| done + more).or_else(|errno| if done == 0 { Err(errno) } else { Ok(done) })
    }

    /// Reads from the host, by way of the window if that saves calls.
    fn fetch(
        &self,
        ahead: &mut Ahead,
        mut into: Target<'_>,
        at: u64,
        left: usize,
    ) -> Result<usize> {
        let how = How { offset: Some(at), ..How::NOW };
        let window = match ahead.last {
            (end, window) if end == at => (window * 4).clamp(MIN_WINDOW, MAX_WINDOW),
            _ => MIN_WINDOW,
        };
        if into.len() >= left.min(window / 2) {
            let count = self.read_through(into, how)?;
            ahead.last = (at + count as u64, window);
            return Ok(count);
        }
        let len = window.min(left);
        ahead.bytes.clear();
        if ahead.bytes.capacity() < len {
            ahead.bytes = Vec::new();
            ahead.bytes.try_reserve_exact(len).map_err(|_| Errno::ENOMEM)?;
        }
        let room = host::address_mut(ahead.bytes.spare_capacity_mut());
        let count =
            host::call(file::READ, [self.handle, room, len as u64, at])?[0].usize().min(len);
        // SAFETY: the room was reserved, and the host has written that many bytes.
        unsafe { ahead.bytes.set_len(count) };
        (ahead.start, ahead.last) = (at, (at + count as u64, window));
        into.fill(&ahead.bytes)
    }

    fn ask_seek(&self, offset: i64, whence: u32) -> Result<u64> {
        Ok(host::call(file::SEEK, [self.handle, offset.cast_unsigned(), whence.into()])?[0])
    }

    fn ask_stat(&self) -> Result<Stat> {
        let mut stat = Stat::default();
        let [traits, ..] =
            host::call(file::STAT, [self.handle, 0, 0, host::address_mut(&mut stat)])?;
        self.traits.set(Some(traits));
        if traits & traits::TERMINAL != 0 { tree::terminal_stat() } else { Ok(stat) }
    }
}

impl Ahead {
    /// What it holds from `offset` on.
    fn from(&self, offset: u64) -> &[u8] {
        let skipped = offset.checked_sub(self.start);
        skipped.and_then(|skipped| self.bytes.get(skipped.usize()..)).unwrap_or_default()
    }
}

impl File for HostFile {
    fn read(&self, into: Target<'_>, how: How) -> Result<usize> {
        let Some(position) = self.position.get() else { return self.read_through(into, how) };
        let count = self.read_stable(into, how.offset.unwrap_or(position))?;
        if how.offset.is_none() {
            self.position.set(Some(position + count as u64));
        }
        Ok(count)
    }

    fn write(&self, from: Source<'_>, how: How) -> Result<usize> {
        let flags = if how.append { file::APPEND } else { 0 };
        // `O_NONBLOCK` means nothing to a regular file.
        let whole = if from.len() > MAX_TRANSFER && self.seekable() { How::WAITING } else { how };
        whole.write_all(from, |rest| {
            let done = (from.len() - rest.len()) as u64;
            let offset = how.offset.map_or(CURRENT, |offset| offset + done);
            let arguments = [self.handle, rest.address(), rest.len() as u64, offset];
            self.transfer(Call::new(file::WRITE, arguments).with(flags), how)
        })
    }

    fn seekable(&self) -> bool {
        !self.is(traits::STREAM)
    }

    fn seek(&self, offset: i64, whence: u32) -> Result<u64> {
        let Some(position) = self.position.get() else {
            let stream = self.traits.get().is_some_and(|traits| traits & traits::STREAM != 0);
            return if stream { Err(Errno::ESPIPE) } else { self.ask_seek(offset, whence) };
        };
        let from = |base: u64| base.checked_add_signed(offset).filter(|&to| to.cast_signed() >= 0);
        let position = match (whence, self.known()) {
            (SEEK_SET, _) => from(0).ok_or(Errno::EINVAL),
            (SEEK_CUR, _) => from(position).ok_or(Errno::EINVAL),
            (SEEK_END, Some(stat)) => from(stat.size).ok_or(Errno::EINVAL),
            _ => self.ask_seek(offset, whence),
        }?;
        self.position.set(Some(position));
        Ok(position)
    }

    fn readiness(&self) -> Readiness {
        match self.traits.get() {
            Some(traits) if traits & traits::STREAM == 0 => Readiness::Always,
            _ => Readiness::Host(kind::FILE, self.handle),
        }
    }

    fn control(&self, request: u32, argument: Ptr) -> Result<u64> {
        if request == FIONREAD {
            self.flush_position()?;
            host::call(file::CONTROL, [self.handle, request.into(), argument.address()]).map(|_| 0)
        } else if self.is(traits::TERMINAL) {
            terminal::control(self.handle, request, argument).map(|()| 0)
        } else {
            Err(Errno::ENOTTY)
        }
    }

    fn stat(&self) -> Result<Stat> {
        self.known().map_or_else(|| self.ask_stat(), Ok)
    }

    fn path(&self) -> Result<Vec<u8>> {
        if let Some(alias) = &self.alias {
            return Ok(alias.clone());
        }
        match path_of(self.handle) {
            Err(Errno::ENOENT) if self.is(traits::TERMINAL) => Ok(b"/dev/tty".into()),
            Err(Errno::ENOENT) if self.is(traits::STREAM) => {
                Ok(alloc::format!("pipe:[{}]", self.stat()?.inode).into())
            }
            path => path,
        }
    }

    fn share(&self) -> Result {
        self.flush_position()?;
        self.position.set(None);
        self.ahead.take();
        Ok(())
    }

    fn export(&self, out: &mut Export) -> Result {
        out.record.word(Tag::HOST);
        if self.handle == ROOT {
            out.record.word(ROOT);
        } else {
            out.handle(kind::FILE, self.handle);
        }
        out.record.word(self.traits.get().unwrap_or(UNKNOWN));
        Ok(())
    }
}

impl Drop for HostFile {
    fn drop(&mut self) {
        if self.handle != ROOT {
            host::request(&Call::new(file::CLOSE, [self.handle]));
        }
    }
}

/// What [`file::PATH`] says of a handle.
pub fn path_of(handle: u64) -> Result<Vec<u8>> {
    if handle == ROOT {
        return Ok(b"/".into());
    }
    let mut room = [0; MAX_PATH + 1];
    let arguments = [handle, host::address_mut(&mut room), room.len() as u64];
    match host::call(file::PATH, arguments) {
        Ok([len, ..]) => Ok(room[..len.usize()].into()),
        Err(Errno::ERANGE) => Err(Errno::ENAMETOOLONG),
        Err(errno) => Err(errno),
    }
}
