//! `epoll`. Each wait looks at every member, in one hypercall.
//!
//! Pipes, sockets and `eventfd`s count their input, and each write to one is an edge. Of other files,
//! and of room to write, only levels are known. So an edge-triggered member that has reported such an
//! event keeps quiet about it until the program does what could bring on another: a read, or a write
//! that fills the buffer.
//!
//! Processes that share an `epoll` share its list. Each looks at the members that it has open.

use alloc::collections::BTreeMap;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;

use linux_raw_sys::general::{EPOLLET, EPOLLEXCLUSIVE, EPOLLONESHOT, POLLPRI};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::record::SharedRecord;
use super::{HostFile, exported};
use crate::kernel::Context;
use crate::kernel::file::poll::{
    self, ALWAYS_REPORTED, Probe, READABLE, Readiness, ScanResult, WRITABLE,
};
use crate::kernel::file::{Activity, Description, Export, Fd, File, Import};
use crate::platform::{Errno, LockCell, Result, UserPtr, bits_if};
use crate::sched::CloneKind;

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
    /// Holds a [`SharedMember`] for each.
    record: SharedRecord,
}

/// What other processes know of a member.
#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct SharedMember {
    /// That of its description.
    id: u64,
    data: u64,
    fd: Fd,
    events: u32,
}

struct Member {
    fd: Fd,
    /// It leads nowhere if only other processes have the file.
    file: Weak<Description>,
    /// That of its description, once the list has been shared with it.
    id: u64,
    /// Whether other processes may have the file too.
    is_inherited: bool,
    /// Zero once a one-shot member has been reported.
    events: u32,
    data: u64,
    /// The events that an edge-triggered member keeps quiet about.
    reported: u32,
    /// Its file's activity and edge when it was last looked at.
    seen: (Activity, u64),
    /// The input that it has last reported, if its file counts that.
    input: Option<u64>,
}

impl Member {
    fn new(fd: Fd, file: Weak<Description>, EpollEvent { events, data }: EpollEvent) -> Self {
        let events = events | ALWAYS_REPORTED;
        let (id, is_inherited, reported, seen, input) = Default::default();
        Self { fd, file, id, is_inherited, events, data, reported, seen, input }
    }

    /// Lets it report again the events that may have had a new edge.
    fn rearm(&mut self, activity: Activity, edge: u64) {
        let (old, old_edge) = core::mem::replace(&mut self.seen, (activity, edge));
        self.reported &= !(bits_if(activity.reads != old.reads, READABLE | POLLPRI)
            | bits_if(activity.short_writes != old.short_writes, WRITABLE)
            | bits_if(edge != old_edge, u32::MAX));
    }

    /// Records that what a probe has found is being reported, and gives the events for that.
    fn report(&mut self, probe: &Probe) -> u32 {
        // An edge comes with all that holds, as far as that is known.
        let (input, holding) = probe.edge.unzip();
        let quiet = self.reported & (ALWAYS_REPORTED | READABLE | WRITABLE);
        if self.events & EPOLLET != 0 {
            self.reported |= probe.ready & !bits_if(input.is_some(), READABLE);
            self.input = input;
        }
        if self.events & EPOLLONESHOT != 0 {
            self.events = 0;
        }
        holding.unwrap_or(probe.ready) | quiet
    }
}

impl Epoll {
    pub(super) fn import(input: &mut Import<'_>) -> Option<Self> {
        Some(Self { members: LockCell::default(), record: SharedRecord::import(input)? })
    }

    /// Takes over what other processes have changed.
    fn load(&self, cx: &mut Context, watches: bool) {
        let Some(bytes) = self.record.load(cx, watches) else { return };
        let old = core::mem::take(self.members.borrow_mut(cx));
        let mut old: BTreeMap<_, _> = old.into_iter().map(|it| ((it.id, it.fd.0), it)).collect();
        let shared =
            bytes.chunks_exact(size_of::<SharedMember>()).map(SharedMember::read_from_bytes);
        let member = |SharedMember { id, data, fd, events }| match old.remove(&(id, fd.0)) {
            Some(same) if (same.events, same.data) == (events, data) => same,
            other => {
                let mut open = cx.files().iter().map(|(_, it)| &it.description);
                // No check has been made here that another `epoll` would not make a loop.
                let is_it =
                    |it: &&Arc<Description>| it.has_id(cx, id) && it.downcast::<Self>().is_none();
                let find = || open.find(is_it).map(Arc::downgrade);
                let is_inherited = other.as_ref().is_none_or(|it| it.is_inherited);
                let file = other.map(|it| it.file).or_else(find);
                let new = Member::new(
                    fd,
                    file.unwrap_or(Weak::<Description<Self>>::new()),
                    EpollEvent { events, data },
                );
                Member { id, is_inherited, events, ..new }
            }
        };
        let members = shared.flatten().map(member).collect();
        self.members.set(cx, members);
    }

