//! Makes the call of a request, and words its reply.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::fmt::Display;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use seif_abi::{Call, Error, Reply, Values, flag, ifc};
use zerocopy::IntoBytes;

use super::conversation::Session;
use super::request::{Argument, DeviceRequest, SandboxOptions, Shape};
use crate::platform::Narrow;

/// The first guess at the size of an output.
const FIRST_ROOM: usize = 512;

/// By the numbers of [`ifc::outcome`].
#[rustfmt::skip]
const OUTCOMES: [&str; 11] = [
    "exited", "signaled", "faulted", "not_started", "out_of_memory", "cpu_limit", "time_limit",
    "violation", "killed", "stuck", "destroyed",
];

/// Makes the call, waiting only if there is a deadline, and returns the reply line.
pub fn attempt(
    session: &mut impl Session,
    request: &DeviceRequest,
    deadline: Option<u64>,
) -> Result<Vec<u8>, Error> {
    let units = request.arguments.iter().filter_map(|argument| match argument {
        Argument::Output(unit) => Some(*unit),
        _ => None,
    });
    let mut outputs: Vec<_> = units.clone().map(|_| vec![0; FIRST_ROOM]).collect();
    let first_length = usize::from(request.op == ifc::RECV);
    loop {
        let reply = call(session, request, deadline, &mut outputs);
        let sizes = reply.values[first_length..].iter().zip(units.clone());
        let sized = outputs.iter_mut().zip(sizes.map(|(count, unit)| count.usize() * unit));
        match reply.result() {
            Err(Error::TOO_SMALL) => sized.for_each(|(output, size)| output.resize(size, 0)),
            Err(error) => return Err(error),
            Ok(values) => {
                sized.for_each(|(output, size)| output.truncate(size));
                return Ok(success(request.shape, values, &outputs));
            }
        }
    }
}

fn call(
    session: &mut impl Session,
    request: &DeviceRequest,
    deadline: Option<u64>,
    outputs: &mut [Vec<u8>],
) -> Reply {
    let mut words = Vec::new();
    let mut sandbox = ifc::Sandbox::default();
    for argument in &request.arguments {
        match argument {
            Argument::Word(word) => words.push(*word),
            Argument::Bytes(bytes) => words.extend(input(bytes)),
            Argument::Handles(ids) => words.extend(input(ids)),
            Argument::Options(options) => {
                sandbox = layout(options);
                words.extend(input(sandbox.as_bytes()));
            }
            // The session fills these in.
            Argument::Output(_) => words.extend([0; 2]),
        }
    }
    let mut call = Call::new(request.op, []).with(request.flags);
    call.args[..words.len()].copy_from_slice(&words);
    if let Some(deadline) = deadline {
        call = Call { deadline, ..call.with(flag::WAIT) };
    }
    let reply = match &request.arguments[..] {
        [Argument::Options(_), Argument::Bytes(args), Argument::Bytes(env)] => {
            session.boot_sandbox([words[0], words[1]], args, env)
        }
        _ => session.call(call, outputs, request.shape == Shape::Cloned { threads: true }),
    };
    // The host has read it through its address, which the compiler cannot see.
    core::hint::black_box(&sandbox);
    reply
}

/// The address and count of values that the host is to read.
fn input<T>(values: &[T]) -> [u64; 2] {
    [values.as_ptr().expose_provenance() as u64, values.len() as u64]
}

fn layout(options: &SandboxOptions) -> ifc::Sandbox {
    let text = |text: &str| zerocopy::transmute!(input(text.as_bytes()));
    ifc::Sandbox {
        label: text(&options.label),
        clearance: text(&options.clearance),
        result: text(&options.result),
        privilege: options.privilege,
        budget: zerocopy::transmute!(options.budget),
    }
}

fn success(shape: Shape, values: Values, outputs: &[Vec<u8>]) -> Vec<u8> {
    let line = Line::new(true);
    match shape {
        Shape::Nothing => line,
        Shape::Id(key, index) => line.id(key, values[index]),
        Shape::Text(key) => line.text(key, &outputs[0]),
        Shape::Flows => line.plain("flows", values[0] != 0),
        Shape::LabelOf => line.text("label", &outputs[0]).text("kind", kind(values[1]).as_bytes()),
        Shape::Cloned { .. } => line.id(if values[1] == 0 { "task" } else { "parent" }, values[0]),
        Shape::Contents { binary } => {
            let outcome = OUTCOMES.get(values[1].usize()).unwrap_or(&"unknown");
            let line = line.payload(&outputs[0], binary);
            line.text("outcome", outcome.as_bytes()).plain("code", values[2])
        }
        Shape::Message { binary } => {
            let line = line.plain("message", '{').id("from", values[0]).text("label", &outputs[1]);
            line.payload(&outputs[0], binary).handles(&outputs[2]).close()
        }
    }
    .end()
}

