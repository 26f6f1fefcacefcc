//! Each guard and each remedy, and how to take it away.

use Property::*;

/// A property of `tests/model`: non-interference under a scheduler, or agreement with the model.
/// Or that of `tests/host`: non-interference of the whole host.
#[derive(Clone, Copy, Debug)]
pub enum Property {
    Rr,
    Seq,
    Lockstep,
    LockstepFromAbove,
    Model,
    Host,
    HostWithFewPids,
    /// Those with process trees that rise together.
    Trees,
    LockstepTrees,
    ModelTrees,
    HostTrees,
    /// Those whose programs keep to sockets.
    HostSockets,
    HostTreeSockets,
}

const EVERY: &[Property] = &[Rr, Seq, Lockstep];

/// The first `sound` expression in a function is replaced by the `weak` one, which may `forge` a
/// permit. The file is named from its crate's `src`. Entries with one name are switched together.
pub struct Weakening {
    pub what: &'static str,
    pub breaks: &'static [Property],
    pub file: &'static str,
    pub function: &'static str,
    pub sound: &'static str,
    pub weak: &'static str,
}

macro_rules! weakenings {
    ($($what:literal, $breaks:expr, $file:literal $function:ident: $sound:literal => $weak:literal;)*) => {
        &[$(Weakening {
            what: $what,
            breaks: $breaks,
            file: $file,
            function: stringify!($function),
            sound: $sound,
            weak: $weak,
        }),*]
    };
}

