//! Labels on mounts, and the ways in which a path might leave one.

use std::fs::{self, File, FileTimes, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{CWD, FileType, Mode, RenameFlags, mknodat, renameat_with};
use seif_abi::file::{self, ROOT, set};
use seif_world::Config;

use crate::rig::*;

const LABELED: [&str; 3] = ["secret:/data:rw:alice", "open:/out:rw", "bob:/bob:rw:bob"];

fn labeled() -> (Folder, Task) {
    let host = Folder::with(&["secret/a.csv", "open/log", "bob/", "outside"]);
    let task = host.task(&LABELED);
    (host, task)
}

#[test]
fn looking_inside_raises_even_for_a_missing_name() {
    for (path, answer) in [("/data/a.csv", Ok(())), ("/data/no\n\x1b", errno(ENOENT))] {
        let (_host, mut task) = labeled();
        assert_eq!(task.open(path, O_RDONLY).map(drop), answer);
        assert_eq!(task.label(), "alice");
        assert_eq!(task.causes(), [format!("opening {}", path.escape_debug())]);
    }
}

#[test]
fn the_mount_point_shows_nothing_and_raises_nobody() {
    let (host, mut task) = labeled();
    let before = task.stat("/data").unwrap();
    fs::set_permissions(host.path("secret"), Permissions::from_mode(0o701)).unwrap();
    assert_eq!(task.stat("/data/../data/."), Ok(before));
    let folder = task.open("/data", O_PATH).unwrap();
    assert_eq!((task.path(folder).unwrap(), task.label()), ("/data".into(), "public".into()));

    task.open_at(folder, "a.csv", O_RDONLY).unwrap();
    assert_eq!(task.causes(), ["opening a.csv in /data"]);
    let after = task.stat("/data").unwrap();
    assert_eq!((after.device, after.inode, after.mode), (before.device, before.inode, 0o40701));
}

#[test]
fn a_risen_task_changes_nothing_below_it() {
    let (host, mut task) = labeled();
    let log = task.open("/out/log", O_RDWR).unwrap();
    task.cat("/data/a.csv").unwrap();
    let attempts = [
        task.write(log, "x").map(drop),
        task.save("/out/log", "x"),
        task.open("/out/log", O_RDONLY | O_TRUNC).map(drop),
        task.open("/out/new", O_RDONLY | O_CREAT).map(drop),
        task.mkdir("/out/new"),
        task.remove("/out/log", 0),
        task.rename("/out/log", "/out/new", 0),
        task.link("/out/log", "/out/new"),
        task.set("/out/log", set::MODE, &[0o600]),
        task.set("/out/log", set::SIZE, &[0]),
        task.set("/out", set::TIMES, &[]),
    ];
    assert_eq!(attempts, [Err(Error::DENIED); 11]);
    assert_eq!(task.link("/out/log", "/data/link"), errno(EXDEV));
    assert_eq!(task.read(log, 99).unwrap(), "open/log");
    assert_eq!(fs::read_dir(host.path("open")).unwrap().count(), 1);
}

#[test]
fn a_refusal_does_not_raise() {
    let (_host, mut task) = labeled();
    task.rise("alice");
    assert_eq!(task.save("/bob/file", ""), Err(Error::DENIED));
    task.set_clearance("alice");
    assert_eq!(task.stat("/bob/file"), Err(Error::DENIED));
    assert_eq!(task.label(), "alice");
}

#[test]
fn symlinks_and_dot_dot_resolve_inside_the_task() {
    let (host, mut task) = labeled();
    symlink(host.path("outside"), host.path("open/absolute")).unwrap();
    symlink("../outside", host.path("open/relative")).unwrap();
    symlink("../secret", host.path("open/sibling")).unwrap();
    symlink("loop", host.path("open/loop")).unwrap();
    for path in ["absolute", "relative", "../outside", "sibling/a.csv"] {
        assert_eq!(task.cat(&format!("/out/{path}")), errno(ENOENT), "{path}");
    }
    assert_eq!(task.save("/out/relative", "x"), errno(EROFS));
    assert_eq!(task.cat("/out/loop"), errno(ELOOP));
    assert_eq!(fs::read(host.path("outside")).unwrap(), b"outside");

    task.make("/out/up", S_IFLNK, "../data/a.csv").unwrap();
    assert_eq!(
        (task.cat("/out/up").unwrap(), task.label()),
        ("secret/a.csv".into(), "alice".into())
    );
}

#[test]
fn a_folder_handle_follows_a_rename_but_not_out_of_its_mount() {
    let host = Folder::with(&["open/a/b/", "open/c/mark", "outside"]);
    let mut task = host.task(&["open:/out:rw"]);
    let folder = task.open("/out/a/b", O_PATH).unwrap();
    task.rename("/out/a/b", "/out/c/d", 0).unwrap();
    assert_eq!(task.path(folder).unwrap(), "/out/c/d");
    task.stat_at(folder, "../mark").unwrap();
    fs::rename(host.path("open/c/d"), host.path("d")).unwrap();
    assert_eq!(task.stat_at(folder, "../outside"), errno(ENOENT));
    assert_eq!(task.path(folder), errno(ENOENT));
}

#[test]
fn a_racing_rename_leads_nowhere_else() {
    let host = Folder::with(&["open/a/deep/file", "private/deep/file"]);
    symlink(host.path("private"), host.path("open/b")).unwrap();
    let (mut task, done) = (host.task(&["open:/out"]), AtomicBool::new(false));
    let (a, b) = (host.path("open/a"), host.path("open/b"));
    let seen: Vec<_> = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                renameat_with(CWD, &a, CWD, &b, RenameFlags::EXCHANGE).unwrap();
            }
        });
        let paths = ["/out/a/deep/file", "/out/b/deep/../deep/file"].iter().cycle();
        let seen = paths.take(2000).filter_map(|path| task.cat(path).ok()).collect();
        done.store(true, Ordering::Relaxed);
        seen
    });
    assert!(!seen.is_empty() && seen.iter().all(|text| text == "open/a/deep/file"));
}

