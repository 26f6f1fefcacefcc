//! What tasks pay for their handles and listings, and what their mappings cost.

use seif_abi::host::Cost;

use crate::rig::*;

#[test]
fn a_mapping_costs_what_it_keeps_alive() {
    let host = Folder::with(&["file"]);
    let mut task = host.task(&["file:/file:rw"]);
    task.save("/tmp/file", "text").unwrap();
    let costs = ["/file", "/tmp/file"].map(|path| {
        let handle = task.open(path, O_RDONLY).unwrap();
        let views = [(); 2].map(|()| task.files.mapped(handle, &mut task.engine).unwrap());
        assert_eq!(views[0].cost(), views[1].cost(), "a file is paid for once");
        views[0].cost().unwrap().1
    });
    assert_eq!(
        costs,
        [Cost { descriptors: 1, ..Cost::default() }, Cost { tmp: 4096, ..Cost::default() }]
    );
}

#[test]
fn a_task_that_cannot_pay_for_what_it_inherits_is_ended() {
    let host = Folder::with(&["file"]);
    let mut parent = host.task(&["file:/file:rw"]);
    parent.leave(Resource::Descriptors, 25);
    (0..10).for_each(|_| _ = parent.open("/file", O_RDONLY).unwrap());
    let children = [(); 2].map(|()| parent.fork());
    assert_eq!(children.each_ref().map(Task::is_alive), [true, false]);
    children.into_iter().for_each(Task::end);
    assert_eq!(parent.left(Resource::Descriptors), 15);
}

#[test]
fn handles_count_as_memory() {
    let mut parent = Folder::with(&[]).task(&[]);
    parent.leave(Resource::Memory, 64 << 10);
    let mut task = parent.fork();
    let refusal = (0..1000).map(|_| task.open("/tmp", O_RDONLY)).find(Result::is_err);
    assert_eq!((refusal, parent.left(Resource::Memory)), (Some(errno(ENOMEM)), 0));
    task.end();
    assert_eq!(parent.left(Resource::Memory), 64 << 10);
}

#[test]
fn a_listing_counts_as_memory_while_it_is_kept() {
    let host = Folder::with(&["open/"]);
    for folder in ["/out", "/tmp"] {
        let mut task = host.task(&["open:/out:rw"]);
        (0..200).for_each(|n| task.save(&format!("{folder}/{n:0250}"), "").unwrap());
        let handle = task.open(folder, O_RDONLY).unwrap();
        task.leave(Resource::Memory, 64 << 10);
        task.list(handle, 4096).unwrap();
        assert_eq!(task.left(Resource::Memory), 0);
        task.close(handle);
        assert_eq!(task.left(Resource::Memory), 64 << 10);

        task.leave(Resource::Memory, 0);
        let handle = task.open(folder, O_RDONLY).unwrap();
        assert_eq!(task.list(handle, 4096), errno(ENOMEM));
    }
}
