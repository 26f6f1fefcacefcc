//! How tasks begin and end.

use std::collections::{BTreeMap, BTreeSet};

use seif_label::{Formula, Label, Privilege};

use crate::budget::Shares;
use crate::mailbox::Mailbox;
use crate::process::Process;
use crate::sched::{Stamp, Thread};
use crate::signal::Signals;
use crate::task::{Task, Template};
use crate::{Budget, Effect, Monitor, Origin, Outcome, Refusal, Resource, Result, TaskId};

/// A task that the host starts.
#[derive(Clone, Debug)]
pub struct Root {
    /// Its first label. The host sees to it that this flows to the clearance.
    pub label: Label,
    /// The highest it may rise.
    pub clearance: Label,
    /// Its own privilege.
    pub privilege: Privilege,
    /// The name by which others look it up.
    pub name: Option<String>,
    /// What it and its descendants may use. It is theirs alone.
    pub budget: Budget,
    /// Whether it may freeze itself to be a template.
    pub template: bool,
}

impl Default for Root {
    fn default() -> Self {
        Self {
            label: Label::public(),
            clearance: Label::top(),
            privilege: Privilege::none(),
            name: None,
            budget: Budget::default(),
            template: false,
        }
    }
}

/// What every new task needs.
pub(crate) struct Birth {
    pub origin: Origin,
    pub maker: Option<TaskId>,
    pub label: Label,
    pub clearance: Label,
    pub own: Privilege,
}

impl Monitor {
    /// Makes a task, which waits for [`Self::launch`]. It fails if the budget has no task in it.
    pub fn add_root(&mut self, root: Root) -> Result<TaskId> {
        let id = self.add_granted(Origin::Root, None, root)?;
        self.announce(id);
        Ok(id)
    }

    /// Makes the embedding program a task. It is trusted: it sends and reads at any label and
    /// never rises, no scheduler holds it up, and no task can kill it. When a message that it
    /// waits for comes, it gets the ready event. A run with such a task never stalls.
    pub fn add_host(&mut self, name: Option<String>) -> Result<TaskId> {
        let privilege = Formula::falsity().into();
        let root = Root { label: Label::bottom(), privilege, name, ..Root::default() };
        let id = self.add_granted(Origin::Host, None, root)?;
        self.announce(id);
        Ok(id)
    }

    /// Makes a task a template: it never runs again, and lasts until it is ended.
    pub fn freeze(&mut self, id: TaskId) -> Result<()> {
        let task = self.task_mut(id)?;
        if task.template != Template::Warming {
            return Err(Refusal::NotTemplate);
        }
        task.template = Template::Frozen;
        let (pipes, at) = (std::mem::take(&mut task.pipes), self.stamp(Some(id)));
        pipes.into_values().flatten().for_each(|end| self.close_end(id, end, at));
        self.shelve(id);
        Ok(())
    }

    /// Whether [`Self::freeze`] would succeed.
    pub fn may_freeze(&self, task: TaskId) -> bool {
        self.task(task).is_ok_and(|task| task.template == Template::Warming)
    }

    /// Makes a task from a frozen template, for a host task; it waits for [`Self::launch`]. It has
    /// the template's values and references. The template's label must flow to its own. With a
    /// `result` label, which bounds its clearance, its id is a value that the host holds.
    pub fn clone_template(
        &mut self,
        host: TaskId,
        template: TaskId,
        root: Root,
        result: Option<Label>,
    ) -> Result<TaskId> {
        let frozen = self.task(template).ok().filter(|task| task.template == Template::Frozen);
        let from = frozen.ok_or(Refusal::NotTemplate)?.label.clone();
        let clearance = match &result {
            Some(result) => root.clearance.meet(result)?,
            None => root.clearance.clone(),
        };
        let (none, cause) = (self.no_privilege.clone(), || "cloning a template".to_owned());
        self.require(host, &from, &root.label, &none, &cause)?;
        self.require(host, &root.label, &clearance, &none, &cause)?;
        let child = self.add_granted(Origin::Template, Some(host), Root { clearance, ..root })?;
        self.set_clock(child, self.clock(template));
        self.outfit(child, |monitor| {
            monitor.inherit_objects(template, child, false)?;
            result.map_or(Ok(()), |label| monitor.promise_result(host, child, label))
        })?;
        self.announce(child);
        Ok(child)
    }

    /// I-done and I-noStep: ends a task. Under `lockstep` that happens when its turn comes.
    pub fn end(&mut self, task: TaskId, outcome: Outcome) {
        self.doom(task, outcome, Some(task));
    }

    /// Ends these tasks, each as [`Self::end`] does. At a time limit, a task that is blocked, and
    /// that none of those it may hear from can wake, ends as [`Outcome::Stuck`] instead: whether
    /// the run stalled or ran out of time may be up to tasks that are hidden from it.
    pub fn end_some(&mut self, tasks: &[TaskId], outcome: Outcome) {
        let outcome_of = self.outcomes(outcome);
        tasks.iter().for_each(|&id| self.end(id, outcome_of(id)));
    }

