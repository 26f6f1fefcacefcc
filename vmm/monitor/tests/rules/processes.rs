//! `fork`, `wait`, groups and signals.

use Errno::*;

use crate::run::*;

const ENDED: WaitFor = WaitFor { ended: true, stopped: false, continued: false, peek: false };

fn family() -> (Run, TaskId, [(TaskId, Pid); 2]) {
    let mut run = Run::new();
    let parent = run.root("public");
    let children = [(); 2].map(|()| run.forked(parent));
    (run, parent, children)
}

fn pending(run: &mut Run, task: TaskId) -> Vec<u8> {
    std::iter::from_fn(|| run.collect(task).unwrap()).take(99).map(|(it, _)| it.number).collect()
}

#[test]
fn a_forked_child_has_its_parents_privileges_and_cannot_rise() {
    let mut run = Run::new();
    let (parent, own) = run.privileged("alice", "bob");
    let (child, pid) = run.forked(parent);
    assert_eq!(run.may_read(child, &l("carol"), cause).err(), Some(Denied));
    assert_eq!(run.own_privilege(child), Ok(own));
    let boss = run.pid(parent).unwrap();
    assert_eq!(
        run.identity(child, 0),
        Ok(Identity { pid, parent: boss, group: boss, session: boss })
    );
    assert_eq!(run.identity(child, boss).unwrap().parent, 1);
}

#[test]
fn wait_reports_each_child_once_in_the_order_they_ended() {
    let (mut run, parent, [(a, first), (b, second)]) = family();
    assert_eq!(run.wait(parent, -1, ENDED), Err(WouldBlock));
    let usage = Usage { cpu: 5, peak_memory: 6 };
    run.set_usage(b, usage);
    run.end(b, Outcome::Exited(3));
    assert_eq!(run.events(parent), READY | SIGNAL);
    assert_eq!(
        run.collect(parent),
        Ok(Some((Signal { number: 17, sender: second, code: 1, value: 3 }, 0)))
    );
    assert_eq!(run.wait(parent, first, ENDED), Err(WouldBlock));
    run.end(a, DONE);
    assert_eq!(run.wait(parent, first, WaitFor { peek: true, ..ENDED }).unwrap().0, first);
    assert_eq!((run.signal(parent, first, 15), run.used(parent, Resource::Handles)), (Ok(()), 2));
    assert_eq!(run.wait(parent, -1, ENDED), Ok((second, News::Ended(Outcome::Exited(3), usage))));
    assert_eq!(run.wait(parent, second, ENDED), Err(NoChild.into()));
    assert_eq!(run.wait(parent, 0, ENDED).unwrap().0, first);
    assert_eq!(
        (run.wait(parent, -1, ENDED), run.used(parent, Resource::Handles)),
        (Err(NoChild.into()), 0)
    );
}

#[test]
fn a_childs_end_wakes_only_a_parent_that_waits_for_a_child() {
    let (mut run, parent, [(child, _), _]) = family();
    assert_eq!(run.mail(parent), "");
    run.end(child, DONE);
    assert_eq!(run.events(parent), SIGNAL);
}

#[test]
fn statuses_are_those_of_wait4() {
    use Outcome::*;
    let outcomes = [Exited(3), NotStarted(127), Faulted(11), Signaled(15), CpuLimit, Violation];
    let statuses = outcomes.map(|it| News::Ended(it, Usage::default()).status());
    assert_eq!(statuses, [0x300, 0x7f00, 11, 15, 24, 9]);
    assert_eq!([News::Stopped(19), News::Continued].map(News::status), [0x137f, 0xffff]);
}

#[test]
fn stops_are_reported_only_to_those_who_ask() {
    let (mut run, parent, [(child, pid), _]) = family();
    let (stopped, continued) =
        (WaitFor { stopped: true, ..ENDED }, WaitFor { continued: true, ..ENDED });
    run.report_stop(child, Some(19)).unwrap();
    assert_eq!((run.events(parent), run.wait(parent, pid, continued)), (SIGNAL, Err(WouldBlock)));
    assert_eq!(run.wait(parent, pid, stopped), Ok((pid, News::Stopped(19))));
    assert_eq!(run.wait(parent, pid, stopped), Err(WouldBlock));
    run.set_auto_reap(parent, true).unwrap();
    run.report_stop(child, None).unwrap();
    assert_eq!(run.wait(parent, pid, continued), Ok((pid, News::Continued)));
    run.end(child, DONE);
    assert_eq!(run.wait(parent, pid, ENDED), Err(NoChild.into()));
}

#[test]
fn a_risen_parent_is_gone_to_its_children_and_can_still_wait() {
    let (mut run, parent, [(child, pid), _]) = family();
    let boss = run.pid(parent).unwrap();
    run.rise(parent, "alice");
    assert_eq!(
        (run.identity(child, 0).unwrap().parent, run.identity(child, boss)),
        (1, Err(NoProcess.into()))
    );
    assert_eq!(run.signal(parent, pid, 15), Err(Denied));
    assert_eq!(run.set_group(parent, pid, 0), Err(Denied));
    assert_eq!((run.signal(parent, pid, 0), pending(&mut run, child)), (Ok(()), vec![]));
    assert_eq!(
        (run.signal(child, boss, 15), pending(&mut run, parent)),
        (Err(NoProcess.into()), vec![15])
    );
    run.end(child, DONE);
    assert_eq!(run.wait(parent, -1, ENDED).unwrap().0, pid);
}

