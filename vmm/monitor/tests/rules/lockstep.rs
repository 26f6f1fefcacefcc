//! Logical time.

use crate::run::*;

const TICK: u64 = 1_000;
const QUANTUM: u64 = 512_000;

fn lockstep<const N: usize>(labels: [&str; N]) -> (Run, [TaskId; N]) {
    let mut run = Run::under(Scheduler::Lockstep);
    let tasks = labels.map(|label| run.root(label));
    (run, tasks)
}

impl Run {
    fn has_turn(&mut self, task: TaskId) -> bool {
        self.begin(task, Access::Shared) == Turn::Go
    }

    #[track_caller]
    fn call<R>(&mut self, task: TaskId, body: impl FnOnce(&mut Self) -> R) -> R {
        assert!(self.has_turn(task));
        let result = body(self);
        assert_eq!(self.finish(task), Finish::Return);
        result
    }

    /// Makes private calls until the task's clock is at this many ticks.
    fn compute(&mut self, task: TaskId, ticks: u64) {
        for _ in self.clock(task) / TICK..ticks {
            assert_eq!(
                (self.begin(task, Access::Private), self.finish(task)),
                (Turn::Go, Finish::Return)
            );
        }
        assert_eq!(self.clock(task), ticks * TICK);
    }
}

#[test]
fn a_call_waits_for_exactly_those_who_could_influence_it() {
    let long = "alice | b | c | d | e | f | g | h | i";
    let labels = [
        "bottom",
        "public",
        "alice",
        "bob",
        "alice | bob",
        "alice & bob",
        "alice %% bob",
        long,
        "top",
    ];
    for (own, other) in labels.iter().flat_map(|&own| labels.map(|other| (own, other))) {
        let waits = l(other).flows_to(&l(own));
        let (mut run, [task, other]) = lockstep([own, other]);
        run.compute(task, 5);
        run.compute(other, 4);
        assert_eq!(run.has_turn(task), !waits);
        run.effects();
        run.compute(other, 6);
        assert_eq!(run.effects().contains(&Effect::Resume(task)), waits);
        assert!(run.has_turn(task));
    }
}

#[test]
fn a_privilege_counts_as_influence_also_through_a_relay() {
    let (mut run, [task, secret]) = lockstep(["public", "alice"]);
    let relay = run.start(Root {
        label: l("alice"),
        privilege: "alice".parse().unwrap(),
        ..Root::default()
    });
    run.compute(task, 5);
    run.compute(relay, 6);
    assert!(!run.has_turn(task));
    run.compute(secret, 4);
    run.kill(relay, relay, None).unwrap();
    assert!(!run.has_turn(task));
    run.compute(secret, 7);
    assert!(run.has_turn(task));
}

#[test]
fn a_new_privilege_widens_whom_a_task_waits_for() {
    let (mut run, [task]) = lockstep(["public"]);
    let principal = run.call(task, |run| run.new_principal(task).ok());
    let secret = run.privilege(task, principal).unwrap().to_string();
    run.call(task, |run| run.child(task, at(&secret)));
    run.compute(task, 600);
    assert!(!run.has_turn(task));
}

#[test]
fn children_start_level_and_ids_break_the_tie() {
    let (mut run, [parent]) = lockstep(["public"]);
    let mut children =
        [(); 2].map(|()| run.call(parent, |run| run.child(parent, Sandbox::default())));
    children.sort();
    assert_eq!(
        children.map(|child| (run.clock(child), run.may_run(child))),
        [(QUANTUM, Turn::Go); 2]
    );
    run.end(parent, DONE);
    assert_eq!([children[1], children[0]].map(|child| run.has_turn(child)), [false, true]);
}

