//! An `inotify` instance.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    IN_ATTRIB, IN_CREATE, IN_DELETE, IN_DELETE_SELF, IN_IGNORED, IN_MASK_ADD, IN_MASK_CREATE,
    IN_MODIFY, IN_MOVE, IN_MOVE_SELF, IN_MOVED_FROM, IN_MOVED_TO, IN_ONESHOT, IN_ONLYDIR,
    IN_Q_OVERFLOW, O_DIRECTORY, O_PATH,
};
use linux_raw_sys::ioctl::FIONREAD;
use seif_abi::NEVER;
use zerocopy::IntoBytes;

use super::LookTimes;
use super::snapshot::{FileId, Snapshot, pair_moves};
use crate::files::HostFile;
use crate::files::path::Lookup;
use crate::kernel::Context;
use crate::kernel::file::poll::{self, READABLE, Readiness, ScanResult};
use crate::kernel::file::{Description, File, IoOptions};
use crate::platform::host::FileHandle;
use crate::platform::{Errno, LockCell, Narrow, Result, Sink, UserPtr, bits_if, clock};

/// The events that leave a trace. A watch for none of them is refused, since it would never fire.
const VISIBLE: u32 =
    IN_MODIFY | IN_ATTRIB | IN_MOVE | IN_CREATE | IN_DELETE | IN_DELETE_SELF | IN_MOVE_SELF;
/// The most events that wait to be read, as on Linux.
const MAX_EVENTS: usize = 16_384;
/// The size of `struct inotify_event`, to which its name is padded too.
const EVENT_HEAD: usize = 16;

#[derive(Default)]
pub struct Inotify(LockCell<Instance>);

#[derive(Default)]
struct Instance {
    watches: BTreeMap<i32, WatchedFile>,
    /// The watch on each file.
    numbers: BTreeMap<FileId, i32>,
    last_number: i32,
    last_cookie: u32,
    /// As the program reads them.
    events: VecDeque<Vec<u8>>,
    /// How many there have ever been.
    queued: u64,
    times: LookTimes,
}

struct WatchedFile {
    /// This keeps the handle open.
    _description: Arc<Description>,
    handle: FileHandle,
    mask: u32,
    snapshot: Snapshot,
}

impl Inotify {
    /// As `inotify_add_watch`, on a file of the host's.
    pub fn add(&self, cx: &mut Context, path: Lookup, mask: u32, no_follow: u32) -> Result<i32> {
        if mask & VISIBLE == 0 || mask & IN_MASK_ADD != 0 && mask & IN_MASK_CREATE != 0 {
            return Err(Errno::EINVAL);
        }
        super::note_watch(cx);
        let flags = O_PATH | no_follow | bits_if(mask & IN_ONLYDIR != 0, O_DIRECTORY);
        let no_room = |errno: Errno| errno.replace(Errno::EMFILE, Errno::ENOSPC);
        let description = path.open(cx, flags, 0).map_err(no_room)?;
        let handle = description.downcast::<HostFile>().ok_or(Errno::EINVAL)?.handle();
        let (snapshot, instance) =
            (Snapshot::take(handle).map_err(no_room)?, self.0.borrow_mut(cx));
        let number = instance.numbers.get(&snapshot.id()).copied();
        if let Some((number, old)) =
            number.and_then(|it| Some((it, instance.watches.get_mut(&it)?)))
        {
            if mask & IN_MASK_CREATE != 0 {
                return Err(Errno::EEXIST);
            }
            old.mask = mask | bits_if(mask & IN_MASK_ADD != 0, old.mask);
            return Ok(number);
        }
        let number = instance.last_number.checked_add(1).ok_or(Errno::ENOSPC)?;
        instance.last_number = number;
        instance.numbers.insert(snapshot.id(), number);
        instance
            .watches
            .insert(number, WatchedFile { _description: description, handle, mask, snapshot });
        cx.scheduler.wake_pollers();
        Ok(number)
    }

    /// As `inotify_rm_watch`.
    pub fn remove(&self, cx: &mut Context, number: i32) -> Result {
        let was_there = self.0.borrow_mut(cx).remove(number);
        cx.scheduler.wake_pollers();
        if was_there { Ok(()) } else { Err(Errno::EINVAL) }
    }
}

