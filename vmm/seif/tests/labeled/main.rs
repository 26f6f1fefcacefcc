//! Labeled results, each tried with two runs that differ only in a secret.

mod session;

use std::fs;
use std::path::Path;

use seif::{Completed, Label, Labeled, Mount, Sandbox, Task};
use tempfile::TempDir;

/// `ask JSON` makes a call, and `clone LABEL` succeeds in a new sandbox and fails in its maker.
const PRELUDE: &str = r#"
exec 3<>/dev/seif
ask() { echo "$1" >&3; read -r reply <&3; }
clone() { ask "{\"op\":\"sandbox\",\"label\":\"$1\"}"; case $reply in *'"parent"'*) ;; *) false;; esac; }
secret() { read -r secret < /alice/secret; }
"#;

fn label(text: &str) -> Label {
    text.parse().unwrap()
}

/// Alice's secret, a folder of Bob's, and a public folder to write to.
fn folders(secret: &str) -> TempDir {
    let root = tempfile::tempdir().unwrap();
    ["alice", "bob", "public"].iter().for_each(|it| fs::create_dir(root.path().join(it)).unwrap());
    fs::write(root.path().join("alice/secret"), format!("{secret}\n")).unwrap();
    root
}

fn script(root: &Path, body: &str) -> Task {
    let mut task = Task::new("sh");
    task.args(["-c", &format!("{PRELUDE}{body}")]);
    for name in ["alice", "bob", "public"] {
        task.mount(Mount::writable(root.join(name), format!("/{name}"), label(name)));
    }
    task
}

fn run(task: &Task, input: Labeled<Vec<u8>>) -> Labeled<Completed> {
    let run = Sandbox::new().task(task).spawn_labeled(input).unwrap();
    run.max_output(1 << 16).wait().unwrap().0
}

/// All that an observer at a label is told of a result.
fn view(result: &Labeled<Completed>, at: &str) -> String {
    format!("{result:?} {:?}", result.reveal(&label(at)))
}

/// Checks that the public cannot tell the two results apart, and that someone cleared for all can.
fn twins(make: impl Fn(&Path) -> Labeled<Completed>) -> String {
    let [yes, no] = ["yes", "no"].map(|secret| make(folders(secret).path()));
    assert_eq!(view(&yes, "public"), view(&no, "public"));
    assert_eq!(view(&yes, "bob"), view(&no, "bob"));
    let all = |result: &Labeled<_>| format!("{} {}", result.label(), view(result, "top"));
    assert_ne!(all(&yes), all(&no));
    yes.reveal(&Label::public()).unwrap_err().to_string()
}

#[test]
fn a_refusal_tells_nothing_of_what_came_after_the_first_rise() {
    for body in [
        "echo $secret",
        "[ $secret = yes ] && exit 7",
        "[ $secret = yes ] && kill -SEGV $$",
        "[ $secret = yes ] && test -e /bob/file",
        "[ $secret = yes ] && echo > /public/file",
        "[ $secret = yes ] && exec yes",
        r#"ask "{\"op\":\"set_label\",\"label\":\"alice & $secret\"}""#,
    ] {
        let refusal = twins(|root| run(&script(root, &format!("secret; {body}")), vec![].into()));
        let expected = "alice does not flow to public: sh rose there by opening /alice/secret";
        assert_eq!(refusal, expected, "{body}");
    }
}

#[test]
fn a_hidden_task_raises_the_result_whether_or_not_it_writes() {
    let body = "if clone alice; then secret; [ $secret = yes ] && echo yes; fi";
    let refusal = twins(|root| run(&script(root, body), vec![].into()));
    assert_eq!(refusal, "alice does not flow to public: sh started there");
}

#[test]
fn a_hidden_flood_of_output_does_not_end_a_public_task() {
    // The test passes on the news that the flood is over, which no task could.
    let body = "if clone alice; then secret; [ $secret = yes ] && head -c 3000000 /dev/zero; \
                : > /alice/done; exit; fi; until [ -e /public/go ]; do :; done; : > /public/alive";
    twins(|root| {
        std::thread::scope(|scope| {
            let result = scope.spawn(|| run(&script(root, body), vec![].into()));
            while !root.join("alice/done").exists() && !result.is_finished() {
                std::thread::yield_now();
            }
            fs::write(root.join("public/go"), "").unwrap();
            let result = result.join().unwrap();
            assert!(root.join("public/alive").exists());
            result
        })
    });
}

