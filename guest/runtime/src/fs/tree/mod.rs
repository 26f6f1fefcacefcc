//! `/proc`, `/sys` and `/dev`. They are made up from what the task knows already, so they tell it
//! nothing of the host or of other tasks.

mod dev;
mod file;
mod proc;
mod sys;

use alloc::rc::Rc;
use alloc::string::{String, ToString};
use alloc::vec::Vec;

use linux_raw_sys::general::{
    O_ACCMODE, O_DIRECTORY, O_PATH, O_RDONLY, S_IFCHR, S_IFDIR, S_IFLNK, S_IFREG,
};
use seif_abi::file::{Stat, Time};

pub use self::dev::Zero;
pub use self::file::TreeFile;
use super::{Description, context, device, made_up_stat};
use crate::errno::{Errno, Result};
use crate::num::word;
use crate::pty::Slave;
use crate::time;

type Table = &'static [(&'static str, Entry)];

const TOP: Table = &[("dev", dev::ROOT), ("proc", proc::ROOT), ("sys", sys::ROOT)];

#[derive(Clone, Copy)]
enum Entry {
    Folder(Table),
    /// A folder that also has an entry for each of some numbers.
    Numbered(Table, fn() -> Vec<i32>, fn(i32) -> Entry),
    Fixed(&'static str),
    Text(fn() -> Result<Vec<u8>>),
    Link(fn() -> Vec<u8>),
    /// A link to an open file: a descriptor, or with `None` the working directory.
    Open(Option<i32>),
    /// A character device: its major and minor numbers, and how to open it.
    Device(u64, u64, fn(u32) -> Result<Rc<Description>>),
    /// The slave of a pseudo-terminal.
    Pty(i32),
    /// `/dev/shm`, which the host keeps beside `/tmp`.
    Host,
}

impl Entry {
    fn child(self, name: &[u8]) -> Result<Self> {
        let (Self::Folder(table) | Self::Numbered(table, ..)) = self else {
            return Err(Errno::ENOTDIR);
        };
        let named = table.iter().find(|row| row.0.as_bytes() == name).map(|row| row.1);
        let numbered = || {
            let Self::Numbered(_, numbers, entry) = self else { return None };
            let number = str::from_utf8(name).ok()?.parse().ok()?;
            numbers().contains(&number).then(|| entry(number))
        };
        named.or_else(numbered).ok_or(Errno::ENOENT)
    }

    /// Its entries in order, each with a place that stays the same while others come and go.
    fn children(self) -> Result<Vec<(u64, String, Self)>> {
        let named = |table: Table| (0..).zip(table).map(|(at, &(name, it))| (at, name.into(), it));
        match self {
            Self::Folder(table) => Ok(named(table).collect()),
            Self::Numbered(table, numbers, entry) => {
                let mut numbers = numbers();
                numbers.sort_unstable();
                let row = |it| (table.len() as u64 + word(it), it.to_string(), entry(it));
                Ok(named(table).chain(numbers.into_iter().map(row)).collect())
            }
            _ => Err(Errno::ENOTDIR),
        }
    }

    fn is_folder(self) -> bool {
        matches!(self, Self::Folder(_) | Self::Numbered(..) | Self::Host)
    }
}

/// Something in the tree.
#[derive(Clone)]
pub struct Node {
    /// Its absolute path, with no link in it.
    pub path: Vec<u8>,
    entry: Entry,
}

impl Node {
    pub fn stat(&self) -> Stat {
        let (mode, special) = match self.entry {
            Entry::Folder(_) | Entry::Numbered(..) | Entry::Host => (S_IFDIR | 0o555, 0),
            Entry::Fixed(_) | Entry::Text(_) => (S_IFREG | 0o444, 0),
            Entry::Link(_) | Entry::Open(_) => (S_IFLNK | 0o777, 0),
            Entry::Device(major, minor, _) => (S_IFCHR | 0o666, major << 8 | minor),
            Entry::Pty(number) => (S_IFCHR | 0o620, 136 << 8 | word(number)),
        };
        let device = match self.path.get(1) {
            Some(b'd') => device::DEV,
            Some(b's') => device::SYS,
            _ => device::PROC,
        };
        let hash = |hash: u32, &byte: &u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        let inode = self.path.iter().fold(0x811c_9dc5, hash).into();
        let start = Time { seconds: time::to_timespec(time::epoch()).tv_sec, nanoseconds: 0 };
        let (accessed, modified, changed) = (start, start, start);
        Stat { special, accessed, modified, changed, ..made_up_stat(device, inode, mode) }
    }

