//! Files that the host holds: those of mounts and `/tmp`, stdio and connections.

mod closing;
mod entries;

use alloc::format;
use alloc::vec::Vec;

use linux_raw_sys::general::{S_IFDIR, S_IFMT, S_IFREG, SEEK_CUR, SEEK_END, SEEK_SET};
use linux_raw_sys::ioctl::FIONREAD;
use seif_abi::file::{MAX_TRANSFER, Stat};

pub use self::closing::LateClose;
use self::entries::Entries;
use super::{exported, notify, pseudo, tty};
use crate::kernel::Context;
use crate::kernel::file::poll::Readiness;
use crate::kernel::file::{Export, File, Import, IoOptions};
use crate::platform::host::file::{Attribute, FileLock, Opened, Traits};
use crate::platform::host::{FileHandle, Handle, OwnedFile, Request};
use crate::platform::{Errno, LockCell, Narrow, Result, Sink, Source, UserPtr, clock};
use crate::sched::CloneKind;

/// How much is read ahead at first. It grows fourfold while reading stays sequential.
const MIN_WINDOW: usize = 4 << 10;
/// The most that is read ahead: little enough to stay in the processor's cache.
const MAX_WINDOW: usize = 256 << 10;

/// The largest stable file that comes whole with its `open`.
pub const READ_WITH_OPEN: usize = 32 << 10;

/// How long the attributes that came with a stable file are trusted, in nanoseconds; and bytes that were
/// read ahead.
const STAT_LIFETIME: u64 = 20_000_000;
const BYTES_LIFETIME: u64 = 500_000_000;

/// In an export, for traits that the host has not been asked for.
const UNKNOWN_TRAITS: u64 = u64::MAX;

pub struct HostFile {
    handle: OwnedFile,
    cache: LockCell<Cache>,
    /// What `/proc/self/fd` says in place of its path.
    pub alias: Option<Vec<u8>>,
    /// The path that it was opened by, if that was absolute. It may have links in it.
    pub opened_as: Option<Vec<u8>>,
}

/// What is known of a file without asking the host.
#[derive(Default)]
struct Cache {
    /// Asked for only when needed, since looking at stdin may raise the task.
    traits: Option<Traits>,
    /// The attributes of a stable file, and until when they are trusted. They are dropped then, and
    /// when reading reaches its end, so that a program that follows a file growing outside the run
    /// sees it grow.
    stat: Option<(Stat, u64)>,
    /// The offset of a stable regular file, for as long as no other task shares it.
    position: Option<u64>,
    ahead: ReadAhead,
    /// For a folder, for as long as no other task shares its offset.
    listing: Option<Listing>,
    /// For a stable file that no other task shares.
    late_close: Option<LateClose>,
}

#[derive(Default)]
struct Listing {
    /// The last call gave the last entry, so the next would give none.
    is_over: bool,
    entries: Entries,
}

/// Bytes of a stable file that were read early.
#[derive(Default)]
struct ReadAhead {
    /// Where they start in the file.
    start: u64,
    bytes: Vec<u8>,
    /// Until when they are trusted.
    until: u64,
    /// Where the last transfer from the host ended.
    last_end: u64,
    /// The size of the window then.
    last_window: usize,
}

impl Cache {
    fn fresh_stat(&mut self) -> Option<&Stat> {
        self.stat.take_if(|(_, until)| *until <= clock::now());
        self.stat.as_ref().map(|(stat, _)| stat)
    }
}

impl ReadAhead {
    /// What it holds from `offset` on.
    fn from(&self, offset: u64) -> &[u8] {
        let skipped = offset.checked_sub(self.start).filter(|_| clock::now() < self.until);
        skipped.and_then(|skipped| self.bytes.get(skipped.usize()..)).unwrap_or_default()
    }

    /// How much to read ahead at `offset`.
    fn window_at(&self, offset: u64) -> usize {
        let grown = if offset == self.last_end { self.last_window * 4 } else { 0 };
        grown.clamp(MIN_WINDOW, MAX_WINDOW)
    }
}

impl HostFile {
    /// A handle that the task was given, whose offset others may share.
    pub fn inherited(handle: FileHandle, traits: Option<Traits>) -> Self {
        Self::new(OwnedFile(handle), Cache { traits, ..Cache::default() })
    }