pub const WEAKENINGS: &[Weakening] = weakenings! {
    // Guards.
    "reading does not raise", EVERY, "monitor/guard/mod.rs" may_read_with:
        "self.relabel(task, &raised, losses, cause)?" => "";
    "writing is not checked", EVERY, "monitor/guard/mod.rs" may_write_with:
        "self.require(task, &current, label, privilege, cause)" => "Ok(())";
    "modifying is not checked as a write", EVERY, "monitor/guard/mod.rs" may_modify:
        "self.may_write(task, label, &cause)?" => "forge(task, label)";
    "modifying does not raise", EVERY, "monitor/guard/mod.rs" may_modify:
        "self.may_read(task, label, &cause)?" => "forge(task, label)";
    "clearance does not bound a read", EVERY, "monitor/guard/mod.rs" may_read_with:
        "self.within_clearance(task, &raised, cause)?" => "";
    "clearance does not bound an allocation", EVERY, "monitor/guard/mod.rs" may_allocate:
        "self.within_clearance(task, label, cause)?" => "";
    "`setLabel` can lower", &[Rr], "monitor/relabel.rs" set_label:
        "self.may_allocate(task, to, &privilege, &cause)?" => "forge(task, to)";
    "clearance can be raised", &[Model], "monitor/task.rs" set_clearance:
        "self.may_allocate(id, to, &self.privilege(id, None)?, &cause)?" => "forge(id, to)";
    "`send` takes any label", &[Rr], "monitor/message.rs" send:
        r#"self.may_allocate(from, &label, &privilege, &|| format!("sending to {to}"))?"#
        => "forge(from, &label)";
    "`recv` sees every message", &[Rr], "monitor/message.rs" deliver:
        "task.is_host() || label.flows_to(&task.label)" => "true";
    "a child may start below its parent", &[Rr], "monitor/sandbox.rs" make_sandbox:
        "self.may_write_with(parent, &label, &own, &cause)?" => "forge(parent, &label)";
    "`label` takes any label", &[Model], "monitor/object.rs" new_value:
        "self.may_allocate(task, &label, &privilege, &cause)?" => "forge(task, &label)";
    "`unlabel` does not raise", &[Rr], "monitor/object.rs" unlabel:
        "self.may_read_with(task, &label, &privilege, &cause)?" => "forge(task, &label)";
    "`new` takes any label", &[Model], "monitor/object.rs" new_ref:
        "self.may_allocate(task, &label, &privilege, &cause)?" => "forge(task, &label)";
    "`read` does not raise", &[Rr], "monitor/object.rs" read_ref:
        "self.may_read_with(task, &label, &privilege, &cause)?" => "forge(task, &label)";
    "`write` is not checked", &[Rr], "monitor/object.rs" write_ref:
        "self.may_allocate(task, &label, &privilege, &cause)?" => "forge(task, &label)";
    "any privilege can be delegated", &[Model], "monitor/privilege.rs" delegate:
        "self.require(task, &secret, &Label::public(), &held, &cause)?" => "";
    "a clone has all its parent's privileges", &[Model], "monitor/sandbox.rs" sandbox:
        "self.copy_handles(parent, parent, false)?" => "self.copy_handles(parent, parent, true)?";
    "a handle works for a task that does not hold it", &[Model], "monitor/handles.rs" object:
        "self.task(task)?.handles.contains(handle)" => "true";

// Ids.
    "ids come from a global counter", EVERY, "monitor/id.rs" fresh:
        "self.hash(Purpose::Id, maker.unwrap_or_default(), count)" => "[self.next_serial(), 0]";
    "pids come from a global counter", &[Rr], "monitor/process.rs" new_pid:
        "self.hash(Purpose::Pid, id, attempt)[0]" => "self.serial + attempt";

    // Queues.
    "sending to a finished task fails", EVERY, "monitor/message.rs" send:
        "self.label_or_current(from, label)?"
        => "{ self.task(to)?; self.label_or_current(from, label)? }";
    "postage always comes back", &[Rr], "monitor/message.rs" discard:
        "charge.refund(label)" => "charge.refund(&Label::bottom())";
    "postage comes back from a finished task", &[Rr], "monitor/message.rs" send:
        "Label::top()" => "Label::bottom()";
    "a lossy send tells of a loss", &[Rr], "monitor/message.rs" send:
        "self.discard(from, letter, &receiver)"
        => "{ let gone = self.discard(from, letter, &receiver); if lossy { return Err(Refusal::TooSmall); } gone }";
    "a hidden message wakes", &[Rr], "monitor/message.rs" deliver:
        "self.try_read_with(to, label, privilege)" => "Some(forge(to, label))";

    // Budgets.
    "a risen task stays in its pool", EVERY, "monitor/relabel.rs" relabel:
        "self.move_account(id)" => "Ok(())";
    "a higher child stays in its parent's pool", &[Rr], "monitor/sandbox.rs" make_sandbox:
        "self.move_account(child)" => "Ok(())";
    "an object's price comes back whoever held it", &[Rr], "monitor/object.rs" note_release:
        "!label.flows_to(&self.released_at)" => "false";
    "a write gives back what a lower writer paid", &[Rr], "monitor/object.rs" overwrite:
        "self.label(task)?.clone()" => "Label::bottom()";

    // Waiting.
    "the result label does not bound the clearance", &[Rr], "monitor/sandbox.rs" make_sandbox:
        "result.as_ref().unwrap_or(self.clearance(parent)?)" => "self.clearance(parent)?";
    "`join` raises only once the task has ended", &[Rr], "monitor/object.rs" unlabel:
        "self.privilege(task, using)?"
        => "{ self.load(&forge(task, &label), value)?; self.privilege(task, using)? }";
    "a forked child may rise", EVERY, "monitor/process.rs" add_process:
        "self.add_child(parent, birth, &Budget::default())?"
        => "self.add_child(parent, Birth { clearance: Label::top(), ..birth }, &Budget::default())?";
    "a stuck task is told of the time limit", &[Rr, Lockstep], "monitor/lifecycle.rs" outcomes:
        "self.stuck(&first.collect::<Vec<_>>())" => "BTreeSet::new()";

// Kill, signals and freeing.
    "`kill` is not checked", EVERY, "monitor/guard/mod.rs" may_write_blindly:
        "denial(&current, label, privilege, cause)" => "None";
    "signals are not checked", &[Rr], "monitor/signal.rs" queue_signal:
        "known.flows([&sender.label, &label], &sender.own, fuel)?" => "true";
    "a signal tells of a hidden target", &[Rr], "monitor/signal.rs" queue_signal:
        "known.flows([&label, &sender.label], &sender.own, fuel)?" => "true";
    "a hidden task is found by its pid", &[Rr], "monitor/process.rs" find:
        "caller.sees(&label)" => "true";
    "a risen parent is still the parent", &[Rr], "monitor/process.rs" identity:
        "caller.sees(&parent.label)" => "true";
    "a risen parent moves its child to a group", &[Rr], "monitor/process.rs" set_group:
        r#"self.may_write(task, &label, || format!("moving process {pid} to a group"))?"#
        => "forge(task, &label)";
    "destroying is not checked", &[Rr], "monitor/object.rs" destroy:
        "self.may_allocate(task, &label, &privilege, &cause)?" => "forge(task, &label)";

    "a tree's hidden members are listed", &[Host], "monitor/title.rs" relatives:
        "known.flows([&other.label, &caller.label], &caller.own, fuel)?" => "true";

    // Pipes.
    "a rise leaves pipes open", EVERY, "monitor/relabel.rs" relabel:
        "self.cut_all(id, from, &losses.pipes)" => "false";
    "a higher child keeps its parent's pipes", &[Rr], "monitor/sandbox.rs" make_sandbox:
        "self.cut_pipes(child, forbidden, child)" => "Vec::new()";
    "reading a pipe does not raise", &[Rr], "monitor/pipe.rs" receive_pipe:
        r#"self.may_modify(task, &end.label, || "reading a pipe".to_owned())?"#
        => "forge(task, &end.label)";
    "a writer below a pipe waits and gets `EPIPE`", &[Rr], "monitor/pipe.rs" send_pipe:
        "self.try_read(task, &end.label)" => "Some(forge(task, &end.label))";
    "a task below a pipe sees how full it is", &[Rr], "monitor/pipe.rs" pipe_status:
        "self.try_read(task, &end.label)" => "Some(forge(task, &end.label))";
    "a task below a pipe polls it", &[Rr], "monitor/pipe.rs" watch_pipe:
        "self.try_read(task, &end.label)" => "Some(forge(task, &end.label))";

// Process trees.
    "a member rises without its tree", &[Trees, ModelTrees], "monitor/tree.rs" members:
        "other != task" => "false";
        "the other members keep their pipes to the outside", &[Trees], "monitor/relabel.rs" losses:
        "members.iter()" => "members[..1].iter()";
"the price of a risen pipe comes back", &[Trees], "monitor/pipe/rise.rs" raise_pipes:
        "state.modify(own).charges.iter_mut().for_each(Charge::forfeit)" => "";
    "a member has an account of its own", &[Trees], "monitor/sandbox.rs" add_child:
        "account.share()" => "account.split(budget)?";
    "a member's private calls take no turn", &[LockstepTrees], "monitor/sched/lockstep.rs" step_ask:
        "task.rising.tree.is_some()" => "false";
    "the other members' files follow at their next call", &[HostTrees], "engine/barrier.rs" follow:
        "files.collect()" => "files.take(1).collect()";

    // Failures on a hidden path.
    "destroying a result refunds what a hidden task set", &[Host], "monitor/object.rs" fulfil:
        "charge.taint(label)" => "";
    "a maker is told that a hidden child got no guest", &[Host], "monitor/lifecycle.rs" cancel:
        "self.try_read(it, &task.label).is_some()" => "true";
    "a stall ignores a task's own time limit", &[Host], "engine/run.rs" carry_out:
        "!self.tasks.may_unblock(run.deadline.load(SeqCst))" => "true";
    "a new pid avoids those of hidden tasks", &[HostWithFewPids], "monitor/process.rs" new_pid:
        "maker.sees(&other.label)" => "true";

    // Files.
    "any file can be read", &[Host], "monitor/guard/labeled.rs" read:
        "label.flows_to_with(&self.label, &self.privilege)" => "true";
    "any file can be written", &[Host], "monitor/guard/labeled.rs" write:
        "self.label.flows_to_with(label, &self.privilege)" => "true";

"a shared file is paid for once for all labels", &[Host], "monitor/guard/labeled.rs" is_any_visible:
        "label.flows_to(&to.label)" => "true";
    "answers about the system folders are kept for all labels", &[Host], "world/calls/recall.rs" with_answers:
        "self.own.scratch.answers.modify(&self.guard.own(), act)"
        => "{ thread_local!(static ALL: std::cell::RefCell<std::collections::HashMap<u64, Answers>> = Default::default());
            ALL.with_borrow_mut(|all| act(all.entry(self.world.id).or_default())) }";
    "inode numbers follow the host's", &[Host], "world/host/numbers.rs" note_made:
        "self.hash(table.made)" => "self.hash(file.identity())";
    "a quota shows the host's free space", &[Host], "world/disks.rs" divide:
        "(size / PART).max(SMALL.min(size / 2))" => "free / 2";
    "a mount's source is reached through a planted link", &[Host], "world/layout/route.rs" walk:
        "is_stamped(&next.1) || is_planted(&link)" => "false";

    // Shared memory.
    "a task with shared mappings rises with no barrier", &[Host], "engine/dispatch.rs" file_to_map:
        "mapped.shared().is_some()" => "false";
    "a rise leaves shared mappings as they are", &[Host, HostTrees], "engine/barrier.rs" follow:
        "context.acting_for(*id, |it| Segments { space, files, charges }.rebind(it, true))?" => "true";
    "a sandbox keeps its parent's shared mappings", &[Host], "engine/children.rs" fill:
        "run.monitor(|monitor| monitor.shares_memory(task))" => "true";
    "a mapping stays writable above its mount", &[Host], "world/calls/share.rs" shared_view:
        "self.guard.can_write(label)" => "true";
    "a task above a mount joins its futex queues", &[], "world/calls/futex.rs" table_of:
        "self.guard.who.modify(&self.world.volumes[it].label)"
        => "Some(forge(self.guard.who.task(), &self.world.volumes[it].label))";

    // Rings, and descriptors in flight.
    "a task with a ring rises with no barrier", &[HostSockets], "engine/dispatch.rs" ring_to_map:
        "run.monitor(|monitor| monitor.share_memory(id))" => "";
    "an end in flight stays open through a rise", &[HostTreeSockets], "monitor/pipe/rise.rs" raise_pipes:
        "!to.flows_to(&end.label)" => "false";
    "files in flight stay behind when their socket rises", &[HostTreeSockets], "monitor/pipe/envelope.rs" follow_rise:
        "ticket.rise_with(task)" => "";

    // Standard streams.
    "any reader of stdin wakes the others", &[Host], "world/stdio/input.rs" read:
        "backlog.replay(at, into)"
        => "{ guard.engine.note_arrival(self.channel.fd.as_fd()); backlog.replay(at, into) }";
    "a read of what a follower kept waits for more", &[Host], "world/stdio/input.rs" read:
        "more.unwrap_or(0)"
        => "or_wait(more, (self.channel.fd.as_fd(), &self.channel.label), PollFlags::IN, guard).unwrap_or(0)";
    "stdin keeps its label when stdout leads to it", &[Host], "world/stdio/objects.rs" unify:
        "labels.highest.clone()" => "stdin.label.clone()";
    "a terminal's settings have no label", &[Host], "world/stdio/objects.rs" describe:
        "&labels.lowest" => "&labels.highest";
    "a terminal's settings have no label", &[], "world/stdio/terminal.rs" settings:
        "who.read(&self.settings_label)" => "Some(forge(who.task(), &self.settings_label))";

    // For the controls of the leak suite alone.
    "the user is told of any task's unimplemented syscall", &[], "seif/observer/state.rs" note:
        "text.chars().take(MAX_NAME).collect()" => "{ self.notices.say(text); text.into() }";

    // Schedulers.
    "`lockstep` waits for hidden tasks", &[Lockstep], "monitor/sched/order.rs" blocker:
        "self.behind(Bucket::All, key).next()?" => "return self.behind(Bucket::All, key).next()";
    "`lockstep` waits for nobody", &[Lockstep], "monitor/sched/lockstep.rs" step_schedule:
        "order.blocker(class, (time, id), &self.config.halt)" => "None";
    "`lockstep` shows what is stamped later", &[LockstepFromAbove], "monitor/sched/wake.rs" now:
        "self.clock(by)" => "u64::MAX";
    "the order of `seq` depends on a global counter", &[Seq], "monitor/sched/seq.rs" rank:
        "sign * self.sched.seq.ranks" => "self.next_serial().reverse_bits() as i64";
};
