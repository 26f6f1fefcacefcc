//! The library, as a program that embeds it sees it. The tasks are shell scripts.

use std::io::{BufRead, BufReader, Write};
use std::time::Duration;
use std::{fs, thread};

use seif::{
    Error, Host, Instance, KillHandle, Label, Mount, Outcome, Run, Sandbox, Status, Stdio, Task,
    TaskError, Template,
};

/// `ask JSON` sets `$reply`, `field NAME` takes `$value` from it, and `send TO TEXT` answers.
const PRELUDE: &str = r#"
exec 3<>/dev/seif
ask() { echo "$1" >&3; read -r reply <&3; }
field() { value=${reply#*\"$1\":\"}; value=${value%%\"*}; }
receive() { ask '{"op":"recv","wait":true}'; field from; from=$value; field data; }
send() { ask "{\"op\":\"send\",\"to\":\"$1\",\"data\":\"$2\"}"; }
freeze() { ask '{"op":"freeze"}'; }
"#;

fn script(body: &str) -> Task {
    let mut task = Task::new("sh");
    task.args(["-c", &format!("{PRELUDE}{body}")]).stdin(Stdio::null());
    task
}

fn label(text: &str) -> Label {
    text.parse().unwrap()
}

fn warm(task: &Task) -> (Run, Template) {
    let mut run = Sandbox::new().template("warm", task).spawn().unwrap();
    let template = run.template("warm").unwrap();
    (run, template)
}

fn ask(template: &Template, at: &str, request: &str) -> String {
    let instance = template.spawn(&label(at)).unwrap();
    instance.send(request).unwrap();
    let reply = instance.recv().unwrap();
    assert_eq!((reply.from, reply.label), (instance.id(), label(at)));
    String::from_utf8(reply.data).unwrap()
}

#[test]
fn every_handle_can_cross_threads() {
    fn shared<T: Send + Sync + 'static>() {}
    shared::<(Task, Sandbox, Run, KillHandle, Host, Template, Instance, Error)>();
}

#[test]
fn piped_streams_work_while_the_task_runs() {
    let mut task = script(r#"while read line; do echo "$line$END"; done; echo bye >&2; exit 3"#);
    task.env("END", "!").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut run = task.spawn().unwrap();
    run.stdin.as_ref().unwrap().write_all(b"one\n").unwrap();
    let mut lines = BufReader::new(run.stdout.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "one!");
    assert!(!run.is_finished());
    let output = run.wait_with_output().unwrap();
    assert_eq!((output.status, &*output.stderr), (Status::Exited(3), &b"bye\n"[..]));
}

#[test]
fn a_withheld_status_is_in_the_report_alone() {
    let output =
        script(r#"ask '{"op":"set_label","label":"alice"}'; echo no; exit 7"#).output().unwrap();
    assert_eq!((output.status, &*output.stdout), (Status::Withheld, &b""[..]));
    let task = &output.report.tasks[0];
    assert_eq!((task.outcome, &task.label), (Outcome::Exited { code: 7 }, &label("alice")));
}

#[test]
fn mistakes_have_types() {
    let cause = |task: &Task| match task.spawn() {
        Err(Error::Task { cause, .. }) => cause,
        other => panic!("{other:?}"),
    };
    let task = || Task::new("true");
    assert!(matches!(cause(&Task::new("no-such-program")), TaskError::NotFound(_)));
    assert!(matches!(cause(&Task::new("/etc/passwd")), TaskError::NotExecutable { .. }));
    assert!(matches!(cause(task().arg("a\0b")), TaskError::Nul(_)));
    assert!(matches!(cause(task().env("A=B", "")), TaskError::BadVariable(_)));
    assert!(matches!(cause(task().stdin(Stdio::labeled_pipe("p"))), TaskError::UnknownPipe(_)));
    let above = cause(task().label(label("alice")).clearance(label("bob")));
    assert!(matches!(above, TaskError::AboveClearance { .. }));
    assert!(matches!(Sandbox::new().spawn(), Err(Error::NoTasks)));
    let twice = Sandbox::new().host("a").task(task().name("a")).spawn();
    assert!(matches!(twice, Err(Error::DuplicateName(_))));
}

#[test]
fn a_kill_handle_works_from_any_thread_at_any_time() {
    for body in ["while :; do :; done", "exec sleep 1000", "read line"] {
        for waits in [false, true] {
            let mut task = script(&format!("echo started; {body}"));
            let mut run = task.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
            let (_open, handle) = (run.stdin.take(), run.kill_handle());
            if waits {
                BufReader::new(run.stdout.as_ref().unwrap()).lines().next().unwrap().unwrap();
            }
            let report = thread::scope(|scope| {
                scope.spawn(|| handle.kill());
                run.wait().unwrap()
            });
            assert_eq!(
                (report.status, report.tasks[0].outcome),
                (Status::Signaled(9), Outcome::Killed)
            );
            handle.kill();
        }
    }
}

#[test]
fn dropping_a_run_ends_its_tasks() {
    let mut run =
        script("echo started; while :; do :; done").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(run.stdout.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "started");
    drop(run);
    assert!(lines.next().is_none());
}

#[test]
fn runs_on_many_threads_keep_apart() {
    thread::scope(|scope| {
        for number in 0..6 {
            scope.spawn(move || {
                let body = format!("echo {number} >/tmp/n; read n </tmp/n; echo $n; exit $n");
                let output = script(&body).output().unwrap();
                assert_eq!(output.status, Status::Exited(number));
                assert_eq!(output.stdout, format!("{number}\n").as_bytes());
            });
        }
    });
}

#[test]
fn no_signal_is_caught_ignored_or_blocked_for_the_caller() {
    let signals = || {
        let status = fs::read_to_string("/proc/thread-self/status").unwrap();
        ["SigBlk:\t", "SigIgn:\t", "SigCgt:\t"].map(|name| {
            let set = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
            // Signals 32 and 33 are the C library's own.
            u64::from_str_radix(set, 16).unwrap() & !(3 << 31)
        })
    };
    let before = signals();
    let run = script("while :; do :; done").timeout(Duration::from_millis(200)).spawn().unwrap();
    assert_eq!(signals(), before);
    assert_eq!(run.wait().unwrap().status, Status::TimedOut);
    assert_eq!(signals(), before);
}

#[test]
fn a_run_outlives_the_thread_that_started_it() {
    let start =
        || script("read line; echo $line").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let run = thread::spawn(start).join().unwrap().unwrap();
    run.stdin.as_ref().unwrap().write_all(b"still here\n").unwrap();
    assert_eq!(run.wait_with_output().unwrap().stdout, b"still here\n");
}

#[test]
fn the_host_hears_a_task_that_rose_and_answers_at_its_label() {
    let task = script(
        r#"ask '{"op":"lookup","name":"log"}'; field task; log=$value
           send $log low; receive
           ask '{"op":"set_label","label":"alice"}'; send $log high; receive; echo $value"#,
    );
    let mut sandbox = Sandbox::new();
    sandbox.host("log").stdio_label(label("alice")).task(task.clone().stdout(Stdio::piped()));
    let mut run = sandbox.spawn().unwrap();
    let mut heard = Vec::new();
    let served = run.host("log").unwrap().serve(|request| {
        heard.push(request.label.to_string());
        request.data.to_ascii_uppercase()
    });
    served.unwrap();
    assert_eq!(heard, ["public", "alice"]);
    assert!(matches!(run.host("log"), Err(Error::UnknownName(_))));
    assert_eq!(run.wait_with_output().unwrap().stdout, b"HIGH\n");
}

#[test]
fn a_message_from_the_host_is_hidden_below_its_label() {
    let mut task = script("receive; send $from $value");
    let mut run = Sandbox::new().host("host").task(task.name("echo")).spawn().unwrap();
    let (host, echo) = (run.host("host").unwrap(), run.task_id("echo").unwrap());
    host.send(echo, &label("alice"), "secret").unwrap();
    assert_eq!(host.recv_timeout(Duration::from_millis(50)).unwrap(), None);
    host.send(echo, &Label::public(), "plain").unwrap();
    assert_eq!(host.recv().unwrap().data, b"plain");
    assert!(matches!(host.recv(), Err(Error::Ended)));
}

#[test]
fn each_clone_has_the_templates_state_and_none_of_anothers() {
    let (run, template) = warm(&script(
        "state=warm; echo file >/tmp/kept; freeze; receive; read kept </tmp/kept
         echo $value >/tmp/kept; state=$state,$kept,$value; send $from $state",
    ));
    assert_eq!(ask(&template, "public", "0"), "warm,file,0");
    thread::scope(|scope| {
        for caller in ["alice", "bob", "public"] {
            let template = &template;
            scope.spawn(move || {
                for _ in 0..2 {
                    assert_eq!(ask(template, caller, caller), format!("warm,file,{caller}"));
                }
            });
        }
    });
    drop(template);
    assert!(run.wait().unwrap().status.success());
}

#[test]
fn a_clone_reads_only_what_flows_to_its_label() {
    let records = tempfile::tempdir().unwrap();
    fs::write(records.path().join("a"), "secret\n").unwrap();
    let mut task = script("freeze; receive; read line 2>&- </data/a; send $from ${line:-denied}");
    let (_run, template) =
        warm(task.mount(Mount::read_only(records.path(), "/data", label("alice"))));
    assert_eq!(ask(&template, "alice", ""), "secret");
    assert_eq!(ask(&template, "bob", ""), "denied");
    assert!(matches!(template.spawn(&Label::bottom()), Err(Error::Denied { .. })));
}

#[test]
fn a_clone_that_fails_or_is_killed_leaves_the_template_whole() {
    let (_run, template) = warm(&script("freeze; receive; eval $value; send $from fine"));
    let start = |request| {
        let instance = template.spawn(&label("alice")).unwrap();
        instance.send(request).unwrap();
        instance
    };
    let failing = start("exit 5");
    assert!(matches!(failing.recv(), Err(Error::Ended)));
    assert_eq!(failing.wait().unwrap().outcome, Outcome::Exited { code: 5 });
    let spinning = start("while :; do :; done");
    spinning.kill();
    assert_eq!(spinning.wait().unwrap().outcome, Outcome::Killed);
    assert_eq!(ask(&template, "bob", ":"), "fine");
}

#[test]
fn a_template_that_never_freezes_is_an_error() {
    let mut run = Sandbox::new().template("cold", &script("exit 4")).spawn().unwrap();
    let error = run.template("cold").unwrap_err();
    assert_eq!(error.to_string(), "the template cold exited with status 4 before it called freeze");
}

#[test]
fn a_descriptor_or_a_trace_in_a_mount_keeps_to_one_label() {
    let dir = tempfile::tempdir().unwrap();
    let create = |name| fs::File::create(dir.path().join(name)).unwrap();
    let mut task = script("cat /w/trace; mv /w/trace /w/moved");
    task.mount(Mount::writable(dir.path(), "/w", Label::public()));

    let mut secret = task.clone();
    let refusal = secret.stdio_label(label("alice")).stdout(create("log")).spawn().unwrap_err();
    assert!(refusal.to_string().contains("one file cannot have two labels"), "{refusal}");

    let output = Sandbox::new().task(&task).trace(create("trace")).output().unwrap();
    assert_eq!((output.status, &*output.stdout), (Status::Exited(1), &b""[..]));
    assert!(fs::read_to_string(dir.path().join("trace")).unwrap().contains(r#""event":"end""#));

    let buffered = std::io::BufWriter::new(create("trace"));
    let refusal = Sandbox::new().task(task.label(label("alice"))).trace(buffered).output();
    assert!(refusal.unwrap_err().to_string().contains("may come to hold data at alice"));
}

#[test]
fn heavy_a_template_freezes_while_its_other_threads_compute() {
    let program = r#"
import ctypes, hashlib, os, threading
cpus, rounds = set(), [0]
def work():
    while True:
        hashlib.sha256(bytes(1 << 20))
        cpus.add(ctypes.CDLL(None).sched_getcpu())
        rounds[0] += 1
for _ in range(2):
    threading.Thread(target=work, daemon=True).start()
while len(cpus) < 2:
    os.sched_yield()
device = os.open("/dev/seif", os.O_RDWR)
os.write(device, b'{"op":"freeze","threads":true}\n')
host = os.read(device, 200).split(b'"parent":"')[1].split(b'"')[0]
until = rounds[0] + 5
while rounds[0] < until:
    os.sched_yield()
os.write(device, b'{"op":"send","to":"%s","data":"they go on"}\n' % host)
os.read(device, 200)
"#;
    let mut task = Task::new("/usr/bin/python3");
    task.args(["-c", program]).stdin(Stdio::null());
    let mut run = Sandbox::new().cpus(2).template("warm", &task).spawn().unwrap();
    let template = run.template("warm").unwrap();
    for _ in 0..3 {
        assert_eq!(ask(&template, "alice", ""), "they go on");
    }
}

#[test]
fn heavy_a_privileged_templates_mapping_shows_no_later_write() {
    let program = r#"
import mmap, os
view = mmap.mmap(os.open("/data/a", os.O_RDONLY), 0, mmap.MAP_PRIVATE, mmap.PROT_READ)
device = os.open("/dev/seif", os.O_RDWR)
os.write(device, b'{"op":"freeze"}\n')
host = os.read(device, 200).split(b'"parent":"')[1].split(b'"')[0]
os.write(device, b'{"op":"send","to":"%s","data":"%s"}\n' % (host, view[-1:]))
os.read(device, 200)
"#;
    let records = tempfile::tempdir().unwrap();
    let fill = |byte| fs::write(records.path().join("a"), vec![byte; 4 << 20]).unwrap();
    fill(b'-');
    let mut task = Task::new("/usr/bin/python3");
    task.args(["-c", program]).stdin(Stdio::null()).privilege("alice".parse().unwrap());
    let (_run, template) =
        warm(task.mount(Mount::writable(records.path(), "/data", label("alice"))));
    fill(b'1');
    assert_eq!(template.spawn(&Label::public()).unwrap().recv().unwrap().data, b"-");
}
