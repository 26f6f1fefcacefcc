//! What tasks see of `/etc`, and the hint when a run fails for want of a hidden host file.

use seif_tests::{Cmd, Scratch};

/// A folder with an `etc` and a `lib` to stand for the host's `/etc` and `/var/lib`.
fn machine() -> Scratch {
    let dir = Scratch::new();
    for name in
        ["app/app.conf", "app/edited", "app/closed", "app/mods/a.ini", "apprc", "ssh/config"]
    {
        dir.write(&format!("etc/{name}"), "shipped\n");
    }
    dir.write("etc/app/sites/customer", "hunter2\n");
    dir.write("etc/local/token", "hunter2\n");
    dir.shell(
        r#"set -e; mkdir -p lib/dpkg lib/ucf etc/app/conf.d; sum=$(echo shipped | md5sum | cut -c-32)
        printf " /etc/%s $sum\n" app/edited app/closed apprc ssh/config >lib/dpkg/status
        echo " /etc/app/app.conf $sum obsolete" >>lib/dpkg/status
        echo "$sum  /etc/app/mods/a.ini" >lib/ucf/hashfile
        cd etc/app; echo hunter2 >>edited; ln -s ../mods/a.ini ../edited ../../local/token conf.d
        chmod -R a+rX ..; chmod o-r closed"#,
    )
    .exits(0);
    dir
}

fn on(machine: &Scratch, script: &str) -> Cmd {
    let script = format!("mount --bind etc /etc && mount --bind lib /var/lib && {script}");
    machine.shell(&script).under(["unshare", "-rm"])
}

#[test]
fn only_settings_that_are_as_their_package_shipped_them_show() {
    let dir = machine();
    let shown = "/etc/app\n/etc/app/app.conf\n/etc/app/conf.d\n/etc/app/conf.d/a.ini\n\
                 /etc/app/mods\n/etc/app/mods/a.ini\n/etc/apprc\n";
    on(&dir, "seif run find /etc -path '/etc/[als]*'").prints(shown);
    on(&dir, "seif run -w /etc/app cat conf.d/a.ini ../apprc").prints("shipped\n".repeat(2));
    let hidden =
        "app/edited app/closed app/sites/customer app/conf.d/token local/token ssh/config app/none";
    let output = on(&dir, &format!("seif run -w /etc cat {hidden}")).exits(1).prints("");
    assert_eq!(output.program_stderr().matches("No such file").count(), 7);
}

#[test]
fn mounts_go_among_packaged_settings_and_keep_their_labels() {
    let dir = machine();
    dir.write("own.ini", "own\n");
    on(&dir, "seif run -v own.ini:/etc/app/conf.d/b.ini sh -c 'cat /etc/app/conf.d/*'")
        .prints("shipped\nown\n");
    on(&dir, "seif run -v /etc/app/mods:/mods:ro:alice cat /etc/app/mods/a.ini")
        .exits(1)
        .prints("")
        .hides("--mount");
}

#[test]
fn a_failed_run_names_the_flag_for_a_hidden_setting() {
    let dir = machine();
    on(&dir, "seif run cat /etc/app/edited").exits(1).says("pass --mount /etc/app/edited");
    on(&dir, "seif run --mount /etc/app/edited cat /etc/app/edited").prints("shipped\nhunter2\n");
    on(&dir, "seif run cat /etc/app/closed /etc/app/none").exits(1).hides("--mount");
}

#[test]
fn a_hint_needs_a_failure_and_a_host_file() {
    let dir = Scratch::new();
    let file = dir.write("my data/a.csv", "a\n");
    dir.write(".ssh/id", "");
    let run = |rest: &str| dir.shell(&format!("seif run {rest}"));
    run(&format!("sh -c 'cat \"{file}\"; exit 3'")).exits(3).says(&format!("--mount '{file}'"));
    run(&format!("sh -c 'cat \"{file}\"; true'")).exits(0).hides("--mount");
    run("cat 'my data/a.csv'").exits(1).says("--mount 'my data/a.csv:/my data/a.csv'");
    run(&format!("-v 'my data:/d' cat '{file}'")).exits(1).says("sees only as /d/a.csv");
    run("ls $HOME $HOME/none $HOME/.ssh/id /home").exits(2).hides("--mount");
}

#[test]
fn a_hint_tells_nothing_that_the_labels_withhold() {
    let dir = Scratch::new();
    let (file, secret) = (dir.write("file", ""), dir.write("alice/has-flu", "x\n"));
    let run = |rest: &str| dir.shell(&format!("seif run -v alice:/a:ro:alice {rest}"));
    // The names in a secret mount are secret.
    run(&format!("cat {secret}")).exits(1).hides("--mount");
    run(&format!("--label alice cat {secret}"))
        .exits(1)
        .says(&format!("--mount {secret}:ro:alice"));

    // A child that has risen looks for the file, and its public parent fails.
    let program = format!(
        "import os, seif, sys\ndef child():\n    open('/a/has-flu').read()\n    os.path.exists('{file}')\n\
         seif.sandbox(child)\nsys.exit(1)"
    );
    dir.write("program.py", program);
    run("-v program.py:/p.py /usr/bin/python3 /p.py").exits(1).hides(&file);
    run("-v program.py:/p.py --stdio-label alice /usr/bin/python3 /p.py").exits(1).says(&file);
}

mod heavy {
    use seif_tests::same_as_host;

    #[test]
    fn php_loads_its_extensions() {
        same_as_host(["php", "-r", "echo implode(' ', get_loaded_extensions());"]).shows("ctype");
    }
}
