//! Messages and labels, through `/dev/seif`. Its replies have their keys in a fixed order.
//!
//! Only the device can be polled for a message. Output goes through the gate, which is faster.

use crate::sys::{self, Fd, Gate, Result};
use crate::wire::{self, HOST, MAX_PAYLOAD};

/// Room for a payload in Base64, and a label.
const MAX_LINE: usize = 2 * MAX_PAYLOAD;
const ID: usize = 16;
/// How often a rise is tried, while other processes keep changing the label.
const RISES: usize = 1000;

/// A conversation with the device.
pub struct Device {
    pub fd: Fd,
    gate: Gate,
    request: &'static mut [u8],
    reply: &'static mut [u8],
}

/// The task that sends the commands.
#[derive(Clone, Copy)]
pub struct Host([u8; ID]);

/// Where a process finds itself after it has asked for a sandbox.
pub enum Copied {
    /// The sandbox has this id.
    Original([u8; ID]),
    Copy,
    Failed,
}

impl Device {
    pub fn open() -> Result<Self> {
        let (request, reply) = sys::allocate(2 * MAX_LINE)?.split_at_mut(MAX_LINE);
        Ok(Self { fd: Fd::open(c"/dev/seif", sys::O_RDWR)?, gate: Gate::find()?, request, reply })
    }

    pub fn find_host(&mut self) -> Option<Host> {
        Host::at(
            self.ask(&[br#"{"op":"lookup","name":""#, HOST.as_bytes(), b"\"}\n"]),
            b"\"task\":",
        )
    }

    pub fn copy(&mut self) -> Copied {
        let reply = self.ask(&[b"{\"op\":\"sandbox\"}\n"]);
        match id_at(reply, b"\"task\":") {
            Some(id) => Copied::Original(id),
            None if is_ok(reply) => Copied::Copy,
            None => Copied::Failed,
        }
    }

    pub fn freeze(&mut self) -> Option<Host> {
        Host::at(self.ask(&[b"{\"op\":\"freeze\"}\n"]), b"\"parent\":")
    }

    pub fn raise(&mut self, label: &[u8]) {
        for _ in 0..RISES {
            self.ask(&[b"{\"op\":\"get_label\"}\n"]);
            self.pass_label_on(&[br#"{"op":"label_join","a":"#, label, br#","b":"#]);
            if self.pass_label_on(&[br#"{"op":"set_label","label":"#]) {
                return;
            }
        }
    }

    /// Makes a request that ends with the label of the last reply, and says whether it succeeded.
    fn pass_label_on(&mut self, start: &[&[u8]]) -> bool {
        let rest = after(self.reply, b"\"label\":").unwrap_or(b"null}\n");
        let rest = rest.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
        let len = concat(self.request, start.iter().chain([&rest]));
        is_ok(self.exchange(len))
    }

    pub fn send(&mut self, to: Host, kind: u8, job: u32, payload: &[u8]) {
        let to = str::from_utf8(&to.0).ok().and_then(|id| usize::from_str_radix(id, 16).ok());
        let len = concat(self.request, &[&wire::header(kind, job)[..], payload]);
        // The budget has room again once the host has taken what came before.
        while self.gate.send(to.unwrap_or(0), &self.request[..len]) == Err(Gate::BUDGET) {
            sys::poll(&mut [], Some(1));
        }
    }
    /// Asks for the next message. The descriptor is readable once that has come.
    pub fn listen(&mut self) {
        let _ = self.fd.write_all(b"{\"op\":\"recv\",\"wait\":true,\"binary\":true}\n");
    }

    /// Takes that message, unless another task sent it.
    pub fn receive(&mut self, from: Host) -> Option<(u8, u32, &[u8])> {
        let len = self.read_reply();
        let reply = &self.reply[..len];
        Host::at(reply, b"\"from\":").filter(|sender| sender.0 == from.0)?;
        let len = decode(after(reply, b"\"base64\":\"")?, self.request);
        wire::parse(&self.request[..len])
    }

    fn ask(&mut self, pieces: &[&[u8]]) -> &[u8] {
        let len = concat(self.request, pieces);
        self.exchange(len)
    }

    fn exchange(&mut self, len: usize) -> &[u8] {
        let len = self.fd.write_all(&self.request[..len]).map_or(0, |()| self.read_reply());
        &self.reply[..len]
    }

    /// Reads one line. Of one that is too long, only the end is kept.
    fn read_reply(&mut self) -> usize {
        let mut len = 0;
        while let Ok(count @ 1..) = self.fd.read(&mut self.reply[len..]) {
            if self.reply[len + count - 1] == b'\n' {
                return len + count;
            }
            len = (len + count) % MAX_LINE;
        }
        0
    }
}

impl Host {
    fn at(reply: &[u8], key: &[u8]) -> Option<Self> {
        id_at(reply, key).map(Self)
    }
}

fn id_at(reply: &[u8], key: &[u8]) -> Option<[u8; ID]> {
    after(reply, key)?.strip_prefix(b"\"")?.first_chunk().copied()
}

fn is_ok(reply: &[u8]) -> bool {
    reply.starts_with(br#"{"ok":true"#)
}

/// What follows a key. No string holds one, since its quotes would be escaped.
fn after<'a>(reply: &'a [u8], key: &[u8]) -> Option<&'a [u8]> {
    (0..reply.len()).find_map(|at| reply[at..].strip_prefix(key))
}

/// Copies pieces one after another, and gives their length.
pub fn concat<'a>(into: &mut [u8], pieces: impl IntoIterator<Item = &'a &'a [u8]>) -> usize {
    pieces.into_iter().fold(0, |len, piece| {
        into[len..][..piece.len()].copy_from_slice(piece);
        len + piece.len()
    })
}

/// Decodes Base64, up to the first byte that is not in the alphabet.
fn decode(text: &[u8], into: &mut [u8]) -> usize {
    let (mut bits, mut count, mut len) = (0_u32, 0, 0);
    for &digit in text {
        let value = match digit {
            b'A'..=b'Z' => digit - b'A',
            b'a'..=b'z' => digit - b'a' + 26,
            b'0'..=b'9' => digit - b'0' + 52,
            b'+' => 62,
            b'/' => 63,
            _ => break,
        };
        (bits, count) = (bits << 6 | u32::from(value), count + 6);
        if count >= 8 {
            count -= 8;
            into[len] = (bits >> count).to_le_bytes()[0];
            len += 1;
        }
    }
    len
}
