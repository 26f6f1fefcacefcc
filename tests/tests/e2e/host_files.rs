//! One host file with two uses: a path that a task rearranged in an earlier run, or a stream, a
//! record or a manifest that lies in a mount.

use std::fs;
use std::os::unix::fs::symlink;

use seif_tests::{Scratch, Value, json_lines};

/// A folder with `work`, `pub`, a secret in `alice/key`, and `private`, which nothing mounts.
fn scratch() -> Scratch {
    let dir = Scratch::new();
    dir.write("work/in", "input\n");
    dir.write("pub/in", "input\n");
    dir.write("alice/key", "hunter2\n");
    dir.executable("private/tool", "#!/bin/sh\necho hunter2\n");
    dir
}

#[test]
fn a_source_that_a_task_swapped_for_a_link_is_refused() {
    let dir = scratch();
    dir.folder("work/out");
    let command = "seif run --mount work:/work:rw --mount work/out:/out:rw sh -c \
                   'cat /out/tool; mv /work/out /work/old && ln -s ../private /work/out'";
    dir.shell(command).exits(0);
    dir.shell(command).exits(125).prints("").says("symbolic link").says(&dir.path("private"));
}

#[test]
fn a_link_that_a_task_made_or_moved_is_known_to_runs_with_other_mounts() {
    let dir = scratch();
    for name in ["first", "second", "third"] {
        symlink("../private", dir.path(&format!("work/{name}"))).unwrap();
    }
    let script = "cd /w; ln -s ../private made; ln -s ../private dated; touch -hd @0 dated; \
                  mv first moved; ln second linked; ln -s ../private/tool file";
    dir.shell(&format!("seif run -v work:/w:rw sh -c '{script}'")).exits(0);
    for name in ["made", "dated", "moved", "linked"] {
        dir.shell(&format!("seif run -v work/{name}:/in cat /in/tool"))
            .exits(125)
            .says("a task made");
    }
    for command in
        ["run work/file", "run --report work/file true", "explain trace --html work/file"]
    {
        let script = format!("seif run --trace trace true; seif {command}");
        dir.shell(&script).exits(125).says("symbolic link");
    }
    dir.shell("touch -h work/made; seif run -v work/made:/a -v work/third:/b /a/tool")
        .prints("hunter2\n");
}

#[test]
fn a_folder_that_a_path_leaves_by_dot_dot_stays_where_it_is() {
    let dir = scratch();
    dir.folder("work/a/b");
    let script = "cd /w; mv a/b b || mv a c || rmdir a/b || echo stays";
    for command in ["cd work/a/b; seif run -v ../..:/w:rw", "seif run -v work/a/b/../..:/w:rw"] {
        dir.shell(&format!("{command} sh -c '{script}'")).prints("stays\n");
    }
    dir.shell("cd work/a/b; seif run -v $HOME/work:/w:rw mv /w/a /w/c").exits(0);
}

#[test]
fn a_secret_task_cannot_keep_the_next_run_from_starting() {
    let dir = scratch();
    dir.write("alice/a/open", "");
    let mounts = "-v alice:/s:rw:alice -v alice/a:/a:ro:alice -v alice/key:/key:ro:alice";
    let script = "cd /s; mv a b || rm key || chmod 0 a || chmod 0 . || echo stays >>key";
    dir.shell(&format!("seif run --label alice {mounts} sh -c '{script}'")).exits(0);
    assert_eq!(dir.read("alice/key"), "hunter2\nstays\n");
}

#[test]
fn no_task_leaves_a_link_for_the_shell_to_open_as_the_next_runs_stream() {
    let dir = scratch();
    dir.folder("work/out");
    let script = "cd /w; ln -s ../private/tool x; rm in out/log; ln -s x in; ln x in; mv x out/log; \
                  mv out old; echo regular >in";
    dir.shell(&format!("seif run -v work:/w:rw sh -c '{script}' <work/in >work/out/log")).exits(0);
    dir.shell("cd work; find . -type l; cat in; ls -d out").prints("./x\nregular\nout\n");
}

