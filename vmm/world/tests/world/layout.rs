//! What a configuration shows, and which are refused.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{PermissionsExt, symlink};

use seif_abi::file::{self, REDIRECT, REDIRECTED, ROOT, traits};
use seif_world::{Config, Mount, World, WorldError};

use crate::rig::*;

#[test]
fn the_system_is_readable_at_any_label_and_never_writable() {
    let mut task = Task::new(Config::default());
    task.rise("bottom");
    assert!(task.cat("/bin/sh").unwrap().starts_with("\x7fELF"));
    assert_eq!(task.at(file::STAT, 0, (ROOT, "/usr/bin/../lib"), &[Word(OUT)]), Ok(traits::STABLE));
    assert_eq!(task.open("/bin/sh", O_WRONLY), errno(EROFS));
    assert_eq!(task.mkdir("/usr/new"), errno(EROFS));
    assert_eq!(task.mkdir("/new"), errno(EROFS));
    assert_eq!(task.mkdir("/usr"), errno(EEXIST));
    assert_eq!(task.label(), "bottom");
}

#[test]
fn etc_has_only_chosen_files() {
    let mut task = Task::new(Config::default());
    assert!(task.cat("/etc/passwd").unwrap().contains("user:x:1000:1000"));
    task.stat("/etc/ld.so.conf").unwrap();
    for path in ["/etc/fstab", "/etc/alternatives/../fstab", "/etc/ssl/private", "/home", "/root"] {
        assert_eq!(task.stat(path), errno(ENOENT), "{path}");
    }
    let names = task.ls("/etc").unwrap();
    assert!(names.contains("ld.so.conf") && !names.contains("fstab"), "{names}");
}

#[test]
fn without_the_system_only_the_frame_is_left() {
    let files = vec![("/seif/python/seif.py".into(), b"text".into())];
    let mut task = Task::new(Config { no_system: true, files, ..Config::default() });
    assert_eq!(task.ls("/").unwrap(), "dev etc proc seif tmp var");
    assert_eq!(task.cat("/seif/python/seif.py").unwrap(), "text");
    assert_eq!(task.save("/seif/python/seif.py", ""), errno(EROFS));
}

#[test]
fn proc_and_dev_are_left_to_the_runtime() {
    let mut task = Task::new(Config::default());
    task.make("/tmp/out", S_IFLNK, "/dev/fd").unwrap();
    for (path, rest) in [
        ("/proc", "/proc"),
        ("/tmp/out/1", "/dev/fd/1"),
        ("/dev/shm/../null", "/dev/null"),
        ("/usr/../proc/self/../x", "/proc/self/../x"),
    ] {
        assert_eq!(task.stat(path), Err(REDIRECT));
        assert_eq!(task.path(REDIRECTED).unwrap(), rest);
        assert_eq!(task.open(path, O_CREAT | O_WRONLY), Err(REDIRECT));
        assert_eq!(task.path(REDIRECTED).unwrap(), rest);
    }
    assert_eq!(task.mkdir("/dev/shm"), errno(EEXIST));
    task.save("/dev/./shm/file", "shared").unwrap();
    assert_eq!(task.ls("/dev/shm").unwrap(), "file");
}

#[test]
fn mounts_nest_in_any_order_and_inside_tmp_and_the_system() {
    let host = Folder::with(&["outer/a/file", "inner/x", "single"]);
    let specs = ["inner:/data/a/b", "outer:/data:rw", "single:/tmp/in/one", "inner:/usr/lib/more"];
    let mut task = host.task(&specs);
    assert_eq!(task.ls("/data/a").unwrap(), "b file");
    assert_eq!(task.cat("/data/a/b/../file").unwrap(), "outer/a/file");
    assert_eq!(task.remove("/data/a/b", file::DIRECTORY), errno(EBUSY));
    assert_eq!(task.rename("/data/a", "/data/c", 0), errno(EBUSY));
    task.save("/tmp/in/two", "").unwrap();
    assert_eq!(task.ls("/tmp/in").unwrap(), "one two");
    assert_eq!(task.cat("/tmp/in/one").unwrap(), "single");
    assert_eq!(task.cat("/usr/lib/more/x").unwrap(), "inner/x");
    task.cat("/usr/lib/os-release").unwrap();
}

#[test]
fn a_mount_can_be_the_root_or_tmp() {
    let host = Folder::with(&["root/etc/passwd", "scratch/"]);
    let config = Config { no_system: true, ..host.config(&["root:/", "scratch:/tmp:rw"]) };
    let mut task = Task::new(config);
    assert_eq!(task.cat("/etc/../../etc/passwd").unwrap(), "root/etc/passwd");
    task.save("/tmp/kept", "text").unwrap();
    assert_eq!(fs::read(host.path("scratch/kept")).unwrap(), b"text");
}

fn put(host: &Folder, name: &str, text: &str, mode: u32) {
    fs::write(host.path(name), text).unwrap();
    fs::set_permissions(host.path(name), fs::Permissions::from_mode(mode)).unwrap();
}

