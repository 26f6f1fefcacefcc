//! How descriptors reach another guest: a clone, or one that boots for `execve` after `vfork`.

use alloc::collections::BTreeMap;
use alloc::rc::Rc;
use alloc::vec::Vec;

use seif_abi::boot::{Boot, Reader, Writer};

use super::{Context, Description, File, HostFile, context, open};
use crate::device::Device;
use crate::errno::{Errno, Result};
use crate::io::channel::End;
use crate::io::pipe::Pipe;
use crate::num::Narrow;
use crate::{net, pty};

/// Why the guest is being cloned.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cloning {
    Fork,
    Sandbox,
    /// A template, or a sandbox with all threads. The pipes and sockets that no other task has,
    /// such as an event loop's, are copied with its memory.
    Replica,
}

/// Called before the guest is cloned: whatever parent and child must share goes to the host.
pub fn before_clone(why: Cloning) -> Result {
    let share = match why {
        Cloning::Replica => return Ok(()),
        Cloning::Sandbox => <dyn File>::share_with_sandbox,
        Cloning::Fork => Device::one_way().share().map(|()| <dyn File>::share)?,
    };
    context::with(|all| all.open().try_for_each(|(_, slot)| share(&slot.description.file)))
}

/// Called in the clone.
pub fn after_clone(why: Cloning) {
    if why == Cloning::Fork {
        net::forget_names();
    }
}

/// The kind and number of some of the host's handles.
type Handles = Vec<(u32, u64)>;

/// The first word of an exported file.
pub struct Tag;

impl Tag {
    pub const PATH: u64 = 0;
    pub const HOST: u64 = 1;
    pub const PIPE: u64 = 2;
    pub const SOCKET: u64 = 3;
    pub const DEVICE: u64 = 4;
    pub const BRIDGE: u64 = 5;
    pub const DOOR: u64 = 6;
    pub const PTY: u64 = 7;
}

/// Descriptions on their way to a fresh guest.
#[derive(Default)]
pub struct Export {
    pub record: Writer,
    /// All that the host must give that guest.
    pub handles: Handles,
    /// The index of each description written so far, by its address.
    written: BTreeMap<usize, u64>,
}

impl Export {
    /// Has the fresh guest open `path`.
    pub fn reopen(&mut self, path: &[u8]) {
        self.record.word(Tag::PATH);
        self.record.bytes(path);
    }

    /// Passes on one of the host's handles.
    pub fn handle(&mut self, kind: u32, handle: u64) {
        self.record.word(handle);
        self.handles.push((kind, handle));
    }

    /// Writes a description's index and, the first time, the description.
    fn description(&mut self, description: &Rc<Description>) -> Result {
        let next = self.written.len() as u64;
        let index = *self.written.entry(Rc::as_ptr(description).addr()).or_insert(next);
        self.record.word(index);
        if index == next {
            self.record.word(description.flags.get().into());
            description.file.share()?;
            description.file.export(self)?;
        }
        Ok(())
    }
}

impl Context {
    /// What survives `execve`, for a fresh guest: bytes for [`Self::import`], and the kind and
    /// handle of all that the host must give that guest.
    pub fn export(&self) -> Result<(Vec<u8>, Handles)> {
        let mut out = Export::default();
        out.record.word(self.umask.into());
        // Kept until the end, since descriptions are told apart by their addresses.
        let one_way = Description::new(Device::one_way(), 0);
        out.description(&one_way)?;
        out.description(&self.folder)?;
        for (fd, slot) in self.open().filter(|(_, slot)| !slot.close_on_exec) {
            out.record.word(fd as u64);
            out.description(&slot.description)?;
        }
        Ok((out.record.0, out.handles))
    }

    /// What [`Self::export`] described.
    pub fn import(_boot: &Boot, exported: &[u8]) -> Result<Self> {
        let mut import = Import { input: Reader(exported), read: Vec::new() };
        import.context().ok_or(Errno::EINVAL)
    }
}

struct Import<'a> {
    input: Reader<'a>,
    read: Vec<Rc<Description>>,
}

impl Import<'_> {
    fn context(&mut self) -> Option<Context> {
        let umask = self.input.word()?.u32();
        self.description()?.get::<Device>()?.adopt();
        let mut context = Context { slots: Vec::new(), folder: self.description()?, umask };
        while let Some(fd) = self.input.word() {
            context.put(fd.usize(), self.description()?, false);
        }
        Some(context)
    }

    fn description(&mut self) -> Option<Rc<Description>> {
        let input = &mut self.input;
        if let Some(known) = self.read.get(input.word()?.usize()) {
            return Some(known.clone());
        }
        let flags = input.word()?.u32();
        let description = match input.word()? {
            Tag::HOST => Description::new(HostFile::import(input)?, flags),
            Tag::PIPE => Description::new(Pipe(End::import(input)?), flags),
            Tag::DEVICE => Description::new(Device::import(input, flags)?, flags),
            Tag::PTY => pty::import(input, flags)?,
            Tag::SOCKET => Description::new(net::Socket::import(input)?, flags),
            _ => {
                let path = input.bytes()?;
                let reopened = path.starts_with(b"/").then(|| open::made_up(path, flags).ok());
                reopened.flatten().unwrap_or_else(|| Description::new(Lost(path.into()), flags))
            }
        };
        self.read.push(description.clone());
        Some(description)
    }
}

/// What lived in the parent's guest alone, such as an `eventfd`. It keeps its number and can do
/// nothing.
struct Lost(Vec<u8>);

impl File for Lost {
    fn path(&self) -> Result<Vec<u8>> {
        Ok(self.0.clone())
    }
}
