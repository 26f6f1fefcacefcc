//! The quotas of writable mounts.

use std::os::unix::fs::FileExt;

use seif_abi::file::{self, ROOT, StatFs, set};
use seif_world::Config;
use zerocopy::FromBytes;

use crate::rig::*;

const BLOCK: u64 = 4096;

/// A task with a public and a secret mount, each of which may grow by ten blocks.
fn limited(host: &Folder) -> Task {
    let mounts = host.config(&["open:/out:rw", "secret:/secret:rw:alice"]);
    Task::new(Config { disk: Some(10 * BLOCK), ..mounts })
}

impl Task {
    /// How many more blocks fit in `/out`.
    fn room(&mut self) -> usize {
        let (handle, block) = (self.open("/out/probe", O_WRONLY).unwrap(), "x".repeat(4096));
        let room = (0..99).take_while(|_| self.write(handle, &block).is_ok()).count();
        self.set("/out/probe", set::SIZE, &[0]).unwrap();
        self.close(handle);
        room
    }

    /// What `statfs` says of `/out`: its size, and twice what is free.
    fn blocks(&mut self) -> [u64; 3] {
        self.at(file::STAT_FS, 0, (ROOT, "/out"), &[Word(OUT)]).unwrap();
        StatFs::read_from_bytes(self.out(size_of::<StatFs>() as u64)).unwrap().blocks
    }
}

fn host() -> Folder {
    let host = Folder::with(&["open/", "secret/"]);
    std::fs::write(host.path("open/probe"), "").unwrap();
    host
}

#[test]
fn every_way_to_take_room_is_charged_and_comes_back() {
    let host = host();
    let mut task = limited(&host);
    task.save("/out/a", &"x".repeat(5000)).unwrap();
    task.mkdir("/out/folder").unwrap();
    task.make("/out/symlink", S_IFLNK, "a").unwrap();
    task.link("/out/a", "/out/b").unwrap();
    assert_eq!(task.room(), 4);
    assert_eq!(task.set("/out/a", set::ALLOCATE, &[1, 1 << 20, 5 * BLOCK]), errno(ENOSPC));
    task.set("/out/a", set::SIZE, &[1 << 30]).unwrap();
    task.save("/out/a", "short").unwrap();
    task.rename("/out/a", "/out/b", 0).unwrap();
    assert_eq!(task.room(), 5);

    task.remove("/out/a", 0).unwrap();
    task.rename("/out/symlink", "/out/b", 0).unwrap();
    task.remove("/out/b", 0).unwrap();
    task.remove("/out/folder", file::DIRECTORY).unwrap();
    assert_eq!(task.room(), 10);
    let made = (0..99).take_while(|n| task.save(&format!("/out/{n}"), "").is_ok());
    assert_eq!(made.count(), 10);
}

#[test]
fn rewriting_is_free_and_a_removed_file_counts_while_it_is_open() {
    let host = host();
    let mut task = limited(&host);
    let handle = task.open_at(ROOT, "/out/a", O_CREAT | O_RDWR).unwrap();
    task.remove("/out/a", 0).unwrap();
    for _ in 0..20 {
        task.call(file::WRITE, 0, &[Word(handle), Bytes(b"over"), Word(0)]).unwrap();
        task.call(file::WRITE, file::APPEND, &[Word(handle), Bytes(b"more"), Word(0)]).unwrap();
    }
    assert_eq!(task.room(), 9);
    task.close(handle);
    assert_eq!(task.room(), 10);
}

#[test]
fn nothing_that_a_secret_task_does_changes_the_public_room() {
    let host = host();
    let mut low = limited(&host);
    low.save("/out/a", "text").unwrap();
    let handle = low.open("/out/a", O_RDONLY).unwrap();
    let mut high = low.fork_at("alice");
    high.open("/out/a", O_RDONLY).unwrap();
    high.save("/secret/a", &"x".repeat(9 * 4096)).unwrap();
    assert_eq!(high.save("/secret/b", ""), errno(ENOSPC));
    low.close(handle);
    low.remove("/out/a", 0).unwrap();
    assert_eq!(low.room(), 10);
    high.end();
    assert_eq!(low.room(), 10);
}

#[test]
fn statfs_shows_the_quota() {
    let host = host();
    let mut task = limited(&host);
    task.save("/out/a", "text").unwrap();
    assert_eq!(task.blocks(), [10, 8, 8]);
}

/// The host's count of a file's blocks includes the index of its pieces. How many pieces there are
/// depends on what was written beside it, at any label.
#[test]
fn an_older_file_gives_back_its_data_however_the_host_laid_it_out() {
    for stride in [1, 2] {
        let host = host();
        let file = std::fs::File::create(host.path("open/old")).unwrap();
        (0..300).for_each(|block| file.write_all_at(b"x", block * stride * BLOCK).unwrap());
        file.set_len(1000 * BLOCK).and_then(|()| file.sync_all()).unwrap();
        let mut task = limited(&host);
        task.remove("/out/old", 0).unwrap();
        assert_eq!(task.blocks()[1], 10 + 1 + 300);
    }
}
