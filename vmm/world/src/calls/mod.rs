//! The file calls. Each makes all of its label checks before it has any effect.

mod attributes;
mod futex;
mod list;
mod lock;
mod map;
mod names;
mod open;
mod parcel;
mod payment;
mod recall;
mod share;
mod stat;
mod streams;
mod transfer;
mod walk;

use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::io::Errno;
use seif_abi::file::{self, MAX_HANDLES, MAX_PATH, NO_FOLLOW, Question};
use seif_abi::host::{GuestMemory, UncheckedAddress};
use seif_abi::{Call, Error, Reply};
use seif_label::Label;
use seif_monitor::{Credentials, Permit, Read, Write};
use zerocopy::{Immutable, IntoBytes};

use crate::Guard;
use crate::description::{Access, Description, Object, Position};
use crate::failure::{Failure, Result, require};
use crate::files::Own;
use crate::host::{Spender, Volume};
use crate::tmp::Tmp;
use crate::world::Common;
pub(crate) use futex::{Futexes, Waiter};
pub(crate) use list::Listing;
pub use map::copy_if_unreadable;
pub(crate) use parcel::{Moving, Parcel};
pub(crate) use recall::Answers;
pub(crate) use share::MAPPING;

/// A task in the middle of a call.
pub(crate) struct Caller<'a> {
    pub world: &'a Common,
    pub own: &'a mut Own,
    pub guard: Guard<'a>,
    /// What it is doing, as "opening".
    verb: &'static str,
    /// The path that it gave, if any.
    path: Vec<u8>,
    /// It is going to change what the path leads to.
    means_to_write: bool,
    /// It has looked at nothing that a task could change, and at no mount.
    pub saw_only_system: bool,
}

/// A path, and the handle that it starts from.
#[derive(Clone, Debug)]
struct Place {
    start: u64,
    path: Vec<u8>,
    /// Which of the call's paths it is.
    which: u64,
}

impl Place {
    fn read(call: &Call, which: usize, memory: &mut dyn GuestMemory) -> Result<Self> {
        let [start, address, len] = [0, 1, 2].map(|index| call.args[3 * which + index]);
        Ok(Self { start, path: read_path(memory, address, len)?, which: which as u64 })
    }
}

fn question(op: u32, follow: bool) -> Question {
    Question { op, flags: if follow { 0 } else { NO_FOLLOW } }
}

fn read_path(memory: &mut dyn GuestMemory, address: u64, len: u64) -> Result<Vec<u8>> {
    require(len <= MAX_PATH as u64, Errno::NAMETOOLONG)?;
    if len == 0 {
        return Ok(Vec::new());
    }
    let path = memory.read_vec(UncheckedAddress(address), len, MAX_PATH)?;
    require(!path.contains(&0), Errno::INVAL)?;
    Ok(path)
}

fn put(
    memory: &mut dyn GuestMemory,
    address: u64,
    value: &(impl IntoBytes + Immutable + ?Sized),
) -> Result<u64> {
    let bytes = value.as_bytes();
    if !bytes.is_empty() {
        memory.write(UncheckedAddress(address), bytes)?;
    }
    Ok(bytes.len() as u64)
}

/// The low half of an argument that Linux takes as an `int`.
fn int(argument: u64) -> u32 {
    u32::try_from(argument & u64::from(u32::MAX)).unwrap_or_default()
}

/// A guest's text, safe to print.
struct Escaped<'a>(&'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character {
                    '\'' | '"' => write!(f, "{character}")?,
                    _ => write!(f, "{}", character.escape_debug())?,
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

/// What a label check is about.
#[derive(Clone, Copy)]
enum Subject<'a> {
    Volume(&'a Volume),
    Named(&'a Label, &'a dyn fmt::Display),
}

impl<'a> Subject<'a> {
    fn label(self) -> &'a Label {
        match self {
            Self::Volume(volume) => &volume.label,
            Self::Named(label, _) => label,
        }
    }
}

/// As "opening /data/a.csv", or "opening a.csv in /data" where the path does not show the mount.
struct Cause<'a>(&'static str, &'a [u8], Subject<'a>);

