//! Mounts, `/tmp`, offsets and locks.

use std::fs::{self, File, FileTimes, Permissions};
use std::io::{Read, Seek, SeekFrom, Write};
use std::mem::forget;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::ptr::null_mut;
use std::time::SystemTime;

use rustix::fs::{CWD, FileType, FlockOperation, Mode, OFlags, fcntl_lock, flock, mknodat};
use rustix::mm::ProtFlags;

use crate::raw::resident;
use crate::spy::*;

crate::channels![
    public_files,
    shared_offset,
    stdin_offset,
    take_lock,
    release_lock,
    mount_point,
    missing_name,
    missing_name_above_clearance,
    access_time,
    tmp_after_a_rise,
    fifo,
    folder_events,
    shared_files,
];

fn open(path: &str) -> File {
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// Changes a folder in every way, and a file in it that was opened earlier.
fn vandalize(folder: &str, mut file: &File) {
    let path = |name| format!("{folder}/{name}");
    let _ = file.write(b"changed");
    let _ = file.set_len(3);
    let _ = file.set_permissions(Permissions::from_mode(0o600));
    let _ = fs::write(path("new"), "new");
    let _ = fs::create_dir(path("folder"));
    let _ = fs::hard_link(path("file"), "/secret/link");
    let _ = fs::hard_link(path("file"), path("link"));
    let _ = std::os::unix::fs::symlink("file", path("symlink"));
    let _ = File::create(path("file"));
    let _ = fs::rename(path("file"), "/secret/moved");
    let _ = fs::remove_file(path("file"));
}

fn survey(folder: &str, file: &File) {
    let mut names: Vec<_> = fs::read_dir(folder).unwrap().flatten().map(|e| e.path()).collect();
    names.sort();
    let facts = file.metadata().unwrap();
    println!("{names:?} {} {:o} {}", facts.len(), facts.mode(), facts.nlink());
}

fn public_files() {
    let file = open("/public/file");
    if_secret(|| vandalize("/public", &file));
    survey("/public", &file);
}

fn tmp_after_a_rise() {
    let files = ["/tmp", "/dev/shm"].map(|folder| (folder, open(&format!("{folder}/file"))));
    if_secret(|| files.iter().for_each(|(folder, file)| vandalize(folder, file)));
    files.iter().for_each(|(folder, file)| survey(folder, file));
}

fn folder_events() {
    use rustix::fs::inotify::{CreateFlags, WatchFlags, add_watch, init};
    let (file, events) = (open("/tmp/file"), init(CreateFlags::NONBLOCK).unwrap());
    add_watch(&events, "/tmp", WatchFlags::ALL_EVENTS).unwrap();
    if_secret(|| vandalize("/tmp", &file));
    println!("{:?}", rustix::io::read(&events, &mut [0; 4096]));
}

fn shared_offset() {
    let mut files = [open("/public/file"), open("/tmp/file"), File::open("/bin/sh").unwrap()];
    let folder = rustix::fs::open("/public", OFlags::DIRECTORY, Mode::empty()).unwrap();
    let list = || rustix::fs::Dir::new(folder.try_clone().unwrap()).unwrap().count();
    if_secret(|| {
        for file in &mut files {
            let _ = file.seek(SeekFrom::Start(1));
            let _ = file.read(&mut [0]);
        }
        list();
    });
    println!("{:?} {}", files.map(|mut file| file.stream_position()), list());
}

fn stdin_offset() {
    if_secret(|| _ = rustix::io::read(std::io::stdin(), &mut [0]));
}

const LOCKED: [&str; 2] = ["/public/file", "/tmp/file"];

fn lock_both_ways(file: &File, how: FlockOperation) -> String {
    format!("{:?} {:?}", flock(file, how), fcntl_lock(file, how))
}

fn try_locks() {
    for path in LOCKED {
        println!("{}", lock_both_ways(&open(path), FlockOperation::NonBlockingLockExclusive));
    }
}

/// A shared lock needs only a descriptor for reading.
fn take_lock() {
    open("/tmp/file");
    if_secret(|| {
        for file in LOCKED.map(|path| File::open(path).unwrap()) {
            lock_both_ways(&file, FlockOperation::NonBlockingLockShared);
            forget(file);
        }
    });
    try_locks();
}

fn release_lock() {
    let spy = Spy::prepared(|| {
        let files = LOCKED.map(open);
        files.iter().for_each(|file| _ = lock_both_ways(file, FlockOperation::LockExclusive));
        |secret| if secret { drop(files) } else { forget(files) }
    });
    spy.act();
    try_locks();
}

/// The spy maps enough to fill the room for shared files. A file that finds none is copied.
fn shared_files() {
    let map = |path: &str| {
        let (file, flags) = (File::open(path).unwrap(), rustix::mm::MapFlags::PRIVATE);
        // SAFETY: it is a new mapping, and is never unmapped.
        unsafe { rustix::mm::mmap(null_mut(), 1 << 16, ProtFlags::READ, flags, file, 0) }.unwrap()
    };
    let large = fs::read_dir("/large").unwrap().flatten().map(|it| it.path().display().to_string());
    let mut large: Vec<_> = large.collect();
    large.sort();
    let (last, rest) = large.split_last().unwrap();
    if_secret(|| rest.iter().for_each(|path| _ = map(path)));
    let before = resident();
    map(last);
    println!("{}", resident() - before >= 1 << 16);
}

fn mount_point() {
    let facts = || fs::metadata("/secret").map(|m| (m.nlink(), m.len(), m.mode(), m.mtime_nsec()));
    let before = facts().unwrap();
    if_secret(|| {
        fs::create_dir("/secret/folder").unwrap();
        fs::set_permissions("/secret", Permissions::from_mode(0o750)).unwrap();
    });
    println!("{}", facts().unwrap() == before);
    println!("{:?}", fs::remove_dir("/secret"));
    println!("{:?}", fs::read_dir("/secret").map(Iterator::count));
}

fn missing_name() {
    if_secret(|| fs::create_dir("/secret/name").unwrap());
    println!("{:?}", fs::metadata("/secret/name/../../public/file").is_ok());
}

fn missing_name_above_clearance() {
    if_secret(|| fs::create_dir("/secret/name").unwrap());
    crate::calls::call(seif_abi::ifc::SET_CLEARANCE, [crate::calls::at("public"), 6]).unwrap();
    println!("{:?}", fs::metadata("/secret/name").map(drop));
    println!("{:?}", fs::read_link("/secret/name"));
    println!("{:?}", fs::create_dir("/secret/name"));
    println!("{:?}", fs::rename("/public/file", "/secret/name/file"));
    println!("{:?}", fs::hard_link("/secret/name", "/public/link"));
    println!("{:?}", std::env::set_current_dir("/secret/name"));
}

fn access_time() {
    open("/tmp/file").write_all(b"text").unwrap();
    let times = || LOCKED.map(|path| fs::metadata(path).unwrap().accessed().unwrap());
    let before = times();
    if_secret(|| {
        for mut file in LOCKED.map(|path| File::open(path).unwrap()) {
            file.read_exact(&mut [0]).unwrap();
            let _ = file.set_times(FileTimes::new().set_accessed(SystemTime::now()));
        }
    });
    println!("{}", times() == before);
}

/// Opening a FIFO to read is what lets a writer in.
fn fifo() {
    mknodat(CWD, "/tmp/fifo", FileType::Fifo, Mode::RWXU, 0).unwrap();
    let open = |access| rustix::fs::open("/tmp/fifo", access | OFlags::NONBLOCK, Mode::empty());
    if_secret(|| forget(open(OFlags::RDONLY)));
    println!("{:?}", open(OFlags::WRONLY).map(drop));
}
