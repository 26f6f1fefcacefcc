//! Linux's view of tasks: pids, parents, groups and `wait`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use seif_abi::process::PID_LIMIT;
use seif_label::Label;

use crate::id::Purpose;
use crate::lifecycle::Birth;
use crate::sched::Stamp;
use crate::signal::{SIGCHLD, SIGCONT, SIGKILL, SIGXCPU};
use crate::{
    Budget, Charge, Errno, Monitor, Origin, Outcome, Pid, Refusal, Resource, Result, Scheduler,
    Signal, TaskId, Usage,
};

/// The most children that a task may have, counting those that it has yet to wait for.
const MAX_CHILDREN: usize = 32_768;
/// The price of a handle covers this many bytes of a child's label.
const FREE_LABEL_BYTES: usize = 512;

/// A pid and the task it was made for. Tasks hidden from each other may get the same pid.
pub(crate) type Name = (Pid, TaskId);

pub(crate) struct Process {
    pub pid: Pid,
    pub group: Name,
    pub session: Name,
    /// The first task of its process tree.
    pub ancestor: TaskId,
    pub title: Arc<[u8]>,
    parent: Option<TaskId>,
    pub children: BTreeMap<Pid, Child>,
    /// The children that have news, oldest first.
    news: BTreeSet<(Stamp, Pid)>,
    /// Children that have no guest yet.
    pub reserved: BTreeSet<TaskId>,
    /// Whether it has found no news in this round.
    pub awaits_news: bool,
    auto_reap: bool,
    /// What it is sent when its parent is gone, or zero.
    pub orphan_signal: u8,
    usage: Usage,
}

pub(crate) struct Child {
    pub task: TaskId,
    /// Bounds all that its parent hears of it: its clearance, or the label of their tree.
    pub label: Label,
    /// For this record, and for the label.
    _charges: [Charge; 2],
    /// Its group when it last had news.
    group: Pid,
    news: Option<(Stamp, News)>,
}

/// Which changes in a child [`Monitor::wait`] reports.
#[derive(Clone, Copy, Debug, Default)]
pub struct WaitFor {
    /// That it ended.
    pub ended: bool,
    /// That it stopped.
    pub stopped: bool,
    /// That it continued.
    pub continued: bool,
    /// Whether to leave the news in place.
    pub peek: bool,
}

/// A change in a child.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    /// It ended.
    Ended(Outcome, Usage),
    /// This signal stopped it.
    Stopped(u8),
    /// It continued.
    Continued,
}

/// Where a task stands among the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Its pid.
    pub pid: Pid,
    /// Its parent's, or 1.
    pub parent: Pid,
    /// Its process group.
    pub group: Pid,
    /// Its session.
    pub session: Pid,
}

#[derive(Default)]
pub(crate) struct Table {
    pids: BTreeSet<Name>,
    groups: BTreeSet<(Name, TaskId)>,
}

impl Process {
    pub fn new(id: TaskId, pid: Pid) -> Self {
        Self {
            pid,
            group: (pid, id),
            session: (pid, id),
            ancestor: id,
            title: Arc::default(),
            parent: None,
            children: BTreeMap::new(),
            news: BTreeSet::new(),
            reserved: BTreeSet::new(),
            awaits_news: false,
            auto_reap: false,
            orphan_signal: 0,
            usage: Usage::default(),
        }
    }
}

impl Table {
    pub fn records(&self) -> usize {
        self.pids.len() + self.groups.len()
    }

    pub fn add(&mut self, id: TaskId, process: &Process) {
        self.pids.insert((process.pid, id));
        self.groups.insert((process.group, id));
    }

    pub fn with_pid(&self, pid: Pid) -> impl Iterator<Item = TaskId> {
        self.pids.range((pid, TaskId(0))..=(pid, TaskId(u64::MAX))).map(|&(_, id)| id)
    }

