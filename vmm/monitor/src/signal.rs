//! Signals between tasks, which are writes.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;

use seif_abi::page::event;
use seif_abi::process::MAX_QUEUED_SIGNALS;
use seif_label::Label;

use crate::sched::Stamp;
use crate::{Account, Charge, Errno, Monitor, Outcome, Pid, Resource, Result, Scheduler, TaskId};

pub(crate) const SIGKILL: u8 = 9;
pub(crate) const SIGCHLD: u8 = 17;
pub(crate) const SIGCONT: u8 = 18;
pub(crate) const SIGXCPU: u8 = 24;
/// `SIGSTOP`, `SIGTSTP`, `SIGTTIN` and `SIGTTOU`.
const STOPS: RangeInclusive<u8> = 19..=22;
const SIGRTMIN: u8 = 32;
const SIGRTMAX: u8 = 64;
/// The `si_code` of `tgkill`, which no sender may claim.
const SI_TKILL: i32 = -6;
/// What a signal costs in memory when one with its number is pending already.
const QUEUED_PRICE: u64 = 64;

/// Under `lockstep`, how many signals may wait for a task's clock before repeats are merged.
const MAX_COMING: usize = 256;

/// For how many targets of one signal the trace gets a denial or a use of privilege.
const MAX_TRACED: usize = 8;

/// A signal that waits to be collected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signal {
    /// Which signal.
    pub number: u8,
    /// The sender's pid, or zero for the host.
    pub sender: Pid,
    /// Its `si_code`.
    pub code: i32,
    /// Its `si_status`, or the value that it was queued with.
    pub value: u64,
}

pub(crate) struct Signals {
    /// The oldest of each number, and those behind it.
    pending: BTreeMap<u8, (Signal, VecDeque<Signal>)>,
    /// For those behind. The target pays, so a sender learns nothing of how many there are.
    charge: Charge,
    /// Sent at a logical time that the task has not yet passed.
    coming: BTreeMap<Stamp, Signal>,
}

impl Signals {
    pub fn new(account: &Account) -> Self {
        let charge = account.empty(Resource::Memory);
        Self { pending: BTreeMap::new(), charge, coming: BTreeMap::new() }
    }

    /// The logical time at which the next one arrives.
    pub fn next_arrival(&self) -> Option<u64> {
        self.coming.keys().next().map(|sent| sent.after())
    }

    /// Makes pending all that have arrived by `time`, and says whether any had.
    pub fn arrive(&mut self, time: u64) -> bool {
        let mut any = false;
        while self.next_arrival().is_some_and(|arrival| arrival <= time)
            && let Some((_, signal)) = self.coming.pop_first()
        {
            self.add(signal);
            any = true;
        }
        any
    }

    fn add(&mut self, signal: Signal) {
        if signal.number == SIGCONT {
            self.pending.retain(|number, _| !STOPS.contains(number));
        } else if STOPS.contains(&signal.number) {
            self.pending.remove(&SIGCONT);
        }
        let Some((_, behind)) = self.pending.get_mut(&signal.number) else {
            self.pending.insert(signal.number, (signal, VecDeque::new()));
            return;
        };
        let price = self.charge.amount() + QUEUED_PRICE;
        let has_room = price <= MAX_QUEUED_SIGNALS as u64 * QUEUED_PRICE;
        if signal.number >= SIGRTMIN && has_room && self.charge.resize(price).is_ok() {
            behind.push_back(signal);
        }
    }

    /// The oldest of the lowest number, and how many are left.
    fn take(&mut self) -> Option<(Signal, usize)> {
        let (number, (signal, mut behind)) = self.pending.pop_first()?;
        if let Some(next) = behind.pop_front() {
            if behind.capacity() > 2 * behind.len() + 4 {
                behind.shrink_to_fit();
            }
            self.pending.insert(number, (next, behind));
            _ = self.charge.resize(self.charge.amount() - QUEUED_PRICE);
        }
        Some((signal, self.pending.values().map(|(_, behind)| 1 + behind.len()).sum()))
    }
}

impl Monitor {
    /// `kill`. The answer depends only on the targets that the sender sees.
    pub fn signal(&mut self, task: TaskId, which: Pid, number: u8) -> Result<()> {
        self.queue_signal(task, which, number, (0, 0))
    }