#[test]
fn a_parent_that_falls_loses_the_children_above_it() {
    let mut run = Run::new();
    let parent = run.root("public");
    let principal = run.new_principal(parent).ok();
    let secret = run.privilege(parent, principal).unwrap().to_string();
    run.rise(parent, &secret);
    let (child, _) = run.forked(parent);
    run.set_label(parent, &l("public"), principal).unwrap();
    run.end(child, DONE);
    assert_eq!((run.events(parent), run.wait(parent, -1, ENDED)), (0, Err(NoChild.into())));
}

#[test]
fn signals_are_collected_lowest_first_and_once() {
    let (mut run, parent, [(child, pid), _]) = family();
    [64, 10, 10, 0].into_iter().for_each(|number| run.signal(parent, pid, number).unwrap());
    assert_eq!(run.signal(parent, pid, 65), Err(Invalid.into()));
    run.signal_from_host(child, 12);
    let first = Signal { number: 10, sender: run.pid(parent).unwrap(), code: 0, value: 0 };
    assert_eq!((run.events(child), run.collect(child)), (SIGNAL, Ok(Some((first, 2)))));
    assert_eq!(pending(&mut run, child), [12, 64]);
    run.signal(parent, pid, 9).unwrap();
    assert_eq!(run.endings(), [(child, Outcome::Signaled(9))]);
}

#[test]
fn stopping_and_continuing_cancel_each_other() {
    let (mut run, parent, [(child, pid), _]) = family();
    for (sent, left) in [([19, 22, 23, 18], [18, 23]), ([18, 17, 18, 20], [17, 20])] {
        sent.into_iter().for_each(|number| run.signal(parent, pid, number).unwrap());
        assert_eq!(pending(&mut run, child), left);
    }
}

#[test]
fn pids_fit_in_a_futex_word() {
    let (mut run, parent, _) = family();
    assert!((0..100).all(|_| (2..1 << 29).contains(&run.forked(parent).1)));
}

#[test]
fn groups_and_sessions_choose_who_is_signalled_and_waited_for() {
    let (mut run, parent, [(a, first), (b, second)]) = family();
    let stranger = run.root("public");
    run.set_group(parent, first, 0).unwrap();
    let reached = |run: &mut Run, which| {
        run.signal(parent, which, 10).unwrap();
        [parent, a, b, stranger].map(|task| pending(run, task).len())
    };
    assert_eq!(reached(&mut run, 0), [1, 0, 1, 0]);
    assert_eq!(reached(&mut run, -first), [0, 1, 0, 0]);
    assert_eq!(reached(&mut run, -1), [0, 1, 1, 0]);
    assert_eq!(run.signal(parent, -second, 10), Err(NoProcess.into()));
    assert_eq!(run.wait(parent, -second, ENDED), Err(NoChild.into()));
    run.set_group(b, 0, first).unwrap();
    assert_eq!(reached(&mut run, -first), [0, 1, 1, 0]);
    assert_eq!(run.new_session(b, second), Ok(second));
    assert_eq!(reached(&mut run, -1), [0, 1, 0, 0]);
    run.end(a, DONE);
    assert_eq!(run.wait(parent, 0, ENDED), Err(NoChild.into()));
    assert_eq!(run.wait(parent, -first, ENDED).unwrap().0, first);
}

#[test]
fn setpgid_and_setsid_refuse_what_linux_does() {
    let (mut run, parent, [(a, first), (b, second)]) = family();
    let boss = run.pid(parent).unwrap();
    assert_eq!(run.set_group(a, second, 0), Err(NoProcess.into()));
    assert_eq!(run.set_group(a, 0, -1), Err(Invalid.into()));
    assert_eq!(run.set_group(a, 0, second), Err(NotPermitted.into()));
    assert_eq!(run.new_session(parent, first), Err(NoProcess.into()));
    run.set_group(a, first, first).unwrap();
    assert_eq!(run.new_session(a, 0), Err(NotPermitted.into()));
    assert_eq!(
        (run.set_group(parent, 0, 0), run.set_group(parent, 0, first)),
        (Ok(()), Err(NotPermitted.into()))
    );
    run.new_session(b, 0).unwrap();
    assert_eq!(run.set_group(a, 0, second), Err(NotPermitted.into()));
    assert_eq!(run.set_group(parent, second, boss), Err(NotPermitted.into()));
}

#[test]
fn a_hidden_group_gets_signals_but_seems_absent() {
    let mut run = Run::new();
    let [low, high] = ["public", "alice"].map(|label| run.root(label));
    let (member, _) = run.forked(high);
    let group = run.pid(high).unwrap();
    assert_eq!(run.signal(low, -group, 10), Err(NoProcess.into()));
    assert_eq!([high, member].map(|task| pending(&mut run, task)), [[10], [10]]);
}

