//! Steps as hypercalls, and replies as answers.

use seif_abi::{Call, Reply, flag, ifc, process};
use zerocopy::IntoBytes;

use crate::lattice::{Label, text};
use crate::program::{Answer, Op};

/// The size of the memory that calls need.
pub const MEMORY: usize = 48 << 10;
/// Where the outputs for data, label and handles are, and the room in each.
const OUT: [u64; 3] = [0, 1024, 2048];
const ROOM: u64 = 1024;

/// Lays out the arguments of one call.
struct Arguments<'a> {
    memory: &'a mut [u8],
    base: u64,
    used: usize,
}

impl Arguments<'_> {
    fn bytes(&mut self, bytes: &[u8]) -> [u64; 2] {
        let address = self.base + self.used as u64;
        self.memory[self.used..][..bytes.len()].copy_from_slice(bytes);
        self.used += bytes.len().next_multiple_of(8);
        [address, bytes.len() as u64]
    }

    fn label(&mut self, label: impl Into<Option<Label>>) -> [u64; 2] {
        self.bytes(label.into().map(|label| label.to_string()).unwrap_or_default().as_bytes())
    }
}

fn call(op: u32, parts: &[&[u64]]) -> Call {
    let (mut call, args) = (Call::new(op, []), parts.concat());
    call.args[..args.len()].copy_from_slice(&args);
    call
}

fn flag(on: bool, flag: u32) -> u32 {
    if on { flag } else { 0 }
}

/// The call for a step, if it is one. `base` is the address at which the host sees `memory`.
pub fn encode(op: &Op, memory: &mut [u8], base: u64) -> Option<Call> {
    let mut put = Arguments { memory, base, used: 3072 };
    let [out, out_label, out_handles] = OUT.map(|offset| [base + offset, ROOM]);
    Some(match *op {
        Op::TaskId => call(ifc::TASK_ID, &[]),
        Op::GetLabel => call(ifc::GET_LABEL, &[&out]),
        Op::SetLabel { label, using } => call(ifc::SET_LABEL, &[&put.label(label), &[using]]),
        Op::GetClearance => call(ifc::GET_CLEARANCE, &[&out]),
        Op::SetClearance(label) => call(ifc::SET_CLEARANCE, &[&put.label(label)]),
        Op::Flows { a, b, using } => {
            call(ifc::LABEL_FLOWS, &[&put.label(a), &put.label(b), &[using]])
        }
        Op::Join(a, b) => call(ifc::LABEL_JOIN, &[&put.label(a), &put.label(b), &out]),
        Op::Meet(a, b) => call(ifc::LABEL_MEET, &[&put.label(a), &put.label(b), &out]),
        Op::Send { to, label, ref data, ref handles, using, lossy } => {
            let handles = [put.bytes(handles.as_bytes())[0], handles.len() as u64];
            call(ifc::SEND, &[&[to], &put.label(label), &put.bytes(data), &handles, &[using]])
                .with(flag(lossy, ifc::LOSSY))
        }
        Op::Recv { using, drop_hidden, wait } => {
            call(ifc::RECV, &[&out, &out_label, &[out_handles[0], 8, using]])
                .with(flag(drop_hidden, ifc::DROP_HIDDEN) | flag(wait, flag::WAIT))
        }
        Op::Sandbox {
            label,
            clearance,
            result,
            using,
            budget: [memory, tasks, handles, queued],
        } => {
            let [label, clearance, result] = [label, clearance, result]
                .map(|label| put.label(label))
                .map(|[address, len]| ifc::Text { address, len });
            let budget = ifc::Budget { memory, tasks, handles, queued, cpu: 0, disk: 0 };
            let options = ifc::Sandbox { label, clearance, result, privilege: using, budget };
            call(ifc::SANDBOX, &[&put.bytes(options.as_bytes())])
        }
        Op::SetResult(ref data) => call(ifc::SET_RESULT, &[&put.bytes(data)]),
        Op::Kill { target, using } => call(ifc::KILL, &[&[target, using]]),
        Op::New { reference, label, ref data, using } => {
            let op = if reference { ifc::NEW_REF } else { ifc::LABEL };
            call(op, &[&put.label(label), &put.bytes(data), &[using]])
        }
        Op::Read { reference, handle, using, wait } => {
            let op = if reference { ifc::READ_REF } else { ifc::UNLABEL };
            call(op, &[&[handle], &out, &[using]]).with(flag(wait, flag::WAIT))
        }
        Op::Write { handle, ref data, using } => {
            call(ifc::WRITE_REF, &[&[handle], &put.bytes(data), &[using]])
        }
        Op::LabelOf(handle) => call(ifc::LABEL_OF, &[&[handle], &out]),
        Op::Free { handle, destroy, using } => {
            call(ifc::FREE, &[&[handle, using]]).with(flag(destroy, ifc::DESTROY))
        }
        Op::OwnPrivilege => call(ifc::OWN_PRIVILEGE, &[]),
        Op::Delegate { from, to } => {
            call(ifc::DELEGATE, &[&[from], &put.bytes(text(to).as_bytes())])
        }
        Op::Combine(a, b) => call(ifc::COMBINE, &[&[a, b]]),
        Op::Fork => call(process::FORK, &[]),
        Op::Linux { op, flags, first, second, ref data } => match op {
            ifc::REASON => call(op, &[&out]),
            process::READ => call(op, &[&[first, base, data.len() as u64]]).with(flags),
            process::WRITE => call(op, &[&[first], &put.bytes(data)]).with(flags),
            _ => call(op, &[&[first, second]]).with(flags),
        },
        Op::Exit(_) | Op::Engine(_) | Op::Spin => return None,
    })
}

/// What the reply to a step's call says.
pub fn decode(op: &Op, reply: &Reply, memory: &[u8]) -> Answer {
    let Ok(values @ [a, b, c, d, _]) = reply.result() else { return Answer::Refused(reply.error) };
    let output = |which: usize, len: u64| {
        let [start, len] = [OUT[which], len.min(ROOM)].map(|n| usize::try_from(n).expect("small"));
        memory[start..][..len].to_vec()
    };
    let label = |which, len| {
        let text = String::from_utf8(output(which, len)).expect("labels are text");
        Label::from(&text.parse().expect("the host prints labels that parse"))
    };
    match op {
        Op::TaskId => Answer::Task(a),
        Op::GetLabel | Op::GetClearance | Op::Join(..) | Op::Meet(..) => Answer::Label(label(0, a)),
        Op::Flows { .. } => Answer::Bool(a == 1),
        Op::Recv { .. } => {
            let handles =
                output(2, d * 8).as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
            Answer::Message { from: a, label: label(1, c), data: output(0, b), handles }
        }
        Op::Fork if b == 1 => Answer::Born(0),
        Op::Sandbox { .. } if b == 1 => Answer::Born(a),
        Op::Sandbox { .. } => Answer::Child(a),
        Op::New { .. } | Op::OwnPrivilege | Op::Delegate { .. } | Op::Combine(..) => {
            Answer::Handle(a)
        }
        Op::Read { .. } => Answer::Contents { data: output(0, a), how: b, code: c },
        Op::LabelOf(_) => Answer::Described { kind: b, label: label(0, a) },
        Op::Linux { op: process::READ | ifc::REASON, .. } => Answer::Raw(values, output(0, a)),
        Op::Linux { .. } => Answer::Raw(values, Vec::new()),
        _ => Answer::Done,
    }
}
