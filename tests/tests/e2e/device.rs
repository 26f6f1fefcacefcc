//! `/dev/seif` in real guests. `guest/runtime/tests/device` tests its parser in-process.

use seif_tests::{Cmd, Scratch, json, json_lines, run};

/// `ask JSON` prints the reply and leaves it in `$reply`; `id` is the id in that.
const PRELUDE: &str = r#"
exec 3<>/dev/seif
quietly() { printf '%s\n' "$1" >&3; read -r reply <&3; id=${reply%'"}'}; id=${id##*'"'}; }
ask() { quietly "$1"; printf '%s\n' "$reply"; }
"#;

fn shell(name: &str, options: &[&str], script: &str) -> Cmd {
    run(options).args(["--", name, "-c", &format!("{PRELUDE}{script}")])
}

#[test]
fn the_core_operations_have_their_documented_spelling() {
    let script = r#"
        ask '{"op":"task_id"}'; me=$id
        ask '{"op":"get_label"}'
        ask '{"op":"send","to":"'$me'","label":"alice","data":"text"}'
        ask '{"op":"recv"}'
        ask '{"op":"set_label","label":"alice"}'
        ask '{"op":"recv","wait":true,"drop_hidden":true}'
        ask '{"op":"set_label","label":"public"}'"#;
    for name in ["dash", "bash"] {
        let output = shell(name, &["--stdio-label", "alice"], script).exits(0);
        let me = &json_lines(&output.text())[0]["task"];
        let expected = format!(
            r#"{{"ok":true,"task":{me}}}
{{"ok":true,"label":"public"}}
{{"ok":true}}
{{"ok":true,"message":null}}
{{"ok":true}}
{{"ok":true,"message":{{"from":{me},"label":"alice","data":"text"}}}}
{{"ok":false,"error":"denied","reason":""#
        );
        output.shows(&expected);
    }
}

#[test]
fn a_clone_and_its_parent_each_read_their_own_reply() {
    let script = r#"
        ask '{"op":"task_id"}'; note=inherited
        quietly '{"op":"sandbox"}'
        case $reply in *parent*)
            echo "$reply"; quietly '{"op":"send","to":"'$id'","data":"'$note'"}'; exit;;
        esac
        mine=$reply; ask '{"op":"recv","wait":true}'; echo "$mine""#;
    let lines = json_lines(&shell("sh", &[], script).exits(0).text());
    let (parent, child) = (&lines[0]["task"], &lines[3]["task"]);
    assert_eq!(lines[1], json!({"ok": true, "parent": parent}));
    assert_eq!(lines[2]["message"], json!({"from": child, "label": "public", "data": "inherited"}));
}

#[test]
fn a_fresh_boot_has_the_runs_mounts_and_stdout_under_the_same_rules() {
    let dir = Scratch::new();
    dir.write("records/a.csv", "secret\n");
    let mount = dir.mount("records", "/data:ro:alice");
    let script = r#"quietly '{"op":"sandbox","argv":["/bin/cat","/data/a.csv"]}'"#;
    shell("sh", &["--mount", &mount, "--stdio-label", "alice"], script).prints("secret\n");
    shell("sh", &["--mount", &mount], script).prints("");
    shell("sh", &[], r#"ask '{"op":"sandbox","argv":["/nowhere"]}'"#).exits(0).shows("not_found");
}

#[test]
fn a_fresh_boot_reads_text_as_utf8_unless_its_parent_says_otherwise() {
    let boot = |env: &str| {
        let request = format!(r#"{{"op":"sandbox","argv":["printenv","LANG"],"env":{{{env}}}}}"#);
        shell("sh", &[], &format!("quietly '{request}'"))
    };
    boot("").prints("C.UTF-8\n");
    boot(r#""LANG":"C""#).prints("C\n");
}

#[test]
fn a_run_ends_when_only_blocked_children_remain() {
    let script = r#"
        quietly '{"op":"sandbox"}'
        case $reply in *parent*) ask '{"op":"recv","wait":true}';; esac
        exit 7"#;
    shell("sh", &[], script).exits(7).prints("");
}

const PUBLIC: &str = "{\"ok\":true,\"label\":\"public\"}\n";

#[test]
fn separate_opens_for_writing_and_reading_are_one_conversation() {
    let script = r#"printf '{"op":"get_label"}' >/dev/seif; read -r r </dev/seif; echo "$r""#;
    shell("sh", &[], script).prints(PUBLIC);
}

#[test]
fn a_child_process_can_read_a_reply_in_its_parents_place() {
    let script = r#"
        echo '{"op":"get_label"}' >&3; head -n1 <&3
        echo '{"op":"get_label"}' >&3; echo "$(head -n1 <&3)"
        echo '{"op":"get_label"}' >/dev/seif; cat /dev/seif; cat /dev/seif
        echo '{"op":"get_label"}' >&3; /bin/true; ask '{"op":"parent"}'; head -n1 <&3"#;
    for name in ["dash", "bash"] {
        shell(name, &[], script).prints(PUBLIC.repeat(4) + "{\"ok\":true,\"parent\":null}\n");
    }
}

#[test]
fn it_works_through_buffered_files_and_with_poll_and_epoll() {
    let script = r#"
import json, os, select
device = open("/dev/seif", "r+")
def ask(**request):
    print(json.dumps(request), file=device, flush=True)
    return json.loads(device.readline())
me = ask(op="task_id")["task"]
other = os.open("/dev/seif", os.O_RDWR | os.O_NONBLOCK)
edges = select.epoll()
edges.register(other, select.EPOLLIN | select.EPOLLET)
for wait in [lambda: select.select([other], [], [])[0], edges.poll, edges.poll]:
    os.write(other, b'{"op":"recv","wait":true}\n')
    try:
        print(os.read(other, 99))
    except BlockingIOError:
        assert select.select([other], [], [], 0.01)[0] == []
    if "parent" in ask(op="sandbox"):
        ask(op="recv", timeout=0.05)
        ask(op="send", to=me, data="hi")
        os._exit(0)
    assert wait()
    print(json.loads(os.read(other, 999))["message"]["data"], flush=True)
os.write(other, b'{"op":"recv","timeout":0.01}\n')
select.select([other], [], [])
print(os.read(other, 99).decode(), end="")
"#;
    run(["python3", "-c", script]).prints("hi\nhi\nhi\n{\"ok\":true,\"message\":null}\n");
}
