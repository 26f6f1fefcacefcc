//! The same for sessions, whose own first process may be on the attacker's side.

use std::fs;
use std::path::Path;
use std::time::Duration;

use seif::{CallOptions, Command, Completed, Interrupt, Label, Labeled, Sandbox, Session};

use crate::{PRELUDE, folders, label, script, twins, view, with_a_label_that_spells_the_secret};

fn start(root: &Path) -> Session {
    Sandbox::new().task(script(root, "").max_tasks(12).memory(128 << 20)).spawn_session().unwrap()
}

fn command(body: &str) -> Command {
    Command::shell(format!("{PRELUDE}{body}"))
}

fn options() -> CallOptions {
    let mut options = CallOptions::default();
    options.max_output = 1 << 16;
    options
}

fn run(session: &Session, body: &str) -> Labeled<Completed> {
    session.run(&command(body), &options()).unwrap()
}

/// All that the public can find out by running more commands.
fn look_around(session: &Session) -> String {
    let body = "ls -R /tmp /public; cat /tmp/note; echo 1 | cat | cat | cat | cat";
    let result = run(session, body);
    assert!(result.reveal(&Label::public()).unwrap().stdout.ends_with(b"1\n"));
    format!("{} {:?}", view(&result, "public"), session.has_ended().reveal(&Label::public()))
}

#[test]
fn later_results_tell_nothing_of_what_came_after_the_first_rise() {
    for body in [
        "echo $secret > /tmp/note",
        "[ $secret = yes ] && test -e /bob/file",
        "[ $secret = yes ] && kill -9 $PPID",
    ] {
        let refusal = twins(|root| {
            let session = start(root);
            run(&session, &format!("secret; {body}"));
            run(&session, "cat /tmp/note")
        });
        let expected = "alice does not flow to public: sh rose there by opening /alice/secret";
        assert_eq!(refusal, expected, "{body}");
    }
}