#[test]
fn the_users_own_links_are_followed() {
    let dir = scratch();
    symlink("alice", dir.path("link")).unwrap();
    symlink("../private", dir.path("pub/tools")).unwrap();
    symlink("report.json", dir.path("last")).unwrap();
    let mounts = "--mount work:/w:rw --mount link:/a --mount pub:/p --mount pub/tools:/t";
    dir.shell(&format!("seif run {mounts} --report last cat /a/key")).prints("hunter2\n");
    assert!(dir.read("report.json").contains("exited"));
    dir.shell(&format!("seif run {mounts} pub/tools/tool")).prints("hunter2\n");
}

#[test]
fn a_planted_program_or_interpreter_shows_no_other_host_file() {
    let dir = scratch();
    let tool = dir.path("private/tool");
    symlink(&tool, dir.path("work/link")).unwrap();
    symlink("../private", dir.path("work/bin")).unwrap();
    for program in ["work/link", "work/bin/tool", "work/bin/../private/tool"] {
        let refused = dir.shell(&format!("seif run --mount work:/w:rw {program}")).exits(125);
        refused.says("a task may have made").hides("hunter2");
    }
    dir.shell("PATH=$PWD/work:$PATH; seif run --mount work:/w:rw link").exits(125).hides("hunter2");

    dir.executable("work/script", format!("#!{tool}\n"));
    dir.executable("script", format!("#!{}\n", dir.path("work/link")));
    for (script, status) in [("work/script", 127), ("./script", 125)] {
        dir.shell(&format!("seif run --mount work:/w:rw {script}")).exits(status).hides("hunter2");
        dir.shell(&format!("seif run --mount work:/w {script}")).prints("hunter2\n");
    }
}

#[test]
fn a_link_in_a_writable_mount_may_lead_to_a_program_that_the_task_sees() {
    let dir = scratch();
    dir.executable("work/lib/tool", "#!/bin/sh\necho own\n");
    symlink("lib/tool", dir.path("work/own")).unwrap();
    symlink("/bin/echo", dir.path("work/echo")).unwrap();
    dir.shell("seif run --mount work:/w:rw work/own").prints("own\n");
    dir.shell("seif run --mount work:/w:rw work/echo system").prints("system\n");
}

#[test]
fn an_interpreter_shows_only_if_it_is_a_program() {
    let dir = scratch();
    let key = dir.executable("private/key", "hunter2\n");
    dir.executable("script", format!("#!{key}\n"));
    dir.shell("seif run ./script").exits(127).hides("hunter2");
}

#[test]
fn a_task_cannot_rewrite_its_own_manifest() {
    let dir = scratch();
    let script = "cd /w/conf; head -n1 app.toml; echo >>app.toml || mv app.toml x || rm app.toml \
                  || ln app.toml x || mv /w/conf /w/x || echo kept";
    let manifest = format!("[task.a]\ncommand = ['sh', '-c', '{script}']\nmount = '..:/w:rw'\n");
    dir.write("work/conf/app.toml", &manifest);
    dir.shell("seif up work/conf/app.toml").prints("[task.a]\nkept\n");
    assert_eq!(dir.read("work/conf/app.toml"), manifest);

    dir.write(
        "app.toml",
        "[task.a]\ncommand = ['sh', '-c', 'echo >/w/twin']\nmount = 'work:/w:rw'",
    );
    fs::hard_link(dir.path("app.toml"), dir.path("work/twin")).unwrap();
    dir.shell("seif up app.toml").exits(2).says("Read-only");

    dir.write(
        "real.toml",
        format!("[task.a]\ncommand = ['true']\nmount = '{}:/w:rw'", dir.path("work")),
    );
    symlink("../real.toml", dir.path("work/app.toml")).unwrap();
    dir.shell("seif up work/app.toml").exits(125).says("symbolic link");
    dir.shell("seif check work/app.toml").exits(1).shows("symbolic link");
}

