//! Swarm testing: most cases keep to one subject, and to few names in it.
//!
//! A leak often takes several calls on the same thing. Among all calls they seldom meet, and each new
//! call makes that rarer still. Within a subject they meet often, whatever is added elsewhere.

use libc::{O_CREAT, O_RDONLY, O_RDWR};
use seif_abi::file::{self, CURRENT, ROOT};
use seif_abi::{Call, flag, ifc, memory, process, task};

use zerocopy::IntoBytes;

use super::{Calls, Draw, OUT, Origin, ROOM, call, on_path, on_stream, word};

/// What the programs of a case mostly do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Focus {
    #[default]
    Anything,
    Names,
    Mappings,
    Stdin,
    Streams,
    Family,
    /// What the host tells ahead, and keeps for others. Only these cases have the system folders.
    Caches,
    /// No seed has this one by itself.
    Sockets,
}

impl Focus {
    /// How many seeds it takes to come round.
    pub const CYCLE: u64 = 9;

    pub fn of(seed: u64) -> Self {
        match seed % Self::CYCLE {
            1 => Self::Names,
            2 | 6 => Self::Mappings,
            0 => Self::Stdin,
            3 | 8 => Self::Streams,
            4 => Self::Family,
            7 if seed % 2 == 1 => Self::Caches,
            _ => Self::Anything,
        }
    }
}

impl Calls {
    /// A call on the subject, unless this one is to be drawn from all.
    pub(super) fn on_focus(&mut self, draw: &mut Draw<'_>, now: u64) -> Option<Call> {
        let latest = self.handles[self.handles.len() - 1];
        let focus = self.focus;
        Some(match focus {
            Focus::Sockets => self.on_sockets(draw, now),
            _ if draw.rng.u8(..5) == 0 => return None,
            Focus::Anything => return None,
            Focus::Names => on_names(draw, latest),
            Focus::Mappings => match draw.rng.u8(..16) {
                0..2 => open(draw, &["/low/a", "/low/a", "/tmp/a"], O_RDWR | O_CREAT),
                2..4 => open(draw, &["/fixed/a", "/fixed/b", "/fixed/c"], O_RDONLY),
                4..7 => call(memory::MAP, &[&[0, 4096, 3, 0, latest]])
                    .with(memory::FILE | memory::SHARED),
                7..9 => call(memory::MAP, &[&[0, 4096, 0, 0, latest]]).with(memory::FILE),
                9..12 => call(memory::PROTECT, &[&[0, draw.rng.u64(..)]]),
                12..14 if self.take_start() => sandbox(draw),
                _ => self.on_memory(draw),
            },
            Focus::Stdin if draw.rng.u8(..4) == 0 => {
                call(file::READ, &[&[0, OUT as u64, ROOM, CURRENT]])
            }
            Focus::Stdin => pause(draw, now),
            Focus::Streams => on_stream(draw),
            Focus::Family => self.on_relatives(draw, now),
            Focus::Caches if draw.rng.u8(..8) == 0 && self.take_start() => sandbox(draw),
            Focus::Caches => on_caches(draw, latest, now),
        })
    }

    fn on_relatives(&mut self, draw: &mut Draw<'_>, now: u64) -> Call {
        let out = [OUT as u64, ROOM];
        match (self.origin, draw.rng.u8(..16)) {
            (Origin::First, 0..2) if self.take_start() => sandbox(draw),
            (Origin::First, 2..4) if self.take_start() => call(process::FORK, &[]),
            (Origin::First, 4..7) => call(ifc::FREE, &[&[self.child]]).with(ifc::DESTROY),
            (Origin::First, 7) => self.on_family(draw),
            (Origin::Sandbox, 0..6) => call(ifc::SET_RESULT, &[&draw.bytes(b"result")]),
            (Origin::Sandbox, 6..12) => call(ifc::SET_LABEL, &[&draw.bytes(b"alice")]),
            (Origin::Sandbox, _) => call(task::EXIT, &[]),
            (Origin::Fork, 0..6) => call(process::RELATIVES, &[&out]),
            (Origin::Fork, 6..8) => call(process::TITLE, &[&[self.relative], &out]),
            _ => pause(draw, now),
        }
    }

