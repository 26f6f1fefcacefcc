//! Labels, clearance, privileges and `sandbox`.

use crate::run::*;

#[test]
fn set_label_only_raises() {
    let mut run = Run::new();
    let task = run.root("public");
    run.rise(task, "alice");
    for lower in ["public", "bob"] {
        assert_eq!(run.set_label(task, &l(lower), None), Err(Denied));
    }
    run.rise(task, "alice");
    assert_eq!((run.label(task), run.rises(task)), (Ok(&l("alice")), Ok(1)));
    run.rise(task, "alice & bob");
    assert_eq!(run.rises(task), Ok(2));
}

#[test]
fn clearance_bounds_rises_and_allocations() {
    let mut run = Run::new();
    let task = run.root("public");
    run.set_clearance(task, &l("alice")).unwrap();
    assert_eq!(run.set_clearance(task, &l("top")), Err(Denied));
    assert_eq!(run.set_label(task, &l("bob"), None), Err(Denied));
    assert_eq!(run.send(task, task, letter("bob", "")), Err(Denied));
    assert_eq!(run.new_value(task, Some(l("bob")), vec![], None), Err(Denied));
    assert_eq!(run.sandbox(task, with_result("bob")), Err(Denied));
    assert_eq!(run.may_read(task, &l("bob"), cause).err(), Some(Denied));
    assert_eq!(
        run.reason(task).unwrap(),
        "opening /data is denied: bob does not flow to the clearance alice; \
         the secrecy clause (bob) is in the way"
    );
    assert_eq!(run.label(task), Ok(&l("public")));
}

#[test]
fn the_three_guards() {
    let mut run = Run::new();
    let task = run.root("alice");
    let who = run.credentials(task).unwrap();
    assert!(who.read(&l("public")).is_some() && who.read(&l("alice & bob")).is_none());
    assert!(who.write(&l("public")).is_none() && who.write(&l("alice & bob")).is_some());

    assert_eq!(run.may_write(task, &l("public"), cause).err(), Some(Denied));
    assert_eq!(run.may_modify(task, &l("bob"), cause).err(), Some(Denied));
    run.may_write(task, &l("top"), cause).unwrap();
    assert_eq!(run.label(task), Ok(&l("alice")));
    run.may_read(task, &l("bob"), cause).unwrap();
    assert_eq!(run.label(task), Ok(&l("alice & bob")));
    run.may_modify(task, &l("top"), cause).unwrap();
    assert_eq!(run.label(task), Ok(&l("top")));
}

#[test]
fn ordinary_io_uses_the_own_privilege_and_ifc_calls_do_not() {
    let mut run = Run::new();
    let (task, own) = run.privileged("public", "alice");
    assert_eq!(run.credentials(task).unwrap().privilege().to_string(), "alice");
    run.may_read(task, &l("alice & bob"), cause).unwrap();
    assert_eq!(run.label(task), Ok(&l("bob")));
    run.rise(task, "alice & bob");
    run.may_write(task, &l("bob"), cause).unwrap();
    assert_eq!(run.set_label(task, &l("bob"), None), Err(Denied));
    run.set_label(task, &l("bob %% alice"), own).unwrap();
}

#[test]
fn a_privilege_delegates_only_what_it_implies() {
    let mut run = Run::new();
    let (task, own) = run.privileged("public", "alice");
    assert_eq!(run.own_privilege(task), Ok(own));
    assert_eq!(run.delegate(task, own, "alice & bob".parse().unwrap()), Err(Denied));
    let weak = run.delegate(task, own, "alice | bob".parse().unwrap()).ok();
    run.rise(task, "alice");
    assert_eq!(run.set_label(task, &l("public"), weak), Err(Denied));
    run.free(task, own.unwrap()).unwrap();
    assert_eq!(run.set_label(task, &l("public"), own), Err(BadHandle));
    let again = run.own_privilege(task).unwrap();
    run.set_label(task, &l("public"), again).unwrap();
}

