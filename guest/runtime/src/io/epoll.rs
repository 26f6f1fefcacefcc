//! `epoll`. Each wait looks at every member, in one hypercall.
//!
//! The host reports levels, not edges. So an edge-triggered member that has reported an event
//! keeps quiet about it until the program does what could bring on another: a read, or a write
//! that fills the buffer. A program that drains its files, as it must, sees what it would on Linux.

use alloc::rc::{Rc, Weak};
use alloc::vec::Vec;
use core::cell::RefCell;

use linux_raw_sys::general::{
    EPOLL_CLOEXEC, EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, EPOLLET, EPOLLEXCLUSIVE,
    EPOLLONESHOT, POLLPRI, epoll_event, timespec,
};

use super::scan::{self, ALWAYS, Outcome, Probe};
use super::{READABLE, WRITABLE, events_if};
use crate::errno::{Errno, Result};
use crate::fs::{self, Description, File, HostFile, Readiness};
use crate::user::{Ptr, plain};
use crate::{signal, thread, time};

plain!(epoll_event);

/// How deep one `epoll` may lie within others, as on Linux.
const MAX_NESTING: u32 = 4;

#[derive(Default)]
pub struct Epoll {
    /// The next to be reported come first.
    members: RefCell<Vec<Member>>,
}

struct Member {
    fd: i32,
    file: Weak<Description>,
    /// Zero once a one-shot member has been reported.
    events: u32,
    data: u64,
    /// What an edge-triggered member has reported, and its activity and edge at that time.
    spent: (u32, [u32; 2], u64),
}

impl Member {
    fn probe(&mut self) -> Probe {
        let file = self.file.upgrade();
        if let Some(description) = file.as_ref().filter(|_| self.events & EPOLLET != 0) {
            let (activity, edge) = (description.activity.get(), description.file.edge());
            let (spent, [reads, full], old_edge) = self.spent;
            let renewed = events_if(activity[0] != reads, READABLE | POLLPRI)
                | events_if(activity[1] != full, WRITABLE)
                | events_if(edge != old_edge, u32::MAX);
            self.spent = (spent & !renewed, activity, edge);
        }
        Probe::new(file, self.events & 0xffff & !self.spent.0)
    }
}

impl Epoll {
    /// Forgets the members whose files have been closed, and looks at the others.
    fn look(&self) -> Result<(Vec<Probe>, Outcome)> {
        let mut members = self.members.borrow_mut();
        members.retain(|member| member.file.strong_count() > 0);
        let mut probes: Vec<_> = members.iter_mut().map(Member::probe).collect();
        let outcome = scan::scan(&mut probes)?;
        Ok((probes, outcome))
    }

    fn report(&self, into: Ptr<epoll_event>, room: usize) -> Result<Outcome> {
        let (probes, outcome) = self.look()?;
        let mut members = self.members.borrow_mut();
        let mut ready = 0;
        for (index, probe) in probes.iter().enumerate().filter(|(_, probe)| probe.ready != 0) {
            let member = &mut members[index];
            // An edge comes with all that holds, as far as that is known.
            let events = probe.ready | member.spent.0 & (ALWAYS | READABLE | WRITABLE);
            into.add(ready).write(epoll_event { events, data: member.data })?;
            member.spent.0 |= events_if(member.events & EPOLLET != 0, probe.ready);
            member.events = events_if(member.events & EPOLLONESHOT == 0, member.events);
            ready += 1;
            if ready == room {
                // The rest go first next time, so that none starves.
                members.rotate_left(index + 1);
                break;
            }
        }
        Ok(Outcome { ready, ..outcome })
    }

    /// Whether watching `file` would make a loop, or nest too deep.
    fn loops(&self, file: &Description, depth: u32) -> bool {
        file.get::<Self>().is_some_and(|inner| {
            core::ptr::eq(inner, self) || depth > MAX_NESTING || {
                let members = inner.members.borrow();
                let mut files = members.iter().filter_map(|member| member.file.upgrade());
                files.any(|file| self.loops(&file, depth + 1))
            }
        })
    }
}

