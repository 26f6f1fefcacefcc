//! What the host tells ahead of being asked: first bytes, entries' attributes, and others' answers.

use seif_abi::file::{self, Answer, MAX_ENTRIES, MAX_RECALLED, ROOT, Stat};
use seif_world::Config;
use zerocopy::FromBytes;

use crate::rig::*;

/// The paths that [`file::RECALL`] gives at a time, if answers may be 100 old.
fn recall(task: &mut Task, now: u64) -> Vec<String> {
    let count = task.ask(file::RECALL, [OUT, MAX_RECALLED as u64, now, now.saturating_sub(100)]);
    let (mut rest, mut paths) = (task.out(count.unwrap()), Vec::new());
    while let Ok((answer, after)) = Answer::read_from_prefix(rest) {
        let (path, after) = after.split_at(answer.path_len.into());
        paths.push(String::from_utf8_lossy(path).into_owned());
        rest = &after[answer.len.into()..];
    }
    paths
}

#[test]
fn answers_are_kept_for_one_label_and_only_about_the_system() {
    let host = Folder::with(&["data/a", "data/inner/"]);
    let mut low =
        Task::new(Config { mounts: host.mounts(&["data:/data:ro"]), ..Config::default() });
    assert!(recall(&mut low, 0).is_empty());
    let (mut peer, mut high) = (low.fork(), low.fork_at("alice"));
    recall(&mut high, 0);
    for path in ["/usr/none", "/usr", "/tmp/none", "/data/a", "/data/inner/../../usr", "usr/bin"] {
        let _ = peer.stat(path);
    }
    assert_eq!(high.stat("/usr/secret"), errno(ENOENT));
    assert_eq!(recall(&mut high, 50), ["/usr/secret"]);
    assert_eq!(recall(&mut low, 50), ["/usr/none", "/usr"]);
    assert!(recall(&mut low, 101).is_empty());
}

#[test]
fn kept_answers_are_paid_for_and_bounded() {
    let mut task = Task::new(Config::default());
    recall(&mut task, 0);
    let before = task.left(Resource::Memory);
    for number in 0..2000 {
        assert_eq!(task.stat(&format!("/usr/{number:0100}")), errno(ENOENT));
    }
    assert_eq!(before - task.left(Resource::Memory), MAX_RECALLED as u64);
    assert!((500..1000).contains(&recall(&mut task, 0).len()));
}

#[test]
fn entries_have_the_attributes_of_a_walk_and_lead_nowhere_else() {
    let host = Folder::with(&["data/sub/a", "data/sub/inner/b", "data/beside"]);
    let mut task = host.task(&["data:/data:ro:alice"]);
    let folder = task.open("/data/sub", O_DIRECTORY).unwrap();
    let names = b"a\0inner\0none\0..\0../beside\0inner/b\0/etc\0\0";
    task.call(file::STAT_ENTRIES, 0, &[Word(folder), Bytes(names), Word(OUT)]).unwrap();
    let stats = <[Stat; 8]>::read_from_prefix(task.out(4096)).unwrap().0;
    assert_eq!(stats[..2], ["a", "inner"].map(|name| task.stat_at(folder, name).unwrap()));
    assert_eq!(stats[2..], [Stat::default(); 6]);
    let many = b"a\0".repeat(MAX_ENTRIES + 1);
    let refused = task.call(file::STAT_ENTRIES, 0, &[Word(folder), Bytes(&many), Word(OUT)]);
    assert_eq!(refused, errno(EINVAL));
}

#[test]
fn an_open_brings_bytes_only_of_a_stable_file_that_may_be_read() {
    let host = Folder::with(&["fixed/", "work/"]);
    for name in ["fixed/a", "work/a"] {
        std::fs::write(host.path(name), "text").unwrap();
    }
    let mut task = host.task(&["fixed:/fixed:ro", "work:/work:rw"]);
    let mut spent = 0;
    for (path, flags, expected) in
        [("/fixed/a", O_RDONLY, "text"), ("/fixed/a", O_PATH, ""), ("/work/a", O_RDONLY, "")]
    {
        let rest = [word(flags), 0, 0, OUT, 99, spent].map(Word);
        let args = [&[Word(ROOT), Bytes(path.as_bytes())][..], &rest].concat();
        let [handle, _, count, ..] = task.call(file::OPEN, 0, &args).unwrap();
        assert_eq!(task.out(count), expected.as_bytes());
        assert!(spent == 0 || task.stat_at(spent, "") == errno(EBADF));
        spent = handle;
    }
}

#[test]
fn a_privileged_task_neither_gives_nor_gets_answers() {
    let host = Folder::with(&["data/a"]);
    let mut trusted = Task::privileged(host.config(&["data:/data:ro:alice"]), "alice");
    let mut clone = trusted.fork();
    recall(&mut clone, 0);
    assert_eq!(trusted.stat("/usr/what-it-has-read"), errno(ENOENT));
    assert_ne!(clone.stat("/data").unwrap(), trusted.stat("/data").unwrap());
    assert!(recall(&mut trusted, 1000).is_empty());
    assert_eq!(recall(&mut clone, 50), ["/data"]);
}

#[test]
fn nothing_is_read_ahead_by_a_privilege() {
    let host = Folder::with(&["data/"]);
    std::fs::write(host.path("data/a"), "text").unwrap();
    let mut task = Task::privileged(host.config(&["data:/data:ro:alice"]), "alice");
    let open = |task: &mut Task| {
        let args = [Word(ROOT), Bytes(b"/data/a"), Word(0), Word(0), Word(0), Word(OUT), Word(99)];
        let [_, traits, count, ..] = task.call(file::OPEN, 0, &args).unwrap();
        (traits, count)
    };
    assert_eq!(open(&mut task), (0, 0));
    task.rise("alice");
    assert_eq!(open(&mut task), (file::traits::STABLE, 4));
}

#[test]
fn a_path_back_to_its_start_shows_a_change_from_outside() {
    let host = Folder::with(&["data/sub/"]);
    std::os::unix::fs::symlink(".", host.path("data/sub/here")).unwrap();
    let mut task = host.task(&["data:/data:ro"]);
    let folder = task.open("/data/sub", O_DIRECTORY).unwrap();
    let changed = std::fs::File::open(host.path("data/sub")).unwrap();
    changed.set_modified(std::time::UNIX_EPOCH).unwrap();
    for path in [".", "./.", "here/"] {
        assert_eq!(task.stat_at(folder, path).unwrap().modified.seconds, 0, "{path}");
    }
}
