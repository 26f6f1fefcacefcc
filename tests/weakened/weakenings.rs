//! Each guard and each remedy of the monitor, and how to take it away.

use Property::*;

/// A property of `tests/model`: non-interference under a scheduler, or agreement with the model.
#[derive(Clone, Copy, Debug)]
pub enum Property {
    Rr,
    Seq,
    Lockstep,
    LockstepFromAbove,
    Model,
}

const EVERY: &[Property] = &[Rr, Seq, Lockstep];

/// The first `sound` expression in a function of the monitor is replaced by the `weak` one.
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
    "reading does not raise", EVERY, "guard.rs" may_read_with:
        "self.relabel(task, &raised, cause)?" => "";
    "writing is not checked", EVERY, "guard.rs" may_write_with:
        "self.require(task, &current, label, privilege, cause)" => "Ok(())";
    "modifying is not checked as a write", EVERY, "guard.rs" may_modify:
        "self.may_write(task, label, &cause)?" => "";
    "modifying does not raise", EVERY, "guard.rs" may_modify:
        "self.may_read(task, label, &cause)" => "Ok(())";
    "clearance does not bound a read", EVERY, "guard.rs" may_read_with:
        "self.within_clearance(task, &raised, cause)?" => "";
    "clearance does not bound an allocation", EVERY, "guard.rs" may_allocate:
        "self.within_clearance(task, label, cause)?" => "";
    "`setLabel` can lower", &[Rr], "task.rs" set_label:
        "self.may_allocate(task, to, &self.privilege(task, using)?, &cause)?" => "";
    "clearance can be raised", &[Model], "task.rs" set_clearance:
        "self.may_allocate(task, to, &self.privilege(task, None)?, &cause)?" => "";
    "`send` takes any label", &[Rr], "message.rs" send:
        r#"self.may_allocate(from, &label, &privilege, &|| format!("sending to {to}"))?"# => "";
    "`recv` sees every message", &[Rr], "message.rs" deliver:
        "task.is_host() || label.flows_to(&task.label)" => "true";
    "a child may start below its parent", &[Rr], "sandbox.rs" sandbox:
        "self.may_write_with(parent, &label, &own, &cause)?" => "";
    "`label` takes any label", &[Model], "object.rs" new_value:
        r#"self.may_allocate(task, &label, &privilege, &|| "labeling a value".to_owned())?"# => "";
    "`unlabel` does not raise", &[Rr], "object.rs" unlabel:
        r#"self.may_read_with(task, &label, &privilege, &|| "unlabeling a value".to_owned())?"#
        => "";
    "`new` takes any label", &[Model], "object.rs" new_ref:
        r#"self.may_allocate(task, &label, &privilege, &|| "making a reference".to_owned())?"#
        => "";
    "`read` does not raise", &[Rr], "object.rs" read_ref:
        r#"self.may_read_with(task, &label, &privilege, &|| "reading a reference".to_owned())?"#
        => "";
    "`write` is not checked", &[Rr], "object.rs" write_ref:
        r#"self.may_allocate(task, &label, &privilege, &|| "writing a reference".to_owned())?"#
        => "";
    "any privilege can be delegated", &[Model], "privilege.rs" delegate:
        "self.require(task, &secret, &Label::public(), &held, &cause)?" => "";
    "a clone has all its parent's privileges", &[Model], "sandbox.rs" sandbox:
        "monitor.inherit_objects(parent, child, false)?"
        => "monitor.inherit_objects(parent, child, true)?";
    "a handle works for a task that does not hold it", &[Model], "object.rs" object:
        "self.task(task)?.handles.contains(&handle)" => "true";

    // Ids.
    "ids come from a global counter", EVERY, "id.rs" fresh:
        "self.hash(Purpose::Id, maker.unwrap_or_default(), count)" => "[self.next_serial(), 0]";
    "pids come from a global counter", &[Rr], "process.rs" new_pid:
        "self.hash(Purpose::Pid, id, attempt)[0]" => "self.serial + attempt";

    // Queues.
    "sending to a finished task fails", EVERY, "message.rs" send:
        "self.label_or_current(from, label)?"
        => "{ self.task(to)?; self.label_or_current(from, label)? }";
    "postage always comes back", &[Rr], "message.rs" discard:
        "self.ledger.settle(receipt, label)" => "self.ledger.settle(receipt, &Label::bottom())";
    "postage comes back from a finished task", &[Rr], "message.rs" send:
        "Label::top()" => "Label::bottom()";
    "a lossy send tells of a loss", &[Rr], "message.rs" send:
        "self.discard(letter, &receiver)"
        => "{ let gone = self.discard(letter, &receiver); if lossy { return Err(Refusal::TooSmall); } gone }";
    "a hidden message wakes", &[Rr], "message.rs" deliver:
        "label.flows_to_with(&task.label, privilege)" => "true";

    // Budgets.
    "a risen task stays in its pool", EVERY, "task.rs" relabel:
        "self.move_shares(id)" => "Ok(())";
    "a higher child stays in its parent's pool", &[Rr], "sandbox.rs" sandbox:
        "self.move_shares(child)" => "Ok(())";
    "an object's price comes back whoever held it", &[Rr], "object.rs" release:
        "object.released_at.as_ref().unwrap_or(label).join(label)" => "label.join(label)";
    "a write gives back what a lower writer paid", &[Rr], "object.rs" overwrite:
        "self.label(task)?.clone()" => "Label::bottom()";

    // Waiting.
    "the result label does not bound the clearance", &[Rr], "sandbox.rs" sandbox:
        "result.as_ref().unwrap_or(self.clearance(parent)?)" => "self.clearance(parent)?";
    "`join` raises only once the task has ended", &[Rr], "object.rs" unlabel:
        "self.privilege(task, using)?"
        => "{ self.load(task, value)?; self.privilege(task, using)? }";
    "a forked child may rise", EVERY, "process.rs" add_process:
        "self.add_child(parent, birth, &Budget::default())?"
        => "self.add_child(parent, Birth { clearance: Label::top(), ..birth }, &Budget::default())?";
    "a stuck task is told of the time limit", &[Rr, Lockstep], "life.rs" outcomes:
        "self.stuck_tasks()" => "BTreeSet::new()";

    // Kill, signals and freeing.
    "`kill` and signals are not checked", EVERY, "guard.rs" may_write_blindly:
        "denial(&current, label, privilege, cause)" => "None";
    "a signal tells of a hidden target", &[Rr], "signal.rs" signal:
        "self.sees(task, &label)" => "true";
    "a hidden task is found by its pid", &[Rr], "process.rs" find:
        "caller.sees(&label)" => "true";
    "a risen parent is still the parent", &[Rr], "process.rs" identity:
        "caller.sees(&parent.label)" => "true";
    "a risen parent moves its child to a group", &[Rr], "process.rs" set_group:
        r#"self.may_write(task, &label, || format!("moving process {pid} to a group"))?"# => "";
    "destroying is not checked", &[Rr], "object.rs" destroy:
        r#"self.may_allocate(task, &label, &privilege, &|| "destroying an object".to_owned())?"#
        => "";

    // Pipes.
    "a rise leaves pipes open", EVERY, "task.rs" relabel:
        "self.close_forbidden_pipes(id)?" => "";
    "a higher child keeps its parent's pipes", &[Rr], "sandbox.rs" sandbox:
        "self.close_forbidden_pipes(child)?" => "";
    "reading a pipe does not raise", &[Rr], "pipe.rs" read_pipe:
        r#"self.may_modify(task, &label, || "reading a pipe".to_owned())?"# => "";
    "a writer below a pipe waits and gets `EPIPE`", &[Rr], "pipe.rs" write_pipe:
        "!self.sees(task, &label)" => "false";
    "a task below a pipe sees how full it is", &[Rr], "pipe.rs" pipe_status:
        "self.sees(task, &label)" => "true";
    "a task below a pipe polls it", &[Rr], "pipe.rs" poll_pipe:
        "self.sees(task, &pipe.label)" => "true";

    // Schedulers.
    "`lockstep` waits for hidden tasks", &[Lockstep], "sched/order.rs" blocker:
        "self.behind(Shelf::All, key).next()?" => "return self.behind(Shelf::All, key).next()";
    "`lockstep` waits for nobody", &[Lockstep], "sched/lockstep.rs" step_schedule:
        "order.blocker(class, (time, id))" => "None";
    "`lockstep` shows what is stamped later", &[LockstepFromAbove], "sched/wake.rs" now:
        "self.clock(by)" => "u64::MAX";
    "the order of `seq` depends on a global counter", &[Seq], "sched/seq.rs" rank:
        "sign * self.sched.seq.ranks" => "self.next_serial().reverse_bits() as i64";
};