impl Instance {
    fn remove(&mut self, number: i32) -> bool {
        let Some(watch) = self.watches.remove(&number) else { return false };
        self.numbers.remove(&watch.snapshot.id());
        self.queue(number, IN_IGNORED, 0, b"");
        true
    }

    fn queue(&mut self, number: i32, mask: u32, cookie: u32, name: &[u8]) {
        let (number, mask, cookie, name) = match self.events.len() {
            ..MAX_EVENTS => (number, mask, cookie, name),
            _ => (-1, IN_Q_OVERFLOW, 0, &b""[..]),
        };
        let len = if name.is_empty() { 0 } else { (name.len() + 1).next_multiple_of(EVENT_HEAD) };
        let mut event =
            [[number.cast_unsigned(), mask, cookie, len.u32()].as_bytes(), name].concat();
        event.resize(EVENT_HEAD + len, 0);
        if self.events.back() != Some(&event) {
            self.events.push_back(event);
            self.queued += 1;
        }
    }

    /// Queues what has happened since the last look.
    fn look(&mut self) {
        let (start, mut changes) = (clock::now(), Vec::new());
        for (&number, watch) in &mut self.watches {
            changes.extend(watch.snapshot.renew(watch.handle).into_iter().map(|it| (number, it)));
        }
        let mut moved = None;
        for (number, change) in pair_moves(changes) {
            let is_second_half = change.events & IN_MOVED_TO != 0 && moved == Some(change.file);
            moved = (change.events & IN_MOVED_FROM != 0).then_some(change.file);
            let is_move = change.events & IN_MOVE != 0;
            self.last_cookie = self.last_cookie.wrapping_add((is_move && !is_second_half).into());
            let mask = self.watches.get(&number).map_or(0, |watch| watch.mask);
            let is_wanted = mask & change.events & VISIBLE != 0;
            if is_wanted {
                self.queue(number, change.events, bits_if(is_move, self.last_cookie), &change.name);
            }
            if is_wanted && mask & IN_ONESHOT != 0 || change.events == IN_DELETE_SELF {
                self.remove(number);
            }
        }
        self.times = LookTimes::after(start);
    }

    /// Whether there are events, after a look if one is allowed; and when the next is due.
    fn poll(&mut self) -> ScanResult {
        if self.events.is_empty() && self.times.earliest <= clock::now() {
            self.look();
        }
        let due = if self.watches.is_empty() { NEVER } else { self.times.due };
        ScanResult { ready: self.events.len(), due }
    }
}

impl File for Inotify {
    fn read(&self, cx: &mut Context, mut into: Sink<'_>, options: IoOptions) -> Result<usize> {
        // A program that reads right after a change of its own finds the event.
        let instance = self.0.borrow_mut(cx);
        if instance.events.is_empty() {
            instance.look();
        }
        let deadline = options.deadline.unwrap_or(0);
        let found = poll::wait(cx, deadline, |cx, _| Ok(self.0.borrow_mut(cx).poll()));
        // Unlike a poll, a read starts again after a signal.
        if found.or(Err(Errno::RESTART))? == 0 {
            return Err(Errno::EAGAIN);
        }
        let (events, mut done) = (&mut self.0.borrow_mut(cx).events, 0);
        while let Some(event) = events.front().filter(|event| event.len() <= into.len() - done) {
            done += into.skip(done).fill(event)?;
            events.pop_front();
        }
        if done == 0 { Err(Errno::EINVAL) } else { Ok(done) }
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        match self.0.borrow_mut(cx).poll() {
            ScanResult { ready: 0, due } => Readiness::Later(due),
            _ => Readiness::Now(READABLE),
        }
    }

    fn edge(&self, cx: &mut Context) -> u64 {
        self.0.borrow(cx).queued
    }

    fn ioctl(&self, cx: &mut Context, request: u32, argument: UserPtr) -> Result<u64> {
        if request != FIONREAD {
            return Err(Errno::ENOTTY);
        }
        let instance = self.0.borrow_mut(cx);
        instance.look();
        let bytes: usize = instance.events.iter().map(Vec::len).sum();
        argument.cast().write(bytes.u32()).map(|()| 0)
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(b"anon_inode:inotify".into())
    }
}