impl File for Epoll {
    fn readiness(&self) -> Readiness {
        match self.look() {
            Ok((_, Outcome { ready: 0, due })) => Readiness::From(due),
            _ => Readiness::Now(READABLE),
        }
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[eventpoll]".into())
    }
}

pub fn create(size: i32) -> Result<usize> {
    if size > 0 { create1(0) } else { Err(Errno::EINVAL) }
}

pub fn create1(flags: u32) -> Result<usize> {
    super::install(Epoll::default(), fs::only(flags, EPOLL_CLOEXEC)?)
}

pub fn control(epoll: i32, operation: u32, fd: i32, event: Ptr<epoll_event>) -> Result {
    let event = (operation != EPOLL_CTL_DEL).then(|| event.read()).transpose()?;
    let (outer, description) = (fs::get(epoll)?, fs::get(fd)?);
    if description.get::<HostFile>().is_some_and(File::seekable)
        || matches!(description.file.readiness(), Readiness::Always)
    {
        return Err(Errno::EPERM);
    }
    let epoll = outer.get::<Epoll>().filter(|_| !Rc::ptr_eq(&outer, &description));
    let epoll = epoll.ok_or(Errno::EINVAL)?;
    if operation == EPOLL_CTL_ADD && epoll.loops(&description, 1) {
        return Err(Errno::ELOOP);
    }
    let file = Rc::downgrade(&description);
    let mut members = epoll.members.borrow_mut();
    let old = members.iter().position(|member| member.fd == fd && member.file.ptr_eq(&file));
    let new = event.map(|epoll_event { events, data }| {
        description.edge_triggered.update(|before| before || events & EPOLLET != 0);
        Member { fd, file, events: events | ALWAYS, data, spent: Default::default() }
    });
    match (operation, old, new) {
        (EPOLL_CTL_ADD, None, Some(new)) => members.push(new),
        (EPOLL_CTL_MOD, Some(old), Some(new)) if new.events & EPOLLEXCLUSIVE == 0 => {
            members[old] = new
        }
        (EPOLL_CTL_DEL, Some(old), _) => drop(members.remove(old)),
        (EPOLL_CTL_ADD, Some(_), _) => return Err(Errno::EEXIST),
        (EPOLL_CTL_MOD | EPOLL_CTL_DEL, None, _) => return Err(Errno::ENOENT),
        _ => return Err(Errno::EINVAL),
    }
    thread::wake();
    Ok(())
}

pub fn wait(epoll: i32, into: Ptr<epoll_event>, room: i32, milliseconds: i32) -> Result<usize> {
    wait_until(epoll, into, room, scan::deadline(milliseconds))
}

pub fn pwait(
    epoll: i32,
    into: Ptr<epoll_event>,
    room: i32,
    milliseconds: i32,
    mask: Ptr<u64>,
    size: usize,
) -> Result<usize> {
    signal::with_mask(mask, size, || wait(epoll, into, room, milliseconds))
}

pub fn pwait2(
    epoll: i32,
    into: Ptr<epoll_event>,
    room: i32,
    timeout: Ptr<timespec>,
    mask: Ptr<u64>,
    size: usize,
) -> Result<usize> {
    let deadline = time::deadline(timeout)?;
    signal::with_mask(mask, size, || wait_until(epoll, into, room, deadline))
}

fn wait_until(epoll: i32, into: Ptr<epoll_event>, room: i32, deadline: u64) -> Result<usize> {
    let room = usize::try_from(room).ok().filter(|&room| room > 0).ok_or(Errno::EINVAL)?;
    let description = fs::get(epoll)?;
    let epoll = description.get::<Epoll>().ok_or(Errno::EINVAL)?;
    let result = scan::wait(deadline, || epoll.report(into, room));
    description.note_read();
    result
}
