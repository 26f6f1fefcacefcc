//! The run's standard streams. Their descriptions belong to whoever started Seif, so their flags
//! are never changed, and yet no transfer may block.

mod input;
mod objects;
mod terminal;

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Mutex;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{self, FileType, OFlags};
use rustix::io::{self, Errno, retry_on_intr};
use rustix::net::{RecvFlags, SendFlags};
use seif_abi::process::ATOMIC;
use seif_label::Label;

use seif_monitor::{Permit, Write};

use crate::failure::{Result, WOULD_BLOCK, locked};
use crate::host::{Identity, Proc, Quota};
use crate::{Guard, Stream};
pub(crate) use input::{Cursor, Input};
pub(crate) use objects::Objects;
pub(crate) use terminal::{Settings, Terminal};

/// The major number of `/dev/null`, `/dev/zero` and their like.
const MEMORY_DEVICES: u32 = 1;
/// The major number of `/dev/tty` and `/dev/ptmx`, which lead elsewhere each time they are opened.
const TERMINAL_ALIASES: u32 = 5;

#[derive(Debug)]
pub(crate) struct Channel {
    pub fd: OwnedFd,
    pub label: Label,
    /// The label of its errors and of whether it is full: the join of all that is written to it.
    pub state: Label,
    /// Which file of the host it is.
    pub identity: Identity,
    pub quota: Quota,
    pub kind: FileType,
    pub terminal: Option<Terminal>,
    way: Way,
}

/// How to transfer without blocking.
#[derive(Debug)]
enum Way {
    /// It never blocks.
    Direct,
    /// Through a description of our own.
    Reopened(OwnedFd),
    /// With `MSG_DONTWAIT`.
    Socket,
    /// By one task at a time, after a poll, in pieces that a pipe takes whole.
    Polled(Mutex<()>),
}

impl Channel {
    pub fn new(Stream { fd, label }: Stream, objects: &Objects, proc: &Proc) -> Self {
        let facts = fs::fstat(&fd)
            .map(|s| (FileType::from_raw_mode(s.st_mode), s.st_rdev, (s.st_dev, s.st_ino)));
        let (kind, device, identity) = facts.unwrap_or((FileType::Unknown, 0, (0, 0)));
        let (state, terminal) = objects.describe(&fd, &label);
        let reopened = || {
            let own = proc.reopen(&fd, fs::fcntl_getfl(&fd).ok()? & OFlags::ACCMODE).ok()?;
            Some(Way::Reopened(own))
        };
        let way = match (kind, fs::major(device)) {
            (FileType::RegularFile, _) | (FileType::CharacterDevice, MEMORY_DEVICES) => {
                Some(Way::Direct)
            }
            (FileType::Socket, _) => Some(Way::Socket),
            (FileType::Fifo, _) => reopened(),
            (_, major) if terminal.is_some() && major != TERMINAL_ALIASES => reopened(),
            _ => None,
        };
        let way = way.unwrap_or(Way::Polled(Mutex::new(())));
        Self { state, quota: Quota::default(), way, fd, label, identity, kind, terminal }
    }

    pub fn read(&self, into: &mut [u8]) -> io::Result<usize> {
        retry_on_intr(|| match &self.way {
            Way::Direct => io::read(&self.fd, &mut *into),
            Way::Reopened(own) => io::read(own, &mut *into),
            Way::Socket => Ok(rustix::net::recv(&self.fd, &mut *into, RecvFlags::DONTWAIT)?.0),
            Way::Polled(turn) => self.if_ready(turn, PollFlags::IN, |fd| io::read(fd, &mut *into)),
        })
    }

    /// The permit is for [`Self::state`], and so is the result.
    pub fn write(
        &self,
        permit: &Permit<Write>,
        bytes: &[u8],
        guard: &mut Guard<'_>,
    ) -> Result<usize> {
        let piece = &bytes[..bytes.len().min(ATOMIC)];
        let result = retry_on_intr(|| match &self.way {
            Way::Direct => self.quota.stream(permit, bytes.len(), || io::write(&self.fd, bytes)),
            Way::Reopened(own) => io::write(own, bytes),
            Way::Socket => send(&self.fd, bytes),
            Way::Polled(turn) => self.if_ready(turn, PollFlags::OUT, |fd| io::write(fd, piece)),
        });
        or_wait(result, (self.fd.as_fd(), &self.state), PollFlags::OUT, guard)
    }

    fn if_ready(
        &self,
        turn: &Mutex<()>,
        events: PollFlags,
        transfer: impl FnOnce(&OwnedFd) -> io::Result<usize>,
    ) -> io::Result<usize> {
        let _turn = locked(turn);
        if ready(self.fd.as_fd(), events).is_empty() {
            return Err(Errno::AGAIN);
        }
        transfer(&self.fd)
    }
}

pub(crate) fn send(socket: &OwnedFd, bytes: &[u8]) -> io::Result<usize> {
    rustix::net::send(socket, bytes, SendFlags::DONTWAIT | SendFlags::NOSIGNAL)
}

/// Turns `EAGAIN` into `WOULD_BLOCK`, with a wake-up arranged.
pub(crate) fn or_wait<T>(
    result: io::Result<T>,
    (fd, label): (BorrowedFd<'_>, &Label),
    events: PollFlags,
    guard: &mut Guard<'_>,
) -> Result<T> {
    if matches!(result, Err(Errno::AGAIN)) {
        guard.watch(fd, events, label);
        return Err(WOULD_BLOCK);
    }
    Ok(result?)
}

/// Which of `events` hold now, with any error or hang-up.
pub(crate) fn ready(fd: BorrowedFd<'_>, events: PollFlags) -> PollFlags {
    let mut fds = [PollFd::from_borrowed_fd(fd, events)];
    match retry_on_intr(|| rustix::event::poll(&mut fds, Some(&Timespec::default()))) {
        Ok(_) => fds[0].revents(),
        Err(_) => PollFlags::ERR,
    }
}

/// The same, with a wake-up arranged for those that do not hold.
pub(crate) fn watch(
    (fd, label): (BorrowedFd<'_>, &Label),
    events: PollFlags,
    guard: &mut Guard<'_>,
) -> PollFlags {
    let found = ready(fd, events);
    if found.is_empty() {
        guard.watch(fd, events, label);
    }
    found
}