#[test]
fn a_stream_in_a_mount_at_another_label_is_refused() {
    let dir = scratch();
    fs::hard_link(dir.write("pub/deep/log", ""), dir.path("twin")).unwrap();
    for (command, what) in [
        ("--stdio-label alice --mount work:/w:rw true >work/log", "stdout"),
        ("--label alice --mount pub:/p true >pub/log", "stdout"),
        ("--stdio-label alice --mount pub:/p true >twin", "stdout"),
        ("--stdio-label alice --mount pub/deep/log:/log true >twin", "stdout"),
        ("--mount alice:/a:rw:alice true >alice/log", "stdout"),
        (
            "--label 'true %% admin' --stdio-label public --mount 'pub:/p:ro:true %% admin' true >pub/log",
            "stdout",
        ),
        ("--stdin-label alice --mount pub:/p true <pub/in", "stdin"),
        ("--mount alice:/a:ro:alice true <alice/key", "stdin"),
        ("--stdin-label 'true %% admin' --mount work:/w:rw true <work/in", "stdin"),
    ] {
        let refused = dir.shell(&format!("seif run {command}")).exits(125);
        refused.says(&format!("{what} is \"")).says("two labels");
    }
    dir.shell("seif run --stdio-label alice --mount pub:/p true 2>pub/log").exits(125);
    assert!(dir.read("pub/log").contains("stderr is"));
    dir.shell(
        "exec 3>gone; ln gone pub/kept; rm gone; seif run --label alice --mount pub:/p true >&3",
    )
    .exits(125)
    .says("pub/kept");
    dir.shell("mkfifo pub/fifo; seif run --stdio-label alice --mount pub:/p true 1<>pub/fifo")
        .exits(125)
        .says("two labels");
}

#[test]
fn a_stream_is_checked_against_every_tasks_mounts_and_the_hosts_own() {
    let dir = scratch();
    let tasks = "[task.a]\ncommand = ['true']\nstdio-label = 'alice'\n\
                 [task.b]\ncommand = ['true']\nmount = 'pub:/p'";
    dir.write("app.toml", tasks);
    dir.shell("seif up app.toml >pub/log").exits(125).says("two labels");
    dir.folder("view");
    for (stream, mount) in [("view", "pub"), ("pub", "view")] {
        let bound = format!(
            "mount --bind pub view && seif run --label alice --mount {mount}:/p true >{stream}/log"
        );
        dir.shell(&bound).under(["unshare", "-rm"]).exits(125).says("two labels");
    }
}

#[test]
fn harmless_streams_in_mounts_work() {
    let dir = scratch();
    fs::hard_link(dir.write("secret", "input\n"), dir.path("backup")).unwrap();
    for (command, output) in [
        ("--mount work:/w:rw cat <work/in >work/log", "work/log"),
        ("--label alice --mount alice:/a:rw:alice cat <pub/in >alice/log", "alice/log"),
        ("--label alice --mount pub:/p cat <pub/in >log", "log"),
        ("--mount alice:/a:ro:alice cat <pub/in >alice/log", "alice/log"),
        ("--stdio-label alice --mount pub:/p cat <secret >log", "log"),
    ] {
        dir.shell(&format!("seif run {command}")).exits(0);
        assert_eq!(dir.read(output), "input\n", "{command}");
    }
}

#[test]
fn a_secret_task_that_reads_stdin_leaves_no_access_time_in_a_mount() {
    let dir = scratch();
    let read = "seif run --label alice --stdin-label public --mount pub:/p:rw head -c1 <pub/in";
    dir.shell(&format!("touch -d @1 pub/in; {read}; stat -c %X pub/in")).prints("i1\n");
}

