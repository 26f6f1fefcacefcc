//! The descriptor table.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::fmt;

use linux_raw_sys::general::{AT_FDCWD, O_CLOEXEC, RLIMIT_NOFILE};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Description;
use crate::kernel::Kernel;
use crate::platform::{Errno, Narrow, Result};
use crate::sched::{Lifecycle, Transition};

/// The most descriptors, whatever the resource limit says.
const MAX_DESCRIPTORS: u64 = 1 << 20;

/// A descriptor's number, which may be one that is not open.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, Immutable, IntoBytes)]
#[repr(transparent)]
pub struct Fd(pub i32);

impl Fd {
    /// In a `*at` syscall, the working directory.
    pub const CWD: Self = Self(AT_FDCWD);

    /// Its place in the table. That of a negative one is beyond every table.
    fn index(self) -> usize {
        self.0.cast_unsigned() as usize
    }
}

impl fmt::Display for Fd {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A process's descriptors, working directory and umask. A `vfork` child gets a `clone`, and
/// dropping that closes the child's copies.
#[derive(Clone)]
pub struct FileTable {
    slots: Vec<Option<Descriptor>>,
    pub cwd: Arc<Description>,
    pub umask: u32,
}

#[derive(Clone)]
pub struct Descriptor {
    pub description: Arc<Description>,
    pub close_on_exec: bool,
}

impl FileTable {
    pub(in crate::kernel) fn new(cwd: Arc<Description>) -> Self {
        Self { slots: Vec::new(), cwd, umask: 0o022 }
    }

    pub fn descriptor(&self, fd: Fd) -> Result<&Descriptor> {
        self.slots.get(fd.index()).and_then(Option::as_ref).ok_or(Errno::EBADF)
    }

    pub fn descriptor_mut(&mut self, fd: Fd) -> Result<&mut Descriptor> {
        self.slots.get_mut(fd.index()).and_then(Option::as_mut).ok_or(Errno::EBADF)
    }

    /// What a descriptor names, even if it was opened with `O_PATH`.
    pub fn get_any(&self, fd: Fd) -> Result<Arc<Description>> {
        self.get_if(fd, |_| true)
    }

    /// The open file that a descriptor names.
    pub fn get(&self, fd: Fd) -> Result<Arc<Description>> {
        self.get_if(fd, |description| !description.is_path_only())
    }

    pub fn get_readable(&self, fd: Fd) -> Result<Arc<Description>> {
        self.get_if(fd, Description::is_readable)
    }

    pub fn get_writable(&self, fd: Fd) -> Result<Arc<Description>> {
        self.get_if(fd, Description::is_writable)
    }

    fn get_if(&self, fd: Fd, suits: impl Fn(&Description) -> bool) -> Result<Arc<Description>> {
        let description = &self.descriptor(fd)?.description;
        if suits(description) { Ok(description.clone()) } else { Err(Errno::EBADF) }
    }

    /// The open descriptors, in order.
    pub fn iter(&self) -> impl Iterator<Item = (Fd, &Descriptor)> {
        (0..).zip(&self.slots).filter_map(|(fd, slot)| Some((Fd(fd), slot.as_ref()?)))
    }

    /// Syncs the files that are open for writing: a process can name no others to the host. Like
    /// Linux's `sync`, it tells of no failure.
    pub fn sync_all(&self) {
        for (_, Descriptor { description, .. }) in self.iter() {
            if description.is_writable() {
                description.file.sync();
            }
        }
    }

    /// A number above every open descriptor. Like Linux's, it is at least 64.
    pub fn capacity(&self) -> usize {
        self.slots.len().next_power_of_two().max(64)
    }

    /// Makes `fd` name the description, closing what it named. The caller has checked the limit.
    pub(in crate::kernel) fn put(
        &mut self,
        fd: Fd,
        description: Arc<Description>,
        close_on_exec: bool,
    ) {
        if self.slots.len() <= fd.index() {
            self.slots.resize(fd.index() + 1, None);
        }
        self.slots[fd.index()] = Some(Descriptor { description, close_on_exec });
    }

    pub fn close(&mut self, fd: Fd) -> Result {
        self.slots.get_mut(fd.index()).and_then(Option::take).map(drop).ok_or(Errno::EBADF)
    }

    /// Closes `count` descriptors from `first` on, or only marks them close-on-exec.
    pub fn close_range(&mut self, first: usize, count: usize, only_on_exec: bool) {
        for slot in self.slots.iter_mut().skip(first).take(count) {
            match slot {
                Some(descriptor) if only_on_exec => descriptor.close_on_exec = true,
                _ => *slot = None,
            }
        }
    }
}

/// The files themselves are made ready for a clone beforehand, by [`super::File::share`].
impl Lifecycle for FileTable {
    fn after(&mut self, transition: Transition) {
        let Self { slots, cwd: _, umask: _ } = self;
        if transition == Transition::Exec {
            for slot in slots {
                slot.take_if(|descriptor| descriptor.close_on_exec);
            }
        }
    }
}

impl Kernel {
    /// The current process's descriptors.
    pub fn files(&self) -> &FileTable {
        &self.process().files
    }

    pub fn files_mut(&mut self) -> &mut FileTable {
        &mut self.process_mut().files
    }

    /// Whether the current process's limit allows it a descriptor of that number.
    pub fn is_within_limit(&self, fd: Fd) -> bool {
        fd.index() < self.process().limits.soft(RLIMIT_NOFILE).min(MAX_DESCRIPTORS).usize()
    }

    /// The lowest free descriptor from `lowest` on, or `EMFILE`.
    pub fn free_fd(&self, lowest: Fd) -> Result<Fd> {
        let taken = self.files().slots.iter().skip(lowest.index()).take_while(|it| it.is_some());
        let fd = Fd((lowest.index() + taken.count()).i32());
        if self.is_within_limit(fd) { Ok(fd) } else { Err(Errno::EMFILE) }
    }

    /// Gives a description the lowest free descriptor. Of `flags`, only `O_CLOEXEC` counts.
    pub fn install(&mut self, description: Arc<Description>, flags: u32) -> Result<Fd> {
        self.install_at(self.free_fd(Fd(0))?, description, flags)
    }

    /// The same for a chosen descriptor, which is closed first if it is open.
    pub fn install_at(&mut self, fd: Fd, description: Arc<Description>, flags: u32) -> Result<Fd> {
        if !self.is_within_limit(fd) {
            return Err(Errno::EBADF);
        }
        self.files_mut().put(fd, description, flags & O_CLOEXEC != 0);
        Ok(fd)
    }

    /// Installs both descriptions and has `announce` tell the program their numbers, or does
    /// neither.
    pub fn install_pair(
        &mut self,
        pair: [Arc<Description>; 2],
        flags: u32,
        announce: impl FnOnce([Fd; 2]) -> Result,
    ) -> Result {
        let first = self.free_fd(Fd(0))?;
        let fds = [first, self.free_fd(Fd(first.0 + 1))?];
        announce(fds)?;
        fds.into_iter().zip(pair).try_for_each(|(fd, it)| self.install_at(fd, it, flags).map(drop))
    }
}
