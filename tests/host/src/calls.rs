//! Random calls on files, streams, memory and time, and the ways to start a task afresh.

mod focus;
mod sockets;

use fastrand::Rng;
use libc::{O_CREAT, O_DIRECTORY, O_RDONLY, O_RDWR, O_TMPFILE, O_TRUNC, O_WRONLY};
use seif_abi::boot::{Boot, kind};
use seif_abi::file::{self, CURRENT, Flock, ROOT, set};
use seif_abi::task::{self, Watch};
use seif_abi::{Call, Reply, flag, ifc, memory, process};
use zerocopy::IntoBytes;

use crate::guest::OUTPUT;
use crate::stage::port;
pub use focus::Focus;

/// Where results go.
pub const OUT: usize = 8;
const ROOM: u64 = 512;

const FOLDERS: [&str; 10] =
    ["/low", "/low", "/low", "/tmp", "/tmp", "/fixed", "/fixed", "/alice", "/bob", "/inner"];
const NAMES: [&str; 6] = ["/a", "/a", "/b", "/c", "/inner", "/inner/a"];
const LINKS: [&str; 4] = ["a", "/alice/a", "../outside", "../outside"];

/// What a program knows, as far as these calls need it.
#[derive(Clone)]
pub struct Calls {
    handles: Vec<u64>,
    reserved: Option<u64>,
    /// The last task that it has started.
    child: u64,
    /// The pid of its last parent or child by `fork`.
    relative: u64,
    /// How many more tasks it may start.
    starts: u8,
    is_template: bool,
    pub focus: Focus,
    origin: Origin,
    sockets: sockets::Sockets,
}

/// How a program's task was made.
#[derive(Clone, Copy)]
enum Origin {
    First,
    Sandbox,
    Fork,
}

/// Lays out the arguments of one call.
struct Draw<'a> {
    rng: &'a mut Rng,
    memory: &'a mut [u8],
    used: usize,
}

impl Draw<'_> {
    fn pick<T: Copy>(&mut self, from: &[T]) -> T {
        from[self.rng.usize(..from.len())]
    }

    fn flag(&mut self, one_in: u8, flag: u32) -> u32 {
        if self.rng.u8(..one_in) == 0 { flag } else { 0 }
    }

    fn bytes(&mut self, bytes: &[u8]) -> [u64; 2] {
        let address = self.used;
        self.memory[address..][..bytes.len()].copy_from_slice(bytes);
        self.used += bytes.len().next_multiple_of(8);
        [address as u64, bytes.len() as u64]
    }

    /// An argument that the call also writes to.
    fn in_and_out(&mut self, bytes: &[u8]) -> u64 {
        self.memory[OUT..][..bytes.len()].copy_from_slice(bytes);
        OUT as u64
    }

    fn place(&mut self, folder: &str) -> [u64; 3] {
        let name = if self.rng.u8(..8) == 0 { "" } else { self.pick(&NAMES) };
        let [address, len] = self.bytes([folder, name].concat().as_bytes());
        [ROOT, address, len]
    }
}

fn call(op: u32, parts: &[&[u64]]) -> Call {
    let (mut call, args) = (Call::new(op, []), parts.concat());
    call.args[..args.len()].copy_from_slice(&args);
    call
}

fn word(value: libc::c_int) -> u64 {
    value.cast_unsigned().into()
}

impl Calls {
    pub fn first(is_template: bool, focus: Focus) -> Self {
        Self { starts: 5, is_template, origin: Origin::First, ..Self::child(focus) }
    }

    pub fn child(focus: Focus) -> Self {
        Self {
            handles: vec![0, 1, 2],
            reserved: None,
            child: 0,
            relative: 0,
            starts: 0,
            is_template: false,
            focus,
            origin: Origin::Sandbox,
            sockets: Default::default(),
        }
    }

    pub fn learn(&mut self, call: &Call, reply: &Reply) {
        self.sockets.learn(call, reply);
        if let (process::FORK, Ok([pid, ..])) = (call.op, reply.result()) {
            self.relative = pid;
        }
        match (call.op, reply.result()) {
            (file::OPEN | file::CONNECT, Ok([handle, ..])) => self.handles.push(handle),
            (file::CLOSE, _) if call.args[0] > 2 => self.handles.retain(|&it| it != call.args[0]),
            (process::RESERVE, Ok([pid, ..])) => self.reserved = Some(pid),
            (ifc::SANDBOX, Ok([_, 1, ..])) => (self.starts, self.origin) = (0, Origin::Sandbox),
            (process::FORK, Ok([_, 1, ..])) => (self.starts, self.origin) = (0, Origin::Fork),
            (ifc::SANDBOX | process::SANDBOX_BOOT, Ok([child, ..])) => self.child = child,
            _ => {}
        }
    }

