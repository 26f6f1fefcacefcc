//! System V message queues.

use alloc::vec::Vec;

use seif_abi::NEVER;
use seif_abi::boot::{Reader, Writer};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::system_v::{self, IPC_NOWAIT, MAY_READ, MAY_WRITE, Object, ObjectKind, Permissions};
use super::{Stored, take};
use crate::kernel::Context;
use crate::platform::{Errno, Result};

/// The longest message, and the most bytes and messages in a queue: Linux's defaults.
pub const MAX_MESSAGE: u16 = 8192;
pub const MAX_QUEUED: u16 = 16_384;

const MSG_NOERROR: u32 = 0o10000;
const MSG_EXCEPT: u32 = 0o20000;

#[derive(Default)]
pub struct TypedQueue {
    history: QueueHistory,
    pub messages: Vec<TypedMessage>,
}

#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct QueueHistory {
    sent_at: u64,
    received_at: u64,
    capacity: u64,
    /// The last processes to send and to receive.
    users: [i32; 2],
}

#[derive(Clone)]
pub struct TypedMessage {
    pub kind: i64,
    pub text: Vec<u8>,
}

/// Linux's `struct msqid64_ds`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct QueueStatus {
    permissions: Permissions,
    /// Of the last send, receive and change.
    times: [u64; 3],
    bytes: u64,
    count: u64,
    capacity: u64,
    users: [i32; 2],
    unused: [u64; 2],
}

impl Stored for TypedQueue {
    fn encode(&self, out: &mut Writer) {
        out.bytes(self.history.as_bytes());
        for message in &self.messages {
            out.word(message.kind.cast_unsigned());
            out.bytes(&message.text);
        }
    }

    fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let history = take(input)?;
        let next = || {
            Some(TypedMessage { kind: input.word()?.cast_signed(), text: input.bytes()?.into() })
        };
        Some(Self { history, messages: core::iter::from_fn(next).collect() })
    }
}

impl ObjectKind for TypedQueue {
    const PREFIX: &str = "msg";
    const LIMIT: u16 = 32_000;
}

impl TypedQueue {
    pub fn bytes(&self) -> usize {
        self.messages.iter().map(|it| it.text.len()).sum()
    }

    /// Which message `msgrcv` takes.
    fn choose(&self, wanted: i64, flags: u32) -> Option<usize> {
        let mut kinds = self.messages.iter().map(|it| it.kind);
        match wanted {
            0 => kinds.position(|_| true),
            1.. => kinds.position(|kind| (kind == wanted) == (flags & MSG_EXCEPT == 0)),
            _ => kinds.zip(0..).filter(|it| it.0 <= wanted.saturating_neg()).min().map(|it| it.1),
        }
    }
}

impl Object<TypedQueue> {
    /// As `IPC_STAT`.
    pub fn status(&self) -> QueueStatus {
        let QueueHistory { sent_at, received_at, capacity, users } = self.body.history;
        QueueStatus {
            permissions: self.permissions,
            times: [sent_at, received_at, self.changed_at],
            bytes: self.body.bytes() as u64,
            count: self.body.messages.len() as u64,
            capacity,
            users,
            unused: [0; 2],
        }
    }

    /// As `IPC_SET`.
    pub fn set_status(&mut self, wanted: &QueueStatus) -> Result {
        if wanted.capacity > MAX_QUEUED.into() {
            return Err(Errno::EPERM);
        }
        self.set(&wanted.permissions).map(|()| self.body.history.capacity = wanted.capacity)
    }
}

/// As `msgget`.
pub fn get(cx: &mut Context, key: i32, flags: u32) -> Result<i32> {
    let history = QueueHistory { capacity: MAX_QUEUED.into(), ..QueueHistory::default() };
    system_v::get(cx, key, flags, || Ok(TypedQueue { history, messages: Vec::new() }), |_| true)
}

/// As `msgsnd`.
pub fn send(cx: &mut Context, id: i32, message: &TypedMessage, flags: u32) -> Result {
    let pid = cx.process().pid();
    let sent = system_v::open::<TypedQueue>(id)?.wait(cx, NEVER, |object, _| {
        object.admits(MAY_WRITE)?;
        let queue = &mut object.body;
        let needed = (queue.bytes() + message.text.len()).max(queue.messages.len() + 1);
        if needed as u64 > queue.history.capacity {
            return if flags & IPC_NOWAIT == 0 { Ok(None) } else { Err(Errno::EAGAIN) };
        }
        queue.messages.push(message.clone());
        (queue.history.sent_at, queue.history.users[0]) = (system_v::now(), pid.0);
        Ok(Some(()))
    });
    sent.map_err(Errno::never_restart)
}

/// As `msgrcv`. The message is cut to `room` bytes.
pub fn receive(
    cx: &mut Context,
    id: i32,
    room: usize,
    wanted: i64,
    flags: u32,
) -> Result<TypedMessage> {
    let pid = cx.process().pid();
    let received = system_v::open::<TypedQueue>(id)?.wait(cx, NEVER, |object, _| {
        object.admits(MAY_READ)?;
        let queue = &mut object.body;
        let Some(index) = queue.choose(wanted, flags) else {
            return if flags & IPC_NOWAIT == 0 { Ok(None) } else { Err(Errno::ENOMSG) };
        };
        if queue.messages[index].text.len() > room && flags & MSG_NOERROR == 0 {
            return Err(Errno::E2BIG);
        }
        let mut message = queue.messages.remove(index);
        message.text.truncate(room);
        (queue.history.received_at, queue.history.users[1]) = (system_v::now(), pid.0);
        Ok(Some(message))
    });
    received.map_err(Errno::never_restart)
}