impl fmt::Display for Cause<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let &Self(verb, path, subject) = self;
        let target = match subject {
            Subject::Named(_, name) => return write!(f, "{verb} {name}"),
            Subject::Volume(volume) => volume.target.as_os_str().as_bytes(),
        };
        match path {
            [] => write!(f, "{verb} a file in {}", Escaped(target)),
            _ if path.starts_with(target) => write!(f, "{verb} {}", Escaped(path)),
            _ => write!(f, "{verb} {} in {}", Escaped(path), Escaped(target)),
        }
    }
}

impl<'a> Caller<'a> {
    pub fn new(world: &'a Common, own: &'a mut Own, guard: Guard<'a>) -> Self {
        Self {
            world,
            own,
            guard,
            verb: "using",
            path: Vec::new(),
            means_to_write: false,
            saw_only_system: true,
        }
    }

    pub fn answer(&mut self, call: &Call, memory: &mut dyn GuestMemory) -> Result<Reply> {
        let [a, b, c, d, e, f, g, h, spent, _] = call.args;
        let has = |flag: u32| call.flags & flag != 0;
        let follow = !has(NO_FOLLOW);
        let mut place = |which| Place::read(call, which, memory);
        let one = |value: u64| Reply::ok([value]);
        let done = |()| Reply::ok([]);
        (self.verb, self.means_to_write) = (verb(call.op), false);
        self.path.clear();
        match call.op {
            file::OPEN => {
                // A call that starts again finds it closed.
                let _ = (spent != 0).then(|| self.close(spent));
                let outputs = open::Outputs { stat: f, start: (g, h) };
                self.open(&place(0)?, int(d), int(e), outputs, memory).map(Reply::ok)
            }
            file::CLOSE => self.close(a).map(done),
            file::READ => self.read(a, (b, c), d, has(file::PEEK), memory).map(one),
            file::WRITE => self.write(a, (b, c), d, has(file::APPEND), memory).map(one),
            file::SEEK => self.seek(a, b.cast_signed(), int(c).cast_signed()).map(one),
            file::STAT => self.stat(&place(0)?, follow, d, memory).map(one),
            file::LIST => self.list(a, (b, c), memory).map(Reply::ok),
            file::READ_LINK => self.read_link(&place(0)?, (d, e), memory).map(one),
            file::PATH => self.path(a, (b, c), memory).map(one),
            file::ACCESS => self.access(&place(0)?, follow, int(d)).map(done),
            file::CREATE => self.create(&place(0)?, int(d), read_path(memory, e, f)?).map(done),
            file::LINK => self.link(&place(0)?, &place(1)?, follow).map(done),
            file::REMOVE => self.remove(&place(0)?, has(file::DIRECTORY)).map(done),
            file::RENAME => self.rename(&place(0)?, &place(1)?, int(g)).map(done),
            file::SET => self.set(&place(0)?, follow, d, [e, f, g, h]).map(done),
            file::SYNC => self.sync(a).map(done),
            file::STAT_FS => self.stat_fs(&place(0)?, follow, d, memory).map(done),
            file::LOCK => self.lock(a, b, c, memory).map(done),
            file::CONTROL => self.control(a, int(b), c, memory).map(done),
            file::CONNECT => self.connect((a, b), memory).map(Reply::ok),
            file::ESTABLISHED => self.established(a).map(done),
            file::SHUTDOWN => self.shut_down(a, int(b).cast_signed()).map(done),
            file::SHARING => self.sharing(a).map(Reply::ok),
            file::STAT_ENTRIES => self.stat_entries(a, (b, c), d, memory).map(done),
            file::RECALL => self.recall((a, b), d..=c, memory).map(Reply::ok),
            _ => Err(Error::UNKNOWN_CALL.into()),
        }
    }

    /// The task is about to learn something of `subject`. If that raises it, the call starts again.
    fn look(&mut self, subject: Subject<'_>) -> Result<Permit<Read>> {
        let (label, cause) = (subject.label(), Cause(self.verb, &self.path, subject));
        self.saw_only_system &= matches!(subject, Subject::Volume(it) if it.system && it.stable);
        if self.guard.can_read(label) {
            return self.guard.may_read(label, format_args!("{cause}"));
        }
        // A write that is going to be refused should not cost a rise first.
        if self.means_to_write {
            self.guard.may_write(label, format_args!("{cause}"))?;
        }
        let result = self.guard.may_read(label, format_args!("{cause}"));
        self.relabel();
        result.and(Err(Failure::Rose))
    }

