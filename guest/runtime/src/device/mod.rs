//! `/dev/seif`: the IFC calls as lines of JSON.
//!
//! This file and [`lent`] make a [`Channel`] a file. The others reach the runtime only through
//! `gate`, `host`, `num` and `time`, so that `tests/device.rs` can run them on the host.

mod answer;
mod channel;
mod fields;
mod lent;
mod lines;
mod request;

use alloc::rc::Rc;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    O_ACCMODE, O_NONBLOCK, O_RDONLY, O_RDWR, POLLIN, POLLOUT, S_IFCHR, S_IFIFO,
};
use seif_abi::boot::Reader;
use seif_abi::file::Stat;

use self::channel::{Channel, State};
use self::lent::Lent;
use crate::errno::{Errno, Result};
use crate::fs::{self, Export, File, How, Readiness, Source, Tag, Target};
use crate::global::Global;
use crate::thread;

const PATH: &[u8] = b"/dev/seif";
/// The most that is copied out of the program at a time.
const CHUNK: usize = 1 << 20;

/// What all descriptors that only read or only write share, as in a shell's `> /dev/seif`.
static ONE_WAY: Global<Option<Rc<Conversation>>> = Global::new(None);

#[derive(Default)]
struct Conversation {
    channel: Channel,
    lent: Lent,
}

/// The device, opened.
pub struct Device {
    conversation: Rc<Conversation>,
    flags: u32,
}

impl Device {
    pub fn open(flags: u32) -> Self {
        let conversation = match flags & O_ACCMODE {
            O_RDWR => Rc::default(),
            _ => ONE_WAY.borrow_mut().get_or_insert_default().clone(),
        };
        Self { conversation, flags }
    }

    /// What [`File::export`] described.
    pub fn import(input: &mut Reader<'_>, flags: u32) -> Option<Self> {
        let conversation = Conversation { channel: Channel::default(), lent: Lent::import(input)? };
        Some(Self { conversation: Rc::new(conversation), flags })
    }

    /// The one-way conversation, which a child inherits whether or not a descriptor is open on it.
    pub fn one_way() -> Self {
        Self { flags: O_RDWR, ..Self::open(O_RDONLY) }
    }

    /// Makes this the task's one-way conversation.
    pub fn adopt(&self) {
        ONE_WAY.replace(Some(self.conversation.clone()));
    }

    /// The channel, with a reply in it if one that was lent is still to be had.
    fn replenished(&self) -> &Channel {
        let Conversation { channel, lent } = &*self.conversation;
        if channel.state() == State::Idle {
            lent.collect(channel);
        }
        channel
    }
}

impl File for Device {
    fn write(&self, from: Source<'_>, _: How) -> Result<usize> {
        let Conversation { channel, lent } = &*self.conversation;
        lent.settle(channel);
        let mut done = 0;
        while done < from.len() {
            let piece = from.skip(done).take(CHUNK);
            match piece.bytes().map(|bytes| channel.write(&bytes)) {
                Ok(true) => done += piece.len(),
                failed if done == 0 => return failed.and(Err(Errno::ENOBUFS)),
                _ => break,
            }
        }
        thread::wake();
        Ok(done)
    }

    fn read(&self, mut into: Target<'_>, how: How) -> Result<usize> {
        let channel = self.replenished();
        let mut state = channel.state();
        loop {
            state = match state {
                State::Waiting(_) => {
                    let resumed = channel.resume(how.deadline.is_some());
                    thread::wake();
                    resumed.map(|()| channel.state())?
                }
                State::Busy => how.wait(|| {
                    Some(channel.state()).filter(|&now| now != State::Busy).ok_or(Errno::EAGAIN)
                })?,
                State::Reply | State::Idle => match channel.settle() {
                    State::Reply | State::Idle => return channel.read(|reply| into.fill(reply)),
                    other => other,
                },
            };
        }
    }

    /// Seeking does nothing. Python's `open(.., "r+")` refuses a file where it fails.
    fn seek(&self, _: i64, _: u32) -> Result<u64> {
        Ok(0)
    }

    fn readiness(&self) -> Readiness {
        let channel = self.replenished();
        // The state shows what became of it.
        let _ = channel.resume(false);
        match channel.state() {
            State::Reply => Readiness::Now(POLLIN | POLLOUT),
            State::Waiting(deadline) => Readiness::From(deadline),
            State::Busy | State::Idle => Readiness::Now(POLLOUT),
        }
    }

    fn edge(&self) -> u64 {
        self.conversation.channel.answered()
    }

    /// Node.js will watch a FIFO in its event loop, but not a device.
    fn stat(&self) -> Result<Stat> {
        let stat = fs::find_static(PATH)?.stat();
        let kind = if self.flags & O_NONBLOCK == 0 { S_IFCHR } else { S_IFIFO };
        Ok(Stat { mode: kind | 0o666, ..stat })
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(PATH.into())
    }

    fn share(&self) -> Result {
        self.conversation.lent.lend(&self.conversation.channel);
        Ok(())
    }

    /// A sandbox goes on with its own copy of the conversation.
    fn share_with_sandbox(&self) -> Result {
        Ok(())
    }

    fn export(&self, out: &mut Export) -> Result {
        if self.flags & O_ACCMODE == O_RDWR {
            out.record.word(Tag::DEVICE);
            self.conversation.lent.export(out);
        } else {
            out.reopen(PATH);
        }
        Ok(())
    }
}
