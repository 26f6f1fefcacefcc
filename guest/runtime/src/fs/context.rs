//! The descriptor table.

use alloc::rc::Rc;
use alloc::vec::Vec;

use linux_raw_sys::general::{O_CLOEXEC, O_DIRECTORY, O_PATH, O_RDONLY, O_WRONLY, RLIMIT_NOFILE};
use seif_abi::boot::{Boot, kind};
use seif_abi::file::ROOT;

use super::{Description, HostFile, open};
use crate::errno::{Errno, Result};
use crate::io::channel::End;
use crate::io::pipe::Pipe;
use crate::num::Narrow;
use crate::process;
use crate::user::Ptr;

/// The most descriptors, whatever the resource limit says.
const MAX_DESCRIPTORS: u64 = 1 << 20;

/// A process's descriptors, working directory and umask. A `vfork` child gets a `clone`, and
/// dropping that closes the child's copies.
#[derive(Clone)]
pub struct Context {
    pub(super) slots: Vec<Option<Slot>>,
    pub(super) folder: Rc<Description>,
    pub(super) umask: u32,
}

#[derive(Clone)]
pub(super) struct Slot {
    pub description: Rc<Description>,
    pub close_on_exec: bool,
}

impl Default for Context {
    fn default() -> Self {
        let folder = Description::new(HostFile::inherited(ROOT), O_PATH);
        Self { slots: Vec::new(), folder, umask: 0o022 }
    }
}

impl Context {
    /// That of a first task, from `boot.stdio` and `boot.cwd`.
    pub fn boot(boot: &Boot) -> Result<Self> {
        let mut context = Self::default();
        for (fd, given) in boot.stdio.into_iter().enumerate() {
            let flags = if fd == 0 { O_RDONLY } else { O_WRONLY };
            let earlier = boot.stdio[..fd].iter().position(|other| *other == given);
            let description = match (given, earlier) {
                (None, _) => open::absolute(b"/dev/null", flags)?,
                (_, Some(earlier)) => context.slot(earlier)?.description.clone(),
                (Some((kind::PIPE, handle)), _) => {
                    Description::new(Pipe(End::given(handle)), flags)
                }
                (Some((_, handle)), _) => Description::new(HostFile::inherited(handle), flags),
            };
            context.put(fd, description, false);
        }
        if !matches!(&boot.cwd[..], b"" | b"/") {
            context.folder = open::absolute(&boot.cwd, O_PATH | O_DIRECTORY)?;
        }
        Ok(context)
    }

    /// Closes what is marked close-on-exec.
    pub fn close_on_exec(&mut self) {
        for slot in &mut self.slots {
            slot.take_if(|slot| slot.close_on_exec);
        }
    }

    /// The working directory's path, for a fresh `sandbox`.
    pub fn cwd(&self) -> Vec<u8> {
        self.folder.file.path().unwrap_or_else(|_| b"/".into())
    }

    pub(super) fn slot(&mut self, fd: impl TryInto<usize>) -> Result<&mut Slot> {
        let index = fd.try_into().map_err(|_| Errno::EBADF)?;
        self.slots.get_mut(index).and_then(Option::as_mut).ok_or(Errno::EBADF)
    }

    /// The open descriptors, in order.
    pub(super) fn open(&self) -> impl Iterator<Item = (usize, &Slot)> {
        self.slots.iter().enumerate().filter_map(|(fd, slot)| Some((fd, slot.as_ref()?)))
    }

    /// The lowest free descriptor from `lowest` on.
    pub(super) fn vacancy(&self, lowest: usize) -> Result<usize> {
        let taken = self.slots.iter().skip(lowest).take_while(|slot| slot.is_some()).count();
        Some(lowest + taken).filter(|&fd| fd < limit()).ok_or(Errno::EMFILE)
    }

    /// Makes `fd` name the description, closing what it named.
    pub(super) fn put(&mut self, fd: usize, description: Rc<Description>, close_on_exec: bool) {
        if self.slots.len() <= fd {
            self.slots.resize(fd + 1, None);
        }
        self.slots[fd] = Some(Slot { description, close_on_exec });
    }
}

/// The number that descriptors stay below.
pub(super) fn limit() -> usize {
    process::limit(RLIMIT_NOFILE).min(MAX_DESCRIPTORS).usize()
}

/// Uses the running process's context. `action` must not block.
pub(super) fn with<T>(action: impl FnOnce(&mut Context) -> T) -> T {
    action(&mut process::current().files.borrow_mut())
}

/// What a descriptor names, even if it was opened with `O_PATH`.
pub fn get_any(fd: i32) -> Result<Rc<Description>> {
    with(|context| Ok(context.slot(fd)?.description.clone()))
}

/// The open file that a descriptor names.
pub fn get(fd: i32) -> Result<Rc<Description>> {
    Some(get_any(fd)?).filter(|description| !description.has(O_PATH)).ok_or(Errno::EBADF)
}

/// Gives a description the lowest free descriptor. Of `flags`, only `O_CLOEXEC` counts.
pub fn install(description: Rc<Description>, flags: u32) -> Result<usize> {
    with(|context| {
        let fd = context.vacancy(0)?;
        context.put(fd, description, flags & O_CLOEXEC != 0);
        Ok(fd)
    })
}

/// Installs both descriptions and tells the program their numbers, or does neither.
pub fn install_pair(pair: [Rc<Description>; 2], flags: u32, numbers: Ptr<[u32; 2]>) -> Result {
    with(|context| {
        let first = context.vacancy(0)?;
        let fds = [first, context.vacancy(first + 1)?];
        numbers.write(fds.map(|fd| (fd as u64).u32()))?;
        for (fd, description) in fds.into_iter().zip(pair) {
            context.put(fd, description, flags & O_CLOEXEC != 0);
        }
        Ok(())
    })
}

/// A number above every open descriptor. Like Linux's, it is at least 64.
pub fn table_size() -> usize {
    with(|context| context.slots.len().next_power_of_two().max(64))
}
