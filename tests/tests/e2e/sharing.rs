//! Shared memory under labels and limits, and the programs that need it. How it behaves as on Linux
//! is in `linux.rs`.

use seif_tests::{Cmd, Program, Scratch, host, run};

pub fn program(name: &str) -> String {
    format!("{}/programs/trees/{name}", env!("CARGO_MANIFEST_DIR"))
}

fn cases() -> String {
    Program::file("linux/sharing.c").build()
}

/// `seif run`, with the cases' files in a mount.
fn in_a_mount(dir: &Scratch) -> Cmd {
    dir.folder("out");
    run(["--mount", &dir.mount("out", "/out:rw"), "--env", "SHARING=/out"])
}

/// `seif run` of one of the programs, with `/data/x` at `alice`.
pub fn with_secret(dir: &Scratch, text: &str, name: &str) -> Cmd {
    dir.write("data/x", text);
    let data = dir.mount("data", "/data:ro:alice");
    run(["--stdio-label", "alice", "--mount", &data, "--mount", &program(name)])
}

/// The two ways for a tree to use a secret: to start at its label, and to rise in mid-run.
pub const WAYS: [[&str; 3]; 2] = [["--label", "alice", "--"], ["--rise", "together", "--"]];

#[test]
fn files_of_a_mount_are_shared_as_those_of_tmp_are() {
    let dir = Scratch::new();
    let names = [
        "mappings_and_calls_on_a_file_agree_at_once",
        "a_mapping_follows_its_files_size",
        "a_mapping_gets_no_right_that_its_descriptor_lacks",
        "a_futex_is_one_word_of_a_file_wherever_it_is_mapped",
    ];
    in_a_mount(&dir).args([cases()]).args(names).exits(0);
}

#[test]
fn heavy_a_file_larger_than_a_guests_windows_is_used_all_over() {
    let dir = Scratch::new();
    in_a_mount(&dir).args([&cases(), "a_vast_file_is_used_all_over"]).exits(0);
}

#[test]
fn heavy_a_segment_is_charged_once_and_given_back() {
    run(["--memory", "80M", &cases(), "crowd_around_one_segment"]).exits(0);
}

#[test]
fn a_mapped_files_holes_count_against_the_quota() {
    let dir = Scratch::new();
    in_a_mount(&dir).args(["--disk", "1M", &cases(), "map_holes"]).exits(0);
}

#[test]
fn heavy_a_secret_load_fills_no_hole_in_an_overlay_on_tmpfs() {
    let script = "import mmap, os
open('/out/file', 'w').truncate(1 << 20)
view = mmap.mmap(os.open('/out/file', os.O_RDONLY), 0, access=mmap.ACCESS_READ)
if open('/data/x').read() == '1':
    print(view[::4096].count(0))";
    let setup = r#"mount -t tmpfs none disk; mkdir disk/lower disk/upper disk/work
        mount -t overlay -o lowerdir=disk/lower,upperdir=disk/upper,workdir=disk/work none out
        "$@" 2>/dev/null; stat -c %b out/file"#;
    let blocks = |secret| {
        let dir = Scratch::new();
        _ = (dir.folder("disk"), dir.folder("out"));
        let command =
            with_secret(&dir, secret, "wal.py").args(["-v", &dir.mount("out", "/out:rw")]);
        let command = command.args(["python3", "-c", script]).cwd(&dir.root());
        command
            .under(["unshare", "--map-root-user", "--mount", "sh", "-ec", setup, "sh"])
            .exits(0)
            .text()
    };
    let [zero, one] = ["0", "1"].map(blocks);
    assert_eq!(one, format!("256\n{zero}"));
}

#[test]
fn heavy_vcpus_on_a_page_that_is_cut_off_all_get_sigbus() {
    run(["--cpus", "5", &cases(), "threads_on_a_page_that_is_cut_off_all_get_sigbus"]).exits(0);
}

#[test]
fn a_task_keeps_no_more_of_the_hosts_mappings_than_it_pays_for() {
    let mut running = run([&cases(), "open_windows_on_credit"]).spawn();
    running.wait_for("unmapped");
    let maps = std::fs::read_to_string(format!("/proc/{}/maps", running.pid())).unwrap();
    assert_eq!(maps.matches("seif-segment").count(), 1);
}