    /// The same with an `si_code` and a value, as `sigqueue`.
    pub fn queue_signal(
        &mut self,
        task: TaskId,
        which: Pid,
        number: u8,
        (code, value): (i32, u64),
    ) -> Result<()> {
        if number > SIGRTMAX {
            return Err(Errno::Invalid.into());
        } else if code > 0 || code == SI_TKILL {
            return Err(Errno::NotPermitted.into());
        }
        let targets = self.compare(task, |monitor, known, fuel| {
            let (sender, mut found) = (monitor.task(task)?, Vec::new());
            for id in monitor.targets(task, which)? {
                let Some(label) = monitor.mortal(id).filter(|_| !monitor.is_ahead(id, task)) else {
                    continue;
                };
                let is_seen = known.flows([&label, &sender.label], &sender.own, fuel)?;
                let is_reached = known.flows([&sender.label, &label], &sender.own, fuel)?;
                found.push((id, label, is_seen, is_reached));
            }
            // The sender may be ending itself.
            found.sort_by_key(|&(id, ..)| id == task);
            Ok(found)
        })?;
        let sender = self.task(task)?;
        let (own, pid) = (sender.own.clone(), sender.process.pid);
        let zombie = sender.process.children.contains_key(&which);
        let cause = || format!("signalling process {which}");
        let (mut reached, mut refused) = (false, None);
        for (index, (target, label, is_seen, is_reached)) in targets.into_iter().enumerate() {
            if number != 0 && index < MAX_TRACED {
                self.may_write_blindly(task, &label, &own, &cause);
            }
            if number != 0 && !is_reached {
                refused = refused.or(is_seen.then_some(label));
                continue;
            }
            reached |= is_seen;
            self.strike(target, Signal { number, sender: pid, code, value }, Some(task));
        }
        match refused {
            _ if reached => Ok(()),
            Some(label) => self.may_write(task, &label, cause).map(drop),
            None if zombie => Ok(()),
            None => Err(Errno::NoProcess.into()),
        }
    }

    /// Sends a signal from outside the run, as a terminal does.
    pub fn signal_from_host(&mut self, target: TaskId, number: u8) {
        self.strike(target, Signal { number, sender: 0, code: 0, value: 0 }, None);
    }

    /// Takes the lowest pending signal, and says how many more there are.
    pub fn collect(&mut self, task: TaskId) -> Result<Option<(Signal, usize)>> {
        Ok(self.task_mut(task)?.signals.take())
    }

    /// A task is about to be reaped, or to rise `to` a label. The children that see it go get the
    /// signals that they have asked for.
    pub(crate) fn signal_orphans(&mut self, id: TaskId, to: Option<&Label>) {
        let Some(parent) = self.record(id) else { return };
        let orphan = |child: TaskId| {
            let task = self.task(child).ok().filter(|task| task.process.orphan_signal != 0)?;
            let sees_it_go = task.sees(&parent.label) && to.is_none_or(|to| !task.sees(to));
            sees_it_go.then_some((child, task.process.orphan_signal))
        };
        let children = parent.process.children.values();
        let orphans: Vec<_> = children.filter_map(|child| orphan(child.task)).collect();
        let sender = parent.process.pid;
        for (child, number) in orphans {
            self.strike(child, Signal { number, sender, code: 0, value: 0 }, Some(id));
        }
    }

    pub(crate) fn post(&mut self, target: TaskId, signal: Signal, sent: Stamp) {
        let lockstep = self.config.scheduler == Scheduler::Lockstep;
        let Ok(task) = self.task_mut(target) else { return };
        let coming = &mut task.signals.coming;
        if !lockstep || sent.is_by(target) {
            task.signals.add(signal);
            self.raise(target, event::SIGNAL);
        } else if coming.len() < MAX_COMING || coming.values().all(|it| it.number != signal.number)
        {
            coming.insert(sent, signal);
            self.reschedule(target);
        }
    }

    fn strike(&mut self, target: TaskId, signal: Signal, by: Option<TaskId>) {
        match signal.number {
            0 => {}
            SIGKILL => self.doom(target, Outcome::Signaled(SIGKILL), by),
            _ => {
                let sent = self.stamp(by);
                self.post(target, signal, sent);
            }
        }
    }

    /// Whom `kill(which)` means. Of tasks or groups that share a number, one that the sender sees
    /// comes first. If it sees none it means them all, since they may be hidden from each other.
    fn targets(&self, task: TaskId, which: Pid) -> Result<Vec<TaskId>> {
        let sender = self.task(task)?;
        let seen = |id: TaskId| self.task(id).is_ok_and(|other| sender.sees(&other.label));
        Ok(match which {
            1.. => match self.find(task, which) {
                Ok(target) => vec![target],
                Err(_) if sender.process.children.contains_key(&which) => Vec::new(),
                Err(_) => self.processes.with_pid(which).collect(),
            },
            -1 => {
                let peers = self.tasks.iter().filter(|&(&id, other)| {
                    id != task && other.process.session == sender.process.session
                });
                let mut peers: Vec<_> = peers.map(|(&id, _)| id).collect();
                peers.sort_unstable();
                peers
            }
            _ => {
                let own = sender.process.group;
                let number = if which == 0 { own.0 } else { which.saturating_neg() };
                let members: Vec<_> = self.processes.in_group(number).collect();
                let is_shared = members.iter().any(|other| other.0 != members[0].0);
                let known = || members.iter().find(|it| seen(it.1)).map(|it| it.0);
                let group =
                    if number == own.0 { Some(own) } else { is_shared.then(known).flatten() };
                members
                    .iter()
                    .filter(|it| group.is_none_or(|group| it.0 == group))
                    .map(|it| it.1)
                    .collect()
            }
        })
    }
}
