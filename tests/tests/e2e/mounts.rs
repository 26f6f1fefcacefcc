//! Real programs on mounts and in `/tmp`.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use seif_tests::{Cmd, Scratch, host, run};

fn shell(mounts: &[String], script: &str) -> Cmd {
    run(mounts.iter().map(|mount| format!("--mount={mount}"))).args(["--", "sh", "-c", script])
}

const CHORES: &str = "mkdir -p a/b; echo one >a/b/f; ln a/b/f hard; ln -s a/b soft; echo two >>hard
    mv a/b a/c; cat soft/f; mv a/c a/b; cat soft/../b/f; chmod 640 hard; truncate -s 2 hard
    touch -d @86400 hard; stat -c '%a %h %s %Y' a/b/f; ls; rmdir a; rm -r a; ls; cat hard";

#[test]
fn file_chores_end_as_on_the_host() {
    let dir = Scratch::new();
    let expected = host(["sh", "-c", CHORES]).cwd(&dir.folder("host")).exits(0);
    for folder in ["/out", "/tmp"] {
        let chores = shell(&[dir.mount("out", "/out:rw")], &format!("cd {folder}; {CHORES}"));
        assert_eq!(chores.prints(&expected.stdout).errors(), expected.errors());
    }
    assert_eq!(dir.read("out/hard"), "on");
}

#[test]
fn a_mount_is_read_only_unless_it_says_otherwise() {
    let dir = Scratch::new();
    dir.write("data/file", "kept");
    let output = shell(&[dir.mount("data", "/data")], "echo new >/data/file || rm /data/file");
    output.exits(1).says("Read-only file system");
    assert_eq!(dir.read("data/file"), "kept");
}

#[test]
fn a_single_file_can_be_mounted() {
    let dir = Scratch::new();
    dir.write("data/log", "old\n");
    dir.write("data/other", "");
    shell(&[dir.mount("data/log", "/in/log:rw")], "echo new >>/in/log; echo /in/*")
        .prints("/in/log\n");
    assert_eq!(dir.read("data/log"), "old\nnew\n");
}

#[test]
fn no_path_leaves_its_mount() {
    let dir = Scratch::new();
    let mount = dir.mount("data", "/data");
    symlink(dir.write("outside", "host only"), dir.path("data/absolute")).unwrap();
    symlink("../outside", dir.path("data/relative")).unwrap();
    let output = shell(&[mount], "cd /data; exec cat absolute relative ../outside").exits(1);
    assert_eq!(output.prints("").errors().matches("No such file").count(), 3);
}

#[test]
fn a_host_fifo_is_not_opened_and_no_file_becomes_set_user_id() {
    let dir = Scratch::new();
    let mount = dir.mount("out", "/out:rw");
    host(["mkfifo", &dir.path("out/fifo")]).exits(0);
    let script = ": >/out/tool; chmod 6755 /out/tool; read line </out/fifo";
    shell(&[mount], script).exits(2).says("Permission denied");
    assert_eq!(fs::metadata(dir.path("out/tool")).unwrap().mode() & 0o7777, 0o755);
}

#[test]
fn mounts_that_give_a_file_two_labels_are_refused() {
    let dir = Scratch::new();
    let mounts = [dir.mount("all", "/all"), dir.mount("all/ann", "/ann:ro:alice")];
    shell(&mounts, "echo ran").exits(125).prints("").says("two labels");
}

#[test]
fn the_hosts_own_mounts_do_not_hide_an_overlap() {
    let dir = Scratch::new();
    dir.folder("ann/inner");
    shell(&[dir.mount("ann", "/ann:ro:alice"), dir.mount("view", "/view")], "echo ran")
        .cwd(&dir.root())
        .under(["unshare", "-rm", "sh", "-c", r#"mount --bind ann/inner view && exec "$@""#, "sh"])
        .exits(125)
        .says("two labels");
}

#[test]
fn tmp_is_private_to_the_run_and_survives_a_rise() {
    let dir = Scratch::new();
    dir.write("secret/in", "secret\n");
    let script = "echo /tmp/*; echo public >/tmp/f; read s </secret/in; echo $s >>/tmp/f
        exec cp /tmp/f /secret/out";
    for _ in 0..2 {
        shell(&[dir.mount("secret", "/secret:rw:alice")], script).exits(123).prints("/tmp/*\n");
        assert_eq!(dir.read("secret/out"), "public\nsecret\n");
    }
}

#[test]
fn tmp_has_a_limit() {
    let script = "fallocate -l 1G /tmp/big; echo fits >/tmp/small; cat /tmp/small";
    run(["--memory", "128M", "sh", "-c", script]).prints("fits\n").says("No space left on device");
}

#[test]
fn a_fifo_and_a_lock_work_between_processes() {
    let script = "cd /tmp; mkfifo p; echo through >p & cat p
        exec 9>lock; flock 9; flock -n lock true || echo held; exec 9>&-; flock -n lock echo free";
    shell(&[], script).prints("through\nheld\nfree\n");
}

#[test]
fn a_task_that_rose_still_reads_all_of_its_input() {
    let dir = Scratch::new();
    dir.write("secret/in", "first\n");
    let input = "line\n".repeat(50_000);
    run(["--mount", &dir.mount("secret", "/secret:rw:alice"), "sh", "-c"])
        .args(["exec cat /secret/in - >/secret/out"])
        .stdin(&*input)
        .exits(123);
    assert!(dir.read("secret/out") == format!("first\n{input}"));
}

#[test]
fn a_secret_task_reads_a_public_database() {
    let dir = Scratch::new();
    let mount = dir.mount("db", "/db:rw");
    let sqlite =
        |label, sql| run(["--label", label, "--mount", &mount, "sqlite3", "/db/a.db", sql]);
    sqlite("public", "create table t(x); insert into t values (42)").exits(0);
    sqlite("alice", "select x from t").prints("42\n");
    sqlite("alice", "delete from t").output().says("readonly");
}

#[test]
fn a_program_runs_from_each_folder_that_a_task_has_to_itself() {
    for folder in ["/tmp", "/var/tmp", "/dev/shm"] {
        let dir = tempfile::tempdir_in(folder).unwrap();
        let program = dir.path().join("echo");
        host(["cp".as_ref(), "/bin/echo".as_ref(), program.as_os_str()]).exits(0);
        run([program.as_os_str(), folder.as_ref()]).exits(0).prints(format!("{folder}\n"));
    }
}

#[test]
fn var_shows_nothing_of_the_hosts_state_and_yields_to_a_root() {
    shell(&[], "test -d /var/lib && ! test -e /var/lib/dpkg && ! test -e /var/log").exits(0);
    let dir = Scratch::new();
    dir.write("root/var/lib/own", "");
    shell(&[dir.mount("root", "/")], "echo /var/lib/*").prints("/var/lib/own\n");
}