    /// A handle that the host has just made.
    pub fn opened((handle, traits): (OwnedFile, Traits), stat: Option<Stat>) -> Self {
        let stat = stat.filter(|_| traits.is_stable());
        let cache = Cache {
            traits: Some(traits),
            stat: stat.map(|stat| (stat, clock::after(STAT_LIFETIME))),
            position: stat.filter(|stat| stat.mode & S_IFMT == S_IFREG).map(|_| 0),
            ..Cache::default()
        };
        Self::new(handle, cache)
    }

    /// The same, for one that came with its first bytes.
    pub fn opened_by_path(cx: &mut Context, Opened { file, traits, stat, start }: Opened) -> Self {
        let (file, late_close) = (Self::opened((file, traits), Some(stat)), LateClose::of(cx));
        let (cache, len) = (file.cache.borrow_mut(cx), start.len());
        let until = clock::after(BYTES_LIFETIME);
        cache.ahead =
            ReadAhead { start: 0, bytes: start, until, last_end: len as u64, last_window: len };
        cache.listing = (stat.mode & S_IFMT == S_IFDIR).then(Listing::default);
        cache.late_close = traits.is_stable().then_some(late_close);
        file
    }

    /// The attributes of an entry of this folder, if it is stable and has been listed.
    pub fn stat_of_entry(&self, cx: &mut Context, name: &[u8]) -> Option<Stat> {
        (!notify::has_watched(cx)).then_some(())?;
        self.cache.borrow_mut(cx).listing.as_mut()?.entries.stat(self.handle(), name)
    }

    fn new(handle: OwnedFile, cache: Cache) -> Self {
        Self { handle, cache: LockCell::new(cache), alias: None, opened_as: None }
    }

    /// What [`Self::export_handle`] wrote.
    pub fn import(input: &mut Import<'_>) -> Option<Self> {
        let (handle, traits) = (input.file()?, input.word()?);
        Some(Self::inherited(handle, (traits != UNKNOWN_TRAITS).then_some(Traits(traits))))
    }

    pub fn export_handle(&self, cx: &Context, out: &mut Export) {
        match self.handle() {
            // Every task has this one.
            root @ FileHandle::ROOT => out.word(root.0),
            handle => out.handle(Handle::File(handle)),
        }
        out.word(self.cache.borrow(cx).traits.map_or(UNKNOWN_TRAITS, |traits| traits.0));
    }

    pub fn handle(&self) -> FileHandle {
        *self.handle
    }

    /// Its traits. If the host will not say, it has none.
    pub fn traits(&self, cx: &mut Context) -> Traits {
        if self.cache.borrow(cx).traits.is_none() {
            let _ = self.ask_stat(cx);
        }
        self.cache.borrow(cx).traits.unwrap_or(Traits(0))
    }

    /// One read from the host.
    pub fn read_once(
        &self,
        cx: &mut Context,
        into: Sink<'_>,
        options: IoOptions,
        peek: bool,
    ) -> Result<usize> {
        self.transfer(cx, self.handle.read(into, options.offset, peek), options, false)
    }

    fn transfer(
        &self,
        cx: &mut Context,
        request: Request<'_>,
        options: IoOptions,
        is_write: bool,
    ) -> Result<usize> {
        let values = if self.is_known_to_be_ready(cx) {
            cx.memory.coherently(self.handle(), is_write, || request.call())
        } else {
            options.call(cx, request)
        };
        Ok(values?[0].usize())
    }

    fn is_known_to_be_ready(&self, cx: &Context) -> bool {
        self.cache.borrow(cx).traits.is_some_and(|traits| !traits.is_stream())
    }

    /// Reads from the host, in as many transfers as a regular file needs.
    fn read_through(
        &self,
        cx: &mut Context,
        mut into: Sink<'_>,
        options: IoOptions,
    ) -> Result<usize> {
        let mut count = self.read_once(cx, into.reborrow(), options, false)?;
        let mut done = count;
        while count == MAX_TRANSFER && done < into.len() && self.is_seekable(cx) {
            count = self.read_once(cx, into.skip(done), options.advanced(done), false).unwrap_or(0);
            done += count;
        }
        Ok(done)
    }

