//! Everyday tools give the same bytes and status as on the host.

use seif_tests::{Scratch, emulated, host};

/// Lines like `417,name23,0.25`, in no order.
fn records() -> String {
    let line = |i: u64| format!("{},name{},0.{}\n", i * 7919 % 10_007, i * i % 97, i % 100);
    (0..if emulated() { 3000 } else { 60_000 }).map(line).collect()
}

/// Runs each command on `records`, as a file named last and then as stdin.
fn filter(commands: &[&[&str]]) {
    let dir = Scratch::new();
    let file = dir.write("a.csv", records());
    let mount = dir.mount("", &dir.root());
    for command in commands {
        host(*command).args([&file]).same_in_seif(&["--mount", &mount]).exits(0);
    }
    host(commands[0]).stdin(records()).same_in_seif(&[]).exits(0);
}

/// Runs a script in an empty folder of `/tmp`.
fn script(shell: &str, text: &str) -> seif_tests::Output {
    let text = format!("set -e; d=$(mktemp -d); trap 'rm -r $d' EXIT; cd $d\n{text}");
    host([shell, "-c", &text]).same_in_seif(&[]).exits(0)
}

#[test]
fn coreutils_filter_text() {
    filter(&[
        &["sort", "-t,", "-k1n", "-S100K"],
        &["cat"],
        &["tac"],
        &["tail", "-n1000"],
        &["cut", "-d,", "-f2"],
        &["wc"],
        &["sha256sum"],
    ]);
}

#[test]
fn coreutils_manage_files() {
    let text = "mkdir -p a/b; seq 5000 > a/b/c; ln -s b/c a/l; ln a/b/c h; chmod 640 h
        touch -d @1000000000 h; cp -a a z; mv z/b z/y; truncate -s 10 z/y/c
        stat -c '%n %s %a %h %F' h a/l z/y/c; stat -c %Y h; ls -R; readlink z/l
        dd if=h bs=7 skip=3 count=2 status=none; cmp h a/l";
    script("sh", text).shows("h 23893 640 2 regular file");
}

#[test]
fn failures_have_the_hosts_words_and_status() {
    for (command, status) in [
        (&["cat", "/usr/absent", "/usr"][..], 1),
        (&["ls", "/usr/bin/sh/x"], 2),
        (&["grep", "absent", "/dev/null"], 1),
        (&["cp", "/usr/bin/sh", "/dev/full"], 1),
    ] {
        host(command).same_in_seif(&[]).exits(status);
    }
}

#[test]
fn grep_sed_and_gawk() {
    filter(&[
        &["grep", "-nE", "^[0-9]+5,name(1|4)"],
        &["sed", "-E", r"s/([0-9]+),(\w+)/\2=\1/;3~7d"],
        &["gawk", "-F,", "{ s[$2] += $3 } END { for (k in s) print k, s[k] > \"/dev/stdout\" }"],
    ]);
}

#[test]
fn gzip_and_xz() {
    filter(&[&["gzip", "-nc"], &["xz", "-1c"]]);
    let text = "seq 3000 > a; gzip a; gunzip a.gz; xz -1 a; ls; unxz a.xz; sed -i 2,2998d a; cat a";
    script("sh", text).prints("a.xz\n1\n2999\n3000\n");
}

#[test]
fn jq_and_lua() {
    filter(&[&["jq", "-Rc", r#"split(",") | select(.[1] == "name4") | {id: .[0] | tonumber}"#]]);
    let lua = "local f = io.tmpfile() for line in io.lines() do f:write(line:upper(), ';') end
        f:seek('set', 100) print(f:read(50), f:seek('end')) os.exit(3)";
    host(["lua5.4", "-e", lua]).stdin(records()).same_in_seif(&[]).exits(3).shows("NAME");
}

#[test]
fn sqlite_keeps_a_database_in_a_file() {
    let text =
        "sqlite3 db 'create table t(n); insert into t select value from generate_series(1, 5000)'
        sqlite3 db 'pragma journal_mode = wal; delete from t where n % 2; vacuum'
        sqlite3 db 'select count(*), sum(n) from t; pragma integrity_check'";
    script("sh", text).prints("wal\n2500|6252500\nok\n");
}

#[test]
fn python_reads_and_summarises() {
    let python = "import collections, csv, fileinput, json
print(json.dumps(collections.Counter(row[1] for row in csv.reader(fileinput.input()))))";
    filter(&[&["/usr/bin/python3", "-c", python]]);
}

#[test]
fn bash_redirects() {
    let text = "seq 4 > a; { read -r x; head -n1; cat; } < a; exec 3>> a; echo 5 >&3; exec 3>&-
        paste <(tac a) /dev/stdin <<< here; echo $x > /dev/stderr; yes | head -n1";
    script("bash", text).prints("2\n3\n4\n5\there\n4\t\n3\t\n2\t\n1\t\ny\n");
}