#[test]
fn what_a_lower_task_does_early_arrives_on_time() {
    let (mut run, [low, high]) = lockstep(["public", "alice"]);
    let cell = run.call(low, |run| run.new_ref(low, None, "old".into(), None).unwrap());
    let attached = Outgoing { handles: vec![cell], ..letter("public", "first") };
    run.call(low, |run| run.send(low, high, attached).unwrap());
    run.compute(low, 10);
    run.call(low, |run| {
        run.post(low, high, "public", "second");
        run.write_ref(low, cell, "new".into(), None).unwrap();
        let pid = run.pid(high).unwrap();
        run.signal(low, pid, 10).unwrap_err();
    });
    run.compute(low, 20);
    run.call(low, |run| run.kill(low, high, None).unwrap());
    run.end(low, DONE);
    let mut look = |ticks| {
        run.compute(high, ticks);
        run.call(high, |run| {
            (run.mail(high), text(run.read_ref(high, cell, None)), run.events(high))
        })
    };
    assert_eq!(look(9), ("first".into(), "old".into(), 0));
    assert_eq!(look(11), ("second".into(), "new".into(), SIGNAL));
    run.compute(high, 20);
    assert_eq!((run.endings(), run.may_run(high)), (vec![], Turn::Go));
    run.compute(high, 21);
    assert_eq!(run.endings(), [(high, Outcome::Killed)]);
}

#[test]
fn a_reference_keeps_a_bounded_past_that_its_maker_pays_for() {
    let mut run = Run::under(Scheduler::Lockstep);
    let low = run.limited(Resource::Memory, 1 << 20);
    let high = run.root("alice");
    let cell = run.call(low, |run| run.new_ref(low, None, vec![], None).unwrap());
    assert_eq!(run.available(low, Resource::Memory), (960 << 10) - shell("public"));
    let attached = Outgoing { handles: vec![cell], ..Outgoing::default() };
    run.call(low, |run| run.send(low, high, attached).unwrap());
    run.compute(low, 10);
    for version in 0..100 {
        run.call(low, |run| run.write_ref(low, cell, vec![version; 928], None).unwrap());
    }
    run.compute(high, 5);
    run.call(high, |run| run.mail(high));
    assert_eq!(run.call(high, |run| run.read_ref(high, cell, None)).unwrap().data[0], 35);
}

#[test]
fn a_lagging_reader_of_a_pipe_gets_only_what_was_written_by_its_time() {
    let (mut run, [low, high]) = lockstep(["public", "alice"]);
    let pipe = run.add_pipe(l("alice"));
    run.attach(low, pipe, PipeEnd::Write).unwrap();
    run.attach(high, pipe, PipeEnd::Read).unwrap();
    for (ticks, bytes) in [(0, "ab"), (1, "cd"), (2, "ef"), (10, "gh")] {
        run.compute(low, ticks);
        run.call(low, |run| run.write_pipe(low, 1, bytes.into()).unwrap());
    }
    run.end(low, DONE);
    run.compute(high, 5);
    let read = |run: &mut Run, limit| run.call(high, |run| run.read_pipe(high, 1, limit, false));
    assert_eq!(run.call(high, |run| run.pipe_status(high, 1)).unwrap().available, 6);
    assert_eq!([3, 9].map(|limit| read(&mut run, limit).unwrap().0), [b"abc", b"def"]);
    assert_eq!(
        (read(&mut run, 9), run.call(high, |run| run.poll_pipe(high, 1, 1))),
        (Err(WouldBlock), 0)
    );
    run.block(high, FOR_EVER);
    assert_eq!((run.has_turn(high), run.clock(high)), (true, 10 * TICK));
    run.block(high, FOR_EVER);
    assert_eq!((run.has_turn(high), run.clock(high), run.events(high)), (true, QUANTUM, READY));
    assert_eq!([9, 9].map(|limit| read(&mut run, limit).unwrap().1), [2, 0]);
}

#[test]
fn a_sleeper_holds_up_later_calls_until_its_real_time_is_over() {
    let (mut run, [sleeper, other]) = lockstep(["public"; 2]);
    run.compute(other, 5);
    assert!(run.has_turn(sleeper));
    run.block(sleeper, Sleep { deadline: 7500, outside: false });
    run.call(other, |_| ());
    run.compute(other, 8);
    assert_eq!([sleeper, other].map(|task| run.has_turn(task)), [false, false]);
    run.expire(sleeper);
    assert_eq!(run.call(sleeper, |run| run.clock(sleeper)), 7500);
    assert!(run.has_turn(other));
}

#[test]
fn a_wake_up_from_outside_has_the_time_of_the_tasks_peers() {
    let (mut run, [task, peer, hidden]) = lockstep(["public", "public", "alice"]);
    run.compute(peer, 5);
    run.compute(hidden, 50);
    assert!(run.has_turn(task));
    run.block(task, Sleep { deadline: NEVER, outside: true });
    run.call(peer, |_| ());
    run.wake(task, None);
    assert_eq!(run.call(task, |run| run.clock(task)), 5 * TICK);
}