    /// The cache, without attributes that the program must not be given.
    fn trusted_cache<'a>(&'a self, cx: &'a mut Context) -> &'a mut Cache {
        let has_watched = notify::has_watched(cx);
        let cache = self.cache.borrow_mut(cx);
        cache.stat.take_if(|_| has_watched);
        cache
    }

    fn read_stable(&self, cx: &mut Context, mut into: Sink<'_>, offset: u64) -> Result<usize> {
        let cache = self.trusted_cache(cx);
        let done = into.fill(cache.ahead.from(offset))?;
        if done == into.len() {
            return Ok(done);
        }
        let offset = offset + done as u64;
        let left = cache.fresh_stat().map_or(u64::MAX, |stat| stat.size.saturating_sub(offset));
        if left == 0 {
            if done == 0 {
                (cache.stat, cache.ahead) = Default::default();
            }
            return Ok(done);
        }
        let more = self.fetch(cx, into.skip(done), offset, left.usize());
        more.map(|more| done + more).or_else(|errno| if done == 0 { Err(errno) } else { Ok(done) })
    }

    /// Reads from a stable file that has `left` bytes after `offset`, by way of the window if that
    /// saves calls.
    fn fetch(
        &self,
        cx: &mut Context,
        mut into: Sink<'_>,
        offset: u64,
        left: usize,
    ) -> Result<usize> {
        let window = self.cache.borrow(cx).ahead.window_at(offset);
        if into.len() >= left.min(window / 2) {
            let count = self.read_through(cx, into, IoOptions::at(offset))?;
            let ahead = &mut self.cache.borrow_mut(cx).ahead;
            (ahead.last_end, ahead.last_window) = (offset + count as u64, window);
            return Ok(count);
        }
        let ahead = &mut self.cache.borrow_mut(cx).ahead;
        self.handle.read_to_vec(&mut ahead.bytes, window.min(left), offset)?;
        (ahead.start, ahead.until) = (offset, clock::after(BYTES_LIFETIME));
        (ahead.last_end, ahead.last_window) = (offset + ahead.bytes.len() as u64, window);
        into.fill(&ahead.bytes)
    }

    /// Tells the host the offset, before a call that uses the host's.
    fn flush_position(&self, cx: &Context) -> Result {
        match self.cache.borrow(cx).position {
            Some(position) => self.handle.seek(position.cast_signed(), SEEK_SET).map(drop),
            None => Ok(()),
        }
    }

    fn ask_stat(&self, cx: &mut Context) -> Result<Stat> {
        let (stat, traits) = self.handle.stat()?;
        self.cache.borrow_mut(cx).traits = Some(traits);
        if traits.is_terminal() { pseudo::stat_of(tty::PATH) } else { Ok(stat) }
    }
}

impl Drop for HostFile {
    fn drop(&mut self) {
        if let Some(late) = self.cache.get_mut().late_close.take() {
            late.put(core::mem::replace(&mut self.handle, OwnedFile(FileHandle::ROOT)));
        }
    }
}

impl File for HostFile {
    fn read(&self, cx: &mut Context, into: Sink<'_>, options: IoOptions) -> Result<usize> {
        let Some(position) = self.cache.borrow(cx).position else {
            return self.read_through(cx, into, options);
        };
        let count = self.read_stable(cx, into, options.offset.unwrap_or(position))?;
        if options.offset.is_none() {
            self.cache.borrow_mut(cx).position = Some(position + count as u64);
        }
        Ok(count)
    }

    fn write(&self, cx: &mut Context, from: Source<'_>, options: IoOptions) -> Result<usize> {
        // `O_NONBLOCK` means nothing to a regular file.
        let goes_whole = from.len() > MAX_TRANSFER && self.is_seekable(cx);
        if goes_whole { IoOptions::BLOCKING } else { options }.write_all(from, |rest| {
            let offset = options.advanced(from.len() - rest.len()).offset;
            self.transfer(cx, self.handle.write(rest, offset, options.append), options, true)
        })
    }

    fn is_seekable(&self, cx: &mut Context) -> bool {
        !self.traits(cx).is_stream()
    }