#[test]
fn fresh_principals_differ_and_combine() {
    let mut run = Run::new();
    let task = run.root("public");
    assert_eq!(run.own_privilege(task), Ok(None));
    let [a, b] = [(); 2].map(|()| run.new_principal(task).ok());
    let both = run.combine(task, a, b).ok();
    let secret = l(&run.privilege(task, both).unwrap().to_string());
    assert_eq!(secret.secrecy().clauses().len(), 2);
    let name = run.privilege(task, a).unwrap().to_string();
    assert!(!name.contains("00000000") && !name.contains("ffffffff"), "{name} has all its bits");
    run.set_label(task, &secret, None).unwrap();
    assert_eq!(run.set_label(task, &l("public"), a), Err(Denied));
    run.set_label(task, &l("public"), both).unwrap();
}

#[test]
fn a_child_is_no_freer_than_its_parent() {
    let mut run = Run::new();
    let (parent, own) = run.privileged("alice", "alice");
    assert_eq!(run.sandbox(parent, at("public")), Err(Denied));
    let cleared = |options| Sandbox { clearance: Some(l("alice & bob")), ..options };
    assert_eq!(run.sandbox(parent, cleared(at("top"))), Err(Denied));
    assert_eq!(run.sandbox(parent, cleared(with_result("alice"))), Err(Denied));

    let plain = run.child(parent, cleared(Sandbox::default()));
    assert_eq!((run.label(plain), run.rises(plain)), (Ok(&l("alice")), Ok(0)));
    assert_eq!((run.clearance(plain), run.maker(plain)), (Ok(&l("alice & bob")), Ok(Some(parent))));
    assert_eq!(run.privilege(plain, own), Err(BadHandle));
    let trusted = run.child(parent, Sandbox { privilege: own, ..at("public") });
    assert_eq!((run.own_privilege(trusted), run.rises(trusted)), (Ok(own), Ok(1)));
}

#[test]
fn a_clone_inherits_handles_and_a_fresh_boot_does_not() {
    let mut run = Run::new();
    let parent = run.root("public");
    let value = run.new_value(parent, None, "v".into(), None).unwrap();
    let [pipe, ..] = run.new_pipe(parent, Style::Pipe).unwrap();
    run.post(parent, parent, "public", "mine");
    let clone = run.child(parent, Sandbox::default());
    let fresh = run.child(parent, Sandbox { fresh: true, ..Sandbox::default() });
    assert!(run.describe(clone, value).is_ok() && run.pipe_status(clone, pipe).is_ok());
    assert!(run.describe(fresh, value).is_err() && run.pipe_status(fresh, pipe).is_err());
    assert_eq!(run.mail(clone), "");
}

#[test]
fn kill_is_a_write_with_no_answer() {
    let mut run = Run::new();
    let [low, high] = ["public", "alice"].map(|label| run.root(label));
    assert_eq!((run.kill(high, low, None), run.kill(high, TaskId(7), None)), (Ok(()), Ok(())));
    assert_eq!(run.endings(), []);
    run.kill(low, high, None).unwrap();
    assert_eq!(run.endings(), [(high, Outcome::Killed)]);
    assert_eq!(run.set_label(high, &l("top"), None), Err(Ended));
}

#[test]
fn a_violation_can_end_the_task_and_no_other() {
    let mut run = Run::with(Config { kill_on_violation: true, ..Config::default() });
    let [low, high] = ["public", "alice"].map(|label| run.root(label));
    assert_eq!(run.send(high, low, letter("public", "")), Err(Denied));
    assert_eq!(run.endings(), [(high, Outcome::Violation)]);
    assert_eq!(run.may_run(low), Turn::Go);
}

#[test]
fn ids_and_seeds_depend_on_the_key_and_the_maker_alone() {
    let second_child = |key, busy: bool| {
        let mut run = Run::with(Config { key, ..Config::default() });
        let parent = run.root("public");
        let first = run.child(parent, at("alice"));
        busy.then(|| run.child(first, Sandbox::default()));
        let second = run.child(parent, Sandbox::default());
        assert_ne!(run.seed(first), run.seed(second));
        (second, run.pid(second).unwrap(), run.seed(second))
    };
    let (usual, rekeyed) = (second_child(1, false), second_child(2, false));
    assert_eq!(usual, second_child(1, true));
    assert!(usual.0 != rekeyed.0 && usual.1 != rekeyed.1 && usual.2 != rekeyed.2);
    assert_eq!(TaskId(0xab).to_string(), "00000000000000ab");
}
