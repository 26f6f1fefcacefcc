//! What can be done to a path without opening it.

use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    ANON_INODE_FS_MAGIC, NAME_MAX, O_DIRECTORY, O_PATH, PIPEFS_MAGIC, PROC_SUPER_MAGIC, S_IFDIR,
    S_IFLNK, S_IFMT, SOCKFS_MAGIC, SYSFS_MAGIC, TMPFS_MAGIC, X_OK,
};
use seif_abi::file::{ACCESS, MAX_PATH, Question, READ_LINK, STAT, Stat, StatFs};
use zerocopy::{FromBytes, IntoBytes};

use super::cache::question;
use super::{Lookup, Resolved};
use crate::files::HostFile;
use crate::kernel::Context;
use crate::kernel::file::{Description, PseudoFs};
use crate::platform::host::file::{Attribute, HostPath, WalkResult};
use crate::platform::{Errno, Result, Sink};

/// The magic numbers of the file systems that the runtime makes up, but for the anonymous one.
const MAGIC_NUMBERS: [(PseudoFs, u32); 5] = [
    (PseudoFs::Proc, PROC_SUPER_MAGIC),
    (PseudoFs::Dev, TMPFS_MAGIC),
    (PseudoFs::Sys, SYSFS_MAGIC),
    (PseudoFs::Pipes, PIPEFS_MAGIC),
    (PseudoFs::Sockets, SOCKFS_MAGIC),
];

impl Lookup {
    pub fn stat(mut self, cx: &mut Context) -> Result<Stat> {
        if let Some(description) = self.as_open_file() {
            return description.file.stat(cx);
        }
        let folder = self.base.as_ref().and_then(|base| base.downcast::<HostFile>());
        let listed = folder.and_then(|folder| folder.stat_of_entry(cx, &self.path));
        if let Some(stat) = listed.filter(|stat| !self.follow || stat.mode & S_IFMT != S_IFLNK) {
            return Ok(stat);
        }
        let bytes = self.remembered(cx, question(STAT, self.follow), |lookup, cx| {
            Ok(lookup.ask(cx, |path| Ok(path.stat()?.0), Ok)?.as_bytes().into())
        })?;
        let stat = Stat::read_from_bytes(&bytes).or(Err(Errno::EIO))?;
        // A link in `/proc` may have led to an open file, which has its own word on this.
        self.as_open_file().map_or(Ok(stat), |linked| linked.file.stat(cx))
    }

    /// As `faccessat`.
    pub fn access(mut self, cx: &mut Context, mode: u32) -> Result {
        let check =
            |stat: Stat| if mode & !(stat.mode >> 6) == 0 { Ok(()) } else { Err(Errno::EACCES) };
        let ask = |lookup: &mut Self, cx: &mut Context| {
            lookup.ask(cx, |path| path.access(mode), check).and(Ok(Vec::new()))
        };
        let asked = question(ACCESS, self.follow);
        self.remembered(cx, Question { flags: asked.flags | mode, ..asked }, ask).map(drop)
    }

    pub fn stat_fs(mut self, cx: &mut Context) -> Result<StatFs> {
        let describe = |Stat { device: id, .. }| {
            let magic = MAGIC_NUMBERS.into_iter().find(|&(fs, _)| fs as u64 == id);
            let kind = magic.map_or(ANON_INODE_FS_MAGIC, |(_, magic)| magic).into();
            let (max_name, block_size, fragment_size) = (NAME_MAX.into(), 4096, 4096);
            Ok(StatFs { kind, id, max_name, block_size, fragment_size, ..StatFs::default() })
        };
        self.ask(cx, |path| path.stat_fs(), describe)
    }

    pub fn read_link(mut self, cx: &mut Context, mut into: Sink<'_>) -> Result<usize> {
        let target = self.remembered(cx, question(READ_LINK, false), |lookup, cx| {
            let mut room = [0; MAX_PATH + 1];
            match lookup.resolve(cx, |path| path.read_link(Sink::Runtime(&mut room)))? {
                Resolved::Host(count) => Ok(room[..count].into()),
                Resolved::Node(node) => node.link_target(cx),
                Resolved::Open(_) => Err(Errno::ENOENT),
            }
        })?;
        into.fill(&target)
    }

    /// Makes a file of the type `kind`, with the permissions in `mode` less the umask.
    pub fn create(self, cx: &mut Context, kind: u32, mode: u32) -> Result {
        let mode = kind | mode & 0o7777 & !cx.files().umask;
        self.change(cx, Errno::EEXIST, |path| path.create(mode, b""))
    }

    pub fn create_symlink(self, cx: &mut Context, target: &[u8]) -> Result {
        self.change(cx, Errno::EEXIST, |path| path.create(S_IFLNK | 0o777, target))
    }

    pub fn remove(self, cx: &mut Context, is_directory: bool) -> Result {
        self.change(cx, Errno::EACCES, |path| path.remove(is_directory))
    }

    pub fn set(self, cx: &mut Context, attribute: Attribute) -> Result {
        let refusal = if let Attribute::Size(_) = attribute { Errno::EINVAL } else { Errno::EPERM };
        self.change(cx, refusal, |path| path.set(attribute))
    }

    /// Gives the file the further name `new`. That may be a file of `O_TMPFILE`, which has none
    /// yet.
    pub fn link(self, cx: &mut Context, new: Self) -> Result {
        Self::resolve_pair(cx, [self, new], |old, new| old.link(new))
    }

    pub fn rename(self, cx: &mut Context, new: Self, flags: u32) -> Result {
        Self::resolve_pair(cx, [self, new], |old, new| old.rename(new, flags))
    }

    /// As `chdir`.
    pub fn change_directory(self, cx: &mut Context) -> Result {
        let folder = self.open(cx, O_PATH | O_DIRECTORY, 0)?;
        enter(cx, folder)
    }

    /// Has the host answer a question, or works it out from the attributes of a file of the
    /// runtime's.
    fn ask<T>(
        &mut self,
        cx: &mut Context,
        call: impl FnMut(HostPath<'_>) -> WalkResult<T>,
        from_stat: impl FnOnce(Stat) -> Result<T>,
    ) -> Result<T> {
        match self.resolve(cx, call)? {
            Resolved::Host(answer) => Ok(answer),
            Resolved::Node(node) => from_stat(node.full_stat(cx)),
            Resolved::Open(description) => from_stat(description.file.stat(cx)?),
        }
    }

    /// Has the host change something. What is not the host's refuses with `refusal`.
    fn change(
        mut self,
        cx: &mut Context,
        refusal: Errno,
        call: impl FnMut(HostPath<'_>) -> WalkResult,
    ) -> Result {
        if let Resolved::Host(()) = self.resolve(cx, call)? { Ok(()) } else { Err(refusal) }
    }
}

/// As `fchdir`.
pub fn change_directory(cx: &mut Context, folder: Arc<Description>) -> Result {
    if folder.file.stat(cx)?.mode & S_IFMT != S_IFDIR {
        return Err(Errno::ENOTDIR);
    }
    enter(cx, folder)
}

/// Makes a folder the working directory, if the task may search it.
fn enter(cx: &mut Context, folder: Arc<Description>) -> Result {
    Lookup::of(folder.clone()).access(cx, X_OK)?;
    cx.change_folders(|it| it.cwd = folder.clone());
    Ok(())
}