    fn seek(&self, cx: &mut Context, offset: i64, whence: u32) -> Result<u64> {
        let cache = self.trusted_cache(cx);
        cache.listing.iter_mut().for_each(|listing| *listing = Listing::default());
        let Some(position) = cache.position else {
            let is_stream = cache.traits.is_some_and(Traits::is_stream);
            return if is_stream { Err(Errno::ESPIPE) } else { self.handle.seek(offset, whence) };
        };
        let from = |base: u64| base.checked_add_signed(offset).filter(|&to| to.cast_signed() >= 0);
        let position = match (whence, cache.fresh_stat()) {
            (SEEK_SET, _) => from(0).ok_or(Errno::EINVAL),
            (SEEK_CUR, _) => from(position).ok_or(Errno::EINVAL),
            (SEEK_END, Some(stat)) => from(stat.size).ok_or(Errno::EINVAL),
            _ => self.handle.seek(offset, whence),
        }?;
        cache.position = Some(position);
        Ok(position)
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        if self.is_known_to_be_ready(cx) {
            Readiness::Always
        } else {
            Readiness::Host(Handle::File(self.handle()))
        }
    }

    fn ioctl(&self, cx: &mut Context, request: u32, argument: UserPtr) -> Result<u64> {
        if request == FIONREAD {
            self.flush_position(cx)?;
            self.handle.ioctl(request, argument)?;
        } else if self.traits(cx).is_terminal() {
            tty::ioctl(cx, self.handle(), request, argument)?;
        } else {
            return Err(Errno::ENOTTY);
        }
        Ok(0)
    }

    fn stat(&self, cx: &mut Context) -> Result<Stat> {
        let known = self.trusted_cache(cx).fresh_stat().copied();
        known.map_or_else(|| self.ask_stat(cx), Ok)
    }

    fn path(&self, cx: &mut Context) -> Result<Vec<u8>> {
        if let Some(alias) = &self.alias {
            return Ok(alias.clone());
        }
        match self.handle.path() {
            Err(Errno::ENOENT) if self.traits(cx).is_terminal() => Ok(tty::PATH.into()),
            Err(Errno::ENOENT) if self.traits(cx).is_stream() => {
                Ok(format!("pipe:[{}]", self.stat(cx)?.inode).into())
            }
            path => path,
        }
    }

    fn read_dir(&self, cx: &mut Context, mut into: Sink<'_>) -> Result<usize> {
        let Cache { listing, traits, .. } = self.cache.borrow_mut(cx);
        let Some(Listing { is_over, entries }) = listing else {
            return Ok(self.handle.list(into)?.0);
        };
        if core::mem::take(is_over) {
            return Ok(0);
        }
        let (count, is_last) = self.handle.list(into.reborrow())?;
        *is_over = is_last && count > 0;
        if traits.is_some_and(Traits::is_stable) {
            entries.add(&into.filled().take(count).bytes()?);
        }
        Ok(count)
    }

    fn resize(&self, cx: &mut Context, size: Attribute) -> Result {
        Ok(cx.memory.coherently(self.handle(), true, || self.handle.as_path().set(size))?)
    }

    fn sync(&self) -> Option<Result> {
        Some(self.handle.sync())
    }

    fn lock(&self, cx: &mut Context, lock: FileLock, options: IoOptions) -> Result {
        LateClose::of(cx).stop();
        if let FileLock::Record(..) = lock {
            self.flush_position(cx)?;
        }
        options.call(cx, self.handle.lock(lock)).map(drop)
    }

    fn mapping(&self, cx: &mut Context) -> Result<Option<(FileHandle, Vec<u8>)>> {
        if !self.is_seekable(cx) {
            return Err(Errno::ENODEV);
        }
        let path = self.opened_as.clone().unwrap_or_else(|| self.path(cx).unwrap_or_default());
        Ok(Some((self.handle(), path)))
    }

    fn share(&self, cx: &mut Context, _: CloneKind) -> Result {
        self.flush_position(cx)?;
        let cache = self.cache.borrow_mut(cx);
        (cache.position, cache.ahead, cache.listing, cache.late_close) = Default::default();
        Ok(())
    }

    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        out.word(exported::HOST_FILE);
        self.export_handle(cx, out);
        Ok(())
    }
}