    /// The list, as other processes get it.
    fn encode(&self, cx: &mut Context) -> Vec<u8> {
        let mut members = core::mem::take(self.members.borrow_mut(cx));
        let mut bytes = Vec::new();
        for Member { fd, file, id, events, data, .. } in &mut members {
            *id = file.upgrade().map_or(*id, |file| file.id(cx));
            bytes
                .extend(SharedMember { id: *id, data: *data, fd: *fd, events: *events }.as_bytes());
        }
        self.members.set(cx, members);
        bytes
    }

    /// Tells other processes of a change. After `EBUSY` it is undone by the next load.
    fn store(&self, cx: &mut Context) -> Result {
        if !self.record.is_shared(cx) {
            return Ok(());
        }
        let bytes = self.encode(cx);
        self.record.store(cx, &bytes)
    }

    /// Forgets the members whose files have been closed, and looks at the others.
    fn look(&self, cx: &mut Context, may_wait: bool) -> Result<(Vec<Probe>, ScanResult)> {
        self.load(cx, may_wait);
        // They are taken out meanwhile, since looking at a file needs the context.
        let mut members = core::mem::take(self.members.borrow_mut(cx));
        let (count, is_shared) = (members.len(), self.record.is_shared(cx));
        members.retain(|it| it.file.strong_count() > 0 || (is_shared && it.is_inherited));
        let probe = |member: &mut Member| {
            let Some(description) = member.file.upgrade() else { return Probe::new(None, 0) };
            if member.events & EPOLLET != 0 {
                member.rearm(description.watch_activity(cx), description.file.edge(cx));
            }
            let mut probe =
                Probe::new(Some(description), member.events & 0xffff & !member.reported);
            probe.old_edge = member.input;
            probe
        };
        let mut probes: Vec<_> = members.iter_mut().map(probe).collect();
        self.members.set(cx, members);
        if probes.len() < count {
            // If another process comes between, the list only keeps a member that is never ready.
            let _ = self.store(cx);
        }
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
        loop {
            let (probes, result) = self.look(cx, may_wait)?;
            let members = self.members.borrow_mut(cx);
            let (mut ready, mut has_disarmed) = (0, false);
            for (index, probe) in probes.iter().enumerate().filter(|(_, probe)| probe.ready != 0) {
                let member = &mut members[index];
                // A fault must not use the event up.
                into.add(ready).write(EpollEvent { events: 0, data: 0 })?;
                into.add(ready)
                    .write(EpollEvent { events: member.report(probe), data: member.data })?;
                has_disarmed |= member.events == 0;
                ready += 1;
                if ready == room {
                    // The rest go first next time, so that none starves.
                    members.rotate_left(index + 1);
                    break;
                }
            }
            // Only one process gets a one-shot event.
            if !has_disarmed || self.store(cx) != Err(Errno::EBUSY) {
                return Ok(ScanResult { ready, ..result });
            }
        }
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

    fn change(
        &self,
        cx: &mut Context,
        (fd, file): (Fd, &Arc<Description>),
        change: EpollChange,
    ) -> Result {
        self.load(cx, false);
        let weak = Arc::downgrade(file);
        let is_same = |it: &Member| it.file.ptr_eq(&weak) || (it.id != 0 && file.has_id(cx, it.id));
        let old = self.members.borrow(cx).iter().position(|it| it.fd == fd && is_same(it));
        let members = self.members.borrow_mut(cx);
        match (change, old) {
            (EpollChange::Add(_), Some(_)) => return Err(Errno::EEXIST),
            (EpollChange::Add(event), None) => members.push(Member::new(fd, weak, event)),
            (_, None) => return Err(Errno::ENOENT),
            (EpollChange::Modify(event), _) if event.events & EPOLLEXCLUSIVE != 0 => {
                return Err(Errno::EINVAL);
            }
            (EpollChange::Modify(event), Some(old)) => {
                let Member { id, is_inherited, ref file, .. } = members[old];
                members[old] = Member { id, is_inherited, ..Member::new(fd, file.clone(), event) };
            }
            (EpollChange::Delete, Some(old)) => drop(members.remove(old)),
        }
        cx.scheduler.wake_pollers();
        self.store(cx)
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

    fn share(&self, cx: &mut Context, child: CloneKind) -> Result {
        if child != CloneKind::Fork {
            self.load(cx, false);
            return Ok(());
        }
        let members = self.members.borrow_mut(cx);
        members.retain(|it| it.file.strong_count() > 0 || it.is_inherited);
        members.iter_mut().for_each(|member| member.is_inherited = true);
        let bytes = self.encode(cx);
        self.record.share(cx, &bytes)
    }

    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        out.word(exported::EPOLL);
        self.record.export(cx, out)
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
    loop {
        match epoll.change(cx, (fd, &description), change) {
            Err(Errno::EBUSY) => {}
            result => return result,
        }
    }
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