    pub fn next(&mut self, rng: &mut Rng, memory: &mut [u8], now: u64) -> Call {
        let draw = &mut Draw { rng, memory, used: OUTPUT };
        if let Some(pid) = self.reserved.take() {
            if draw.rng.u8(..4) == 0 {
                return call(process::ABANDON, &[&[pid]]);
            }
            let (boot, files) =
                (draw.bytes(&Boot::default().encode()), draw.bytes(self.handles.as_bytes()));
            return call(process::SPAWN, &[&[pid], &boot, &[files[0], self.handles.len() as u64]]);
        }
        if let Some(call) = self.on_focus(draw, now) {
            return call;
        }
        match draw.rng.u8(..28) {
            0..3 if std::mem::take(&mut self.is_template) => call(ifc::FREEZE, &[]),
            0..6 => on_path(draw),
            6..12 => {
                let latest =
                    draw.rng.usize(..self.handles.len()).max(draw.rng.usize(..self.handles.len()));
                on_handle(draw, self.handles[latest])
            }
            12..15 => on_stream(draw),
            15..17 | 24.. => self.on_memory(draw),
            17..21 => self.on_family(draw),
            _ => self.on_task(draw, now),
        }
    }

    fn on_memory(&self, draw: &mut Draw<'_>) -> Call {
        let handle = self.handles[self.handles.len() - 1];
        let (name, any) = (draw.rng.u64(..2), u32::MAX.into());
        match draw.rng.u8(..32) {
            0..3 => call(memory::MAP, &[&[0, draw.rng.u64(..1 << 20)]]),
            3..5 => call(memory::UNMAP, &[]),
            5..7 => call(task::USAGE, &[]),
            7..12 => call(memory::MAP, &[&[0, 4096, 0, 0, handle]]).with(memory::FILE),
            12..20 => call(memory::MAP, &[&[0, 4096, draw.pick(&[1, 3, 3]), 0, handle]])
                .with(memory::FILE | memory::SHARED),
            20..26 => call(memory::PROTECT, &[&[0, draw.rng.u64(..)]]),
            26..28 => {
                call(memory::FUTEX_WAIT, &[&[0, 0, any, name]]).with(draw.flag(2, flag::WAIT))
            }
            28..30 => call(memory::FUTEX_WAKE, &[&[0, 1, any]]),
            30 => call(memory::FUTEX_CANCEL, &[&[0, 0, 0, name]]),
            _ if draw.rng.bool() => call(file::SHARING, &[&[handle]]),
            _ => call(file::SET, &[&[handle, 0, 0, set::SEALS, draw.rng.u64(..32)]]),
        }
    }

    fn on_family(&mut self, draw: &mut Draw<'_>) -> Call {
        let choice = draw.rng.u8(..8);
        if choice >= 4 || self.starts == 0 {
            return match choice {
                0..3 => call(ifc::SET_RESULT, &[&draw.bytes(b"result")]),
                3 => call(ifc::SET_LABEL, &[&draw.bytes(b"alice")]),
                _ => call(ifc::FREE, &[&[self.child]]).with(ifc::DESTROY),
            };
        }
        self.starts -= 1;
        let [label, result] = [draw.pick(&["", "", "alice"]), "alice"].map(|text| {
            let [address, len] = draw.bytes(text.as_bytes());
            ifc::Text { address, len }
        });
        let budget =
            ifc::Budget { memory: draw.pick(&[0, 0, 0, 0, 9000]), ..ifc::Budget::default() };
        let options = ifc::Sandbox { label, result, budget, ..ifc::Sandbox::default() };
        let options = draw.bytes(options.as_bytes());
        match choice {
            0 => call(process::RESERVE, &[]),
            1 => call(process::SANDBOX_BOOT, &[&options, &draw.bytes(&Boot::default().encode())]),
            _ => call(ifc::SANDBOX, &[&options]),
        }
    }