    /// What it says, if it is a link.
    pub fn target(&self) -> Result<Vec<u8>> {
        match self.entry {
            Entry::Link(target) => Ok(target()),
            Entry::Open(fd) => linked(fd)?.file.path(),
            _ => Err(Errno::EINVAL),
        }
    }

    pub fn open(self, flags: u32) -> Result<Rc<Description>> {
        let writes = flags & O_ACCMODE != O_RDONLY;
        match self.entry {
            entry if flags & O_DIRECTORY != 0 && !entry.is_folder() => Err(Errno::ENOTDIR),
            _ if flags & O_PATH != 0 => Ok(Description::new(TreeFile::new(self), flags)),
            Entry::Device(.., open) => open(flags),
            Entry::Pty(number) => Slave::open(number, flags),
            Entry::Link(_) | Entry::Open(_) => Err(Errno::ELOOP),
            entry if writes => Err(if entry.is_folder() { Errno::EISDIR } else { Errno::EACCES }),
            _ => Ok(Description::new(TreeFile::new(self), flags)),
        }
    }
}

fn linked(fd: Option<i32>) -> Result<Rc<Description>> {
    fd.map_or_else(|| Ok(context::with(|context| context.folder.clone())), context::get_any)
}

/// Where a [`walk`] ends.
pub enum Walked {
    Node(Node),
    /// It goes on along this path, from an open file or from the root.
    Elsewhere(Option<Rc<Description>>, Vec<u8>),
}

/// The first name of a path, if it has one, and what follows that name.
fn split(mut path: &[u8]) -> Option<(&[u8], &[u8])> {
    while let [b'/', rest @ ..] = path {
        path = rest;
    }
    let end = path.iter().position(|&byte| byte == b'/').unwrap_or(path.len());
    (end > 0).then(|| path.split_at(end))
}

/// Whether an absolute path starts in the tree.
pub fn covers(path: &[u8]) -> bool {
    split(path).is_some_and(|(first, rest)| {
        let shared_memory = first == b"dev" && split(rest).is_some_and(|(next, _)| next == b"shm");
        !shared_memory && Entry::Folder(TOP).child(first).is_ok()
    })
}

/// Walks an absolute path that the tree [`covers`], up to the first link to follow.
pub fn walk(mut rest: &[u8], follow: bool) -> Result<Walked> {
    let mut node = Node { path: Vec::new(), entry: Entry::Folder(TOP) };
    let from_root = |parts: &[&[u8]]| Ok(Walked::Elsewhere(None, parts.concat()));
    while let Some((name, after)) = split(rest) {
        rest = after;
        if node.entry.is_folder() && name == b"." {
            continue;
        }
        if node.entry.is_folder() && name == b".." {
            let end = node.path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
            return from_root(&[&node.path[..end], b"/", rest]);
        }
        node.entry = node.entry.child(name)?;
        let followed = follow || !rest.is_empty();
        match node.entry {
            Entry::Host => return from_root(&[&node.path, b"/", name, rest]),
            Entry::Link(target) if followed => {
                let target = target();
                let folder = if target.starts_with(b"/") { &[][..] } else { &node.path };
                return from_root(&[folder, b"/", &target, rest]);
            }
            Entry::Open(fd) if followed => {
                let rest = if rest.is_empty() { Vec::new() } else { [b".", rest].concat() };
                return Ok(Walked::Elsewhere(Some(linked(fd)?), rest));
            }
            _ => node.path.extend(b"/".iter().chain(name)),
        }
    }
    if rest.is_empty() || node.entry.is_folder() {
        Ok(Walked::Node(node))
    } else {
        Err(Errno::ENOTDIR)
    }
}

/// The node at a path through plain folders. It needs no process.
pub fn find_static(path: &[u8]) -> Result<Node> {
    let (mut entry, mut rest) = (Entry::Folder(TOP), path);
    while let Some((name, after)) = split(rest) {
        let (Entry::Folder(table) | Entry::Numbered(table, ..)) = entry else {
            return Err(Errno::ENOTDIR);
        };
        (entry, rest) = (Entry::Folder(table).child(name)?, after);
    }
    Ok(Node { path: path.into(), entry })
}

pub fn pty_stat(number: i32) -> Stat {
    Node { path: alloc::format!("/dev/pts/{number}").into(), entry: Entry::Pty(number) }.stat()
}

/// Every terminal of the host's looks like `/dev/tty`, so that `ttyname` finds it.
pub fn terminal_stat() -> Result<Stat> {
    Ok(find_static(b"/dev/tty")?.stat())
}
