//! `/proc`, `/sys` and `/dev`. They tell the task nothing of the host, and of other tasks only
//! what the host lets it know of its own process tree.

mod dev;
mod file;
mod machine;
mod proc;
mod relatives;
mod sys;

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    O_ACCMODE, O_DIRECTORY, O_PATH, O_RDONLY, S_IFCHR, S_IFDIR, S_IFLNK, S_IFREG,
};
use seif_abi::file::{Stat, Time};

pub use self::file::PseudoFile;
use self::relatives::Relative;
use super::pty::{self, Slave};
use crate::kernel::Context;
use crate::kernel::file::{Description, Fd, PseudoFs, pseudo_stat};
use crate::platform::host::Pid;
use crate::platform::{Errno, Result, Timespec, clock};

/// The major number of a pseudo-terminal's slave.
const PTS_MAJOR: u64 = 136;

/// The names in a folder.
type Table = &'static [(&'static str, Entry)];

const TOP: Table = &[("dev", dev::ROOT), ("proc", Entry::Proc), ("sys", sys::ROOT)];

#[derive(Clone, Copy)]
enum Entry {
    Folder(Table),
    /// A folder that also has an entry for each of some numbers, which follow a prefix.
    Numbered(Table, &'static str, fn(&Context) -> Vec<i32>, fn(i32) -> Entry),
    /// `/proc`, which has a folder for each process too.
    Proc,
    /// The `task` folder of another process.
    ThreadsOfOwner,
    /// A text that never changes.
    Fixed(&'static str),
    Text(fn(&mut Context) -> Result<Vec<u8>>),
    /// A line about the CPU in whose folder it is.
    OfCpu(fn(u32) -> String),
    /// A text about the process or thread in whose folder it is.
    OfOwner(fn(&mut Context, Pid) -> Result<Vec<u8>>),
    /// The same for another process than the reader.
    OfRelative(fn(Relative) -> Result<Vec<u8>>),
    /// What another process does not show, as on Linux if it is another user's.
    Forbidden,
    /// The name of the reader's thread in whose folder it is. It can be written.
    ThreadName,
    Link(fn(&Context) -> Vec<u8>),
    /// A link to the program of the other process in whose folder it is.
    ProgramOfOwner,
    /// A link to an open file: a descriptor, or with [`Fd::CWD`] the working directory.
    Open(Fd),
    /// A character device: its major and minor numbers, and how to open it with some flags.
    Device(u64, u64, fn(&mut Context, u32) -> Result<Arc<Description>>),
    /// The slave of a pseudo-terminal.
    Pty(i32),
    /// `/dev/shm`, which the host keeps beside `/tmp`.
    Host,
}

impl Entry {
    /// The entry of that name, among those that are always there.
    fn fixed_child(self, name: &[u8]) -> Result<Self> {
        let table = match self {
            Self::Folder(table) | Self::Numbered(table, ..) => table,
            Self::Proc => machine::FILES,
            Self::ThreadsOfOwner => &[],
            _ => return Err(Errno::ENOTDIR),
        };
        table.iter().find(|row| row.0.as_bytes() == name).map(|row| row.1).ok_or(Errno::ENOENT)
    }

    /// `path` is its own.
    fn child(self, cx: &Context, path: &[u8], name: &[u8]) -> Result<Self> {
        let number = |prefix: &str| str::from_utf8(name).ok()?.strip_prefix(prefix)?.parse().ok();
        let numbered = || match self {
            // To list them all would take a hypercall for each.
            _ if path == b"/dev/pts" => number("").filter(|&it| pty::exists(it)).map(Self::Pty),
            Self::Numbered(_, prefix, numbers, entry) => {
                number(prefix).filter(|it| numbers(cx).contains(it)).map(entry)
            }
            Self::Proc => proc::find(cx, Pid(number("")?)),
            Self::ThreadsOfOwner => {
                relatives::threads(path).contains(&number("")?).then_some(relatives::THREAD)
            }
            _ => None,
        };
        self.fixed_child(name).or_else(|errno| numbered().ok_or(errno))
    }

    /// Its entries in order, each with a position that stays the same while others come and go.
    fn children(self, cx: &Context, path: &[u8]) -> Result<Vec<(u64, String, Self)>> {
        let (table, prefix, mut numbered): (Table, _, Vec<(i32, Self)>) = match self {
            Self::Folder(table) => (table, "", Vec::new()),
            Self::Numbered(table, prefix, numbers, entry) => {
                (table, prefix, numbers(cx).into_iter().map(|it| (it, entry(it))).collect())
            }
            Self::Proc => (machine::FILES, "", proc::all(cx)),
            Self::ThreadsOfOwner => (
                &[],
                "",
                relatives::threads(path).into_iter().map(|it| (it, relatives::THREAD)).collect(),
            ),
            _ => return Err(Errno::ENOTDIR),
        };
        numbered.sort_unstable_by_key(|row| row.0);
        let named = (0..).zip(table).map(|(at, &(name, it))| (at, name.into(), it));
        let position = |it: i32| table.len() as u64 + u64::from(it.unsigned_abs());
        let row = |(number, entry)| (position(number), format!("{prefix}{number}"), entry);
        Ok(named.chain(numbered.into_iter().map(row)).collect())
    }

    fn is_folder(self) -> bool {
        matches!(
            self,
            Self::Folder(_) | Self::Numbered(..) | Self::Proc | Self::ThreadsOfOwner | Self::Host
        )
    }
}

/// Something in one of the three trees.
#[derive(Clone)]
pub struct Node {
    /// Its absolute path, with no link in it.
    pub path: Vec<u8>,
    entry: Entry,
}

impl Node {
    /// The node at a path of entries that are always there, through no link.
    fn fixed(path: &[u8]) -> Result<Self> {
        let (mut entry, mut rest) = (Entry::Folder(TOP), path);
        while let Some((name, after)) = split_first(rest) {
            (entry, rest) = (entry.fixed_child(name)?, after);
        }
        Ok(Self { path: path.into(), entry })
    }

    pub fn stat(&self) -> Stat {
        let (mode, special) = match self.entry {
            Entry::Folder(_)
            | Entry::Numbered(..)
            | Entry::Proc
            | Entry::ThreadsOfOwner
            | Entry::Host => (S_IFDIR | 0o555, 0),
            Entry::Fixed(_)
            | Entry::Text(_)
            | Entry::OfCpu(_)
            | Entry::OfOwner(_)
            | Entry::OfRelative(_) => (S_IFREG | 0o444, 0),
            Entry::Forbidden => (S_IFREG, 0),
            Entry::ThreadName => (S_IFREG | 0o644, 0),
            Entry::Link(_) | Entry::ProgramOfOwner | Entry::Open(_) => (S_IFLNK | 0o777, 0),
            Entry::Device(major, minor, _) => (S_IFCHR | 0o666, major << 8 | minor),
            Entry::Pty(it) => (S_IFCHR | 0o620, PTS_MAJOR << 8 | u64::from(it.unsigned_abs())),
        };
        let fs = match self.path.get(1) {
            Some(b'd') => PseudoFs::Dev,
            Some(b's') => PseudoFs::Sys,
            _ => PseudoFs::Proc,
        };
        // The inode is the path's FNV-1a hash.
        let hash = |hash: u32, &byte: &u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        let inode = self.path.iter().fold(0x811c_9dc5, hash).into();
        let start = Time { seconds: Timespec::from_nanos(clock::epoch()).seconds, nanoseconds: 0 };
        let (accessed, modified, changed) = (start, start, start);
        Stat { special, accessed, modified, changed, ..pseudo_stat(fs, inode, mode) }
    }

    /// The same with the true count of links, by which programs count their threads.
    pub fn full_stat(&self, cx: &Context) -> Stat {
        let links = match self.entry {
            Entry::Numbered(_, _, numbers, _) if self.path.ends_with(b"/task") => {
                2 + numbers(cx).len()
            }
            _ => 1,
        };
        Stat { links: links as u64, ..self.stat() }
    }

    /// What it says, if it is a link.
    pub fn link_target(&self, cx: &mut Context) -> Result<Vec<u8>> {
        match self.entry {
            Entry::Link(target) => Ok(target(cx)),
            Entry::ProgramOfOwner => Relative::at(&self.path)?.program(),
            Entry::Open(fd) => linked_file(cx, fd)?.file.path(cx),
            Entry::Forbidden => Err(Errno::EACCES),
            _ => Err(Errno::EINVAL),
        }
    }

    pub fn open(self, cx: &mut Context, flags: u32) -> Result<Arc<Description>> {
        let writes = flags & O_ACCMODE != O_RDONLY;
        match self.entry {
            Entry::Forbidden => Err(Errno::EACCES),
            entry if flags & O_DIRECTORY != 0 && !entry.is_folder() => Err(Errno::ENOTDIR),
            _ if flags & O_PATH != 0 => Ok(Description::new(PseudoFile::new(self), flags)),
            Entry::Device(.., open) => open(cx, flags),
            Entry::Pty(number) => Slave::open(number, flags),
            Entry::Link(_) | Entry::ProgramOfOwner | Entry::Open(_) => Err(Errno::ELOOP),
            Entry::ThreadName => Ok(Description::new(PseudoFile::new(self), flags)),
            entry if writes => Err(if entry.is_folder() { Errno::EISDIR } else { Errno::EACCES }),
            _ => Ok(Description::new(PseudoFile::new(self), flags)),
        }
    }
}

fn linked_file(cx: &Context, fd: Fd) -> Result<Arc<Description>> {
    if fd == Fd::CWD { Ok(cx.files().cwd.clone()) } else { cx.files().get_any(fd) }
}

/// Where a [`walk`] ends.
pub enum WalkEnd {
    Node(Node),
    /// It goes on along this path, from an open file or from the root.
    Elsewhere(Option<Arc<Description>>, Vec<u8>),
}

/// The first name of a path, if it has one, and what follows that name.
fn split_first(mut path: &[u8]) -> Option<(&[u8], &[u8])> {
    while let [b'/', rest @ ..] = path {
        path = rest;
    }
    let end = path.iter().position(|&byte| byte == b'/').unwrap_or(path.len());
    (end > 0).then(|| path.split_at(end))
}

/// Whether an absolute path starts in one of the three trees.
pub fn covers(path: &[u8]) -> bool {
    split_first(path).is_some_and(|(first, rest)| {
        let is_shm = first == b"dev" && split_first(rest).is_some_and(|(next, _)| next == b"shm");
        !is_shm && Entry::Folder(TOP).fixed_child(first).is_ok()
    })
}

/// Walks an absolute path that [`covers`] accepts, up to the first link to follow.
pub fn walk(cx: &Context, mut rest: &[u8], follow: bool) -> Result<WalkEnd> {
    let mut node = Node { path: Vec::new(), entry: Entry::Folder(TOP) };
    let from_root = |parts: &[&[u8]]| Ok(WalkEnd::Elsewhere(None, parts.concat()));
    while let Some((name, after)) = split_first(rest) {
        rest = after;
        if node.entry.is_folder() && name == b"." {
            continue;
        }
        if node.entry.is_folder() && name == b".." {
            let end = node.path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
            return from_root(&[&node.path[..end], b"/", rest]);
        }
        node.entry = node.entry.child(cx, &node.path, name)?;
        let is_followed = follow || !rest.is_empty();
        match node.entry {
            Entry::Host => return from_root(&[&node.path, b"/", name, rest]),
            Entry::Link(target) if is_followed => {
                let target = target(cx);
                let folder = if target.starts_with(b"/") { &[][..] } else { &node.path };
                return from_root(&[folder, b"/", &target, rest]);
            }
            Entry::ProgramOfOwner if is_followed => {
                return from_root(&[&Relative::at(&node.path)?.program()?, rest]);
            }
            Entry::Open(fd) if is_followed => {
                let rest = if rest.is_empty() { Vec::new() } else { [b".", rest].concat() };
                return Ok(WalkEnd::Elsewhere(Some(linked_file(cx, fd)?), rest));
            }
            _ => node.path.extend(b"/".iter().chain(name)),
        }
    }
    if rest.is_empty() || node.entry.is_folder() {
        Ok(WalkEnd::Node(node))
    } else {
        Err(Errno::ENOTDIR)
    }
}

/// Opens again, by the path that it gave, a file that is always in one of the trees.
pub fn reopen(cx: &mut Context, path: &[u8], flags: u32) -> Result<Arc<Description>> {
    Node::fixed(path)?.open(cx, flags)
}

/// The attributes of such a file.
pub fn stat_of(path: &[u8]) -> Result<Stat> {
    Ok(Node::fixed(path)?.stat())
}

/// The node of a pseudo-terminal's slave.
pub fn pty_node(number: i32) -> Node {
    Node { path: format!("/dev/pts/{number}").into(), entry: Entry::Pty(number) }
}