fn with_a_label_that_spells_the_secret(root: &Path) -> Labeled<Vec<u8>> {
    let body = r#"secret; ask "{\"op\":\"set_label\",\"label\":\"alice & $secret\"}""#;
    run(&script(root, body), vec![].into()).map(|done| done.stdout)
}

#[test]
fn an_input_passes_on_its_history_and_not_only_its_final_label() {
    let refusal = twins(|root| run(&Task::new("cat"), with_a_label_that_spells_the_secret(root)));
    assert!(refusal.starts_with("alice does not flow to public"), "{refusal}");
}

#[test]
fn a_declassifier_does_not_release_the_label_of_its_input() {
    let mut task = Task::new("true");
    task.privilege("alice".parse().unwrap());
    let refusal = twins(|root| run(&task, with_a_label_that_spells_the_secret(root)));
    assert_eq!(refusal, "its label does not flow to public, and is itself secret");
}

#[test]
fn an_input_that_is_too_secret_is_refused_in_the_same_words() {
    for bound in [Task::clearance, Task::stdio_label] {
        let [yes, no] = ["yes", "no"].map(|secret| {
            let input = with_a_label_that_spells_the_secret(folders(secret).path());
            let mut sandbox = Sandbox::new();
            sandbox.task(bound(&mut Task::new("cat"), Label::public()));
            sandbox.spawn_labeled(input).unwrap_err().to_string()
        });
        assert_eq!(yes, no);
    }
}

#[test]
fn a_clone_that_fails_looks_like_one_that_answers() {
    let body = r#"ask '{"op":"freeze"}'; ask '{"op":"recv","wait":true}'; secret
        from=${reply#*\"from\":\"}; from=${from%%\"*}
        [ $secret = yes ] && ask "{\"op\":\"send\",\"to\":\"$from\",\"data\":\"hi\"}""#;
    let [yes, no] = ["yes", "no"].map(|secret| {
        let root = folders(secret);
        let mut run = Sandbox::new().template("warm", &script(root.path(), body)).spawn().unwrap();
        let request = Labeled::new(b"ask".to_vec(), label("alice"));
        run.template("warm").unwrap().call(request).unwrap().wait(None)
    });
    assert_eq!(yes.reveal(&Label::public()).unwrap_err(), no.reveal(&Label::public()).unwrap_err());
    assert_eq!(yes.reveal(&label("alice")), Ok(&Ok(b"hi".to_vec())));
    assert!(no.reveal(&label("alice")).unwrap().is_err());
}

#[test]
fn a_more_secret_clone_cannot_answer_for_another() {
    let body = r#"ask '{"op":"freeze"}'; host=${reply#*\"parent\":\"}; host=${host%%\"*}
        send() { ask "{\"op\":\"send\",\"to\":\"$1\",\"data\":\"$2\"}"; }
        if secret; then read -r other < /public/host; send $other $secret; send $host sent; exit; fi
        echo $host > /public/host; : > /public/ready
        until [ -e /public/go ]; do :; done; send $host own"#;
    for secret in ["yes", "no"] {
        let root = folders(secret);
        let mut run = Sandbox::new().template("warm", &script(root.path(), body)).spawn().unwrap();
        let template = run.template("warm").unwrap();
        let public = template.call(vec![].into()).unwrap();
        while !root.path().join("public/ready").exists() {
            std::thread::yield_now();
        }
        let hidden = template.call(Labeled::new(vec![], label("alice"))).unwrap().wait(None);
        assert_eq!(hidden.reveal(&label("alice")), Ok(&Ok(b"sent".to_vec())));
        fs::write(root.path().join("public/go"), "").unwrap();
        assert_eq!(public.wait(None).reveal(&Label::public()), Ok(&Ok(b"own".to_vec())));
    }
}