    pub fn in_group(&self, group: Pid) -> impl Iterator<Item = (Name, TaskId)> {
        let (first, last) = (TaskId(0), TaskId(u64::MAX));
        self.groups.range(((group, first), first)..=((group, last), last)).copied()
    }
}

impl News {
    /// As the status that `wait4` gives.
    pub fn status(self) -> u16 {
        match self.cause() {
            (CLD_EXITED, status) => u16::from(status) << 8,
            (CLD_STOPPED, signal) => u16::from_be_bytes([signal, 0x7f]),
            (CLD_CONTINUED, _) => 0xffff,
            (_, signal) => signal.into(),
        }
    }

    /// As the `si_code` and `si_status` of `SIGCHLD`.
    fn cause(self) -> (i32, u8) {
        use Outcome::*;
        match self {
            Self::Ended(Exited(status) | NotStarted(status), _) => (CLD_EXITED, status),
            Self::Ended(Signaled(signal) | Faulted(signal), _) => (CLD_KILLED, signal),
            Self::Ended(CpuLimit, _) => (CLD_KILLED, SIGXCPU),
            Self::Ended(..) => (CLD_KILLED, SIGKILL),
            Self::Stopped(signal) => (CLD_STOPPED, signal),
            Self::Continued => (CLD_CONTINUED, SIGCONT),
        }
    }
}

const CLD_EXITED: i32 = 1;
const CLD_KILLED: i32 = 2;
const CLD_STOPPED: i32 = 5;
const CLD_CONTINUED: i32 = 6;

impl Monitor {
    /// The task's process id.
    pub fn pid(&self, task: TaskId) -> Result<Pid> {
        Ok(self.task(task)?.process.pid)
    }

    /// A clone that is never above its parent, so that the parent may wait for it: it cannot rise,
    /// or they rise together. It waits for [`Self::launch`] or [`Self::cancel`].
    pub fn fork(&mut self, parent: TaskId) -> Result<(TaskId, Pid)> {
        self.copy_handles(parent, parent, true)?;
        let child = self.add_process(parent, Origin::Fork, |monitor, child| {
            monitor.inherit_handles(parent, child)?;
            monitor.inherit_pipes(parent, child, None)?;
            monitor.inherit_power(parent, child);
            let own_handle = monitor.task(parent)?.own_handle;
            let task = monitor.task_mut(child)?;
            task.own_handle = own_handle;
            task.pay_for_labels()
        });
        self.drop_inheritance(parent);
        Ok((child?, self.pid(child?)?))
    }

    /// A child that has no guest until [`Self::equip`] and [`Self::launch`].
    pub fn reserve(&mut self, parent: TaskId) -> Result<Pid> {
        let child = self.add_process(parent, Origin::Spawn, |_, _| Ok(()))?;
        self.task_mut(parent)?.process.reserved.insert(child);
        self.pid(child)
    }

    /// Gives a reserved child these of its parent's pipe handles. `None` if it was killed.
    pub fn equip(&mut self, parent: TaskId, pid: Pid, pipes: &[u64]) -> Result<Option<TaskId>> {
        let child = self.reserved(parent, pid)?;
        if self.task(child).is_err() {
            self.end_reservation(parent, child);
            return Ok(None);
        }
        self.inherit_pipes(parent, child, Some(pipes))?;
        Ok(Some(child))
    }

    /// Ends a reserved child that never booted.
    pub fn abandon(&mut self, parent: TaskId, pid: Pid, outcome: Outcome) -> Result<()> {
        let child = self.reserved(parent, pid)?;
        self.end_reservation(parent, child);
        self.doom(child, outcome, Some(parent));
        Ok(())
    }

    /// Records what a task has used, before it is reaped. Under `lockstep` parents are told zero.
    pub fn set_usage(&mut self, task: TaskId, usage: Usage) {
        if self.config.scheduler != Scheduler::Lockstep
            && let Some(task) = self.record_mut(task)
        {
            task.process.usage = usage;
        }
    }

