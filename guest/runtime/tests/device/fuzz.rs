//! Seeded sessions of well-formed, mistaken and mangled lines. `SEIF_FUZZ_SESSIONS` runs more.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::device::conversation::{Progress, Session};
use crate::device::request::OPS;
use crate::drain;
use crate::task::{self, OpenDevice};

/// A field's name is also its kind here, and `?` marks one that may be left out.
fn fields_of(op: &str) -> &'static str {
    match op {
        "lookup" => "name",
        "set_label" | "label_downgrade" => "label ?privilege",
        "set_clearance" => "clearance",
        "label_flows" | "label_join" | "label_meet" | "combine" => "a b",
        "send" | "send_recv" => "to ?label data ?handles ?privilege ?lossy",
        "recv" => "?wait ?timeout ?drop_hidden ?binary ?privilege",
        "sandbox" => "?label ?clearance ?result ?privilege ?budget ?argv ?env ?threads",
        "set_result" => "base64",
        "join" | "kill" => "task ?privilege",
        "label" | "new_ref" => "?label data ?privilege",
        "unlabel" => "handle ?timeout ?binary ?privilege",
        "label_of" | "read_ref" => "handle",
        "write_ref" => "handle data ?privilege",
        "free" => "handle ?destroy",
        "delegate" => "privilege formula",
        _ => "",
    }
}

struct Fuzzer {
    rng: Rng,
    /// The ids in the replies so far.
    ids: Vec<Value>,
}

impl Fuzzer {
    fn id(&mut self) -> Value {
        self.rng.choice(&self.ids).cloned().unwrap_or(json!("1"))
    }

    fn text(&mut self) -> String {
        let len = self.rng.choice([0, 5, 511, 512, 513, 3000]).unwrap();
        (0..len).map(|_| self.rng.choice(['a', '"', '\\', '\n', '\0', 'é', '𝄞']).unwrap()).collect()
    }

    fn label(&mut self) -> Value {
        let long = (0..80).map(|n| format!("principal{n}")).collect::<Vec<_>>().join(" & ");
        json!(self.rng.choice(["public", "alice", "a | b", "true %% alice", "top", "(", &long]))
    }

    fn value(&mut self, op: &str, field: &str) -> Value {
        match field {
            _ if self.rng.u8(..40) == 0 => {
                let odd =
                    json!([null, true, -1, 1e300, u64::MAX, "", [[]], {"a": {}}, self.text()]);
                odd[self.rng.usize(..9)].clone()
            }
            "to" | "task" | "handle" | "privilege" => self.id(),
            "a" | "b" if op == "combine" => self.id(),
            "handles" => json!([self.id(), self.id()]),
            "data" | "name" => json!(self.text()),
            "base64" => json!("/wD+"),
            "timeout" => json!(self.rng.f64()),
            "budget" => json!({"memory": self.rng.u64(..), "cpu": 0.5}),
            "argv" => json!(["prog", self.text()]),
            "env" => json!({"KEY": "value"}),
            "wait" | "lossy" | "binary" | "drop_hidden" | "threads" | "destroy" => {
                json!(self.rng.bool())
            }
            _ => self.label(),
        }
    }

    fn line(&mut self, op: &str) -> Vec<u8> {
        let mut request = json!({"op": op});
        for field in fields_of(op).split_whitespace() {
            if !field.starts_with('?') || self.rng.u8(..4) == 0 {
                let field = field.trim_start_matches('?');
                request[field] = self.value(op, field);
            }
        }
        let mut line = request.to_string().into_bytes();
        while self.rng.u8(..6) == 0 {
            let at = self.rng.usize(1..=line.len());
            let noise = [self.rng.u8(11..), self.rng.choice(*b"{}[]\",:\\").unwrap()];
            let end = line.len().min(at + self.rng.usize(..4));
            line.splice(at..end, noise.into_iter().skip(self.rng.usize(..3)));
        }
        line.push(b'\n');
        line
    }

    /// Checks that a line, however it is cut, gets exactly one well-formed reply.
    fn exchange(&mut self, line: &[u8]) -> Value {
        let mut open = OpenDevice::default();
        line.chunks(self.rng.usize(1..200)).for_each(|piece| assert!(open.write(piece)));
        if let Progress::Waiting(deadline) = open.flush() {
            task::NOW.set(deadline);
        }
        let text = drain(&mut open, self.rng.usize(1..200));
        task::NOW.set(1);
        assert_eq!(open.flush(), Progress::Idle);
        assert_eq!(text.find('\n'), Some(text.len() - 1), "{text}");
        let reply: Value = serde_json::from_str(&text).unwrap();
        if !reply["ok"].as_bool().unwrap() {
            assert_ne!(reply["error"].as_str().unwrap(), "host", "{text}");
            assert!((1..=1500).contains(&reply["reason"].as_str().unwrap().len()), "{text}");
        }
        let ids = ["task", "handle", "privilege"].map(|key| reply[key].clone());
        self.ids.extend(ids.into_iter().filter(Value::is_string));
        reply
    }
}

#[test]
fn every_line_gets_exactly_one_well_formed_reply() {
    let sessions = std::env::var("SEIF_FUZZ_SESSIONS").map_or(400, |count| count.parse().unwrap());
    let (mut succeeded, mut errors) = (BTreeSet::new(), BTreeSet::new());
    for seed in 0..sessions {
        task::restart();
        let mut session = Fuzzer { rng: Rng::with_seed(seed), ids: Vec::new() };
        session.exchange(b"{\"op\":\"task_id\"}\n");
        for _ in (0..100).take_while(|_| task::alive()) {
            let op = *session.rng.choice(OPS).unwrap();
            let line = session.line(op);
            let exchange = std::panic::AssertUnwindSafe(|| session.exchange(&line));
            let reply = std::panic::catch_unwind(exchange)
                .unwrap_or_else(|_| panic!("seed {seed}: {:.300}", String::from_utf8_lossy(&line)));
            match reply["error"].as_str() {
                Some(error) => errors.insert(error.to_owned()),
                None => succeeded.insert(op),
            };
        }
    }
    // The task here is no template.
    let unreached: Vec<_> = OPS.iter().filter(|op| !succeeded.contains(*op)).collect();
    assert_eq!(unreached, [&"freeze"]);
    for error in ["bad_handle", "denied", "invalid", "not_found"] {
        assert!(errors.contains(error), "{error}");
    }
}
