//! Confinement cannot be undone, so each test runs again in a process of its own.

use std::io::ErrorKind::{PermissionDenied, Unsupported};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io, thread};

use rustix::fs::{AtFlags, CWD, Mode};
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
use seif_world::{Config, World};

use crate::{Endpoint, Label, Mount};

const FOLDER: &str = "SEIF_CONFINED_TEST_FOLDER";

/// In the test's own process, runs it again and checks that it passed. In that second process,
/// gives a folder with the files `ro/file`, `rw/file` and `other/file`.
fn apart() -> Option<PathBuf> {
    if let Some(folder) = env::var_os(FOLDER) {
        return Some(folder.into());
    }
    let folder = tempfile::tempdir().unwrap();
    for name in ["ro", "rw", "other"] {
        fs::create_dir(folder.path().join(name)).unwrap();
        fs::write(folder.path().join(name).join("file"), name).unwrap();
    }
    let mut again = Command::new(env::current_exe().unwrap());
    again.args(["--exact", thread::current().name().unwrap()]).env(FOLDER, folder.path());
    let output = again.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && text.contains("1 passed"), "{text}");
    None
}

fn confine(config: Config) {
    super::apply([&World::new(config).unwrap()]).unwrap();
}

fn mounts(folder: &Path) -> Vec<Mount> {
    vec![
        Mount::read_only(folder.join("ro"), "/ro", Label::public()),
        Mount::writable(folder.join("rw"), "/rw", Label::public()),
    ]
}

fn refusal<T>(result: io::Result<T>) -> Option<io::ErrorKind> {
    result.err().map(|error| error.kind())
}

fn landlock_version() -> i64 {
    // SAFETY: with this flag the call reads no memory and only reports a number.
    unsafe { libc::syscall(libc::SYS_landlock_create_ruleset, 0, 0, 1) }
}

#[test]
fn only_the_mounts_and_the_system_can_be_opened() {
    let Some(folder) = apart() else { return };
    // The first is left out of a run with a writable mount.
    let has_landlock = landlock_version() >= 2;
    confine(Config { mounts: mounts(&folder), ..Config::default() });
    let check = move || {
        assert_eq!(fs::read(folder.join("ro/file")).unwrap(), b"ro");
        fs::write(folder.join("rw/new"), "new").unwrap();
        fs::File::open("/bin/sh").unwrap();
        let refused = has_landlock.then_some(PermissionDenied);
        assert_eq!(refusal(fs::read(folder.join("other/file"))), refused);
        assert_eq!(refusal(fs::read_dir(&folder)), refused);
        assert!(!has_landlock || refusal(fs::read("/etc/shadow")) == refused);
        assert_eq!(refusal(fs::write(folder.join("ro/file"), "")), refused);
        assert_eq!(refusal(fs::write(folder.join("other/new"), "")), refused);
    };
    thread::spawn(check).join().unwrap();
}

#[test]
fn no_file_becomes_set_user_id() {
    let Some(folder) = apart() else { return };
    confine(Config { mounts: mounts(&folder), ..Config::default() });
    let change = |mode| {
        let mode = Mode::from_raw_mode(mode);
        refusal(
            rustix::fs::chmodat(CWD, folder.join("rw/file"), mode, AtFlags::empty())
                .map_err(Into::into),
        )
    };
    assert_eq!([0o755, 0o4755].map(change), [None, Some(Unsupported)]);
}

#[test]
fn no_program_starts_and_no_new_code_is_mapped() {
    let Some(_) = apart() else { return };
    confine(Config::default());
    assert_eq!(refusal(Command::new("/bin/true").status()), Some(Unsupported));
    // SAFETY: a new anonymous mapping touches nothing that exists.
    let map = |how| unsafe { mmap_anonymous(std::ptr::null_mut(), 4096, how, MapFlags::PRIVATE) };
    assert!(map(ProtFlags::WRITE).is_ok());
    assert_eq!(map(ProtFlags::EXEC), Err(rustix::io::Errno::NOSYS));
}

#[test]
fn without_endpoints_there_are_no_sockets() {
    let Some(_) = apart() else { return };
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = server.local_addr().unwrap();
    confine(Config::default());
    assert_eq!(refusal(TcpStream::connect(address)), Some(Unsupported));
}

#[test]
fn only_tcp_to_the_endpoints_ports_is_left() {
    let Some(_) = apart() else { return };
    let servers = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [given, other] = servers.each_ref().map(|server| server.local_addr().unwrap());
    let knows_ports = landlock_version() >= 4;
    let endpoints = vec![Endpoint::new("127.0.0.1", given.port(), Label::public())];
    confine(Config { endpoints, ..Config::default() });
    TcpStream::connect(given).unwrap();
    assert_eq!(refusal(TcpStream::connect(other)), knows_ports.then_some(PermissionDenied));
    assert_eq!(refusal(TcpListener::bind("127.0.0.1:0")), Some(Unsupported));
    assert_eq!(refusal(UdpSocket::bind("127.0.0.1:0")), Some(Unsupported));
    assert_eq!(refusal(UnixStream::pair()), Some(Unsupported));
}
