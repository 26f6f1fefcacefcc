//! Advisory locks.

use seif_abi::file::{self, FLOCK, Flock, MAPPING};
use zerocopy::{FromBytes, IntoBytes};

use crate::rig::*;

impl Task {
    fn flock(&mut self, handle: u64, how: c_int) -> Answer<()> {
        self.ask(file::LOCK, [handle, FLOCK, word(how)]).map(drop)
    }

    /// Returns the kind, start and length that the call leaves in its argument.
    fn fcntl(
        &mut self,
        handle: u64,
        command: c_int,
        (kind, start, len): (c_int, i64, i64),
    ) -> Answer<(c_int, i64, i64)> {
        let lock = Flock { kind: kind.try_into().unwrap(), start, len, ..Flock::default() };
        self.call(file::LOCK, 0, &[Word(handle), Word(word(command)), Bytes(lock.as_bytes())])?;
        let (lock, _) = Flock::read_from_prefix(&self.memory[8..]).unwrap();
        Ok((lock.kind.into(), lock.start, lock.len))
    }
}

/// Two tasks, each with the file open under the same number.
fn pair(path: &str) -> (Folder, Task, Task, u64) {
    let host = Folder::with(&["open/"]);
    let mut one = host.task(&["open:/out:rw"]);
    let mut two = one.fork();
    let handles = [&mut one, &mut two].map(|task| task.open(path, O_CREAT | O_RDWR).unwrap());
    assert_eq!(handles[0], handles[1]);
    (host, one, two, handles[0])
}

#[test]
fn ranges_split_and_merge_and_go_with_any_close() {
    for path in ["/out/db", "/tmp/db"] {
        let (_host, mut one, mut two, file) = pair(path);
        for lock in [(F_WRLCK, 0, 10), (F_WRLCK, 20, -10), (F_UNLCK, 3, 2)] {
            one.fcntl(file, F_SETLK, lock).unwrap();
        }
        assert_eq!(two.fcntl(file, F_GETLK, (F_RDLCK, 4, 0)), Ok((F_WRLCK, 5, 15)));
        two.fcntl(file, F_SETLK, (F_WRLCK, 3, 2)).unwrap();
        two.flock(file, LOCK_EX).unwrap();
        assert_eq!(two.fcntl(file, F_OFD_SETLK, (F_RDLCK, 0, 1)), Err(Error::WOULD_BLOCK));
        one.cat(path).unwrap();
        assert!(two.was_woken());
        two.fcntl(file, F_OFD_SETLK, (F_RDLCK, 0, 1)).unwrap();
    }
}

#[test]
fn a_flock_lasts_as_long_as_its_description() {
    let (_host, mut one, mut two, file) = pair("/out/db");
    one.flock(file, LOCK_EX).unwrap();
    let heir = one.fork();
    one.end();
    assert_eq!(two.flock(file, LOCK_SH), Err(Error::WOULD_BLOCK));
    heir.end();
    two.flock(file, LOCK_SH).unwrap();
}

#[test]
fn a_rise_drops_locks_and_later_ones_hold_nobody_below_up() {
    let (_host, mut high, mut low, file) = pair("/out/db");
    high.flock(file, LOCK_EX).unwrap();
    high.fcntl(file, F_SETLK, (F_WRLCK, 0, 0)).unwrap();
    high.rise("alice");
    assert_eq!(high.flock(file, LOCK_EX), Err(Error::DENIED));
    high.flock(file, LOCK_SH).unwrap();
    low.flock(file, LOCK_EX).unwrap();
    low.fcntl(file, F_SETLK, (F_WRLCK, 0, 0)).unwrap();
    assert_eq!(high.fcntl(file, F_SETLK, (F_RDLCK, 0, 0)), Err(Error::WOULD_BLOCK));
}

#[test]
fn the_worlds_of_a_run_share_locks_and_inode_numbers() {
    let host = Folder::with(&["open/"]);
    let [mut one, mut two] =
        Task::together(["open:/a:rw", "open:/b:rw"].map(|m| host.config(&[m])));
    one.save("/a/db", "").unwrap();
    assert_eq!(one.stat("/a/db").unwrap().inode, two.stat("/b/db").unwrap().inode);
    for (first, second) in [("/a/db", "/b/db"), ("/a", "/b")] {
        let (first, second) =
            (one.open(first, O_RDONLY).unwrap(), two.open(second, O_RDONLY).unwrap());
        one.flock(first, LOCK_EX).unwrap();
        assert_eq!(two.flock(second, LOCK_EX), Err(Error::WOULD_BLOCK));
        one.close(first);
        assert!(two.was_woken());
        two.flock(second, LOCK_EX).unwrap();
    }
}

/// A lock that outlasted the file would fall on the next one to get its inode. Which one that is
/// depends on who else holds the file, and on what other labels create.
#[test]
fn a_mapping_lock_goes_with_the_last_handle_on_its_file() {
    for is_held_above in [false, true] {
        let (_host, mut one, mut two, file) = pair("/out/old");
        let claim =
            |task: &mut Task, handle| task.ask(file::LOCK, [handle, MAPPING, word(LOCK_EX)]);
        claim(&mut one, file).unwrap();
        one.cat("/out/old").unwrap();
        assert_eq!(claim(&mut two, file), Err(Error::WOULD_BLOCK));
        let mut high = two.fork_at("alice");
        if !is_held_above {
            high.close(file);
        }
        one.close(file);
        assert!(two.was_woken());
        two.close(file);
        two.remove("/out/old", 0).unwrap();
        let new = two.open("/out/new", O_CREAT | O_RDWR).unwrap();
        claim(&mut two, new).unwrap();
    }
}

#[test]
fn a_task_ends_with_as_many_locks_on_one_file_as_it_has_handles() {
    let (_host, mut one, mut two, file) = pair("/tmp/db");
    while let Ok(handle) = one.open("/tmp/db", O_RDONLY) {
        one.flock(handle, LOCK_SH).unwrap();
    }
    assert_eq!(two.flock(file, LOCK_EX), Err(Error::WOULD_BLOCK));
    one.end();
    two.flock(file, LOCK_EX).unwrap();
}