    fn on_task(&self, draw: &mut Draw<'_>, now: u64) -> Call {
        let out = [OUT as u64, ROOM];
        match draw.rng.u8(..16) {
            0..4 => call(task::IDLE, &[]).with(flag::WAIT),
            4 => call(draw.pick(&[task::ADD_VCPU, task::WAKE, task::FENCE]), &[&[1]]),
            5 => call(task::SET_TIMER, &[&[now + draw.rng.u64(..20_000_000)]]),
            6 if draw.rng.clone().bool() => {
                call(process::SET_TITLE, &[&[0], &draw.bytes(&draw.rng.get_seed().to_le_bytes())])
            }
            7 if draw.rng.clone().bool() => call(process::TITLE, &[&[self.relative], &out]),
            8 if draw.rng.clone().bool() => call(process::RELATIVES, &[&out]),
            6 => call(task::NOTE, &[&[0, 0], &draw.bytes(b"name")]),
            7 => call(task::BOOT, &[&out]),
            8 => call(ifc::LOOKUP, &[&draw.bytes(b"host")]),
            9 => match draw.rng.u8(..6) {
                4.. => call(process::ORPHAN_SIGNAL, &[&[0, draw.pick(&[0, 9, 10, 65])]]),
                0 => call(ifc::NEW_PRINCIPAL, &[]),
                1 => call(ifc::LABEL_DOWNGRADE, &[&draw.bytes(b"alice & carol"), &out]),
                2 => call(ifc::REASON, &[&out]),
                _ => call(process::AUTO_REAP, &[&[draw.rng.u64(..2)]]),
            },
            10 => {
                let send = call(ifc::SEND, &[&[draw.rng.u64(..)], &[0, 0], &draw.bytes(b"text")]);
                let receive = call(ifc::RECV, &[&[1024, ROOM, 2048, ROOM]]).with(flag::WAIT);
                let [calls, _] = draw.bytes([send, receive].as_bytes());
                call(ifc::BATCH, &[&[calls, OUT as u64, 2, 0]]).with(flag::WAIT)
            }
            11..13 => call(process::READ, &[&[1], &out]).with(flag::WAIT),
            _ => {
                let watch = |kind, handle| Watch {
                    handle,
                    kind,
                    events: libc::POLLIN as u16,
                    ..Watch::default()
                };
                let watches = [
                    watch(kind::FILE, draw.pick(&self.handles)),
                    watch(kind::FILE, 0),
                    watch(kind::PIPE, 1),
                ];
                let (at, count) = (draw.in_and_out(watches.as_bytes()), draw.rng.u64(1..=3));
                call(task::POLL, &[&[at, count]]).with(draw.pick(&[0, flag::WAIT, task::GLANCE]))
            }
        }
    }
}

pub fn sandbox_for_alice(rng: &mut Rng, memory: &mut [u8]) -> Call {
    let draw = &mut Draw { rng, memory, used: OUTPUT };
    let [address, len] = draw.bytes(b"alice");
    let label = ifc::Text { address, len };
    let options = ifc::Sandbox { label, result: label, ..ifc::Sandbox::default() };
    call(ifc::SANDBOX, &[&draw.bytes(options.as_bytes())])
}

fn on_path(draw: &mut Draw<'_>) -> Call {
    let folder = draw.pick(&FOLDERS);
    let (place, out) = (draw.place(folder), OUT as u64);
    match draw.rng.u8(..24) {
        0..10 => {
            let create = O_RDWR | O_CREAT;
            let flags = draw.pick(&[
                O_RDONLY,
                O_RDONLY,
                O_RDONLY,
                create,
                create,
                O_WRONLY | O_TRUNC,
                O_DIRECTORY,
                O_TMPFILE | O_RDWR,
            ]);
            call(file::OPEN, &[&place, &[word(flags), 0o644, out]])
        }
        10..13 => call(file::STAT, &[&place, &[out]]).with(draw.flag(2, file::NO_FOLLOW)),
        13..16 => {
            let kind = draw.pick(&[libc::S_IFDIR, libc::S_IFLNK, libc::S_IFLNK, libc::S_IFIFO]);
            let target = draw.pick(&LINKS);
            call(
                file::CREATE,
                &[&place, &[u64::from(kind) | 0o755], &draw.bytes(target.as_bytes())],
            )
        }
        16..18 => call(file::REMOVE, &[&place]).with(draw.flag(3, file::DIRECTORY)),
        18 => call(file::LINK, &[&place, &draw.place(folder)]),
        19 => call(file::RENAME, &[&place, &draw.place(folder), &[draw.pick(&[0, 2])]]),
        20 => call(file::STAT_FS, &[&place, &[out]]),
        21 => call(file::READ_LINK, &[&place, &[out, ROOM]]),
        22 => call(file::ACCESS, &[&place, &[draw.rng.u64(..8)]]),
        _ => {
            let what = draw.pick(&[
                [set::MODE, 0o700, 0, 0],
                [set::TIMES, 5, 0, 6],
                [set::SIZE, 9000, 0, 0],
            ]);
            call(file::SET, &[&place, &what])
        }
    }
}