#[test]
fn a_sandbox_cannot_add_to_the_sessions_results() {
    // It is denied a write, crashes, and sends the host output for each job that there may be.
    let body = r#"if clone alice; then
        secret; ask '{"op":"lookup","name":"session"}'; host=${reply#*task\":\"}; host=${host%\"*}
        [ $secret = yes ] && for job in AQEAAAB5ZXM= AQIAAAB5ZXM= BgIAAAA=; do
            ask "{\"op\":\"send\",\"to\":\"$host\",\"base64\":\"$job\"}"; true > /public/file
        done 2>/dev/null
        : > /alice/done; [ $secret = yes ] && kill -SEGV $$; fi"#;
    let [yes, no] = ["yes", "no"].map(|secret| {
        let root = folders(secret);
        let session = start(root.path());
        let process = session.start(["sh", "-c", &format!("{PRELUDE}{body}; exec cat")]).unwrap();
        wait_for(&root.path().join("alice/done"));
        (view(&process.wait(&options()), "public"), look_around(&session))
    });
    assert_eq!(yes, no);
}

fn wait_for(file: &Path) {
    while fs::read(file).is_err() {
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[test]
fn a_sandbox_that_stays_behind_cannot_notice_a_private_command() {
    // It claims to be the copy for each job that there may be, until it is told to stop. If the
    // host believed it, it would be frozen or killed, or the command would fail.
    let body = r#"if clone public; then
        ask '{"op":"lookup","name":"session"}'; host=${reply#*task\":\"}; host=${host%\"*}
        : > /public/ready
        until [ -e /public/stop ]; do for job in BgIAAAA= BgMAAAA= BgQAAAA= BgUAAAA=; do
            ask "{\"op\":\"send\",\"to\":\"$host\",\"base64\":\"$job\"}"; ask '{"op":"freeze"}'
        done; done; : > /public/unharmed; fi"#;
    let root = folders("yes");
    let session = start(root.path());
    run(&session, body);
    wait_for(&root.path().join("public/ready"));
    session.raise(&label("alice").into()).unwrap();
    for _ in 0..4 {
        let result = session.private(&[command("echo 1")], &label("alice"), &options()).unwrap();
        assert_eq!(result.reveal(&label("alice")).unwrap().stdout, b"1\n");
    }
    fs::write(root.path().join("public/stop"), "").unwrap();
    wait_for(&root.path().join("public/unharmed"));
}

#[test]
fn a_private_command_leaves_no_message_behind() {
    let send = r#"send() { ask "{\"op\":\"send\",\"to\":\"$1\",\"data\":\"$2\"}"; }
        whoami() { ask '{"op":"task_id"}'; id=${reply#*task\":\"}; id=${id%%\"*}; }
        first() { ask '{"op":"recv","wait":true}'; echo "$reply"; }"#;
    for secret in ["yes", "no"] {
        let root = folders(secret);
        let session = start(root.path());
        let waits = format!(
            "{PRELUDE}{send}; whoami; echo $id > /tmp/id; : > /public/ready
            read -r _; secret; send $id own; first"
        );
        let process = session.start(["sh", "-c", &waits]).unwrap();
        wait_for(&root.path().join("public/ready"));
        // Within the copy, messages pass as ever.
        let sends = format!(
            "{send}; secret; read -r other < /tmp/id; send $other $secret
            whoami; (exec 3<>/dev/seif; send $id inner); first"
        );
        let copy = session.private(&[command(&sends)], &label("alice"), &options()).unwrap();
        assert!(copy.reveal(&label("alice")).unwrap().stdout.windows(5).any(|it| it == b"inner"));
        let first = process.wait(&options()).map(|done| String::from_utf8(done.stdout).unwrap());
        assert!(first.reveal(&label("alice")).unwrap().contains(r#""own""#));
    }
}

#[test]
fn an_input_raises_the_session_one_step_at_a_time() {
    let refusal = twins(|root| {
        let (session, input) = (start(root), with_a_label_that_spells_the_secret(root));
        let expected = format!("\"label\":\"{}\"", input.label());
        let asks = command(r#"ask '{"op":"get_label"}'; echo "$reply""#).input(input);
        let result = session.run(&asks, &options()).unwrap();
        let stdout = &result.reveal(&Label::top()).unwrap().stdout;
        assert!(String::from_utf8_lossy(stdout).contains(&expected));
        result
    });
    assert_eq!(refusal, "alice does not flow to public: sh rose there by opening /alice/secret");
}

#[test]
fn a_stream_is_refused_whether_or_not_more_is_written() {
    let [yes, no] = ["yes", "no"].map(|secret| {
        let root = folders(secret);
        let session = start(root.path());
        let body = format!("{PRELUDE}secret; [ $secret = yes ] && echo yes; exec cat");
        let process = session.start(["sh", "-c", &body]).unwrap();
        process.read(&Label::public(), &Interrupt::default()).unwrap_err()
    });
    assert_eq!(yes, no);
}

/// At `alice`, or if the secret is "yes", at `alice & bob`.
fn with_a_last_rise_that_is_secret(root: &Path) -> Labeled<Vec<u8>> {
    let task = script(root, "secret; [ $secret = yes ] && test -e /bob/file");
    crate::run(&task, vec![].into()).map(|done| done.stdout)
}

#[test]
fn a_session_cannot_tell_whether_a_secret_input_was_refused() {
    for is_private in [false, true] {
        let [yes, no] = ["yes", "no"].map(|secret| {
            let (root, alice) = (folders(secret), label("alice"));
            let mut sandbox = Sandbox::new();
            sandbox.seed(1).task(script(root.path(), "").clearance(alice.clone()));
            let session = sandbox.spawn_session().unwrap();
            let cat = command("cat").input(with_a_last_rise_that_is_secret(root.path()));
            let result = match is_private {
                true => session.private(&[cat], &alice, &options()),
                false => session.run(&cat, &options()),
            };
            assert_eq!(result.is_err(), secret == "yes");
            // A task's id depends on how many its maker has made.
            view(&run(&session, r#"ask '{"op":"task_id"}'; echo "$reply""#), "public")
        });
        assert_eq!(yes, no);
    }
}

mod heavy {
    use std::cell::RefCell;

    use super::*;

    #[test]
    fn a_private_command_leaves_no_sign_in_the_session() {
        for body in [
            "echo yes > /tmp/note; echo > /tmp/new; exit 1",
            "echo > /public/file",
            "test -e /bob/file; exit 2",
            "exec yes",
            "kill -9 $PPID",
            "kill -9 -1; exit 3",
            "for n in 1 2 3 4 5 6 7 8 9 10 11 12; do sleep 1000 & done; exit 4",
            r#"ask '{"op":"lookup","name":"init"}'; task=${reply#*task\":}
           ask "{\"op\":\"kill\",\"task\":$task"; exit 5"#,
        ] {
            let (seen, body) =
                (RefCell::new(Vec::new()), format!("secret; [ $secret = no ] && exit; {body}"));
            let refusal = twins(|root| {
                let session = start(root);
                run(&session, "echo before > /tmp/note");
                let result =
                    session.private(&[command(&body)], &label("alice"), &options()).unwrap();
                assert_eq!(result.label(), &label("alice"));
                let next = session.private(&[command("echo 1 | cat")], &label("bob"), &options());
                seen.borrow_mut().push((view(&next.unwrap(), "bob"), look_around(&session)));
                result
            });
            let seen = seen.into_inner();
            assert_eq!(seen[0], seen[1], "{body}");
            assert!(refusal.ends_with("that is the private command's label"), "{refusal}");
        }
    }
}