#[test]
fn a_call_that_rises_is_made_again_at_the_new_label() {
    let (mut run, [task, secret]) = lockstep(["public", "alice"]);
    run.compute(task, 5);
    for (access, label) in [(Access::Private, "public"), (Access::Shared, "alice")] {
        assert_eq!(run.begin(task, access), Turn::Go);
        assert_eq!(run.may_read(task, &l("alice"), cause).err(), Some(Again));
        assert_eq!((run.finish(task), run.label(task)), (Finish::Again, Ok(&l(label))));
    }
    assert!(!run.has_turn(task));
    run.end(secret, DONE);
    run.call(task, |run| run.may_read(task, &l("alice"), cause).unwrap());
}

#[test]
fn a_long_run_of_private_calls_takes_a_turn() {
    let (mut run, [task, _]) = lockstep(["alice", "public"]);
    run.compute(task, 4096);
    assert_eq!(run.begin(task, Access::Private), Turn::Wait);
}

#[test]
fn a_late_letter_does_not_escape_an_earlier_purge() {
    let (mut run, [low, high]) = lockstep(["public", "alice"]);
    run.compute(low, 5);
    run.call(low, |run| run.mail_with(low, Receive { using: None, drop_hidden: true }));
    run.call(low, |run| run.rise(low, "alice"));
    run.call(high, |run| run.post(high, low, "alice", "before"));
    run.compute(high, 6);
    run.call(high, |run| run.post(high, low, "alice", "after"));
    run.end(high, DONE);
    run.compute(low, 8);
    assert_eq!(run.call(low, |run| run.mail(low)), "after");
}

#[test]
fn a_late_kill_does_not_reach_a_task_that_rose_since() {
    let (mut run, [low, high]) = lockstep(["public", "alice"]);
    run.compute(low, 5);
    run.call(low, |run| run.rise(low, "alice"));
    run.call(high, |run| {
        run.kill(high, low, None).unwrap();
        let pid = run.pid(low).unwrap();
        run.signal(high, pid, 9).unwrap_err();
    });
    run.end(high, DONE);
    assert_eq!(run.endings(), [(high, DONE)]);
}

#[test]
fn a_task_that_has_exited_keeps_its_outcome_while_it_waits_for_its_turn() {
    let (mut run, [task, spinner]) = lockstep(["alice", "public"]);
    run.compute(task, 5);
    run.end(task, Outcome::Exited(3));
    run.end(task, Outcome::Killed);
    assert_eq!((run.may_run(task), run.endings()), (Turn::Wait, vec![]));
    run.end_all(Outcome::TimeLimit);
    let endings = run.endings();
    assert!(
        endings.contains(&(task, Outcome::Exited(3)))
            && endings.contains(&(spinner, Outcome::TimeLimit))
    );
}

#[test]
fn nobody_waits_for_the_host_and_parents_are_told_no_usage() {
    let (mut run, [parent]) = lockstep(["public"]);
    let host = run.add_host(None).unwrap();
    run.post(host, parent, "public", "hello");
    assert_eq!(run.call(parent, |run| run.mail(parent)), "hello");
    let (child, pid) = run.call(parent, |run| run.forked(parent));
    run.set_usage(child, Usage { cpu: 1, peak_memory: 1 });
    run.end(child, DONE);
    run.compute(parent, 513);
    let ended = WaitFor { ended: true, ..WaitFor::default() };
    assert_eq!(
        run.call(parent, |run| run.wait(parent, pid, ended)),
        Ok((pid, News::Ended(DONE, Usage::default())))
    );
}

#[test]
fn a_flood_of_signals_to_a_lagging_task_loses_no_kind() {
    let (mut run, [low, high]) = lockstep(["public", "alice"]);
    let pid = run.pid(high).unwrap();
    for number in [10; 1000].into_iter().chain([12]) {
        run.call(low, |run| run.signal(low, pid, number).unwrap_err());
    }
    run.end(low, DONE);
    let collected = (0..1010).filter_map(|_| run.call(high, |run| run.collect(high).unwrap()));
    let numbers: Vec<_> = collected.map(|(signal, _)| signal.number).collect();
    assert_eq!(numbers, [&[10; 256][..], &[12]].concat());
}