    /// Ends every task but the host's, at once, with the outcomes that [`Self::end_some`] gives.
    pub fn end_all(&mut self, outcome: Outcome) {
        let outcome_of = self.outcomes(outcome);
        let guests = self.tasks.iter().filter(|(_, task)| !task.is_host());
        let guests: BTreeMap<_, _> = guests.map(|(&id, task)| (id, task.thread.fate())).collect();
        for (id, fate) in guests {
            self.remove(id, fate.unwrap_or(outcome_of(id)), Stamp::FIRST);
        }
    }

    /// Takes back a child whose guest could not be made, and says whether its maker may be told.
    /// If not, the child has ended with `outcome`, and the maker must go on as if it had started.
    pub fn cancel(&mut self, child: TaskId, outcome: Outcome) -> bool {
        let Ok(task) = self.task(child) else { return false };
        let Some(maker) = task.maker.filter(|&maker| self.sees(maker, &task.label)) else {
            self.end(child, outcome);
            return false;
        };
        self.unmake(maker, child);
        self.remove(child, outcome, Stamp::FIRST);
        true
    }

    /// How each task ends, if the host now ends it with `outcome`.
    fn outcomes(&self, outcome: Outcome) -> impl Fn(TaskId) -> Outcome + use<> {
        let stuck = match outcome {
            Outcome::TimeLimit => self.stuck_tasks(),
            _ => BTreeSet::new(),
        };
        move |id| if stuck.contains(&id) { Outcome::Stuck } else { outcome }
    }

    fn add_granted(&mut self, origin: Origin, maker: Option<TaskId>, root: Root) -> Result<TaskId> {
        let Root { label, clearance, privilege: own, name, budget, template } = root;
        let id = TaskId(self.fresh(maker)?[0]);
        let shares = self.grant_shares(&label, &budget);
        self.insert(id, Birth { origin, maker, label, clearance, own }, shares)?;
        if template {
            self.task_mut(id)?.template = Template::Warming;
        }
        self.names.extend(name.map(|name| (name, id)));
        Ok(id)
    }

    pub(crate) fn insert(&mut self, id: TaskId, birth: Birth, mut shares: Shares) -> Result<()> {
        if self.ledger.hold(&mut shares[Resource::Tasks], 1).is_none() {
            self.return_shares(&shares);
            return Err(Refusal::Budget(Resource::Tasks));
        }
        let Birth { origin, maker, label, clearance, own } = birth;
        let task = Task {
            process: Process::new(id, self.new_pid(id, maker)),
            thread: Thread::new(own.clone()),
            origin,
            maker,
            label,
            clearance,
            own,
            own_handle: None,
            rises: 0,
            since: self.stamp(maker),
            made: 0,
            template: Template::No,
            reason: String::new(),
            shares,
            mailbox: Mailbox::default(),
            handles: BTreeSet::new(),
            result: None,
            result_bytes: None,
            pipes: BTreeMap::new(),
            last_pipe: 0,
            signals: Signals::default(),
        };
        self.processes.add(id, &task.process);
        self.tasks.insert(id, Box::new(task));
        self.reschedule(id);
        Ok(())
    }

    /// Gives a new task what it starts with. If that fails, it never was.
    pub(crate) fn outfit(
        &mut self,
        child: TaskId,
        give: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        give(self).inspect_err(|_| {
            if let Ok(Some(maker)) = self.maker(child) {
                self.unmake(maker, child);
            }
            self.dismantle(child, Outcome::Killed, Stamp::FIRST);
        })
    }

    fn unmake(&mut self, maker: TaskId, child: TaskId) {
        self.forget_child(maker, child);
        // There is a handle only if the child has a result.
        let _ = self.free(maker, crate::Handle(child.0));
    }

    pub(crate) fn announce(&mut self, id: TaskId) {
        let Ok(task) = self.task(id) else { return };
        self.effects.push(Effect::Made {
            task: id,
            pid: task.process.pid,
            parent: task.maker,
            origin: task.origin,
            label: task.label.clone(),
            clearance: task.clearance.clone(),
            privilege: task.own.clone(),
            visible: self.is_visible(id),
        });
    }

    pub(crate) fn remove(&mut self, task: TaskId, outcome: Outcome, at: Stamp) {
        let Ok(label) = self.label(task).cloned() else { return };
        self.effects.push(Effect::Ended { task, outcome, label, visible: self.is_visible(task) });
        self.dismantle(task, outcome, at);
    }

    fn dismantle(&mut self, id: TaskId, outcome: Outcome, at: Stamp) {
        self.unschedule(id);
        let Some(task) = self.tasks.remove(&id) else { return };
        let Task { label, mailbox, handles, result, result_bytes, pipes, process, shares, .. } =
            *task;
        pipes.into_values().flatten().for_each(|end| self.close_end(id, end, at));
        mailbox.into_letters().for_each(|letter| drop(self.discard(letter, &label)));
        handles.into_iter().for_each(|handle| self.let_go(id, handle, &label));
        if let Some(result) = result {
            self.fulfil(result, result_bytes, outcome, at);
            self.release(result, &label);
        }
        self.end_process(id, &process, outcome, at);
        self.return_shares(&shares);
    }
}
