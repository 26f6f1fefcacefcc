//! Manifests and traces as large as the limits allow take memory and give output in proportion.

use seif_tests::{Cmd, Scratch, Value, json, seif};

/// Quadratic memory for any of these inputs is far more than it is given.
fn bounded(dir: &Scratch, args: &[&str]) -> Cmd {
    seif(args).cwd(&dir.root()).under(["prlimit", "--as=1000000000"])
}

fn manifest(count: usize, keys: impl Fn(usize) -> String) -> Scratch {
    let dir = Scratch::new();
    dir.folder("m");
    let task = |index| format!("[task.t{index}]\ncommand = ['true']\n{}\n", keys(index));
    dir.write("app.toml", (0..count).map(task).collect::<String>());
    dir
}

fn mounts(count: usize, mount: impl Fn(usize) -> String) -> String {
    format!("mount = {:?}", (0..count).map(mount).collect::<Vec<_>>())
}

#[test]
fn a_path_past_the_limits_is_refused() {
    for (mount, status, words) in [
        (format!("m:{}", "/a".repeat(129)), 125, "128 names"),
        (format!("m:/{}", "a".repeat(60_000)), 125, "4095 bytes"),
        (format!("{}m:/m", "./".repeat(60_000)), 1, "4095 bytes"),
    ] {
        let dir = manifest(1, |_| format!("mount = '{mount}'"));
        let output = bounded(&dir, &["check", "app.toml"]).exits(status);
        let text = output.text() + &output.errors();
        assert!(text.contains(words) && text.len() < 10_000, "{output}");
    }
}

#[test]
fn too_few_descriptors_are_named_as_the_cause() {
    let dir = manifest(1, |_| mounts(200, |index| format!("m/{index}:/{index}")));
    (0..200).for_each(|index| drop(dir.folder(&format!("m/{index}"))));
    let up = |limit| seif(["up", "app.toml"]).cwd(&dir.root()).under(["prlimit", limit]);
    up("--nofile=128").exits(125).says("limit of 128").says("ulimit -n");
    up("--nofile=1024").exits(0);

    let dir = manifest(20, |_| String::new());
    seif(["up", "app.toml"])
        .cwd(&dir.root())
        .under(["prlimit", "--nofile=256"])
        .exits(125)
        .says("ulimit -n");
}

mod heavy {
    use super::*;

    #[test]
    fn check_lists_thousands_of_labels_and_privileges() {
        let dir = manifest(4096, |it| format!("label = 'u{it}'\npriv = 'u{it}'\nmount = 'm:/m'"));
        let output = bounded(&dir, &["check", "app.toml"]).exits(0).shows(
            "Data labeled u4095\n  \
               is in           task t4095\n  \
               can be read by  t0, t1, t2, t3, t4, t5, t6\n                  \
                               and more\n  \
               can end up in   the output (public), through the privilege of t4095\n",
        );
        assert!(output.stdout.len() < 2 << 20);
    }

    #[test]
    fn check_finds_each_tenants_one_reader_among_thousands() {
        let dir = manifest(4096, |it| {
            format!("label = 'u{it}'\nclearance = 'u{it}'\nnet = '127.0.0.1:{}=u{it}'", it + 1)
        });
        bounded(&dir, &["check", "app.toml"])
            .exits(0)
            .shows("read by  t4000\n  can end up in   endpoint 127.0.0.1:4001 (u4000)\n\n");
    }

    #[test]
    fn too_many_mounts_or_comparisons_are_refused() {
        let check = |dir| bounded(&dir, &["check", "app.toml"]).output();
        check(manifest(4096, |_| mounts(17, |it| format!("m:/{it}"))))
            .exits(125)
            .says("65536 mounts");
        let deep = |it| format!("m:/{it}{}", "/a".repeat(127));
        check(manifest(1, |_| mounts(15_000, deep))).exits(1).shows("destinations are deep");
        let label = (0..1000).map(|it| format!("u{it}")).collect::<Vec<_>>().join("&");
        let many = mounts(60_000, |it| format!("m:/{it}:rw"));
        check(manifest(1, |_| format!("label = '{label}'\n{many}"))).exits(125).says("too large");
    }

    #[test]
    fn many_tasks_with_many_mounts_fit_in_few_descriptors() {
        let dir = manifest(64, |_| mounts(100, |index| format!("m/{index}:/{index}")));
        (0..100).for_each(|index| drop(dir.folder(&format!("m/{index}"))));
        let up = seif(["up", "app.toml"]).cwd(&dir.root());
        up.under(["prlimit", "--nofile=1500"]).exits(0).prints("");
    }

    #[test]
    fn explain_does_not_repeat_a_long_history_without_end() {
        let (id, long) = ("0000000000000001", "x".repeat(2000));
        let label = (0..100).map(|it| format!("u{it}{:0100}", 0)).collect::<Vec<_>>().join(" & ");
        let task = json!({
            "event": "task", "task": id, "parent": null, "name": long, "origin": "root",
            "label": "public", "clearance": "top", "privilege": "true", "stdio_label": "public",
        });
        let rise = json!({
            "event": "rise", "task": id, "from": label, "to": label, "cause": long, "hides": false,
        });
        let denial = |index| {
            json!({
                "event": "denial", "task": id, "from": "a", "to": "public", "clause": "a",
                "cause": format!("write {index}"), "integrity": false, "clearance": false,
            })
        };
        let start = [json!({ "event": "run", "version": 1, "scheduler": "rr" }), task];
        let records = start.into_iter().chain(vec![rise; 10]).chain((0..10_000).map(denial));
        let line = |mut record: Value| {
            record["time_us"] = 1.into();
            format!("{record}\n")
        };
        let (dir, trace) = (Scratch::new(), records.map(line).collect::<String>());
        dir.write("trace", &trace);
        for args in [&["explain", "trace"][..], &["explain", "trace", "--html"]] {
            let output = bounded(&dir, args).exits(0).shows("denied: write 999");
            assert!(output.shows("later denials come without").stdout.len() < 2 * trace.len());
        }
    }
}