    /// `wait4`. It needs no guard: a child's label always flows to its parent's.
    pub fn wait(&mut self, id: TaskId, which: Pid, what: WaitFor) -> Result<(Pid, News)> {
        let process = &self.task(id)?.process;
        let group = if which == 0 { process.group.0 } else { which.saturating_neg() };
        let chosen = |pid: Pid, child: &Child| match which {
            -1 => true,
            1.. => pid == which,
            _ => group == self.record(child.task).map_or(child.group, |task| task.process.group.0),
        };
        let wanted = |news| match news {
            News::Ended(..) => what.ended,
            News::Stopped(_) => what.stopped,
            News::Continued => what.continued,
        };
        let news_of = |pid: Pid| {
            let child = process.children.get(&pid).filter(|child| chosen(pid, child))?;
            child.news.filter(|&(_, news)| wanted(news)).map(|(at, news)| (at, pid, news))
        };
        let (found, any) = match which > 0 {
            true => (news_of(which), process.children.contains_key(&which)),
            false => (
                process.news.iter().find_map(|&(_, pid)| news_of(pid)),
                process.children.iter().any(|(&pid, child)| chosen(pid, child)),
            ),
        };
        let now = self.now(id)?;
        match found {
            Some((at, pid, news)) if at <= now => {
                match news {
                    _ if what.peek => {}
                    News::Ended(..) => self.forget_pid(id, pid),
                    _ => self.task_mut(id)?.process.set_news(pid, None),
                }
                Ok((pid, news))
            }
            _ if any => {
                // Any child's news wakes it, so news that is already on its way must too.
                let coming = process.news.range((now, 0)..).next().map(|&(at, _)| at);
                self.task_mut(id)?.process.awaits_news = true;
                self.expect(id, coming);
                Err(Refusal::WouldBlock)
            }
            _ => Err(Errno::NoChild.into()),
        }
    }

    /// Tells the parent that the task has stopped for a signal, or with `None` continued.
    pub fn report_stop(&mut self, id: TaskId, signal: Option<u8>) -> Result<()> {
        let Process { pid, group, parent, .. } = self.task(id)?.process;
        let (news, at) = (signal.map_or(News::Continued, News::Stopped), self.stamp(Some(id)));
        self.tell_parent(parent, (pid, id), group.0, news, at);
        Ok(())
    }

    /// Whether children that end vanish without being waited for.
    pub fn set_auto_reap(&mut self, task: TaskId, on: bool) -> Result<()> {
        self.task_mut(task)?.process.auto_reap = on;
        Ok(())
    }

    /// The identity of a task that the caller sees, or with pid zero its own.
    pub fn identity(&self, task: TaskId, pid: Pid) -> Result<Identity> {
        let (caller, process) = (self.task(task)?, &self.task(self.find(task, pid)?)?.process);
        let parent = process.parent.and_then(|parent| self.task(parent).ok());
        let parent = parent.filter(|parent| caller.sees(&parent.label));
        Ok(Identity {
            pid: process.pid,
            parent: parent.map_or(1, |parent| parent.process.pid),
            group: process.group.0,
            session: process.session.0,
        })
    }

    /// `setpgid`.
    pub fn set_group(&mut self, task: TaskId, pid: Pid, group: Pid) -> Result<()> {
        let id = self.find(task, pid)?;
        let (caller, target) = (self.task(task)?, self.task(id)?);
        let (own, session) = ((target.process.pid, id), caller.process.session);
        if id != task && target.process.parent != Some(task) {
            return Err(Errno::NoProcess.into());
        }
        let peer = |&(_, member): &(Name, TaskId)| {
            self.task(member)
                .is_ok_and(|it| caller.sees(&it.label) && it.process.session == session)
        };
        let group = match group {
            ..0 => return Err(Errno::Invalid.into()),
            _ if group == 0 || group == own.0 => Some(own),
            _ => self.processes.in_group(group).find(peer).map(|(name, _)| name),
        };
        let movable = target.process.session == session && session != own;
        let group = group.filter(|&group| movable || group == target.process.group);
        let (group, label) = (group.ok_or(Errno::NotPermitted)?, target.label.clone());
        self.may_write(task, &label, || format!("moving process {pid} to a group"))?;
        self.regroup(id, group)
    }