#[test]
fn a_lagging_writer_finds_the_pipe_broken_only_once_its_reader_has_left() {
    let (mut run, [low, high]) = lockstep(["public", "alice"]);
    let pipe = run.add_pipe(l("alice"));
    run.attach(low, pipe, PipeEnd::Read).unwrap();
    run.attach(high, pipe, PipeEnd::Write).unwrap();
    run.compute(low, 10);
    run.end(low, DONE);
    run.compute(high, 1);
    let write = |run: &mut Run| run.write_pipe(high, 1, vec![0; 1 << 16]);
    assert_eq!([(); 2].map(|()| run.call(high, write)), [Ok(1 << 16), Err(WouldBlock)]);
    run.compute(high, 512);
    assert_eq!((run.call(high, write), run.events(high)), (Err(Errno::BrokenPipe.into()), READY));
}

#[test]
fn closing_a_pipe_withdraws_a_wake_up_that_was_on_its_way() {
    let (mut run, [low, high]) = lockstep(["public", "alice"]);
    let pipe = run.add_pipe(l("alice"));
    run.attach(low, pipe, PipeEnd::Write).unwrap();
    run.attach(high, pipe, PipeEnd::Read).unwrap();
    run.compute(low, 10);
    run.end(low, DONE);
    assert_eq!(run.call(high, |run| run.read_pipe(high, 1, 1, false)), Err(WouldBlock));
    run.call(high, |run| run.close_pipe(high, 1).unwrap());
    assert_eq!(run.events(high), READY);
    run.compute(high, 600);
    assert_eq!(run.call(high, |run| run.events(high)), 0);
}

#[test]
fn a_lagging_parent_hears_of_its_childs_end_only_at_that_time() {
    let (mut run, [parent]) = lockstep(["public"]);
    let (child, pid) = run.call(parent, |run| run.forked(parent));
    run.call(parent, |run| run.rise(parent, "alice"));
    run.end(child, DONE);
    assert_eq!(run.endings(), [(child, DONE)]);
    let wait = |run: &mut Run| run.wait(parent, pid, WaitFor { ended: true, ..WaitFor::default() });
    assert_eq!(run.call(parent, wait), Err(WouldBlock));
    run.compute(parent, 513);
    assert_eq!(run.call(parent, wait), Ok((pid, News::Ended(DONE, Usage::default()))));
}

#[test]
fn no_clock_reaches_never() {
    let (mut run, [task]) = lockstep(["public"]);
    assert!(run.has_turn(task));
    run.block(task, Sleep { deadline: NEVER - 1, outside: false });
    run.expire(task);
    let (child, _) = run.call(task, |run| run.forked(task));
    assert_eq!([task, child].map(|it| run.clock(it)), [NEVER - 1; 2]);
}

#[test]
fn a_task_that_exits_before_the_time_of_a_kill_keeps_its_outcome() {
    let (mut run, [low, high]) = lockstep(["public", "alice"]);
    run.compute(low, 10);
    run.call(low, |run| run.kill(low, high, None).unwrap());
    run.end(high, DONE);
    assert_eq!(run.endings(), [(high, DONE)]);
}

#[test]
fn peers_wait_until_the_call_in_which_a_task_rises_is_finished() {
    let (mut run, [task, peer]) = lockstep(["public"; 2]);
    run.compute(peer, 5);
    run.call(task, |run| {
        run.rise(task, "alice");
        run.new_principal(task).unwrap();
        assert!(!run.has_turn(peer));
    });
    assert!(run.has_turn(peer));
}

#[test]
fn the_host_is_no_relay_but_a_privileged_task_is_one_before_its_launch() {
    let (mut run, [task, _]) = lockstep(["public", "alice"]);
    run.add_host(None).unwrap();
    run.compute(task, 5);
    run.call(task, |_| ());
    run.add_root(Root { privilege: "alice".parse().unwrap(), ..Root::default() }).unwrap();
    assert!(!run.has_turn(task));
}

