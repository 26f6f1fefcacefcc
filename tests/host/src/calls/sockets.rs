//! Calls on sockets and pipes with names, and on what goes through them.

use libc::{LOCK_EX, O_RDWR};
use seif_abi::boot::kind;
use seif_abi::file::{self, CURRENT};
use seif_abi::process::{self, CREATE, EXCLUSIVE, LOST, MAPS, NEEDS_READER, style};
use seif_abi::task::{self, Watch};
use seif_abi::{Call, Reply, flag, ifc, memory};
use zerocopy::IntoBytes;

use super::focus::{open, pause, sandbox};
use super::{Calls, Draw, OUT, Origin, ROOM, call, word};

/// What a program knows of its pipes.
#[derive(Clone, Default)]
pub struct Sockets {
    /// Its highest handle, and the first of the last pair that it made.
    last: u64,
    pair: u64,
    /// The calls that it is about to make, the first last. None of them reads memory.
    plan: Vec<Call>,
    /// It has a pair of its own, and has yet to send something through that.
    is_fresh: bool,
}

impl Sockets {
    pub fn learn(&mut self, call: &Call, reply: &Reply) {
        match (call.op, reply.result()) {
            (process::SOCKET_PAIR, Ok([first, second, ..])) => {
                (self.pair, self.last, self.is_fresh) = (first, second, true);
            }
            (process::PIPE, Ok([_, last, ..])) | (process::OPEN, Ok([last, ..])) => {
                self.last = last
            }
            (process::FORK, Ok([_, 1, ..])) => self.plan.clear(),
            _ => {}
        }
    }

    /// Plans to keep its pair busy, to map the ring, and to share that with a child.
    fn plan_ring(&mut self) {
        let write = call(process::WRITE, &[&[self.pair, 0, 1]]).with(MAPS);
        let read = call(process::READ, &[&[self.pair + 1, 0, 1]]).with(MAPS);
        let map = call(memory::MAP, &[&[0, 0, 0, 0, self.pair, 1]]).with(memory::RING);
        self.plan = [[call(process::FORK, &[]), map].into(), [read, write].repeat(25)].concat();
    }
}

impl Calls {
    pub(super) fn on_sockets(&mut self, draw: &mut Draw<'_>, now: u64) -> Call {
        if let Some(planned) = self.sockets.plan.pop() {
            return planned;
        }
        let (out, file) = ([OUT as u64, ROOM], self.handles[self.handles.len() - 1]);
        let Sockets { last, pair, .. } = self.sockets;
        let end = (last + 1).saturating_sub(draw.rng.u64(..6));
        let receive = |from| call(process::READ, &[&[from, 0, 8], &out]);
        if std::mem::take(&mut self.sockets.is_fresh) {
            if draw.rng.u8(..4) == 0 && self.take_start() {
                self.sockets.plan_ring();
                return pause(draw, now);
            }
            // Often the message is all that is left of what it carries.
            let sent = pair.saturating_sub(draw.rng.u64(..3));
            if draw.rng.bool() {
                let closes = [(process::CLOSE, sent), (file::CLOSE, file.max(3))];
                self.sockets.plan = closes.map(|(op, it)| call(op, &[&[it]])).into();
            }
            return send(draw, pair, file, sent);
        }
        match (self.origin, draw.rng.u8(..40)) {
            (_, 0..4) => call(process::SOCKET_PAIR, &[&[draw.pick(&[1, 1, 2, 5])]]),
            (_, 4..7) => {
                let (name, side) = (draw.pick(&["", "a", "a", "b"]), draw.rng.u64(..2));
                let style = draw.pick(&[style::PIPE, style::PIPE, style::INBOX, style::RECORD]);
                call(process::OPEN, &[&draw.bytes(name.as_bytes()), &[style, side]])
                    .with(draw.pick(&[CREATE, CREATE, EXCLUSIVE, NEEDS_READER]))
            }
            (_, 7) => send(draw, end, file, last),
            (_, 8..11) => receive(pair + 1),
            (_, 11) => receive(end).with(draw.pick(&[0, MAPS, process::PEEK, flag::WAIT])),
            (_, 12..14) => call(process::WRITE, &[&[end], &draw.bytes(b"text")]),
            (_, 14..16) => call(process::CLOSE, &[&[draw.pick(&[end, pair + 1])]]),
            (_, 16) => call(draw.pick(&[process::MEET, process::WAKE]), &[&[end]]),
            (_, 17..19) => call(process::LOAD, &[&[end], &out]).with(draw.flag(2, process::WATCH)),
            (_, 19) => {
                call(process::STORE, &[&[end], &draw.bytes(b"record"), &[draw.rng.u64(..2)]])
            }
            (_, 20) => call(process::FLAGS, &[&[1, draw.pick(&[LOST, LOST, 1, 2])]]),
            (_, 21..24) => {
                let watch = |handle| Watch {
                    handle,
                    kind: kind::PIPE_CHANGES,
                    events: 5,
                    ..Watch::default()
                };
                let watches: Vec<_> = (last.saturating_sub(5)..=last).map(watch).collect();
                call(task::POLL, &[&[draw.in_and_out(watches.as_bytes()), watches.len() as u64]])
            }
            (_, 24..26) => open(draw, &["/low/a", "/low/a", "/tmp/a"], O_RDWR | libc::O_CREAT),
            (_, 26..29) => call(file::LOCK, &[&[file, file::FLOCK, word(LOCK_EX)]]),
            (_, 29) => call(file::READ, &[&[file + draw.rng.u64(..2), out[0], 2, CURRENT]]),
            (_, 30..34) => call(memory::PROTECT, &[&[0, draw.rng.u64(..)]]),
            (Origin::First, 34..36) if self.take_start() => sandbox(draw),
            (Origin::First | Origin::Sandbox, 36..38) => {
                call(ifc::SET_LABEL, &[&draw.bytes(b"alice")])
            }
            _ => pause(draw, now),
        }
    }
}

fn send(draw: &mut Draw<'_>, socket: u64, file: u64, pipe: u64) -> Call {
    let [file, pipe] =
        [file, pipe].map(|it| [draw.bytes(it.as_bytes())[0], draw.rng.u64(..4).min(1)]);
    call(process::WRITE, &[&[socket], &draw.bytes(b"!"), &draw.bytes(b"note"), &file, &pipe])
}
