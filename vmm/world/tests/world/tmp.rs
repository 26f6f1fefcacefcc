//! `/tmp`, its copies and its budget.

use seif_abi::file::{self, ROOT, set};
use seif_world::Config;

use crate::rig::*;

fn task() -> Task {
    Task::new(Config { no_system: true, ..Config::default() })
}

#[test]
fn a_task_that_rises_goes_on_in_a_copy() {
    let mut low = task();
    low.save("/tmp/file", "before").unwrap();
    let unnamed = low.open("/tmp", O_TMPFILE | O_RDWR).unwrap();
    let mut high = low.fork();
    high.save("/tmp/shared", "").unwrap();
    high.rise("alice");
    assert_eq!(high.cat("/tmp/file").unwrap(), "before");
    high.save("/tmp/file", "secret").unwrap();
    high.write(unnamed, "secret").unwrap();
    high.remove("/tmp/shared", 0).unwrap();
    assert_eq!(low.ls("/tmp").unwrap(), "file shared");
    assert_eq!(
        (low.cat("/tmp/file").unwrap(), low.read(unnamed, 9).unwrap()),
        ("before".into(), "".into())
    );
}

#[test]
fn a_path_that_raises_on_its_way_to_tmp_ends_in_the_copy() {
    let host = Folder::with(&["secret/inner/"]);
    let mut low = host.task(&["secret:/data:ro:alice"]);
    low.save("/tmp/a", "").unwrap();
    let mut high = low.fork();
    high.rename("/tmp/a", "/data/inner/../../tmp/b", 0).unwrap();
    assert_eq!([low.ls("/tmp").unwrap(), high.ls("/tmp").unwrap()], ["a", "b"]);
}

#[test]
fn clones_of_a_template_share_nothing() {
    let mut template = task();
    template.save("/tmp/file", "warm").unwrap();
    let handle = template.open("/tmp/file", O_RDWR).unwrap();
    let [mut one, mut two] = [(); 2].map(|()| template.child(template.files.fork_apart()));
    one.write(handle, "cold").unwrap();
    assert_eq!(two.read(handle, 9).unwrap(), "warm");
}

#[test]
fn room_is_charged_and_comes_back() {
    let mut task = task();
    task.leave(Resource::Tmp, 100_000);
    let handle = task.open("/tmp/file", O_CREAT | O_RDWR).unwrap();
    task.set("/tmp/file", set::SIZE, &[1 << 50]).unwrap();
    task.write(handle, &"x".repeat(90_000)).unwrap();
    assert_eq!(task.write(handle, &"x".repeat(20_000)), errno(ENOSPC));
    let allocate = [set::ALLOCATE, 0, 0, 1 << 60].map(Word);
    assert_eq!(task.at(file::SET, 0, (handle, ""), &allocate), errno(ENOSPC));
    task.remove("/tmp/file", 0).unwrap();
    assert!(task.left(Resource::Tmp) < 10_000);
    task.close(handle);
    assert_eq!(task.left(Resource::Tmp), 100_000);
}

#[test]
fn a_copy_is_paid_for_at_its_own_label() {
    let mut low = task();
    low.save("/tmp/file", &"x".repeat(50_000)).unwrap();
    low.leave(Resource::Tmp, 180_000);
    let high = low.fork_at("alice");
    assert!(high.left(Resource::Tmp) < 10_000, "it has a third of the pool, less the copy");
    high.end();
    assert_eq!(low.left(Resource::Tmp), 120_000);

    let handle = low.open("/tmp/file", O_RDONLY).unwrap();
    let mut poor = low.fork_at("bob");
    assert_eq!((poor.ls("/tmp").unwrap(), poor.read(handle, 1)), (String::new(), errno(ESTALE)));

    low.leave(Resource::Tmp, 0);
    low.rise("carol");
    assert_eq!(low.cat("/tmp/file").unwrap().len(), 50_000, "the last user takes it along");
}

#[test]
fn a_mapping_keeps_the_bytes_that_it_was_made_with() {
    let mut task = task();
    task.save("/tmp/file", "old").unwrap();
    let handle = task.open("/tmp/file", O_RDWR).unwrap();
    let view = task.files.mapped(handle, &mut task.engine).unwrap();
    task.write(handle, "new").unwrap();
    let mut bytes = [0; 4];
    assert_eq!((view.read_at(0, &mut bytes), &bytes), (Ok(3), b"old\0"));
}

#[test]
fn shrinking_a_file_leaves_zeros_behind() {
    let mut task = task();
    task.save("/tmp/file", &"x".repeat(9000)).unwrap();
    task.set("/tmp/file", set::SIZE, &[4097]).unwrap();
    task.set("/tmp/file", set::SIZE, &[9000]).unwrap();
    assert_eq!(task.cat("/tmp/file").unwrap(), "x".repeat(4097) + &"\0".repeat(4903));
}

#[test]
fn the_owners_permissions_apply() {
    let mut task = task();
    task.mkdir("/tmp/folder").unwrap();
    task.save("/tmp/folder/file", "").unwrap();
    task.set("/tmp/folder/file", set::MODE, &[0o400]).unwrap();
    assert_eq!(task.save("/tmp/folder/file", ""), errno(EACCES));
    assert_eq!(task.at(file::ACCESS, 0, (ROOT, "/tmp/folder/file"), &[Word(1)]), errno(EACCES));
    task.set("/tmp/folder", set::MODE, &[0o500]).unwrap();
    assert_eq!(task.remove("/tmp/folder/file", 0), errno(EACCES));
    assert_eq!(task.set("/tmp/folder", set::OWNER, &[0, 0]), errno(EPERM));
}

#[test]
fn a_rename_deep_in_a_chain_of_folders_can_be_stopped_at_each() {
    let mut task = task();
    task.mkdir("/tmp/chain").unwrap();
    let deepest = task.open("/tmp/chain", O_DIRECTORY).unwrap();
    for _ in 0..1000 {
        task.mkdir("/tmp/top").unwrap();
        task.rename("/tmp/chain", "/tmp/top/chain", 0).unwrap();
        task.rename("/tmp/top", "/tmp/chain", 0).unwrap();
    }
    task.mkdir("/tmp/moved").unwrap();
    let (before, to) = (task.engine.checkpoints, [Word(deepest), Bytes(b"moved"), Word(0)]);
    task.at(file::RENAME, 0, (ROOT, "/tmp/moved"), &to).unwrap();
    assert!(task.engine.checkpoints - before > 1000);
}
