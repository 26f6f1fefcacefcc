//! Receiving messages.

use std::time::Duration;

use seif_abi::{Error as Code, Reply, flag, ifc};

use crate::gate::{FIRST_ROOM, Request, batch, explain, size};
use crate::{Error, Handle, Label, Message, Outgoing, Privilege, Result, TaskId};

/// Waits for the oldest message that the caller may see. Receiving never raises the caller.
pub fn recv() -> Result<Message> {
    Inbox::new().into_next()
}

/// The oldest message that the caller may see, if there is one now.
pub fn try_recv() -> Result<Option<Message>> {
    recv_timeout(Duration::ZERO)
}

/// The oldest message that the caller may see, if one comes in time.
pub fn recv_timeout(timeout: Duration) -> Result<Option<Message>> {
    match Inbox::new().timeout(timeout).into_next() {
        Err(Error::TimedOut) => Ok(None),
        other => other.map(Some),
    }
}

/// Receives into buffers that it keeps, with more choices than [`recv`] has.
///
/// ```no_run
/// use seif_sdk::{Bytes, Inbox, Outgoing};
///
/// // An echo server: each answer and the next request take one hypercall together.
/// let mut inbox = Inbox::new();
/// let mut request = inbox.recv()?.clone();
/// while !request.data.is_empty() {
///     request = inbox.send_recv(&Outgoing::new(request.from, &Bytes(&request.data))?)?.clone();
/// }
/// # Ok::<(), seif_sdk::Error>(())
/// ```
#[derive(Debug, Default)]
#[must_use]
pub struct Inbox {
    timeout: Option<Duration>,
    privilege: u64,
    drop_hidden: bool,
    rooms: Vec<Room>,
    messages: Vec<Message>,
}

impl Inbox {
    /// One that waits for ever and keeps hidden messages.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes each wait fail with [`Error::TimedOut`] after this long. Zero does not wait.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Also receives the messages that a privilege lets flow to the caller.
    pub fn privilege(mut self, privilege: Privilege) -> Self {
        self.privilege = privilege.0;
        self
    }

    /// Discards the messages that the caller cannot see, each time it receives.
    pub fn drop_hidden(mut self) -> Self {
        self.drop_hidden = true;
        self
    }

    /// The next message.
    #[inline]
    pub fn recv(&mut self) -> Result<&Message> {
        self.reserve(1);
        loop {
            let timeout = self.timeout;
            let reply = self.request(0).wait(timeout).reply()?;
            if self.accept(0, &reply)? {
                return Ok(&self.messages[0]);
            }
        }
    }

    /// Sends a message and receives the next one, from anyone, in one hypercall.
    #[inline]
    pub fn send_recv(&mut self, message: &Outgoing<'_>) -> Result<&Message> {
        self.reserve(1);
        let calls = [message.request().call, self.request(0).flag(flag::WAIT, true).call];
        let mut replies = [Reply::default(); 2];
        let (reply, _) = batch(&calls, &mut replies, self.timeout)?;
        reply.result().and(replies[0].result()).map_err(explain)?;
        if self.accept(0, &replies[1])? { Ok(&self.messages[0]) } else { self.recv() }
    }

    /// The next message and some of those already behind it, at most `limit`, in one hypercall.
    pub fn recv_many(&mut self, limit: usize) -> Result<&[Message]> {
        let limit = limit.min(ifc::MAX_BATCH);
        self.reserve(limit);
        let mut replies = vec![Reply::default(); limit];
        let mut taken = 0;
        while taken == 0 && limit > 0 {
            let calls: Vec<_> =
                (0..limit).map(|at| self.request(at).flag(flag::WAIT, at == 0).call).collect();
            let (reply, done) = batch(&calls, &mut replies, self.timeout)?;
            reply.result().map_err(explain)?;
            for (at, reply) in replies[..done].iter().enumerate() {
                // An error behind a message is left for the next call to find.
                if at == 0 || reply.error == 0 || reply.error == Code::TOO_SMALL.0 {
                    taken += usize::from(self.accept(at, reply)?);
                }
            }
        }
        Ok(&self.messages[..taken])
    }

    fn into_next(mut self) -> Result<Message> {
        self.recv()?;
        Ok(self.messages.swap_remove(0))
    }

    #[inline]
    fn reserve(&mut self, count: usize) {
        while self.rooms.len() < count {
            self.rooms.push(Room { data: FIRST_ROOM, label: vec![0; FIRST_ROOM], handles: vec![] });
            let label = Label(String::new());
            self.messages.push(Message { from: TaskId(0), label, data: vec![], handles: vec![] });
        }
    }

    #[inline]
    fn request(&mut self, at: usize) -> Request<'_> {
        let (room, data) = (&mut self.rooms[at], &mut self.messages[at].data);
        data.clear();
        data.reserve_exact(room.data);
        let request = Request::new(ifc::RECV).output(data.spare_capacity_mut());
        let request = request.output(&mut room.label).output(&mut room.handles);
        request.word(self.privilege).flag(ifc::DROP_HIDDEN, self.drop_hidden)
    }

    /// Completes the message that `request(at)` received, or makes room for one that did not fit.
    #[inline]
    fn accept(&mut self, at: usize, reply: &Reply) -> Result<bool> {
        let (room, message) = (&mut self.rooms[at], &mut self.messages[at]);
        let [_, data, label, handles, _] = reply.values.map(size);
        match reply.result() {
            Ok([from, ..]) => {
                // SAFETY: the host wrote this many bytes to the spare capacity, and did not fail
                // with `TOO_SMALL`.
                unsafe { message.data.set_len(data) };
                message.from = TaskId(from);
                message.label.0.clear();
                message.label.0.push_str(&String::from_utf8_lossy(&room.label[..label]));
                message.handles.clear();
                message.handles.extend(room.handles[..handles].iter().copied().map(Handle));
                Ok(true)
            }
            Err(Code::TOO_SMALL) => {
                room.data = room.data.max(data);
                room.label.resize(room.label.len().max(label), 0);
                room.handles.resize(room.handles.len().max(handles), 0);
                Ok(false)
            }
            Err(code) => Err(explain(code)),
        }
    }
}

/// What is offered to the host for one message. The payload goes straight to the message.
#[derive(Debug)]
struct Room {
    data: usize,
    label: Vec<u8>,
    handles: Vec<u64>,
}
