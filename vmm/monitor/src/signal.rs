//! Signals between tasks, which are writes.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use seif_abi::page::event;

use crate::sched::Stamp;
use crate::{Errno, Monitor, Outcome, Pid, Result, Scheduler, TaskId};

pub(crate) const SIGKILL: u8 = 9;
pub(crate) const SIGCHLD: u8 = 17;
pub(crate) const SIGCONT: u8 = 18;
pub(crate) const SIGXCPU: u8 = 24;
/// `SIGSTOP`, `SIGTSTP`, `SIGTTIN` and `SIGTTOU`.
const STOPS: RangeInclusive<u8> = 19..=22;
const SIGRTMAX: u8 = 64;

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
    /// Its `si_status`.
    pub status: u8,
}

#[derive(Default)]
pub(crate) struct Signals {
    pending: BTreeMap<u8, Signal>,
    /// Sent at a logical time that the task has not yet passed.
    coming: BTreeMap<Stamp, Signal>,
}

impl Signals {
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
        self.pending.entry(signal.number).or_insert(signal);
    }
}

impl Monitor {
    /// `kill`. The answer depends only on the targets that the sender sees.
    pub fn signal(&mut self, task: TaskId, which: Pid, number: u8) -> Result<()> {
        if number > SIGRTMAX {
            return Err(Errno::Invalid.into());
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
            self.strike(target, Signal { number, sender: pid, code: 0, status: 0 }, Some(task));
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
        self.strike(target, Signal { number, sender: 0, code: 0, status: 0 }, None);
    }

    /// Takes the lowest pending signal, and says how many more there are.
    pub fn collect(&mut self, task: TaskId) -> Result<Option<(Signal, usize)>> {
        let pending = &mut self.task_mut(task)?.signals.pending;
        Ok(pending.pop_first().map(|(_, signal)| (signal, pending.len())))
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
