//! Runs the lines of `/dev/seif` against the real monitor, without a guest.

extern crate alloc;

#[path = "../../src/files/dev_seif"]
#[expect(dead_code, reason = "some is only for the file that the runtime makes of it")]
mod device {
    pub mod answer;
    pub mod conversation;
    pub mod fields;
    pub mod lines;
    pub mod request;
}
#[path = "../../src/platform"]
#[expect(dead_code, reason = "the device uses only part of it")]
mod platform {
    mod errno;
    #[path = "host/ifc_outputs.rs"]
    pub mod ifc_outputs;
    mod num;

    pub use errno::{Errno, Result};
    pub use num::Narrow;
}
mod fuzz;
mod task;

use device::conversation::{Progress, Session};
use serde_json::{Value, json};
use task::OpenDevice;

/// All that can be read now, `room` bytes at a time.
fn drain(open: &mut OpenDevice, room: usize) -> String {
    let mut text = Vec::new();
    while open.flush() == Progress::Reply {
        let take = |reply: &[u8]| {
            let piece = &reply[..reply.len().min(room)];
            text.extend_from_slice(piece);
            Ok::<_, ()>(piece.len())
        };
        open.conversation().read(take).unwrap();
    }
    String::from_utf8(text).unwrap()
}

fn exchange(bytes: impl AsRef<[u8]>) -> String {
    let mut open = OpenDevice::default();
    assert!(open.write(bytes.as_ref()));
    drain(&mut open, usize::MAX)
}

fn ask(request: Value) -> Value {
    serde_json::from_str(&exchange(format!("{request}\n"))).unwrap()
}

const PUBLIC: &str = "{\"ok\":true,\"label\":\"public\"}\n";

#[test]
fn lines_are_read_however_they_were_saved_or_cut() {
    let line = r#"{"op":"get_label"}"#;
    for spelling in [line.into(), format!("\u{feff}{line}\r\n"), format!("\n \n\t{line} \n\n")] {
        assert_eq!(exchange(spelling), PUBLIC);
    }
    let mut open = OpenDevice::default();
    format!("{line}\n{line}\n").bytes().for_each(|byte| assert!(open.write(&[byte])));
    assert_eq!(drain(&mut open, 3), PUBLIC.repeat(2));
}

#[test]
fn a_mistake_is_named_and_the_next_line_still_works() {
    let nested = format!(r#"{{"op":"set_label","label":{}}}"#, "[".repeat(1 << 20));
    for (line, reason) in [
        ("get_label", "one JSON object"),
        (&nested, "one JSON object"),
        ("{}", r#""op" is missing"#),
        (r#"{"op":"getLabel"}"#, "the ops are task_id,"),
        (r#"{"op":"send","to":7,"data":""}"#, r#""to" must be an id"#),
        (r#"{"op":"send","to":"7","lable":"a","data":""}"#, r#""lable" is not a field"#),
        (r#"{"op":"send","to":"7","label":"","data":""}"#, "not empty"),
        (r#"{"op":"send","to":"7","data":"","base64":""}"#, "not both"),
        (r#"{"op":"send","to":"7","data":"\ud800"}"#, "Unicode text"),
        (r#"{"op":"recv","timeout":-1}"#, "at least 0"),
        (r#"{"op":"sandbox","argv":[]}"#, "one or more"),
        (r#"{"op":"sandbox","budget":{"memory":0}}"#, "at least 1"),
        (r#"{"op":"set_label","label":"a & b | c"}"#, "(a & b) | c"),
    ] {
        let replies = exchange(format!("{line}\n{{\"op\":\"get_label\"}}\n"));
        let refusal: Value = serde_json::from_str(replies.strip_suffix(PUBLIC).unwrap()).unwrap();
        assert_eq!(refusal["error"], "invalid");
        assert!(refusal["reason"].as_str().unwrap().contains(reason), "{refusal}");
    }
}

#[test]
fn a_line_over_the_limit_gets_one_refusal() {
    let mut open = OpenDevice::default();
    let piece = vec![b'x'; 1 << 20];
    (0..=device::lines::MAX_LINE >> 20).for_each(|_| assert!(open.write(&piece)));
    assert!(open.write(b"\n{\"op\":\"get_label\"}\n"));
    let refusal = r#"{"ok":false,"error":"too_large","reason":"a line is at most 96 MiB"}"#;
    assert_eq!(drain(&mut open, 99), format!("{refusal}\n{PUBLIC}"));
}

#[test]
fn writing_fails_once_too_many_replies_lie_unread_and_none_is_lost() {
    let value = ask(json!({"op": "label", "data": "x".repeat(1 << 20)}));
    let request = format!("{}\n", json!({"op": "unlabel", "handle": value["handle"]}));
    let mut open = OpenDevice::default();
    let taken = (0..200).take_while(|_| open.write(request.as_bytes())).count();
    assert_eq!(taken, 128);
    assert_eq!(drain(&mut open, usize::MAX).lines().count(), taken);
    assert!(open.write(request.as_bytes()));
}

#[test]
fn a_waiting_request_holds_up_later_ones_until_its_message_or_its_deadline() {
    let me = ask(json!({"op": "task_id"}))["task"].clone();
    let mut open = OpenDevice::default();
    assert!(open.write(b"{\"op\":\"recv\",\"wait\":true}\n{\"op\":\"recv\",\"timeout\":2}\n"));
    assert_eq!(open.flush(), Progress::Waiting(seif_abi::NEVER));
    ask(json!({"op": "send", "to": me, "data": "hi"}));
    let message = format!(r#"{{"from":{me},"label":"public","data":"hi"}}"#);
    assert_eq!(drain(&mut open, 9), format!("{{\"ok\":true,\"message\":{message}}}\n"));
    assert_eq!(open.flush(), Progress::Waiting(2_000_000_001));
    task::NOW.set(2_000_000_001);
    assert_eq!(drain(&mut open, 9), "{\"ok\":true,\"message\":null}\n");
}

#[test]
fn bytes_that_are_not_text_come_back_as_base64() {
    let value = ask(json!({"op": "label", "base64": "/wA="}));
    assert_eq!(ask(json!({"op": "unlabel", "handle": value["handle"]}))["base64"], "/wA=");
}

#[test]
fn the_manual_lists_every_op() {
    let manual = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/dev-seif.md");
    let manual = std::fs::read_to_string(manual).unwrap();
    for op in device::request::OPS {
        assert!(manual.contains(&format!("\n| `{op}` |")), "{op}");
    }
}