#[test]
fn a_write_that_is_stamped_later_takes_no_room_yet_and_wakes_its_reader_then() {
    let (mut run, [low, high]) = lockstep(["public", "alice"]);
    let pipe = run.add_pipe(l("alice"));
    run.attach(low, pipe, PipeEnd::Write).unwrap();
    let [read, write] =
        [PipeEnd::Read, PipeEnd::Write].map(|it| run.attach(high, pipe, it).unwrap());
    run.compute(low, 10);
    run.call(low, |run| run.write_pipe(low, 1, vec![0; 1 << 16]).unwrap());
    run.compute(low, 600);
    run.compute(high, 1);
    assert_ne!(run.call(high, |run| run.poll_pipe(high, write, u16::MAX)), 0);
    assert!(run.has_turn(high));
    assert_eq!(run.read_pipe(high, read, 1, false), Err(WouldBlock));
    run.block(high, FOR_EVER);
    assert_eq!((run.has_turn(high), run.clock(high)), (true, QUANTUM));
}

#[test]
fn a_late_letter_is_refunded_as_at_the_first_of_the_last_sixteen_purges() {
    for (later, repeats, refunded) in [(15, 2, true), (16, 1, false)] {
        let (mut run, [low]) = lockstep(["public"]);
        let budget = Budget::default().with(Resource::Queued, 1000);
        let high = run.start(Root { label: l("alice"), budget, ..Root::default() });
        let purge = |run: &mut Run| run.mail_with(low, Receive { using: None, drop_hidden: true });
        run.compute(low, 5);
        run.call(low, purge);
        for n in 0..later {
            run.call(low, |run| {
                let higher = run.label(low).unwrap().join(&l(&format!("bob{n}"))).unwrap();
                run.set_label(low, &higher, None).unwrap();
            });
            (0..repeats).for_each(|_| _ = run.call(low, purge));
        }
        run.call(high, |run| run.post(high, low, "alice", ""));
        assert_eq!(run.available(high, Resource::Queued) == 1000, refunded);
    }
}

#[test]
fn a_lagging_reader_finds_a_result_to_come_then_there_then_destroyed() {
    let (mut run, [low, high]) = lockstep(["public", "alice"]);
    let options = Sandbox { label: Some(l("alice | bob")), ..with_result("alice") };
    let child = run.call(low, |run| run.child(low, options));
    let result = Handle(child.0);
    let attached = Outgoing { handles: vec![result], ..Outgoing::default() };
    run.call(low, |run| run.send(low, high, attached).unwrap());
    run.compute(low, 600);
    run.call(low, |run| run.destroy(low, result, None).unwrap());
    run.end(low, DONE);
    run.end(child, DONE);
    run.compute(high, 5);
    run.call(high, |run| run.mail(high));
    let outcomes = [6, 513, 601].map(|ticks| {
        run.compute(high, ticks);
        run.call(high, |run| run.unlabel(high, result, None)).map(|it| it.outcome)
    });
    assert_eq!(outcomes, [Err(WouldBlock), Ok(Some(DONE)), Ok(None)]);
}

#[test]
fn an_event_keeps_the_next_block_from_sleeping_unless_it_ended_a_sleep() {
    for slept in [false, true] {
        let (mut run, [task]) = lockstep(["public"]);
        if slept {
            assert!(run.has_turn(task));
            run.block(task, FOR_EVER);
        }
        run.wake(task, None);
        assert_eq!((run.has_turn(task), run.events(task)), (true, READY));
        run.block(task, FOR_EVER);
        assert_eq!(run.has_turn(task), !slept);
    }
}

#[test]
fn a_tasks_signal_to_itself_arrives_within_the_call() {
    let (mut run, [task]) = lockstep(["public"]);
    let events = run.call(task, |run| {
        run.signal(task, 0, 10).unwrap();
        run.events(task)
    });
    assert_eq!(events, SIGNAL);
}

#[test]
fn a_relay_that_has_ended_holds_nobody_up_and_leaves_no_record() {
    let (mut run, [task, secret]) = lockstep(["public", "alice"]);
    run.compute(secret, 1);
    let before = run.census();
    let relay = run.add_root(Root { privilege: "alice".parse().unwrap(), ..Root::default() });
    run.compute(task, 5);
    assert!(!run.has_turn(task));
    assert!(!run.cancel(relay.unwrap(), Outcome::Killed));
    assert_eq!((run.has_turn(task), run.census()), (true, before));
}