    pub(super) fn take_start(&mut self) -> bool {
        self.starts.checked_sub(1).map(|left| self.starts = left).is_some()
    }
}

/// A wait that ends, so that others get on meanwhile.
pub(super) fn pause(draw: &mut Draw<'_>, now: u64) -> Call {
    Call { deadline: now + draw.rng.u64(..4_000_000), ..call(task::IDLE, &[]).with(flag::WAIT) }
}

/// A clone whose result is Alice's, and which may start there.
pub(super) fn sandbox(draw: &mut Draw<'_>) -> Call {
    let [label, result] = [draw.pick(&["", "", "alice"]), "alice"].map(|text| {
        let [address, len] = draw.bytes(text.as_bytes());
        ifc::Text { address, len }
    });
    let options = ifc::Sandbox { label, result, ..ifc::Sandbox::default() };
    call(ifc::SANDBOX, &[&draw.bytes(options.as_bytes())])
}

fn place(draw: &mut Draw<'_>, paths: &[&str]) -> [u64; 3] {
    let path = draw.pick(paths);
    let [address, len] = draw.bytes(path.as_bytes());
    [ROOT, address, len]
}

pub(super) fn open(draw: &mut Draw<'_>, paths: &[&str], flags: libc::c_int) -> Call {
    call(file::OPEN, &[&place(draw, paths), &[word(flags), 0o644, OUT as u64]])
}

fn on_names(draw: &mut Draw<'_>, latest: u64) -> Call {
    const PATHS: [&str; 4] = ["/low/c", "/inner/a", "/inner/a", "/alice/c"];
    match draw.rng.u8(..12) {
        0..3 => {
            let flags = draw.pick(&[O_RDONLY, O_RDWR | O_CREAT]);
            open(draw, &PATHS, flags)
        }
        3..5 => {
            let (link, mode) = (place(draw, &["/low/c", "/low/inner"]), u64::from(libc::S_IFLNK));
            call(file::CREATE, &[&link, &[mode], &draw.bytes(b"../outside")])
        }
        5 => call(file::REMOVE, &[&place(draw, &PATHS)]),
        6..8 => call(file::STAT, &[&place(draw, &PATHS), &[OUT as u64]]),
        8 => call(file::STAT_FS, &[&place(draw, &PATHS), &[OUT as u64]]),
        9 => super::on_handle(draw, latest),
        _ => on_path(draw),
    }
}

fn on_caches(draw: &mut Draw<'_>, latest: u64, now: u64) -> Call {
    const SYSTEM: [&str; 4] = ["/usr/a", "/usr/b", "/usr/c", "/alice/../usr/d"];
    let out = [OUT as u64, 2048];
    match draw.rng.u8(..12) {
        0..3 => call(file::RECALL, &[&out, &[draw.pick(&[1, 1, 1, 9]), draw.pick(&[0, 0, 0, 5])]]),
        3..5 => call(draw.pick(&[file::STAT, file::READ_LINK]), &[&place(draw, &SYSTEM), &out]),
        5 => call(file::ACCESS, &[&place(draw, &SYSTEM), &[4]]),
        6 => open(draw, &SYSTEM, O_RDONLY),
        7..9 => {
            let file = place(draw, &["/fixed/a", "/fixed/b", "/alice/a", "/low/inner", "/bob"]);
            let spent = if latest > 2 && draw.rng.bool() { latest } else { 0 };
            call(file::OPEN, &[&file, &[word(O_RDONLY), 0, OUT as u64, 1024, ROOM, spent]])
        }
        9 => call(file::STAT_ENTRIES, &[&[latest], &draw.bytes(b"a\0..\0"), &[OUT as u64]]),
        _ => pause(draw, now),
    }
}