#[test]
fn a_task_cannot_forge_keep_or_read_its_records() {
    let dir = scratch();
    dir.folder("work/logs");
    let script = "cd /w; for f in logs/report logs/trace; do cat $f; stat -c %s $f; \
                  echo forged >$f || mv $f x || ln $f x || rm $f; done; mv logs x; ls";
    let records = "--report work/logs/report --trace work/logs/trace";
    dir.shell(&format!("seif run --mount work:/w:rw {records} sh -c '{script}'"))
        .prints("0\n0\nin\nlogs\n");
    assert_eq!(dir.read("work/logs/report").parse::<Value>().unwrap()["outcome"], "exited");
    assert_eq!(json_lines(&dir.read("work/logs/trace")).last().unwrap()["event"], "end");

    fs::hard_link(dir.write("trace", ""), dir.path("pub/twin")).unwrap();
    dir.shell("seif run --mount pub:/p --trace trace cat /p/twin").prints("");
}

#[test]
fn a_record_with_secrets_is_not_left_in_a_lower_mount() {
    let dir = scratch();
    let run =
        |more| dir.shell(&format!("seif run --mount alice:/a:ro:alice --mount pub:/p {more} true"));
    run("--trace pub/trace").exits(125).says("may come to hold data at alice");
    run("--report pub/report").exits(125).says("outside the mounts");
    run("--clearance public --trace pub/trace").exits(0);
    run("--trace alice/trace").exits(0);
}

#[test]
fn a_record_overwrites_no_other_file() {
    let dir = scratch();
    fs::hard_link(dir.path("work/in"), dir.path("work/report")).unwrap();
    dir.shell("seif run --mount work:/w:rw --report work/report true").exits(125).says("hard link");
    dir.shell("seif run --mount pub/in:/in --report pub/in true")
        .exits(125)
        .says("source of a mount");
    assert_eq!([dir.read("work/in"), dir.read("pub/in")], ["input\n"; 2]);

    symlink("../private", dir.path("work/logs")).unwrap();
    symlink("work/logs", dir.path("own")).unwrap();
    dir.shell("seif run --mount work:/w:rw --trace own/tool true").exits(125).says("symbolic link");
    assert!(dir.read("private/tool").contains("hunter2"));
}

#[test]
fn a_trace_on_a_tasks_own_stream_waits_for_the_end() {
    let dir = scratch();
    dir.shell(": >trace; seif run --trace trace cat <trace").prints("");
    let text = dir.shell("seif run --trace /dev/stdout echo first").exits(0).text();
    assert_eq!(json_lines(text.strip_prefix("first\n").unwrap())[0]["event"], "run");
}

#[test]
fn a_tool_works_in_a_project_without_its_secret_run_after_run() {
    let dir = scratch();
    dir.write("work/conf/.env", "hunter2\n");
    let script = "cd /p; cat conf/.env; ln conf/.env a; mv conf/.env b; mv conf c; cp -r conf d; \
                  ln -sf conf/.env e; cat a b c/.env d/.env e; echo built >conf/out";
    let mounts = "--mount work:/p:rw --mount work/conf/.env:/p/conf/.env:ro:keys";
    for _ in 0..2 {
        dir.shell(&format!("seif run {mounts} --clearance public sh -c '{script}'"))
            .prints("")
            .hides("hunter2");
    }
    assert_eq!(dir.read("work/conf/out"), "built\n");
    dir.shell(&format!("seif run {mounts} --label keys cat /p/e")).prints("hunter2\n");
    dir.shell("seif run --mount work:/p:rw --mount work/conf/.env:/env:ro:keys true")
        .exits(125)
        .says("work/conf/.env:/p/conf/.env:ro:keys");
}

#[test]
fn a_bind_mount_is_a_second_way_to_an_inner_mount() {
    let dir = scratch();
    dir.write("work/keys/k", "");
    dir.folder("work/view");
    let run = "seif run --mount work:/p --mount work/keys:/p/keys:ro:keys true";
    let bound = |how| dir.shell(&format!("mount {how} && {run}")).under(["unshare", "-rm"]);
    bound("--bind work/keys work/view").exits(125).says("work/keys:/p/view:ro:keys");
    bound("-t tmpfs none work/keys").exits(0);
}