#[test]
fn lockstep_refuses_to_share() {
    let command = run(["--scheduler", "lockstep", "--shared-memory", "share", "true"]);
    command.exits(125).says("lockstep cannot share memory");
}

#[test]
fn heavy_a_sandbox_and_a_task_that_rises_alone_go_on_in_copies() {
    let dir = Scratch::new();
    dir.write("out/file", "--------");
    let command = with_secret(&dir, "s", "segments.py").args(["-v", &dir.mount("out", "/out:rw")]);
    let mut running = command.args(["python3", &program("segments.py")]).spawn();
    running.wait_for("risen");
    dir.write("out/go", "");
    running
        .finish()
        .exits(0)
        .prints("sandbox: 11 b'11'\nrisen\nchild: b'1\\x00'\nparent: b'1s\\x00' b'1s'\n");
    assert_eq!(dir.read("out/file"), "1-------");
}

#[test]
fn heavy_a_clone_without_the_privilege_keeps_what_its_parent_had_mapped() {
    let script = "import mmap, os, seif
file = os.open('/data/x', os.O_RDWR)
shared = mmap.mmap(file, 0)
private = mmap.mmap(file, 0, mmap.MAP_PRIVATE, offset=8192)
show = lambda: print(shared[-6:], private[-6:], shared[8192:] == private[:], flush=True)
child = seif.sandbox(lambda: (seif.recv(), show()))
shared[-6:] = b'SECRET'
seif.send(child, 'go')";
    let dir = Scratch::new();
    let numbers: String = (0..200_000).map(|number| format!("{number}\n")).collect();
    dir.write("data/x", format!("{numbers}before"));
    let command = run(["--priv", "alice", "--mount", &dir.mount("data", "/data:rw:alice")]);
    command.args(["python3", "-c", script]).prints("b'before' b'before' True\n");
    assert!(dir.read("data/x").ends_with("SECRET"));
}

#[test]
fn heavy_a_clone_pays_for_the_mapped_bytes_that_it_may_not_read() {
    let script = "import mmap, os, seif
view = mmap.mmap(os.open('/data/x', os.O_RDONLY), 0, access=mmap.ACCESS_COPY)
for options in {'privilege': seif.own_privilege()}, {'label': 'alice'}, {}:
    try:
        seif.sandbox(lambda: None, **options)
        print('made', flush=True)
    except seif.Error as error:
        print(error.code)";
    let dir = Scratch::new();
    std::fs::File::create(dir.write("data/x", "")).unwrap().set_len(1 << 40).unwrap();
    let command = run(["--priv", "alice", "--mount", &dir.mount("data", "/data:ro:alice")]);
    command.args(["--memory", "128M", "python3", "-c", script]).prints("made\nmade\nbudget\n");
}

#[test]
fn heavy_multiprocessing_shares_values_and_memory() {
    let dir = Scratch::new();
    for (method, way) in
        ["fork", "spawn", "forkserver"].into_iter().flat_map(|it| WAYS.map(|way| (it, way)))
    {
        let command = with_secret(&dir, "abcd", "pools.py").args(way);
        let output = command.args(["python3", &program("pools.py"), method, "/data/x"]);
        assert_eq!(output.prints("[1, 2]\n300 ['a', 'b', 'c'] b'abcd'\n").errors(), "");
    }
}

#[test]
fn heavy_two_processes_use_sqlite_in_wal_mode() {
    let (dir, wal) = (Scratch::new(), program("wal.py"));
    let expected =
        host(["python3", &wal, &dir.path("db"), &dir.write("x", "7\n8\n")]).exits(0).text();
    for way in WAYS {
        let command = with_secret(&dir, "7\n8\n", "wal.py").args(way);
        command.args(["python3", &wal, "/tmp/db", "/data/x"]).prints(&expected);
    }
    dir.folder("out");
    let command =
        with_secret(&dir, "7\n8\n", "wal.py").args(["-v", &dir.mount("out", "/out:rw:alice")]);
    command.args(WAYS[0]).args(["python3", &wal, "/out/db", "/data/x"]).prints(&expected);
}

#[test]
fn heavy_postgresql_serves_two_clients() {
    let dir = Scratch::new();
    for way in WAYS {
        let command = with_secret(&dir, "20\n21\n", "postgres.sh").args(way);
        command.args(["sh", &program("postgres.sh")]).prints("before: 1\nafter: 42\n");
    }
}
