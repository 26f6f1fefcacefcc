//! `send` and `recv`.

use crate::run::*;

#[test]
fn a_message_is_labeled_at_or_above_its_sender() {
    let mut run = Run::new();
    let [from, to] = ["alice", "top"].map(|label| run.root(label));
    assert_eq!(run.send(from, to, letter("public", "")), Err(Denied));
    run.send(from, to, Outgoing { data: "hi".into(), ..Outgoing::default() }).unwrap();
    let expected = Message { from, label: l("alice"), data: "hi".into(), handles: vec![] };
    assert_eq!(run.take(to, Receive::default()), Ok(expected));
    assert_eq!(run.take(to, Receive::default()), Err(WouldBlock));
}

#[test]
fn sending_to_nobody_succeeds() {
    let mut run = Run::new();
    let [from, gone] = ["public"; 2].map(|label| run.root(label));
    run.end(gone, DONE);
    for to in [gone, TaskId(7)] {
        assert_eq!(run.send(from, to, letter("public", "")), Ok(()));
    }
}

fn mixed_queue() -> (Run, TaskId, Option<Handle>) {
    let mut run = Run::new();
    let (task, own) = run.privileged("public", "alice");
    for (label, text) in [("alice", "a1"), ("public", "p1"), ("bob", "b"), ("alice", "a2")] {
        run.post(task, task, label, text);
    }
    run.post(task, task, "public", "p2");
    (run, task, own)
}

#[test]
fn hidden_messages_wait_for_a_rise_and_keep_their_order() {
    let (mut run, task, _) = mixed_queue();
    assert_eq!(run.mail(task), "p1 p2");
    run.rise(task, "top");
    assert_eq!(run.mail(task), "a1 b a2");

    let (mut run, task, _) = mixed_queue();
    run.rise(task, "alice");
    assert_eq!(run.mail(task), "a1 p1 a2 p2");
}

#[test]
fn drop_hidden_is_the_papers_recv() {
    let (mut run, task, using) = mixed_queue();
    assert_eq!(run.take(task, Receive { using, drop_hidden: true }).unwrap().data, b"a1");
    run.rise(task, "top");
    assert_eq!(run.mail(task), "p1 a2 p2");

    let (mut run, task, _) = mixed_queue();
    assert_eq!(run.mail_with(task, Receive { using: None, drop_hidden: true }), "p1 p2");
    run.post(task, task, "bob", "later");
    run.rise(task, "top");
    assert_eq!(run.mail(task), "later");
}

#[test]
fn a_privilege_shows_more_messages_without_a_rise() {
    let (mut run, task, using) = mixed_queue();
    assert_eq!(run.mail_with(task, Receive { using, drop_hidden: false }), "a1 p1 a2 p2");
    assert_eq!(run.label(task), Ok(&l("public")));
}

#[test]
fn a_fall_hides_messages_again() {
    let (mut run, task, own) = mixed_queue();
    run.rise(task, "alice");
    run.set_label(task, &l("public"), own).unwrap();
    assert_eq!(run.mail(task), "p1 p2");
}

#[test]
fn only_a_visible_message_wakes_and_only_one_who_waits() {
    let mut run = Run::new();
    let [from, to] = ["public"; 2].map(|label| run.root(label));
    run.post(from, to, "public", "early");
    assert_eq!((run.events(to), run.mail(to)), (0, "early".into()));
    run.block(to, FOR_EVER);
    run.post(from, to, "alice", "hidden");
    assert_eq!((run.events(to), run.begin(to, Access::Shared)), (0, Turn::Wait));
    run.post(from, to, "public", "");
    assert_eq!((run.events(to), run.begin(to, Access::Shared)), (READY, Turn::Go));
}

#[test]
fn threads_may_wait_with_different_privileges() {
    for label in ["alice", "bob"] {
        let mut run = Run::new();
        let (task, own) = run.privileged("public", "alice & bob");
        for name in ["alice", "bob"] {
            let using = run.delegate(task, own, name.parse().unwrap()).ok();
            assert_eq!(run.take(task, Receive { using, drop_hidden: false }), Err(WouldBlock));
        }
        run.post(task, task, label, "");
        assert_eq!(run.events(task), READY);
    }
}

#[test]
fn a_rise_wakes_a_task_that_waits() {
    let mut run = Run::new();
    let task = run.root("public");
    run.rise(task, "alice");
    assert_eq!((run.events(task), run.mail(task)), (0, "".into()));
    run.rise(task, "top");
    assert_eq!(run.events(task), READY);
}

#[test]
fn handles_travel_with_messages_and_cannot_be_forged() {
    let mut run = Run::new();
    let [from, to] = ["public"; 2].map(|label| run.root(label));
    let [a, b] = ["a", "b"].map(|it| run.new_value(from, None, it.into(), None).unwrap());
    let attached = Outgoing { handles: vec![a, b], ..Outgoing::default() };
    assert_eq!(run.send(to, to, attached.clone()), Err(BadHandle));
    run.send(from, to, attached).unwrap();
    run.end(from, DONE);
    assert_eq!(run.unlabel(to, a, None), Err(BadHandle));
    assert_eq!(run.recv(to, Receive::default(), |_| None), Err(TooSmall));
    assert_eq!(run.recv(to, Receive::default(), |_| Some(1)).unwrap().handles, [a]);
    assert_eq!((text(run.unlabel(to, a, None)), run.census().objects), ("a".into(), 1));
}

#[test]
fn a_lossy_stream_is_paid_for_once_and_drops_what_does_not_fit() {
    let mut run = Run::new();
    // The window is a quarter of the budget, and holds four messages.
    let price = postage("public") + 90;
    let (from, to) = (run.limited(Resource::Queued, 16 * price), run.root("alice"));
    let lossy = |text: &str| Outgoing { lossy: true, ..letter("public", &text.repeat(90)) };
    for round in 0..100 {
        "abcdef".matches(char::is_alphabetic).for_each(|it| run.send(from, to, lossy(it)).unwrap());
        let first = run.take(to, Receive::default()).unwrap();
        "gh".matches(char::is_alphabetic).for_each(|it| run.send(from, to, lossy(it)).unwrap());
        let mut kept = run.mail(to).into_bytes();
        kept.dedup();
        assert_eq!((first.data[0], &kept[..]), (b'a', &b"b c d g"[..]), "round {round}");
    }
    assert_eq!(run.available(from, Resource::Queued), 12 * price);
    run.send(from, to, lossy(&"x".repeat(20))).unwrap();
    let left = 16 * price - postage("public") - 1800;
    assert_eq!((run.mail(to).len(), run.available(from, Resource::Queued)), (1800, left));
    assert_eq!(run.send(from, to, lossy(&"x".repeat(100))), Err(Refusal::Budget(Resource::Queued)));
}

#[test]
fn each_pool_has_its_own_window() {
    let mut run = Run::new();
    let to = run.root("alice");
    let senders = [(); 2].map(|()| run.limited(Resource::Queued, 1 << 30));
    for from in senders.repeat(2) {
        let outgoing = Outgoing { lossy: true, data: vec![b'x'; 600_000], ..Outgoing::default() };
        run.send(from, to, outgoing).unwrap();
    }
    assert_eq!(run.mail(to).split(' ').count(), 2);
    assert_eq!(run.available(senders[0], Resource::Queued), 1023 << 20);
}
