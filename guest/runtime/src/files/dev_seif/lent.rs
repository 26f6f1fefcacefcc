//! Unread replies that a child process may take in its parent's place, as in `head -n1 <&3`.
//!
//! Before a child is made they move to the host, as the packets of a socket pair. Each then goes to
//! the first process that starts to read it.

use alloc::vec;
use alloc::vec::Vec;

use seif_abi::process::{SOCKET_CAPACITY, style};

use super::conversation::Conversation;
use crate::kernel::file::{Export, Import};
use crate::platform::host::{self, Handle, PipeHandle};
use crate::platform::{Narrow, Result, Sink, Source};

/// Whatever is here is newer than the replies in the conversation.
#[derive(Default)]
pub struct LentReplies {
    /// The end that reads them.
    socket: Option<PipeHandle>,
    /// The id of the task whose requests they answer.
    owner: u64,
}

impl LentReplies {
    /// Moves the conversation's replies here. If they do not fit, each process keeps a copy.
    pub fn lend(&mut self, conversation: &mut Conversation) {
        let replies = if self.socket.is_none() { conversation.take_replies() } else { Vec::new() };
        if !replies.is_empty() && self.store(&replies).is_err() {
            self.close();
            replies.into_iter().for_each(|reply| conversation.push_reply(reply));
        }
    }

    /// Moves the next reply to the conversation, and says whether one was left.
    pub fn take_next(&mut self, conversation: &mut Conversation) -> bool {
        let reply = self.load().filter(|reply| !reply.is_empty());
        reply.map(|reply| conversation.push_reply(reply)).ok_or_else(|| self.close()).is_ok()
    }

    /// Before a new request: the owner takes its replies back, and a child leaves them to it.
    pub fn end_loan(&mut self, conversation: &mut Conversation) {
        while self.owner == host::task_id() && self.take_next(conversation) {}
        self.close();
    }

    /// Describes replies that may be lent, or with `None` that there are none.
    pub fn export(this: Option<&Self>, out: &mut Export) {
        match this.and_then(|it| it.socket) {
            Some(socket) => out.handle(Handle::Pipe(socket)),
            None => out.word(0_u64),
        }
    }

    pub fn import(input: &mut Import<'_>) -> Option<Self> {
        let handle = input.word()?;
        Some(Self { socket: (handle != 0).then_some(PipeHandle(handle)), owner: 0 })
    }

    pub fn is_empty(&self) -> bool {
        self.socket.is_none()
    }

    fn store(&mut self, replies: &[Vec<u8>]) -> Result {
        let [reader, writer] = host::pipe::pair(style::SEQPACKET)?;
        (self.socket, self.owner) = (Some(reader), host::task_id());
        let written = replies.iter().try_for_each(|it| writer.write(Source::Runtime(it)).run());
        writer.close();
        written
    }

    fn load(&self) -> Option<Vec<u8>> {
        let (socket, mut reply) = (self.socket?, vec![0; SOCKET_CAPACITY]);
        let [len, ..] = socket.read(Sink::Runtime(&mut reply), false).call().ok()?;
        reply.truncate(len.usize());
        reply.shrink_to_fit();
        Some(reply)
    }

    fn close(&mut self) {
        if let Some(socket) = self.socket.take() {
            socket.close();
        }
    }
}

impl Drop for LentReplies {
    fn drop(&mut self) {
        self.close();
    }
}