fn kind(kind: u64) -> &'static str {
    match kind {
        ifc::kind::VALUE => "value",
        ifc::kind::REFERENCE => "reference",
        _ => "privilege",
    }
}

/// The reply to a request whose call failed, or would still block at its deadline.
pub fn failure(session: &mut impl Session, request: &DeviceRequest, error: Error) -> Vec<u8> {
    let name = match error {
        Error::WOULD_BLOCK | Error::TIMED_OUT | Error::INTERRUPTED => {
            return match request.op {
                ifc::RECV => Line::new(true).plain("message", "null").end(),
                _ => refusal("timed_out", "the task has not ended yet"),
            };
        }
        Error(errno @ ..4096) => return not_started(errno),
        Error::DENIED => "denied",
        Error::BUDGET => "budget",
        Error::INVALID => "invalid",
        Error::TOO_LARGE => "too_large",
        Error::BAD_HANDLE => "bad_handle",
        _ => "host",
    };
    let mut reason = [vec![0; ifc::MAX_REASON]];
    let reply = session.call(Call::new(ifc::REASON, []), &mut reason, false);
    let len = reply.result().map_or(0, |values| values[0].usize());
    refusal(name, &String::from_utf8_lossy(&reason[0][..len]))
}

/// Only a fresh boot fails with an errno.
fn not_started(errno: u64) -> Vec<u8> {
    use linux_raw_sys::errno::{E2BIG, ENOENT, ENOTDIR};
    match errno.u32() {
        ENOENT | ENOTDIR => refusal("not_found", "the task sees no such program"),
        E2BIG => refusal("too_large", "the arguments and the environment are too long"),
        _ => refusal("not_executable", &format!("the program cannot be executed (errno {errno})")),
    }
}

pub fn refusal(error: &str, reason: &str) -> Vec<u8> {
    Line::new(false).text("error", error.as_bytes()).text("reason", reason.as_bytes()).end()
}

/// A reply as it is written, with its keys in a fixed order so that a shell can take it apart.
struct Line(Vec<u8>);

impl Line {
    fn new(ok: bool) -> Self {
        Self(vec![b'{']).plain("ok", ok)
    }

    fn plain(mut self, key: &str, json: impl Display) -> Self {
        let comma = if self.0.ends_with(b"{") { "" } else { "," };
        self.0.extend_from_slice(format!(r#"{comma}"{key}":{json}"#).as_bytes());
        self
    }

    fn id(self, key: &str, id: u64) -> Self {
        match id {
            0 => self.plain(key, "null"),
            _ => self.plain(key, format_args!(r#""{id:016x}""#)),
        }
    }

    fn text(self, key: &str, text: &[u8]) -> Self {
        let mut line = self.plain(key, "");
        // Writing a string as JSON cannot fail.
        line.0.append(&mut serde_json::to_vec(&String::from_utf8_lossy(text)).unwrap_or_default());
        line
    }

    fn payload(self, bytes: &[u8], binary: bool) -> Self {
        if binary || str::from_utf8(bytes).is_err() {
            self.text("base64", STANDARD.encode(bytes).as_bytes())
        } else {
            self.text("data", bytes)
        }
    }

    fn handles(self, handles: &[u8]) -> Self {
        let quoted = |id: &[u8; 8]| format!(r#""{:016x}""#, u64::from_le_bytes(*id));
        let ids: Vec<_> = handles.as_chunks().0.iter().map(quoted).collect();
        if ids.is_empty() {
            self
        } else {
            self.plain("handles", format_args!("[{}]", ids.join(",")))
        }
    }

    fn close(mut self) -> Self {
        self.0.push(b'}');
        self
    }

    fn end(self) -> Vec<u8> {
        let mut line = self.close().0;
        line.push(b'\n');
        line
    }
}
