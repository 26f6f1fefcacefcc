//! How tasks begin and end.
//!
//! An end has two parts. First the task stops: it makes no more calls, and to others it is not
//! there. Then the driver closes its files and *reaps* it, which frees what it held and tells its
//! parent. Under `seq` and `lockstep` nobody who could notice goes on between the two.

use std::collections::{BTreeMap, BTreeSet};

use seif_label::{Formula, Label, Privilege};

use crate::handles::Handles;
use crate::mailbox::Mailbox;
use crate::pipe::Ends;
use crate::process::Process;
use crate::sched::{Stamp, Thread};
use crate::signal::Signals;
use crate::steps::{Chore, Steps};
use crate::task::{Task, Template};
use crate::tree::Rising;
use crate::{
    Account, Budget, Effect, Handle, Monitor, Origin, Outcome, Refusal, Resource, Result, TaskId,
};

/// A task that has ended, and has yet to be reaped.
pub(crate) struct Ended {
    pub task: Box<Task>,
    outcome: Outcome,
    pub at: Stamp,
}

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
        let id = TaskId(self.fresh(None)?[0]);
        self.add_granted(id, Origin::Root, None, root)?;
        self.announce(id);
        Ok(id)
    }

    /// Makes the embedding program a task. It is trusted: it sends and reads at any label and
    /// never rises, no scheduler holds it up, and no task can kill it. When a message that it
    /// waits for comes, it gets the ready event. A run with such a task never stalls.
    pub fn add_host(&mut self, name: Option<String>) -> Result<TaskId> {
        let id = TaskId(self.fresh(None)?[0]);
        self.add_host_as(id, name)
    }

    /// The same, to talk to one task at `label`. Its id tells nothing of those for other labels.
    pub fn add_host_for(&mut self, label: &Label) -> Result<TaskId> {
        let id = self.fresh_for(label);
        self.add_host_as(id, None)
    }

    fn add_host_as(&mut self, id: TaskId, name: Option<String>) -> Result<TaskId> {
        let privilege = Formula::falsity().into();
        let root = Root { label: Label::bottom(), privilege, name, ..Root::default() };
        self.add_granted(id, Origin::Host, None, root)?;
        self.announce(id);
        Ok(id)
    }

    /// Makes a task a template: it never runs or rises again, and lasts until it is ended.
    pub fn freeze(&mut self, id: TaskId) -> Result<()> {
        let task = self.task_mut(id)?;
        if task.template != Template::Warming {
            return Err(Refusal::NotTemplate);
        }
        task.template = Template::Frozen;
        self.close_pipes(id);
        self.leave_tree(id);
        self.effects.push(Effect::Frozen(id));
        self.shelve(id);
        Ok(())
    }

    /// Lets a sandbox freeze. It can tell, so this is a write to it from `writer`.
    pub fn allow_freeze(&mut self, id: TaskId, writer: &Label) -> Result<()> {
        let task = self.task_mut(id)?;
        let is_plain = task.origin == Origin::Clone && task.template == Template::No;
        if !is_plain || !writer.flows_to(&task.label) {
            return Err(Refusal::NotTemplate);
        }
        task.template = Template::Warming;
        Ok(())
    }

    /// Has the messages of a new task and its descendants reach only each other and `host`. Any other
    /// would outlast them, and the budget that pays for it.
    pub fn seal(&mut self, id: TaskId, host: TaskId) -> Result<()> {
        self.task_mut(id)?.outlet = Some(host);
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
        self.copy_handles(host, template, false)?;
        let made = self.make_clone(host, template, root, result);
        self.drop_inheritance(host);
        made
    }

    fn make_clone(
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
        let child = TaskId(self.fresh(Some(host))?[0]);
        self.add_granted(child, Origin::Template, Some(host), Root { clearance, ..root })?;
        self.set_clock(child, self.clock(template));
        // The handles that its memory remembers must not come to mean other pipes.
        let (last, label) = (self.task(template)?.pipes.last, self.label(child)?.clone());
        let home = self.home_after(template, &label);
        let pipes = &mut self.task_mut(child)?.pipes;
        (pipes.last, pipes.home) = (last, home);
        self.outfit(child, |monitor| {
            monitor.inherit_handles(host, child)?;
            result.map_or(Ok(()), |label| monitor.promise_result(host, child, label))
        })?;
        self.announce(child);
        Ok(child)
    }

    /// The paper's I-done and I-noStep: ends a task. Under `lockstep` that happens when its turn
    /// comes.
    pub fn end(&mut self, task: TaskId, outcome: Outcome) {
        self.doom(task, outcome, Some(task));
    }

    /// Ends these tasks, each as [`Self::end`] does.
    ///
    /// At a time limit, a task that the host started ends as [`Outcome::Stuck`] instead if it is
    /// blocked and nobody whom it may hear from can wake it. Whether the run stalled or ran out of
    /// time may be up to tasks that are hidden from it, so both must look the same.
    pub fn end_some(&mut self, tasks: &[TaskId], outcome: Outcome) {
        let outcome_of = self.outcomes(tasks, outcome);
        tasks.iter().for_each(|&id| self.end(id, outcome_of(id)));
    }

    /// Ends every task but the host's, at once, with the outcomes that [`Self::end_some`] gives.
    pub fn end_all(&mut self, outcome: Outcome) {
        let guests = self.tasks.iter().filter(|(_, task)| !task.is_host());
        let guests: BTreeMap<_, _> = guests.map(|(&id, task)| (id, task.thread.fate())).collect();
        let outcome_of = self.outcomes(&guests.keys().copied().collect::<Vec<_>>(), outcome);
        for (id, fate) in guests {
            self.stop(id, fate.unwrap_or(outcome_of(id)), Stamp::FIRST);
        }
    }

    /// Takes back a child whose guest could not be made, and says whether its maker may be told.
    /// If not, the child ends with `outcome`, and the maker must go on as if it had started.
    pub fn cancel(&mut self, child: TaskId, outcome: Outcome) -> bool {
        let Ok(task) = self.task(child) else { return false };
        let Some(maker) = task.maker.filter(|&it| self.try_read(it, &task.label).is_some()) else {
            self.end(child, outcome);
            return false;
        };
        self.unmake(maker, child);
        self.stop(child, outcome, Stamp::FIRST);
        true
    }

    /// The tasks that have ended and have yet to be reaped.
    pub fn unreaped(&self) -> Vec<TaskId> {
        let mut tasks: Vec<_> = self.ended.keys().copied().collect();
        tasks.sort_unstable();
        tasks
    }

    /// Frees what a task held when it ended, and then tells those who wait for it. It works in
    /// steps.
    pub fn reap(&mut self, id: TaskId) -> Result<()> {
        if !self.ended.contains_key(&id) {
            return Ok(());
        }
        self.take_apart(id);
        // Once the whole run is being stopped, nobody is left to get a refund.
        if !self.config.halt.is_set() && self.tidy(id) {
            return Err(Refusal::Unfinished);
        }
        let Some(Ended { task, outcome, at }) = self.ended.get_mut(&id) else { return Ok(()) };
        let (outcome, at, label) = (*outcome, *at, task.label.clone());
        if let Some(result) = task.result.take() {
            let bytes = task.result_bytes.take();
            self.fulfil((id, &label), bytes, outcome, at);
            self.release(id, result, &label);
            return self.reap(id);
        }
        self.signal_orphans(id, None);
        self.leave_tree(id);
        let Some(Ended { mut task, .. }) = self.ended.remove(&id) else { return Ok(()) };
        self.end_process(id, &task.process, outcome, at);
        task.account.close();
        self.note_reaped(id, &mut task.thread);
        self.litter.extend(task.steps.into_litter());
        Ok(())
    }

    /// How each task ends, if the host now ends it with `outcome`.
    fn outcomes(&self, tasks: &[TaskId], outcome: Outcome) -> impl Fn(TaskId) -> Outcome + use<> {
        let is_first = |task: &Task| matches!(task.origin, Origin::Root | Origin::Template);
        let first = tasks.iter().copied().filter(|&id| self.task(id).is_ok_and(is_first));
        let stuck = match outcome {
            Outcome::TimeLimit => self.stuck(&first.collect::<Vec<_>>()),
            _ => BTreeSet::new(),
        };
        move |id| if stuck.contains(&id) { Outcome::Stuck } else { outcome }
    }

    fn add_granted(
        &mut self,
        id: TaskId,
        origin: Origin,
        maker: Option<TaskId>,
        root: Root,
    ) -> Result<()> {
        let Root { label, clearance, privilege: own, name, budget, template } = root;
        let account = self.ledger.grant(&label, &budget);
        self.insert(id, Birth { origin, maker, label, clearance, own }, account)?;
        if template {
            self.task_mut(id)?.template = Template::Warming;
        }
        self.names.extend(name.map(|name| (name, id)));
        Ok(())
    }

    pub(crate) fn insert(&mut self, id: TaskId, birth: Birth, account: Account) -> Result<()> {
        let place = account.hold(Resource::Tasks, 1).inspect_err(|_| account.close())?;
        let Birth { origin, maker, label, clearance, own } = birth;
        let pid = if origin == Origin::Host { 0 } else { self.new_pid(id, maker, &label) };
        let home = self.first_home(origin, maker, &label);
        let mut task = Task {
            process: Process::new(id, pid),
            rising: Rising::default(),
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
            outlet: maker.and_then(|maker| self.record(maker)?.outlet),
            reason: String::new(),
            _place: place,
            labels: account.empty(Resource::Memory),
            mailbox: Mailbox::default(),
            handles: Handles::new(&account),
            result: None,
            result_bytes: None,
            pipes: Ends::new(&account, home),
            signals: Signals::new(&account),
            steps: Steps::default(),
            account,
        };
        task.pay_for_labels().inspect_err(|_| task.account.close())?;
        self.processes.add(id, &task.process);
        self.tasks.insert(id, Box::new(task));
        self.join_tree(id);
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
            let Ok(Some(maker)) = self.maker(child) else { return };
            self.unmake(maker, child);
            self.unschedule(child, false);
            let Some(task) = self.tasks.remove(&child) else { return };
            let at = self.stamp(Some(maker));
            self.ended.insert(child, Ended { task, outcome: Outcome::Killed, at });
            // The driver never hears of it, so its maker does what is left to do.
            self.take_apart(child);
            self.pass_chores(child, maker);
            _ = self.reap(child);
        })
    }

    fn unmake(&mut self, maker: TaskId, child: TaskId) {
        self.forget_child(maker, child);
        // There is a handle only if the child has a result.
        let _ = self.let_go(maker, Handle(child.0));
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

    /// Ends a task now, whatever the scheduler.
    pub(crate) fn stop(&mut self, id: TaskId, outcome: Outcome, at: Stamp) {
        self.unschedule(id, false);
        self.retire(id, outcome, at);
    }

    /// The first part of an end, for a task that the scheduler has let go of.
    pub(crate) fn retire(&mut self, id: TaskId, outcome: Outcome, at: Stamp) {
        let visible = self.is_visible(id);
        let Some(task) = self.tasks.remove(&id) else { return };
        self.effects.push(Effect::Ended { task: id, outcome, label: task.label.clone(), visible });
        let reserved = task.process.reserved.clone();
        self.ended.insert(id, Ended { task, outcome, at });
        reserved.into_iter().for_each(|child| self.stop(child, Outcome::Killed, at));
    }

    /// Closes the pipes of a task that has ended, and makes chores of all else that it holds.
    fn take_apart(&mut self, id: TaskId) {
        let Some(Ended { task, .. }) = self.ended.get_mut(&id) else { return };
        if task.steps.is_taken_apart {
            return;
        }
        task.steps.is_taken_apart = true;
        let (letters, label) =
            (std::mem::take(&mut task.mailbox).into_letters(), task.label.clone());
        let handles = task.handles.take_all();
        self.close_pipes(id);
        self.defer(id, Chore::Discard(Box::new(letters), label.clone()));
        self.defer(id, Chore::Release(Box::new(handles), label));
    }
}
