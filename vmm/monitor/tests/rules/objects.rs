//! Labeled values, references and results.

use crate::run::*;

#[test]
fn unlabel_raises_and_label_of_does_not() {
    let mut run = Run::new();
    let task = run.root("alice");
    assert_eq!(run.new_value(task, Some(l("public")), vec![], None), Err(Denied));
    let value = run.new_value(task, Some(l("alice & bob")), "v".into(), None).unwrap();
    assert_eq!(run.describe(task, value), Ok(Description::Value(l("alice & bob"))));
    assert_eq!(run.label(task), Ok(&l("alice")));
    assert_eq!(text(run.unlabel(task, value, None)), "v");
    assert_eq!(run.label(task), Ok(&l("alice & bob")));
}

#[test]
fn a_reference_is_written_from_below_and_read_from_above() {
    let mut run = Run::new();
    let low = run.root("public");
    let cell = run.new_ref(low, Some(l("alice")), "old".into(), None).unwrap();
    let other = run.child(low, at("bob"));
    run.write_ref(low, cell, "new".into(), None).unwrap();
    assert_eq!(run.describe(low, cell), Ok(Description::Reference(l("alice"))));
    assert_eq!(run.label(low), Ok(&l("public")));
    assert_eq!(run.write_ref(other, cell, vec![], None), Err(Denied));
    assert_eq!(run.new_ref(other, Some(l("alice")), vec![], None), Err(Denied));
    assert_eq!(text(run.read_ref(other, cell, None)), "new");
    assert_eq!(run.label(other), Ok(&l("alice & bob")));
}

#[test]
fn a_handle_works_only_as_its_kind() {
    let mut run = Run::new();
    let (task, own) = run.privileged("public", "alice");
    let value = run.new_value(task, None, vec![], None).unwrap();
    let cell = run.new_ref(task, None, vec![], None).unwrap();
    assert_eq!(run.write_ref(task, value, vec![], None), Err(BadHandle));
    assert_eq!(run.unlabel(task, cell, None), Err(BadHandle));
    assert_eq!(run.privilege(task, Some(cell)), Err(BadHandle));
    assert_eq!(run.destroy(task, own.unwrap(), None), Err(BadHandle));
    assert_eq!((run.free(task, cell), run.free(task, cell)), (Ok(()), Err(BadHandle)));
}

#[test]
fn destroying_is_a_write() {
    let mut run = Run::new();
    let low = run.root("public");
    let value = run.new_value(low, None, "v".into(), None).unwrap();
    let high = run.child(low, at("alice"));
    assert_eq!(run.destroy(high, value, None), Err(Denied));
    run.destroy(low, value, None).unwrap();
    assert_eq!(run.unlabel(high, value, None).unwrap().outcome, None);
}

#[test]
fn to_labeled_keeps_the_outcome_inside_the_value() {
    let mut run = Run::new();
    let parent = run.root("public");
    let child = run.child(parent, with_result("alice"));
    let result = Handle(child.0);
    assert_eq!(run.set_label(child, &l("bob"), None), Err(Denied));
    run.rise(child, "alice");
    run.set_result(child, "draft".into()).unwrap();
    run.set_result(child, "sum".into()).unwrap();
    run.end(child, Outcome::Faulted(11));
    assert_eq!((run.events(parent), run.label(parent)), (0, Ok(&l("public"))));
    let contents = run.unlabel(parent, result, None).unwrap();
    assert_eq!((&contents.data[..], contents.outcome), (&b"sum"[..], Some(Outcome::Faulted(11))));
}

#[test]
fn join_raises_before_it_waits() {
    let mut run = Run::new();
    let parent = run.root("public");
    let child = run.child(parent, with_result("alice"));
    assert_eq!(run.unlabel(parent, Handle(child.0), None), Err(WouldBlock));
    assert_eq!((run.events(parent), run.label(parent)), (0, Ok(&l("alice"))));
    run.end(child, DONE);
    assert_eq!(run.events(parent), READY);
}

#[test]
fn giving_up_a_result_ends_the_wait_for_it() {
    let mut run = Run::new();
    let parent = run.root("public");
    let child = run.child(parent, with_result("public"));
    assert_eq!(run.unlabel(parent, Handle(child.0), None), Err(WouldBlock));
    run.free(parent, Handle(child.0)).unwrap();
    assert_eq!(run.events(parent), READY);
    run.end(child, DONE);
    assert_eq!((run.events(parent), run.census().objects), (0, 0));
}

#[test]
fn a_destroyed_result_stays_destroyed() {
    let mut run = Run::new();
    let parent = run.root("public");
    let child = run.child(parent, with_result("public"));
    run.destroy(parent, Handle(child.0), None).unwrap();
    run.end(child, DONE);
    assert_eq!(run.unlabel(parent, Handle(child.0), None).unwrap().outcome, None);
}
