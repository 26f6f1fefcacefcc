//! `epoll`. Each wait looks at every member, in one hypercall.
//!
//! The host reports levels, not edges. So an edge-triggered member that has reported an event
//! keeps quiet about it until the program does what could bring on another: a read, or a write
//! that fills the buffer. A program that drains its files, as it must, sees what it would on Linux.

use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;

use linux_raw_sys::general::{EPOLLET, EPOLLEXCLUSIVE, EPOLLONESHOT, POLLPRI};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::HostFile;
use crate::kernel::Context;
use crate::kernel::file::poll::{
    self, ALWAYS_REPORTED, Probe, READABLE, Readiness, ScanResult, WRITABLE,
};
use crate::kernel::file::{Activity, Description, Fd, File};
use crate::platform::{Errno, LockCell, Result, UserPtr, bits_if};

/// How deep one `epoll` may lie within others, as on Linux.
const MAX_NESTING: u32 = 4;

/// Linux's `struct epoll_event`.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C, packed)]
pub struct EpollEvent {
    events: u32,
    data: u64,
}

/// What `epoll_ctl` asks for.
#[derive(Clone, Copy)]
pub enum EpollChange {
    Add(EpollEvent),
    Modify(EpollEvent),
    Delete,
}

#[derive(Default)]
pub struct Epoll {
    /// The next to be reported come first.
    members: LockCell<Vec<Member>>,
}

struct Member {
    fd: Fd,
    file: Weak<Description>,
    /// Zero once a one-shot member has been reported.
    events: u32,
    data: u64,
    /// The events that an edge-triggered member keeps quiet about.
    reported: u32,
    /// Its file's activity and edge when it was last looked at.
    seen: (Activity, u64),
}

impl Member {
    fn new(fd: Fd, file: Weak<Description>, EpollEvent { events, data }: EpollEvent) -> Self {
        let events = events | ALWAYS_REPORTED;
        Self { fd, file, events, data, reported: 0, seen: Default::default() }
    }

    /// Lets it report again the events that may have had a new edge.
    fn rearm(&mut self, activity: Activity, edge: u64) {
        let (old, old_edge) = core::mem::replace(&mut self.seen, (activity, edge));
        self.reported &= !(bits_if(activity.reads != old.reads, READABLE | POLLPRI)
            | bits_if(activity.short_writes != old.short_writes, WRITABLE)
            | bits_if(edge != old_edge, u32::MAX));
    }

    /// Records that the events in `ready` have been reported.
    fn mark_reported(&mut self, ready: u32) {
        self.reported |= bits_if(self.events & EPOLLET != 0, ready);
        if self.events & EPOLLONESHOT != 0 {
            self.events = 0;
        }
    }
}

impl Epoll {
    /// Forgets the members whose files have been closed, and looks at the others.
    fn look(&self, cx: &mut Context, may_wait: bool) -> Result<(Vec<Probe>, ScanResult)> {
        // They are taken out meanwhile, since looking at a file needs the context.
        let mut members = core::mem::take(self.members.borrow_mut(cx));
        let mut probes = Vec::with_capacity(members.len());
        members.retain_mut(|member| {
            let Some(description) = member.file.upgrade() else { return false };
            if member.events & EPOLLET != 0 {
                member.rearm(description.watch_activity(cx), description.file.edge(cx));
            }
            probes.push(Probe::new(Some(description), member.events & 0xffff & !member.reported));
            true
        });
        self.members.set(cx, members);
        let result = poll::scan(cx, &mut probes, may_wait)?;
        Ok((probes, result))
    }

    /// Writes the events of up to `room` members.
    fn report(
        &self,
        cx: &mut Context,
        into: UserPtr<EpollEvent>,
        room: usize,
        may_wait: bool,
    ) -> Result<ScanResult> {
        let (probes, result) = self.look(cx, may_wait)?;
        let members = self.members.borrow_mut(cx);
        let mut ready = 0;
        for (index, probe) in probes.iter().enumerate().filter(|(_, probe)| probe.ready != 0) {
            let member = &mut members[index];
            // An edge comes with all that holds, as far as that is known.
            let events = probe.ready | member.reported & (ALWAYS_REPORTED | READABLE | WRITABLE);
            into.add(ready).write(EpollEvent { events, data: member.data })?;
            member.mark_reported(probe.ready);
            ready += 1;
            if ready == room {
                // The rest go first next time, so that none starves.
                members.rotate_left(index + 1);
                break;
            }
        }
        Ok(ScanResult { ready, ..result })
    }

    /// Whether watching `file` would make a loop, or nest too deep.
    fn would_loop(&self, cx: &Context, file: &Description, depth: u32) -> bool {
        file.downcast::<Self>().is_some_and(|inner| {
            let mut files = inner.members.borrow(cx).iter().filter_map(|it| it.file.upgrade());
            core::ptr::eq(inner, self)
                || depth > MAX_NESTING
                || files.any(|file| self.would_loop(cx, &file, depth + 1))
        })
    }
}

impl File for Epoll {
    fn readiness(&self, cx: &mut Context) -> Readiness {
        match self.look(cx, true) {
            Ok((_, ScanResult { ready: 0, due })) => Readiness::Later(due),
            _ => Readiness::Now(READABLE),
        }
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[eventpoll]".into())
    }
}

/// As `epoll_ctl`.
pub fn change(cx: &mut Context, epoll: Fd, fd: Fd, change: EpollChange) -> Result {
    let (outer, description) = (cx.files().get(epoll)?, cx.files().get(fd)?);
    if description.downcast::<HostFile>().is_some_and(|file| file.is_seekable(cx))
        || matches!(description.file.readiness(cx), Readiness::Always)
    {
        return Err(Errno::EPERM);
    }
    let epoll = outer.downcast::<Epoll>().filter(|_| !Arc::ptr_eq(&outer, &description));
    let epoll = epoll.ok_or(Errno::EINVAL)?;
    if matches!(change, EpollChange::Add(_)) && epoll.would_loop(cx, &description, 1) {
        return Err(Errno::ELOOP);
    }
    let file = Arc::downgrade(&description);
    let members = epoll.members.borrow_mut(cx);
    let old = members.iter().position(|member| member.fd == fd && member.file.ptr_eq(&file));
    match (change, old) {
        (EpollChange::Add(_), Some(_)) => return Err(Errno::EEXIST),
        (EpollChange::Add(event), None) => members.push(Member::new(fd, file, event)),
        (_, None) => return Err(Errno::ENOENT),
        (EpollChange::Modify(event), _) if event.events & EPOLLEXCLUSIVE != 0 => {
            return Err(Errno::EINVAL);
        }
        (EpollChange::Modify(event), Some(old)) => members[old] = Member::new(fd, file, event),
        (EpollChange::Delete, Some(old)) => drop(members.remove(old)),
    }
    cx.scheduler.wake_pollers();
    Ok(())
}

/// As `epoll_wait`.
pub fn wait(
    cx: &mut Context,
    epoll: Fd,
    into: UserPtr<EpollEvent>,
    room: usize,
    deadline: u64,
) -> Result<usize> {
    let description = cx.files().get(epoll)?;
    let epoll = description.downcast::<Epoll>().ok_or(Errno::EINVAL)?;
    let result = poll::wait(cx, deadline, |cx, may_wait| epoll.report(cx, into, room, may_wait));
    description.note_read(cx);
    result
}