#[test]
fn host_fifos_and_sockets_are_neither_opened_nor_made() {
    let (host, mut task) = labeled();
    mknodat(CWD, host.path("open/fifo"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    let _socket = UnixListener::bind(host.path("open/socket")).unwrap();
    for path in ["/out/fifo", "/out/socket"] {
        let held = task.open(path, O_PATH).unwrap();
        assert_eq!(task.open(path, O_RDWR), errno(EACCES));
        assert_eq!(task.open(path, O_WRONLY | O_CREAT), errno(EACCES));
        assert_eq!(task.open_at(held, "", O_RDONLY), errno(EACCES));
        assert_eq!(task.set(path, set::MODE, &[0o777]), errno(EPERM));
    }
    for kind in [S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK] {
        assert_eq!(task.make("/out/new", kind | 0o666, ""), errno(EPERM));
    }
    assert_eq!(task.rename("/out/log", "/out/new", RENAME_WHITEOUT), errno(EINVAL));
}

#[test]
fn no_file_ends_up_set_user_id() {
    let (host, mut task) = labeled();
    let mode = |name| fs::metadata(host.path("open").join(name)).unwrap().mode() & 0o7700;
    let flags = word(O_CREAT | O_WRONLY);
    task.at(file::OPEN, 0, (ROOT, "/out/opened"), &[Word(flags), Word(0o6700)]).unwrap();
    task.make("/out/made", S_IFREG | 0o6700, "").unwrap();
    task.set("/out/log", set::MODE, &[0o6700]).unwrap();
    assert_eq!(["opened", "made", "log"].map(mode), [0o700; 3]);

    fs::set_permissions(host.path("open/log"), Permissions::from_mode(0o4700)).unwrap();
    assert_eq!(task.link("/out/log", "/out/kept"), errno(EPERM));
    task.save("/out/log", "other code").unwrap();
    assert_eq!(mode("log"), 0o700);
}

#[test]
fn reads_leave_no_access_time() {
    let (host, mut task) = labeled();
    let past = FileTimes::new().set_accessed(UNIX_EPOCH);
    ["open", "open/log"]
        .iter()
        .for_each(|n| File::open(host.path(n)).unwrap().set_times(past).unwrap());
    task.cat("/out/log").unwrap();
    task.ls("/out").unwrap();
    assert_eq!(["open", "open/log"].map(|n| fs::metadata(host.path(n)).unwrap().atime()), [0, 0]);
}

#[test]
fn times_can_be_set_on_a_symlink_without_reaching_its_target() {
    let (host, mut task) = labeled();
    symlink("../outside", host.path("open/link")).unwrap();
    let values = [set::TIMES, 5, 0, 7, 0].map(Word);
    task.at(file::SET, file::NO_FOLLOW, (ROOT, "/out/link"), &values).unwrap();
    assert_eq!(task.stat("/out/link").unwrap().modified.seconds, 7);
    task.link("/out/link", "/out/again").unwrap();
    let outside = fs::metadata(host.path("outside")).unwrap();
    assert!(outside.mtime() != 7 && outside.nlink() == 1);
}

#[test]
fn under_lockstep_new_files_have_the_same_numbers_and_times_in_every_run() {
    let run = || {
        let host = Folder::with(&["open/"]);
        let logical_start = Some(Duration::from_secs(77));
        let mut task = Task::new(Config { logical_start, ..host.config(&["open:/out:rw"]) });
        task.save("/out/file", "text").unwrap();
        task.stat("/out/file").unwrap()
    };
    assert_eq!(run(), run());
    assert_eq!(run().modified.seconds, 77);
}

/// If only the times up to the present were hidden, a task could search for the present.
#[test]
fn under_lockstep_setting_a_files_time_does_not_tell_the_real_one() {
    let (host, logical_start) = (Folder::with(&["open/file"]), Some(Duration::from_secs(77)));
    let mut task = Task::new(Config { logical_start, ..host.config(&["open:/out:rw"]) });
    let mut shown = |time: Duration| {
        let (seconds, nanoseconds) = (time.as_secs(), time.subsec_nanos().into());
        task.set("/out/file", set::TIMES, &[0, 0, seconds, nanoseconds]).unwrap();
        task.stat("/out/file").unwrap().modified.seconds
    };
    let now = UNIX_EPOCH.elapsed().unwrap();
    let later = [0, 1, 86_400].map(|seconds| now + Duration::from_secs(seconds));
    assert_eq!(later.map(&mut shown), [77; 3]);
    assert_eq!([5, 1 << 33].map(Duration::from_secs).map(shown), [5, 1 << 33]);
}

#[test]
fn a_listing_survives_removals() {
    let (_host, mut task) = labeled();
    for folder in ["/out/many", "/tmp/many"] {
        task.mkdir(folder).unwrap();
        (0..50).for_each(|n| task.save(&format!("{folder}/{n}"), "").unwrap());
        let handle = task.open(folder, O_RDONLY).unwrap();
        assert_eq!(task.list(handle, 8), errno(EINVAL));
        assert_eq!(task.list(handle, 48).unwrap(), [".", ".."]);
        while let [name] = task.list(handle, 24).unwrap().as_slice() {
            task.remove(&format!("{folder}/{name}"), 0).unwrap();
            task.ls("/").unwrap();
        }
        task.remove(folder, file::DIRECTORY).unwrap();
    }
}

#[test]
fn offsets_are_shared_until_a_rise() {
    let (_host, mut task) = labeled();
    let log = task.open("/out/log", O_RDONLY).unwrap();
    let mut child = task.fork();
    assert_eq!(child.read(log, 2).unwrap(), "op");
    child.cat("/data/a.csv").unwrap();
    assert_eq!(child.read(log, 3).unwrap(), "en/");
    assert_eq!(task.read(log, 2).unwrap(), "en");
}

#[test]
fn descriptors_are_paid_for_as_long_as_a_handle_holds_them() {
    let (_host, mut task) = labeled();
    task.leave(Resource::Descriptors, 1);
    let log = task.open("/out/log", O_RDONLY).unwrap();
    let view = task.files.mapped(log, &mut task.engine).unwrap();
    assert_eq!(task.save("/out/new", ""), errno(EMFILE));
    assert_eq!(task.stat("/out/new"), errno(ENOENT));
    task.close(log);
    assert_eq!((view.read_at(5, &mut [0; 9]), view.shareable()), (Ok(3), None));
    assert_eq!(task.left(Resource::Descriptors), 1);
}

#[test]
fn a_file_without_a_name_can_be_written_and_then_linked() {
    let (host, mut task) = labeled();
    for folder in ["/out", "/tmp"] {
        let (before, name) = (task.ls(folder).unwrap(), format!("{folder}/named"));
        let handle = task.open(folder, O_TMPFILE | O_RDWR).unwrap();
        task.write(handle, "text").unwrap();
        assert_eq!(task.ls(folder).unwrap(), before);
        task.at(file::LINK, 0, (handle, ""), &[Word(ROOT), Bytes(name.as_bytes())]).unwrap();
        assert_eq!(task.cat(&name).unwrap(), "text");
    }
    assert_eq!(std::fs::read(host.path("open/named")).unwrap(), b"text");
}