#[test]
fn a_script_shows_only_a_program_that_the_task_would_run() {
    let host = Folder::with(&["home/", "package/", "other/link"]);
    put(&host, "home/key", "key", 0o700);
    put(&host, "home/core", "\x7fELF", 0o600);
    put(&host, "home/tool", "\x7fELF", 0o700);
    symlink("../home/tool", host.path("package/link")).unwrap();
    let path = |name: &str| host.path(name).display().to_string();
    let shows = |interpreter: &str, name: &str, specs: &[&str]| {
        put(&host, "script", &format!("#!{interpreter}\n"), 0o700);
        let mut task =
            Task::new(Config { programs: vec![host.path("script")], ..host.config(specs) });
        task.cat(&path(name)).is_ok()
    };
    assert!(shows(&path("package/link"), "home/tool", &[]));
    for name in ["home/key", "home/core"] {
        assert!(!shows(&path(name), name, &[]), "{name}");
    }
    let package = fs::File::open(host.path("package")).unwrap();
    for folder in ["/proc/self/fd", "/dev/fd"] {
        assert!(!shows(&format!("{folder}/{}/link", package.as_raw_fd()), "home/tool", &[]));
    }
    symlink("package/link", host.path("alias")).unwrap();
    assert!(shows(&path("alias"), "home/tool", &[]));
    assert!(!shows(&path("alias"), "home/tool", &[&format!("other:{}", path("package"))]));
}

#[test]
fn a_program_shows_with_its_symlinks_and_interpreter_but_not_its_neighbours() {
    let host = Folder::with(&["real/other", "tools/"]);
    put(&host, "tools/shell", "\x7fELF", 0o700);
    let path = |name| host.path(name).display().to_string();
    fs::write(path("real/script"), format!("#! {} -x\n", path("tools/shell"))).unwrap();
    symlink("real", path("alias")).unwrap();
    let programs = vec![host.path("alias/script"), host.path("missing")];
    let mut task = Task::new(Config { programs, ..Config::default() });
    assert!(task.cat(&path("alias/script")).unwrap().starts_with("#!"));
    assert_eq!(task.cat(&path("tools/shell")).unwrap(), "\x7fELF");
    assert_eq!(task.ls(&path("real")).unwrap(), "script");
    assert_eq!(task.save(&path("real/script"), ""), errno(EROFS));
}

#[test]
fn a_program_in_a_mounts_source_has_its_label() {
    let host = Folder::with(&["secret/tool"]);
    let tool = host.path("secret/tool");
    let config = host.config(&["secret:/data:ro:alice"]);
    let mut task = Task::new(Config { programs: vec![tool.clone()], ..config });
    task.cat(tool.to_str().unwrap()).unwrap();
    assert_eq!(task.label(), "alice");
}

#[test]
fn one_host_file_cannot_have_two_labels() {
    let host = Folder::with(&["a/b/file", "ab/"]);
    symlink("a/b", host.path("alias")).unwrap();
    fs::hard_link(host.path("a/b/file"), host.path("twin")).unwrap();
    for pair in [["a", "a"], ["a", "a/b"], ["a/b/file", "a"], ["a", "alias"], ["a/b/file", "twin"]]
    {
        let [first, second] = [format!("{}:/x:ro:alice", pair[0]), format!("{}:/y", pair[1])];
        let refusal = World::new(host.config(&[&first, &second])).unwrap_err();
        assert!(matches!(refusal, WorldError::Overlap(..)), "{pair:?}: {refusal}");
        let apart = Config { neighbours: host.mounts(&[&second]), ..host.config(&[&first]) };
        assert!(matches!(World::new(apart), Err(WorldError::Overlap(..))));
    }
    World::new(host.config(&["a:/x:ro:alice", "ab:/y", "a/b:/z:rw:alice"])).unwrap();
}

#[test]
fn a_view_of_files_that_another_mount_can_change_is_not_stable() {
    let host = Folder::with(&["a/file", "b/file"]);
    let mut task = host.task(&["a:/view", "a:/edit:rw", "b:/b"]);
    let found = ["/view/file", "/b/file"].map(|p| task.at(file::STAT, 0, (ROOT, p), &[Word(OUT)]));
    assert_eq!(found, [Ok(0), Ok(traits::STABLE)]);
}

#[test]
fn system_files_cannot_be_called_secret_or_be_changed() {
    let world = |spec: &str, no_system| {
        World::new(Config { mounts: vec![spec.parse().unwrap()], no_system, ..Config::default() })
    };
    for spec in ["/usr/share:/x:ro:alice", "/usr/share:/x:rw", "/etc:/x:ro:alice"] {
        assert!(matches!(world(spec, false), Err(WorldError::SystemOverlap(..))), "{spec}");
        world(spec, true).unwrap();
    }
    world("/usr/share:/x", false).unwrap();
    world("/etc/fstab:/x:ro:alice", false).unwrap();
}

#[test]
fn bad_sources_and_destinations_are_named() {
    let host = Folder::with(&["a/", "file"]);
    for (specs, words) in [
        (&["missing:/x"][..], "No such file"),
        (&["a:/x", "a:/x/"], "another mount"),
        (&["a:/proc/x"], "Seif's own"),
        (&["a:/dev"], "Seif's own"),
        (&["file:/x", "a:/x/y"], "a file is in the way"),
        (&["file:/"], "must be a folder"),
    ] {
        let message = World::new(host.config(specs)).unwrap_err().to_string();
        assert!(message.contains(words), "{specs:?}: {message}");
    }
    for source in ["/dev/null", "/proc"] {
        let mounts = vec![Mount::read_only(source, "/x", label("public"))];
        let world = World::new(Config { mounts, ..Config::default() });
        assert!(matches!(world, Err(WorldError::Special(_))), "{source}");
    }
}