    /// The task is about to change `subject`, and will not learn how that went.
    fn send(&mut self, subject: Subject<'_>) -> Result<Permit<Write>> {
        let cause = Cause(self.verb, &self.path, subject);
        self.guard.may_write(subject.label(), format_args!("{cause}"))
    }

    fn look_in(&mut self, volume: usize) -> Result<(&'a Volume, Permit<Read>)> {
        let volume = &self.world.volumes[volume];
        Ok((volume, self.look(Subject::Volume(volume))?))
    }

    /// The task is about to change a mount, and learn how that went. Every change goes through
    /// the quota that this gives.
    fn modify_in(&mut self, volume: usize) -> Result<(&'a Volume, Spender<'a>)> {
        let volume = &self.world.volumes[volume];
        require(volume.writable, Errno::ROFS)?;
        let subject = Subject::Volume(volume);
        let permit = self.send(subject)?.and(&self.look(subject)?);
        Ok((volume, volume.quota.spender(permit, &self.world.proc, &self.guard)))
    }

    pub fn in_tmp<T>(
        &mut self,
        act: impl FnOnce(&mut Tmp, &mut Guard<'a>) -> Result<T>,
    ) -> Result<T> {
        self.saw_only_system = false;
        self.own.scratch.tmp.modify(&self.guard.own(), |tmp| {
            let result = act(tmp, &mut self.guard);
            tmp.return_excess(&self.guard);
            result
        })
    }

    fn description(&self, handle: u64) -> Result<&Arc<Description>> {
        Ok(self.own.handles.get(&handle).ok_or(Errno::BADF)?)
    }

    /// What a handle that was not opened with `O_PATH` leads to.
    fn opened(&self, handle: u64) -> Result<(Object, Access)> {
        let description = self.description(handle)?;
        require(description.access != Access::NONE, Errno::BADF)?;
        Ok((description.object.clone(), description.access))
    }

    fn check_room_for_handle(&mut self) -> Result<()> {
        require(self.own.handles.len() < MAX_HANDLES, Errno::MFILE)?;
        self.afford_memory(payment::HANDLE)
    }

    fn add_handle(&mut self, object: Object, access: Access) -> u64 {
        let handle = self.own.next_handle;
        self.own.next_handle += 1;
        let description = Description::new(object, access, Position::default(), self.guard.who);
        self.own.insert(handle, self.describe(description, self.guard.who));
        handle
    }

    /// Completes a new description. When a task above a mount lets go of a file is not for the
    /// mount's quota to show, so only one that may write there has a claim.
    pub fn describe(&self, mut description: Description, holder: &Credentials) -> Arc<Description> {
        if let Object::Host(file) = &description.object {
            let Volume { quota, label, .. } = &self.world.volumes[file.volume];
            let permit = quota.is_limited().then(|| holder.write(label)).flatten();
            description.claim = permit.and_then(|permit| quota.claim(file, permit));
        }
        Arc::new(description)
    }

    /// Where a handle's description is.
    fn offset(&self, handle: u64) -> Result<u64> {
        Ok(self.description(handle)?.position(self.guard.who).offset)
    }

    fn close(&mut self, handle: u64) -> Result<()> {
        require(!self.description(handle)?.access.maps, Errno::BADF)?;
        let description = self.own.remove(handle).ok_or(Errno::BADF)?;
        self.unlock_on_close(&description);
        self.own.listing.take_if(|listing| listing.description == description.id);
        self.drop_description(description);
        Ok(())
    }
}

fn verb(op: u32) -> &'static str {
    match op {
        file::OPEN => "opening",
        file::READ | file::READ_LINK | file::SEEK => "reading",
        file::WRITE | file::SYNC => "writing to",
        file::LIST => "listing",
        file::CREATE => "creating",
        file::LINK => "linking",
        file::REMOVE => "removing",
        file::RENAME => "renaming",
        file::SET => "changing",
        file::LOCK => "locking",
        file::CONNECT | file::ESTABLISHED => "connecting to",
        file::SHUTDOWN => "closing the connection to",
        _ => "looking at",
    }
}
