//! What a configuration shows, and which are refused.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;

use seif_abi::file::{self, REDIRECT, REDIRECTED, ROOT, traits};
use seif_world::{Config, Mount, Shown, World, WorldError};

use crate::rig::*;

#[test]
fn the_system_is_readable_at_any_label_and_never_writable() {
    let mut task = Task::new(Config { label: label("bottom"), ..Config::default() });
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

fn showing(host: &Folder, names: &[&str], specs: &[&str]) -> Task {
    let shown = names.iter().map(|name| Shown { path: host.path(name), is_trusted: true });
    Task::new(Config { shown: shown.collect(), ..host.config(specs) })
}

#[test]
fn a_path_shows_nothing_where_the_task_would_go_another_way() {
    let host = Folder::with(&["home/tool", "package/", "other/link"]);
    symlink("../home/tool", host.path("package/link")).unwrap();
    let path = |name: &str| host.path(name).display().to_string();
    let shows =
        |name: &str, specs: &[&str]| showing(&host, &[name], specs).cat(&path("home/tool")).is_ok();
    assert!(shows("package/link", &[]));
    let package = fs::File::open(host.path("package")).unwrap();
    for folder in ["/proc/self/fd", "/dev/fd"] {
        assert!(!shows(&format!("{folder}/{}/link", package.as_raw_fd()), &[]));
    }
    symlink("package/link", host.path("alias")).unwrap();
    assert!(shows("alias", &[]));
    assert!(!shows("alias", &[&format!("other:{}", path("package"))]));
}

#[test]
fn a_program_shows_with_its_symlinks_but_not_its_neighbours() {
    let host = Folder::with(&["real/other", "real/tool", "empty/"]);
    let path = |name| host.path(name).display().to_string();
    symlink("empty/../real", path("alias")).unwrap();
    let mut task = showing(&host, &["alias/tool", "missing"], &[]);
    assert_eq!(task.cat(&path("alias/tool")).unwrap(), "real/tool");
    assert_eq!(task.ls(&path("real")).unwrap(), "tool");
    assert_eq!(task.save(&path("real/tool"), ""), errno(EROFS));
}

#[test]
fn what_is_shown_has_the_label_of_the_innermost_mount_that_holds_it() {
    let host = Folder::with(&["all/secret/tool", "all/open"]);
    symlink("/bin/sh", host.path("all/secret/link")).unwrap();
    let specs = ["all:/data", "all/secret:/data/secret:ro:alice"];
    for (shown, read, label) in [
        ("all/secret/tool", "all/secret/tool", "alice"),
        ("all/secret/link", "all/secret/link", "alice"),
        ("all", "all/secret/tool", "alice"),
        ("all", "all/open", "public"),
    ] {
        let mut task = showing(&host, &[shown], &specs);
        task.cat(host.path(read).to_str().unwrap()).unwrap();
        assert_eq!(task.label(), label, "{read}");
    }
}

#[test]
fn a_link_in_a_writable_mount_leads_only_to_what_the_task_sees_anyway() {
    let host = Folder::with(&["work/tool", "work/hidden/tool", "home/tool", "empty/"]);
    let specs = ["work:/w:rw", "empty:/w/hidden"];
    for (target, is_shown) in
        [("work/tool", true), ("home/tool", false), ("work/hidden/tool", false)]
    {
        let _ = fs::remove_file(host.path("work/link"));
        symlink(host.path(target), host.path("work/link")).unwrap();
        let mut task = showing(&host, &["work/link"], &specs);
        assert_eq!(task.cat(host.path(target).to_str().unwrap()).is_ok(), is_shown, "{target}");
    }
}

/// The refusal of one task with all of the mounts, which must also be that of a task for each.
fn refusal(host: &Folder, specs: &[&str]) -> WorldError {
    let apart = World::together(specs.iter().map(|spec| host.config(&[spec]))).unwrap_err();
    let together = World::new(host.config(specs)).unwrap_err();
    assert_eq!(apart.to_string(), together.to_string());
    together
}

#[test]
fn one_host_file_cannot_have_two_labels() {
    let host = Folder::with(&["a/b/file", "ab/", "one"]);
    symlink("a/b", host.path("alias")).unwrap();
    fs::hard_link(host.path("one"), host.path("twin")).unwrap();
    for pair in [["a", "a"], ["a", "a/b"], ["a/b/file", "a"], ["a", "alias"], ["one", "twin"]] {
        let [first, second] = [format!("{}:/x:ro:alice", pair[0]), format!("{}:/y", pair[1])];
        let message = refusal(&host, &[&first, &second]).to_string();
        assert!(message.contains("same host files under two labels"), "{pair:?}: {message}");
    }
    World::new(host.config(&["a:/x:ro:alice", "ab:/y", "a/b:/z:rw:alice"])).unwrap();
}

#[test]
fn an_inner_mount_with_its_own_label_must_cover_every_way_there() {
    let host = Folder::with(&["p/a/keys/k", "p/a/keys/readme", "empty/"]);
    let (outer, inner) = ("p:/p:rw", "p/a/keys:/p/a/keys:ro:keys");
    for specs in [
        &[outer, inner][..],
        &[outer, inner, "p/a/keys:/elsewhere:ro:keys"],
        &[outer, "empty:/p/a", "p/a/keys:/elsewhere:ro:keys"],
        &[outer, inner, "p/a/keys/readme:/p/a/keys/readme"],
    ] {
        World::new(host.config(specs)).unwrap();
    }
    for (specs, way) in [
        (&[outer, "p/a/keys:/keys:ro:keys"][..], "/p/a/keys"),
        (&[outer, inner, "p:/q"], "/q/a/keys"),
        (&[outer, inner, "p/a:/a"], "/a/keys"),
        (&[outer, inner, "p/a/keys/k:/k"], "/p/a/keys/k"),
    ] {
        let refusal = World::new(host.config(specs)).unwrap_err();
        let is_right = matches!(&refusal, WorldError::Uncovered { place, .. } if place == way);
        assert!(is_right, "{specs:?}: {refusal}");
    }
    let other_task = World::together([host.config(&[outer, inner]), host.config(&[outer])]);
    assert!(matches!(other_task, Err(WorldError::Uncovered { .. })));
}

#[test]
fn nothing_leads_to_an_inner_mount_at_the_outer_label() {
    let host = Folder::with(&["p/a/b/.env", "p/other/", "p/file"]);
    let mut task = host.task(&["p:/p:rw", "p/a/b/.env:/p/a/b/.env:ro:keys"]);
    for path in ["/p/a", "/p/a/b", "/p/a/b/.env", "/p/other/../a"] {
        for how in [0, RENAME_EXCHANGE] {
            assert_eq!(task.rename(path, "/p/other", how), errno(EBUSY), "{path}");
            assert_eq!(task.rename("/p/other", path, how), errno(EBUSY), "{path}");
        }
    }
    assert_eq!(task.link("/p/a/b/.env", "/p/copy"), errno(EXDEV));
    assert_eq!(task.remove("/p/a/b/.env", 0), errno(EBUSY));
    assert_eq!(task.ls("/p/a/b").unwrap(), ".env");
    let seen = task.stat("/p/a/b/.env").unwrap();
    assert_eq!((seen.size, seen.modified.seconds, &*task.label()), (0, 0, "public"));
    task.make("/p/soft", S_IFLNK, "a/b/.env").unwrap();
    assert_eq!(task.cat("/p/soft").unwrap(), "p/a/b/.env");
    assert_eq!(task.label(), "keys");
}

/// A file system that ignores case has such names for every file.
#[test]
fn another_name_for_what_is_covered_leads_nowhere() {
    let host = Folder::with(&["p/.env", "p/a/keys/k", "p/file"]);
    let mut task = host.task(&["p:/p:rw", "p/.env:/p/.env:ro:keys", "p/a/keys:/p/a/keys:ro:keys"]);
    fs::hard_link(host.path("p/.env"), host.path("p/.ENV")).unwrap();
    fs::rename(host.path("p/a"), host.path("p/A")).unwrap();
    for path in ["/p/.ENV", "/p/A/keys/k"] {
        assert_eq!(task.cat(path), errno(EACCES));
        assert_eq!(task.rename("/p/file", path, 0), errno(EACCES));
    }
    assert_eq!(task.rename("/p/A", "/p/b", 0), errno(EACCES));
}

#[test]
fn a_file_of_an_inner_mount_may_have_no_name_in_the_outer() {
    for (inner, file) in [("p/.env", "p/.env"), ("p/keys", "p/keys/deep/k")] {
        let host = Folder::with(&[file, "p/src/"]);
        let specs = ["p:/p:rw", &format!("{inner}:/{inner}:ro:keys")];
        fs::hard_link(host.path(file), host.path("backup")).unwrap();
        World::new(host.config(&specs)).unwrap();
        fs::hard_link(host.path(file), host.path("p/src/copy")).unwrap();
        let refusal = World::new(host.config(&specs)).unwrap_err();
        assert!(matches!(refusal, WorldError::SecondName(..)), "{refusal}");
    }
}

#[test]
fn no_source_is_reached_through_a_link_in_a_writable_mount() {
    let host = Folder::with(&["work/real/", "private/sub/"]);
    symlink("../private", host.path("work/out")).unwrap();
    symlink("real", host.path("work/near")).unwrap();
    symlink("work/out", host.path("own")).unwrap();
    for source in
        ["work/out", "work/out/", "work/out/sub", "work/out/../private", "work/near", "own"]
    {
        let spec = format!("{source}:/out");
        for specs in [["work:/work:rw", &spec], [&spec, "work:/work:rw"]] {
            assert!(matches!(refusal(&host, &specs), WorldError::Planted { .. }), "{source}");
        }
        World::new(host.config(&["work:/work", &spec])).unwrap();
    }
}

#[test]
fn tasks_with_the_same_mounts_share_their_descriptors() {
    let host = Folder::with(&["a/", "b/"]);
    let worlds = World::together((0..50).map(|_| host.config(&["a:/a", "b:/b:rw"]))).unwrap();
    let open = fs::read_dir("/proc/self/fd").unwrap().flatten();
    let open = open.filter_map(|entry| fs::read_link(entry.path()).ok());
    assert_eq!(open.filter(|path| path.starts_with(host.path(""))).count(), 2);
    drop(worlds);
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
