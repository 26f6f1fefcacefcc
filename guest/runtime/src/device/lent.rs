//! Unread replies that a child process may take in its parent's place, as in `head -n1 <&3`.
//!
//! Before a child is made they move to the host, as the packets of a socket pair. Each then goes to
//! the first process that starts to read it.

use alloc::vec;
use alloc::vec::Vec;
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use seif_abi::boot::{Reader, kind};
use seif_abi::process::{self, style};

use super::channel::Channel;
use crate::errno::Result;
use crate::fs::Export;
use crate::host::{self, address, address_mut};
use crate::num::Narrow;

/// Whatever is here is newer than the replies in the channel.
#[derive(Default)]
pub struct Lent {
    /// The end that reads them, or zero.
    end: Cell<u64>,
    /// The task whose requests they answer.
    owner: Cell<u64>,
}

impl Lent {
    /// Moves the channel's replies here. If they do not fit, each process keeps a copy.
    pub fn lend(&self, channel: &Channel) {
        let replies = if self.end.get() == 0 { channel.take_replies() } else { Vec::new() };
        if !replies.is_empty() && self.store(&replies).is_err() {
            self.close();
            replies.into_iter().for_each(|reply| channel.reply(reply));
        }
    }

    /// Moves the next reply to the channel, if any is left.
    pub fn collect(&self, channel: &Channel) -> bool {
        let reply = self.load().ok().filter(|reply| !reply.is_empty());
        reply.map(|reply| channel.reply(reply)).ok_or_else(|| self.close()).is_ok()
    }

    /// Before a new request: the owner takes its replies back, and a child leaves them to it.
    pub fn settle(&self, channel: &Channel) {
        while self.owner.get() == host::info().task.load(Relaxed) && self.collect(channel) {}
        self.close();
    }

    pub fn export(&self, out: &mut Export) {
        match self.end.get() {
            0 => out.record.word(0),
            end => out.handle(kind::PIPE, end),
        }
    }

    pub fn import(input: &mut Reader<'_>) -> Option<Self> {
        Some(Self { end: input.word()?.into(), owner: 0.into() })
    }

    fn store(&self, replies: &[Vec<u8>]) -> Result {
        let [end, other, ..] = host::call(process::SOCKET_PAIR, [style::SEQPACKET])?;
        self.end.set(end);
        self.owner.set(host::info().task.load(Relaxed));
        let written = replies.iter().try_for_each(|reply| {
            host::call(process::WRITE, [other, address(&reply[..]), reply.len() as u64]).map(drop)
        });
        host::call(process::CLOSE, [other]).and(written)
    }

    fn load(&self) -> Result<Vec<u8>> {
        if self.end.get() == 0 {
            return Ok(Vec::new());
        }
        let mut reply = vec![0; process::SOCKET_CAPACITY];
        let room = [self.end.get(), address_mut(&mut reply[..]), reply.len() as u64];
        reply.truncate(host::call(process::READ, room)?[0].usize());
        reply.shrink_to_fit();
        Ok(reply)
    }

    fn close(&self) {
        if self.end.get() != 0 {
            // It fails only if the handle is gone already.
            let _ = host::call(process::CLOSE, [self.end.take()]);
        }
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        self.close();
    }
}