#[test]
fn a_task_that_kills_its_group_goes_last() {
    let (mut run, parent, _) = family();
    run.signal(parent, 0, 9).unwrap();
    assert!(matches!(run.endings()[..], [_, _, (last, _)] if last == parent));
}

#[test]
fn a_reservation_holds_the_parent_to_the_childs_clearance() {
    let mut run = Run::new();
    let parent = run.root("public");
    let [read, write, _] = run.new_pipe(parent, Style::Pipe).unwrap();
    let pid = run.reserve(parent).unwrap();
    assert_eq!((run.new_session(parent, pid), run.clearance(parent)), (Ok(pid), Ok(&l("public"))));
    assert_eq!(run.equip(parent, pid, &[9]), Err(BadDescriptor.into()));
    run.equip(parent, pid, &[read]).unwrap();
    let child = run.equip(parent, pid, &[write]).unwrap().unwrap();
    run.launch(child);
    assert_eq!(
        (run.equip(parent, pid, &[]), run.clearance(parent)),
        (Err(NoProcess.into()), Ok(&l("top")))
    );
    assert!(run.pipe_status(child, write).is_ok() && run.pipe_status(child, read).is_err());
    assert_eq!(run.new_pipe(child, Style::Pipe).unwrap()[..2], [3, 4]);
}

#[test]
fn a_reserved_child_can_be_abandoned_killed_or_orphaned() {
    let mut run = Run::new();
    let parent = run.root("public");
    let [abandoned, killed] = [(); 2].map(|()| run.reserve(parent).unwrap());
    run.abandon(parent, abandoned, Outcome::NotStarted(127)).unwrap();
    run.signal(parent, killed, 9).unwrap();
    assert_eq!((run.equip(parent, killed, &[]), run.clearance(parent)), (Ok(None), Ok(&l("top"))));
    assert_eq!(
        [abandoned, killed].map(|pid| run.wait(parent, pid, ENDED).unwrap().1.status()),
        [0x7f00, 9]
    );
    run.reserve(parent).unwrap();
    run.block(parent, FOR_EVER);
    run.block(parent, FOR_EVER);
    assert!(run.effects().contains(&Effect::Stalled));
    run.end(parent, DONE);
    assert_eq!(run.census(), Census::default());
}

#[test]
fn real_time_signals_queue_with_their_values_at_the_targets_expense() {
    let mut monitor = seif_monitor::Monitor::new(seif_monitor::Config::default());
    let [sender, target] = ["public", "alice"].map(|at| {
        let budget = seif_monitor::Budget::default().with(seif_monitor::Resource::Memory, 128);
        monitor
            .add_root(seif_monitor::Root {
                label: at.parse().unwrap(),
                budget,
                ..Default::default()
            })
            .unwrap()
    });
    let pid = monitor.pid(target).unwrap();
    for (value, number) in (1..).zip([40, 10, 40, 10, 40, 40]) {
        // The target is hidden, so it counts as absent whether or not it has room.
        assert_eq!(
            monitor.queue_signal(sender, pid, number, (-1, value)),
            Err(Errno::NoProcess.into())
        );
    }
    assert_eq!(monitor.queue_signal(sender, pid, 17, (1, 0)), Err(Errno::NotPermitted.into()));
    let collected = std::iter::from_fn(|| monitor.collect(target).unwrap());
    let collected: Vec<_> = collected.map(|(it, more)| (it.number, it.value, more)).collect();
    assert_eq!(collected, [(10, 2, 3), (40, 1, 2), (40, 3, 1), (40, 5, 0)]);
    assert_eq!(monitor.account(target).unwrap().available(seif_monitor::Resource::Memory), 128);
}

#[test]
fn a_task_learns_the_titles_of_those_that_it_sees_in_its_tree() {
    let mut monitor = seif_monitor::Monitor::new(seif_monitor::Config::default());
    let parent = monitor.add_root(seif_monitor::Root::default()).unwrap();
    monitor.set_title(parent, 0, b"first"[..].into()).unwrap();
    let (child, child_pid) = monitor.fork(parent).unwrap();
    let sandbox = monitor.sandbox(parent, &seif_monitor::Sandbox::default()).unwrap();
    let [parent_pid, sandbox_pid] = [parent, sandbox].map(|task| monitor.pid(task).unwrap());
    let absent = Err(Errno::NoProcess.into());
    assert_eq!(monitor.title(parent, child_pid), Ok((b"first"[..].into(), false)));
    assert_eq!(monitor.title(parent, sandbox_pid), absent);
    assert_eq!(monitor.set_title(parent, child_pid, [].into()), Err(Errno::NoProcess.into()));

    monitor.set_label(parent, &"alice".parse().unwrap(), None).unwrap();
    assert_eq!(monitor.title(child, parent_pid), absent);
    assert_eq!(monitor.relatives(child), Ok(vec![child_pid]));
    assert_eq!(
        monitor.relatives(parent),
        Ok(vec![child_pid.min(parent_pid), child_pid.max(parent_pid)])
    );
}
