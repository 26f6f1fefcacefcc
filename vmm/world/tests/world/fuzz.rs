//! Seeded random calls. `SEIF_FUZZ_CASES` sets how many sequences each test tries.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config as Settings, RngSeed};
use rustix::fs::{CWD, RenameFlags, renameat_with};
use seif_abi::Call;
use seif_abi::file::{self, ROOT, set};
use seif_world::{Config, Endpoint, Mount, Stream, World};

use crate::rig::*;

fn settings(usual: u32) -> Settings {
    let cases = std::env::var("SEIF_FUZZ_CASES").map_or(usual, |text| text.parse().unwrap());
    Settings {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Settings::default()
    }
}

#[derive(Clone, Debug)]
enum Step {
    Save(String, String),
    Cat(String),
    Stat(String),
    List(String),
    Mkdir(String),
    Symlink(String, &'static str),
    Link(String, String),
    Unlink(String),
    Rmdir(String),
    Rename(String, String, u32),
    Truncate(String, u64),
}

fn step() -> impl Strategy<Value = Step> {
    let names = || select(&["a", "a", "a", "b", "b", "c", ".", ".."][..]);
    let path = move || {
        let parts = prop_oneof![vec(names(), 1..3), vec(names(), 1..5)];
        (parts, prop::bool::weighted(0.1))
            .prop_map(|(p, slash)| p.join("/") + ["", "/"][usize::from(slash)])
    };
    // None goes up more than once.
    let targets = select(&["a", "b", "c/", ".", "..", "../a", "a/b", "b/../c"][..]);
    prop_oneof![
        2 => (path(), "[a-z]{0,5}").prop_map(|(path, text)| Step::Save(path, text)),
        1 => path().prop_map(Step::Cat),
        1 => path().prop_map(Step::Stat),
        1 => path().prop_map(Step::List),
        4 => path().prop_map(Step::Mkdir),
        2 => (path(), targets).prop_map(|(path, target)| Step::Symlink(path, target)),
        1 => (path(), path()).prop_map(|(from, to)| Step::Link(from, to)),
        1 => path().prop_map(Step::Unlink),
        1 => path().prop_map(Step::Rmdir),
        3 => (path(), path(), 0..3_u32).prop_map(|(from, to, how)| Step::Rename(from, to, how)),
        1 => (path(), 0..5000_u64).prop_map(|(path, size)| Step::Truncate(path, size)),
    ]
}

fn summary(mode: u32, size: u64, links: u64) -> String {
    if mode & S_IFMT == S_IFDIR {
        "folder".into()
    } else {
        format!("{} {size} {links}", mode >> 12)
    }
}

impl Step {
    fn in_seif(&self, task: &mut Task, base: &str) -> Answer<String> {
        let at = |path| format!("{base}/{path}");
        match self {
            Self::Cat(path) => return task.cat(&at(path)),
            Self::List(path) => return task.ls(&at(path)),
            Self::Stat(path) => {
                return task.stat(&at(path)).map(|s| summary(s.mode, s.size, s.links));
            }
            Self::Save(path, text) => task.save(&at(path), text),
            Self::Mkdir(path) => task.mkdir(&at(path)),
            Self::Symlink(path, target) => task.make(&at(path), S_IFLNK, target),
            Self::Link(from, to) => task.link(&at(from), &at(to)),
            Self::Unlink(path) => task.remove(&at(path), 0),
            Self::Rmdir(path) => task.remove(&at(path), file::DIRECTORY),
            Self::Rename(from, to, how) => task.rename(&at(from), &at(to), *how),
            Self::Truncate(path, size) => task.set(&at(path), set::SIZE, &[*size]),
        }
        .map(|()| String::new())
    }