fn on_handle(draw: &mut Draw<'_>, handle: u64) -> Call {
    let (out, wait) = ([OUT as u64, ROOM], draw.flag(3, flag::WAIT));
    let offset = draw.pick(&[CURRENT, CURRENT, 0]);
    match draw.rng.u8(..24) {
        0..4 => call(file::READ, &[&[handle, out[0], draw.rng.u64(1..9), offset]]).with(wait),
        4..9 => {
            // Only a file gets much: to wait for a stream that is full would take real time.
            let len = if handle > 2 && draw.rng.u8(..3) == 0 { 30_000 } else { 3 };
            let data = vec![draw.rng.u8(b'a'..=b'z'); len];
            call(file::WRITE, &[&[handle], &draw.bytes(&data), &[offset]])
                .with(draw.flag(4, file::APPEND))
        }
        9..11 => call(file::CLOSE, &[&[handle.max(3)]]),
        11 => call(file::SEEK, &[&[handle, draw.rng.u64(..3), draw.rng.u64(..3)]]),
        12 => call(file::STAT, &[&[handle, 0, 0, out[0]]]),
        13..15 => call(file::LIST, &[&[handle], &out]),
        15 => call(file::PATH, &[&[handle], &out]),
        16..18 => {
            let how = draw.pick(&[libc::LOCK_SH, libc::LOCK_EX, libc::LOCK_EX, libc::LOCK_UN]);
            call(file::LOCK, &[&[handle, draw.pick(&[file::FLOCK, file::MAPPING]), word(how)]])
                .with(wait)
        }
        18..21 => {
            let lock = Flock { kind: draw.pick(&[0, 1, 1, 2]), ..Flock::default() };
            let command = draw.pick(&[libc::F_GETLK, libc::F_SETLK, libc::F_OFD_SETLK]);
            call(file::LOCK, &[&[handle, word(command), draw.in_and_out(lock.as_bytes())]])
                .with(wait)
        }
        21 => call(file::SET, &[&[handle, 0, 0, set::ALLOCATE, 0, 0, 20_000]]),
        22 => call(file::ESTABLISHED, &[&[handle]]).with(wait),
        _ if draw.rng.u8(..8) == 0 => call(file::SYNC, &[&[handle]]),
        _ => call(file::SHUTDOWN, &[&[handle, 1]]),
    }
}

fn on_stream(draw: &mut Draw<'_>) -> Call {
    let (stream, out) = (draw.rng.u64(..3), OUT as u64);
    match draw.rng.u8(..16) {
        0..6 => call(file::READ, &[&[0, out, draw.rng.u64(1..9), CURRENT]])
            .with(draw.flag(2, flag::WAIT)),
        6..9 => {
            let letter = draw.rng.u8(b'a'..=b'z');
            call(file::WRITE, &[&[stream.max(1)], &draw.bytes(&[letter, b'\n']), &[CURRENT]])
        }
        9..12 => {
            let request =
                draw.pick(&[libc::TCGETS, libc::TCGETS, libc::FIONREAD, libc::TIOCGWINSZ]);
            call(file::CONTROL, &[&[stream, request, out]])
        }
        12..15 => {
            let settings: [u32; 9] =
                std::array::from_fn(|at| draw.rng.u32(..) & if at < 4 { !0 } else { 0x0303_0000 });
            let request = draw.pick(&[libc::TCSETS, libc::TCSETS, libc::TCSETS, libc::TCSETSF]);
            call(file::CONTROL, &[&[stream, request, draw.bytes(settings.as_bytes())[0]]])
        }
        _ => {
            let [high, low] = port().to_be_bytes();
            call(
                file::CONNECT,
                &[&draw.bytes(&[2, 0, high, low, 127, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0])],
            )
        }
    }
}