    /// `setsid`, for the task or a child that it has reserved.
    pub fn new_session(&mut self, task: TaskId, pid: Pid) -> Result<Pid> {
        let (id, process) = self.own_or_reserved(task, pid)?;
        let own = (process.pid, id);
        if process.group == own {
            return Err(Errno::NotPermitted.into());
        }
        process.session = own;
        self.regroup(id, own)?;
        Ok(own.0)
    }

    /// `PR_SET_PDEATHSIG`, for the task or a child that it has reserved. Gives the signal before.
    pub fn set_orphan_signal(&mut self, task: TaskId, pid: Pid, signal: Option<u8>) -> Result<u8> {
        let own = &mut self.own_or_reserved(task, pid)?.1.orphan_signal;
        Ok(signal.map_or(*own, |signal| std::mem::replace(own, signal)))
    }

    fn own_or_reserved(&mut self, task: TaskId, pid: Pid) -> Result<(TaskId, &mut Process)> {
        let id = if pid == 0 || pid == self.pid(task)? { task } else { self.reserved(task, pid)? };
        Ok((id, &mut self.task_mut(id).or(Err(Errno::NoProcess))?.process))
    }

    /// The task that the caller sees under this pid.
    pub(crate) fn find(&self, task: TaskId, pid: Pid) -> Result<TaskId> {
        let caller = self.task(task)?;
        if pid == 0 || pid == caller.process.pid {
            return Ok(task);
        }
        let seen = |id: &TaskId| self.mortal(*id).is_some_and(|label| caller.sees(&label));
        let found = match caller.process.children.get(&pid) {
            Some(child) => Some(child.task).filter(seen),
            None => self.processes.with_pid(pid).find(seen),
        };
        Ok(found.ok_or(Errno::NoProcess)?)
    }

    /// A pid that is new to the maker, or for a task that the host makes, to that task at `label`.
    /// To avoid those of hidden tasks would tell of them.
    pub(crate) fn new_pid(&self, id: TaskId, maker: Option<TaskId>, label: &Label) -> Pid {
        let maker = maker.and_then(|maker| self.task(maker).ok());
        let seen = |other: TaskId| match (maker, self.task(other)) {
            (_, Err(_)) => false,
            // The first tasks are all made before any runs.
            (None, Ok(_)) => true,
            (Some(maker), Ok(other)) if maker.is_host() => other.label.flows_to(label),
            (Some(maker), Ok(other)) => maker.sees(&other.label),
        };
        let taken = |pid: Pid| {
            maker.is_some_and(|maker| maker.process.children.contains_key(&pid))
                || self.processes.with_pid(pid).any(seen)
                || self.processes.in_group(pid).any(|(_, member)| seen(member))
        };

        let candidates = (0..).map(|attempt| self.hash(Purpose::Pid, id, attempt)[0] % PID_LIMIT);
        let mut pids = candidates.filter_map(|bits| Pid::try_from(bits).ok());
        pids.find(|&pid| pid > 1 && !taken(pid)).expect("the candidates never end")
    }

    pub(crate) fn end_reservation(&mut self, parent: TaskId, child: TaskId) {
        if let Ok(parent) = self.task_mut(parent) {
            parent.process.reserved.remove(&child);
        }
    }

    pub(crate) fn forget_child(&mut self, parent: TaskId, child: TaskId) {
        if let Ok(task) = self.task_mut(child)
            && task.process.parent.take().is_some()
        {
            let pid = task.process.pid;
            self.forget_pid(parent, pid);
        }
    }

    pub(crate) fn end_process(
        &mut self,
        id: TaskId,
        process: &Process,
        outcome: Outcome,
        at: Stamp,
    ) {
        self.processes.pids.remove(&(process.pid, id));
        self.processes.groups.remove(&(process.group, id));

        let news = News::Ended(outcome, process.usage);
        self.tell_parent(process.parent, (process.pid, id), process.group.0, news, at);
    }