    fn on_linux(&self, base: &Path) -> std::io::Result<String> {
        let at = |path| base.join(path);
        match self {
            Self::Cat(path) => return fs::read_to_string(at(path)),
            Self::List(path) => {
                let entries = fs::read_dir(at(path))?.flatten();
                let mut names: Vec<_> =
                    entries.map(|e| e.file_name().display().to_string()).collect();
                names.sort();
                return Ok(names.join(" "));
            }
            Self::Stat(path) => {
                return fs::symlink_metadata(at(path))
                    .map(|m| summary(m.mode(), m.len(), m.nlink()));
            }
            Self::Save(path, text) => fs::write(at(path), text),
            Self::Mkdir(path) => fs::create_dir(at(path)),
            Self::Symlink(path, target) => std::os::unix::fs::symlink(target, at(path)),
            Self::Link(from, to) => fs::hard_link(at(from), at(to)),
            Self::Unlink(path) => fs::remove_file(at(path)),
            Self::Rmdir(path) => fs::remove_dir(at(path)),
            Self::Rename(from, to, how) => {
                Ok(renameat_with(CWD, at(from), CWD, at(to), RenameFlags::from_bits_retain(*how))?)
            }
            Self::Truncate(path, size) => {
                fs::File::options().write(true).open(at(path))?.set_len(*size)
            }
        }
        .map(|()| String::new())
    }
}

/// The paths that raw calls find in memory, 32 bytes apart.
const PATHS: [&str; 14] = [
    "",
    "/tmp/a",
    "/tmp/fifo",
    "/tmp",
    "a",
    "..",
    "/out/file",
    "/out/a",
    "/out",
    "/data/file",
    "/data/../out/b",
    "/ro/file",
    "/out/../outside",
    "/etc/passwd",
];

/// A call whose arguments mostly make sense, with some that make none.
fn raw_call() -> impl Strategy<Value = Call> {
    let edges = [ROOT, ROOT - 1, 1 << 63, (1 << 63) - 1, 1 << 32, 4096, OUT, file::FLOCK];
    let flags = [O_RDWR, O_CREAT | O_RDWR, O_TRUNC | O_WRONLY, O_PATH, O_TMPFILE | O_RDWR];
    let modes = [S_IFDIR | 0o6777, S_IFLNK, S_IFIFO | 0o600, S_IFREG | 0o6777];
    let known: Vec<_> =
        edges.into_iter().chain(flags.map(word)).chain(modes.map(u64::from)).collect();
    let value = move || prop_oneof![6 => 0..9_u64, 4 => select(known.clone()), 1 => any::<u64>()];
    let place = || (prop_oneof![Just(ROOT), 0..9_u64], 0..PATHS.len());
    let op = prop_oneof![
        4 => Just(file::OPEN),
        16 => file::OPEN..=file::SHUTDOWN + 1,
        1 => file::STAT_ENTRIES..=file::RECALL,
    ];
    (op, 0..16_u32, vec(value(), 10), [place(), place()]).prop_map(|(op, flags, words, places)| {
        let mut call = Call::new(op, <[u64; 10]>::try_from(words).unwrap()).with(flags << 8);
        let count = match op {
            file::LINK | file::RENAME => 2,
            file::OPEN | file::STAT | file::READ_LINK | file::ACCESS | file::CREATE => 1,
            file::REMOVE | file::SET | file::STAT_FS => 1,
            _ => 0,
        };
        for (args, (start, index)) in call.args.chunks_mut(3).zip(places).take(count) {
            args.copy_from_slice(&[start, 32 * index as u64, PATHS[index].len() as u64]);
        }
        // A real disk is not filled to find out that it is full.
        if op == file::SET && call.args[3] == set::ALLOCATE {
            call.args[6] %= 1 << 16;
        }
        call
    })
}

impl Task {
    /// The answer, and all that the call wrote to the parts of memory that raw calls point at.
    fn raw(&mut self, call: &Call) -> (Answer<[u64; 5]>, Vec<u8>) {
        for (slot, path) in self.memory.chunks_mut(32).zip(PATHS) {
            slot[..path.len()].copy_from_slice(path.as_bytes());
        }
        self.files.sharing(call);
        let answer = self.files.call(call, &mut self.memory, &mut self.engine).result();
        let ready = self.poll(call.args[0], POLLIN | POLLOUT).to_le_bytes();
        (answer, [&self.memory[..512], self.out(512), &ready].concat())
    }
}

/// A public task with a few files open, in a world that is the same each time.
fn stage() -> (Folder, Task) {
    let host = Folder::with(&["open/", "secret/file", "ro/", "outside"]);
    let (stdin, mut feed) = std::io::pipe().unwrap();
    std::io::Write::write_all(&mut feed, &b"0123456789".repeat(100)).unwrap();
    let mut task = Task::new(Config {
        no_system: true,
        logical_start: Some(std::time::Duration::ZERO),
        stdio: [Some(Stream { fd: stdin.into(), label: label("public") }), None, None],
        ..host.config(&["open:/out:rw", "secret:/data:rw:alice", "ro:/ro:ro:bob"])
    });

    task.make("/tmp/fifo", S_IFIFO | 0o600, "").unwrap();
    for path in ["/out/file", "/tmp/a", "/tmp/fifo"] {
        task.open(path, O_CREAT | O_RDWR).unwrap();
    }
    task.open("/tmp", O_RDONLY).unwrap();
    (host, task)
}

proptest! {
    #![proptest_config(settings(32))]

    #[test]
    fn tmp_and_mounts_answer_as_linux_does(steps in vec(step(), 1..80)) {
        // Forty symlinks and four names cannot climb out of this.
        let deep = ["x"; 46].join("/");
        let host = Folder::with(&[&format!("linux/{deep}/"), &format!("open/{deep}/")]);
        let mut task = host.task(&["open:/out:rw"]);
        (1..=46).for_each(|depth| task.mkdir(&format!("/tmp{}", "/x".repeat(depth))).unwrap());
        for step in &steps {
            let expected = step.on_linux(&host.path("linux").join(&deep));
            let expected = expected.map_err(|error| Error::errno(error.raw_os_error().unwrap()));
            for top in ["/out", "/tmp"] {
                let answer = step.in_seif(&mut task, &format!("{top}/{deep}"));
                prop_assert_eq!(&answer, &expected, "{:?} in {}", step, top);
            }
        }
        task.end();
    }

    #[test]
    fn any_calls_leave_the_host_alone(
        calls in vec((0..3_usize, raw_call()), 1..300),
    ) {
        let (host, mut first) = stage();
        let mut tasks = [first.fork(), first.fork_at("alice"), first];
        for (who, call) in &calls {
            let task = &mut tasks[*who];
            _ = task.raw(call);
            _ = task.files.mapped(call.args[1], &mut task.engine);
        }
        tasks.into_iter().for_each(Task::end);
        prop_assert_eq!(fs::read(host.path("outside"))?, b"outside");
        prop_assert_eq!(fs::read_dir(host.path(""))?.count(), 4);
        prop_assert_eq!(fs::read_dir(host.path("ro"))?.count(), 0);
    }

    #[test]
    fn a_public_task_is_told_the_same_whatever_a_secret_one_does(
        calls in vec((raw_call(), raw_call()), 1..200),
    ) {
        let transcript = |is_active: bool| {
            let (_host, mut low) = stage();
            let mut high = low.fork_at("alice");
            low.set_clearance("public");
            // These differ from one scratch folder to the next.
            let is_comparable = |call: &Call| {
                let describes = [file::STAT, file::OPEN, file::LIST].contains(&call.op);
                !describes || (call.op != file::LIST && [1, 2, 6, 7].contains(&(call.args[1] / 32)))
            };
            let mut seen = Vec::new();
            for (public, secret) in &calls {
                if is_active {
                    _ = high.raw(secret);
                }
                let (answer, memory) = low.raw(public);
                seen.push((answer, is_comparable(public).then_some(memory), Resource::ALL.map(|it| low.left(it))));
                low.memory[..512].fill(0);
                low.memory[4096..8192].fill(0);
                low.memory[2 << 20..][..4096].fill(0);
            }
            seen
        };
        for (index, (quiet, busy)) in transcript(false).iter().zip(transcript(true)).enumerate() {
            prop_assert_eq!(quiet, &busy, "{:?}", calls[index].0);
        }
    }
}

proptest! {
    #![proptest_config(settings(512))]

    #[test]
    fn a_mount_or_an_endpoint_that_parses_prints_as_itself(
        parts in vec(select(&[
            ":", ":", ":", "/", "/data", "..", "ro", "rw", "=", "alice", " & ", "\"", "[", "]", "::1",
            "80", "0", "é", "\0", " ", "https://a.example", "%%",
        ][..]), 0..9),
        start in select(&["", "a:/b", "a:/b:ro:", "host:", "[::1]:80"][..]),
    ) {
        let text = start.to_owned() + &parts.concat();
        if let Ok(mount) = text.parse::<Mount>() {
            prop_assert_eq!(&mount.to_string().parse::<Mount>()?, &mount);
        }
        if let Ok(endpoint) = text.parse::<Endpoint>() {
            prop_assert_eq!(&endpoint.to_string().parse::<Endpoint>()?, &endpoint);
        }
    }

    #[test]
    fn any_mounts_are_refused_or_all_there(
        specs in vec((
            select(&["a", "a/file", "b"][..]),
            vec(select(&["x", "y", "tmp", "dev", "shm", "lib", "usr", "etc", "passwd", "var", "."][..]), 0..4),
        ), 1..4),
    ) {
        let host = Folder::with(&["a/file", "b/file"]);
        let specs: Vec<_> = specs.iter().map(|(from, to)| format!("{from}:/{}", to.join("/"))).collect();
        let config = || host.config(&specs.iter().map(String::as_str).collect::<Vec<_>>());
        if World::new(config()).is_ok() {
            let mut task = Task::new(config());
            for mount in config().mounts {
                let mut path: std::path::PathBuf = mount.target.components().collect();
                path.extend(mount.source.is_dir().then_some("file"));
                let text = task.cat(path.to_str().unwrap());
                prop_assert!(text.is_ok_and(|text| text.ends_with("/file")), "{}", mount);
            }
        }
    }
}