    fn add_process(
        &mut self,
        parent: TaskId,
        origin: Origin,
        give: impl FnOnce(&mut Self, TaskId) -> Result<()>,
    ) -> Result<TaskId> {
        let task = self.task(parent)?;
        let (label, own) = (task.label.clone(), task.own.clone());
        let Process { group, session, ancestor, auto_reap, .. } = task.process;
        let title = task.process.title.clone();
        if task.process.children.len() >= MAX_CHILDREN {
            return Err(Refusal::Budget(Resource::Tasks));
        }
        let size = label.footprint().saturating_sub(FREE_LABEL_BYTES) as u64;
        let charges =
            [task.account.hold(Resource::Handles, 1)?, task.account.hold(Resource::Memory, size)?];
        let clearance = if task.rising.tree.is_some() { &task.clearance } else { &label }.clone();
        let birth = Birth { origin, maker: Some(parent), label: label.clone(), clearance, own };
        let id = self.add_child(parent, birth, &Budget::default())?;
        self.outfit(id, |monitor| give(monitor, id))?;

        self.regroup(id, group)?;
        let process = &mut self.task_mut(id)?.process;
        (process.parent, process.session, process.auto_reap) = (Some(parent), session, auto_reap);
        (process.ancestor, process.title) = (ancestor, title);
        let (pid, child) =
            (process.pid, Child { task: id, label, _charges: charges, group: group.0, news: None });
        self.task_mut(parent)?.process.children.insert(pid, child);
        self.announce(id);
        Ok(id)
    }

    pub(crate) fn reserved(&self, parent: TaskId, pid: Pid) -> Result<TaskId> {
        let process = &self.task(parent)?.process;
        let child = process.children.get(&pid).map(|child| child.task);
        Ok(child.filter(|child| process.reserved.contains(child)).ok_or(Errno::NoProcess)?)
    }

    fn regroup(&mut self, id: TaskId, group: Name) -> Result<()> {
        let old = std::mem::replace(&mut self.task_mut(id)?.process.group, group);
        self.processes.groups.remove(&(old, id));
        self.processes.groups.insert((group, id));
        Ok(())
    }

    /// The parent hears no more of this child.
    pub(crate) fn forget_pid(&mut self, parent: TaskId, pid: Pid) {
        let Ok(task) = self.task_mut(parent) else { return };
        task.process.set_news(pid, None);
        if let Some(child) = task.process.children.remove(&pid) {
            task.process.reserved.remove(&child.task);
        }
    }

    fn tell_parent(&mut self, parent: Option<TaskId>, of: Name, group: Pid, news: News, at: Stamp) {
        let (pid, id) = of;
        let Some((parent, task)) = parent.and_then(|p| Some((p, self.task_mut(p).ok()?))) else {
            return;
        };
        let process = &mut task.process;
        let Some(child) = process.children.get_mut(&pid).filter(|child| child.task == id) else {
            return;
        };
        child.group = group;
        let (awaits_news, label) = (process.awaits_news, child.label.clone());
        process.set_news(pid, Some((at, news)));
        if process.auto_reap && matches!(news, News::Ended(..)) {
            self.forget_pid(parent, pid);
        }
        let (code, status) = news.cause();
        let Some(reader) = self.try_read(parent, &label) else { return };
        self.post(parent, Signal { number: SIGCHLD, sender: pid, code, value: status.into() }, at);
        if awaits_news {
            self.wake_reader(&reader, at);
        }
    }
}

impl Process {
    fn set_news(&mut self, pid: Pid, news: Option<(Stamp, News)>) {
        let Some(child) = self.children.get_mut(&pid) else { return };
        if let Some((old, _)) = std::mem::replace(&mut child.news, news) {
            self.news.remove(&(old, pid));
        }
        self.news.extend(news.map(|(at, _)| (at, pid)));
    }
}
