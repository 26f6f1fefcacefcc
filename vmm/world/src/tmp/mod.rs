//! The file system in memory behind `/tmp` and `/dev/shm`.
//!
//! All tasks that share one have the same label, so nothing here needs a flow check. Every file
//! belongs to the one user, whose permission bits apply.

mod bytes;
mod files;
mod names;
mod pages;

use std::collections::{BTreeMap, BTreeSet};

use rustix::fs::{FileType, SealFlags};
use rustix::io::Errno;
use seif_abi::file::{GID, Stat, Time, UID};
use seif_monitor::{Charges, Credentials, Resource};

use crate::Guard;
use crate::description::Access;
use crate::failure::{Result, require};
use crate::layout::tree::{Backing, Tree};
pub(crate) use bytes::Bytes;
pub(crate) use pages::Pages;

/// What an inode or a name is charged.
const RECORD: u64 = 512;
/// The most that one `/tmp` holds, whatever the budget.
pub(crate) const CAPACITY: u64 = 64 << 30;

pub(crate) const READ: u32 = 4;
pub(crate) const WRITE: u32 = 2;
pub(crate) const SEARCH: u32 = 1;

#[derive(Debug)]
pub(crate) enum Content {
    File(Bytes),
    Folder(BTreeMap<Vec<u8>, u64>),
    Symlink(Vec<u8>),
    /// These two are only names. The monitor has the pipes behind them.
    Fifo,
    Socket,
}

#[derive(Debug)]
pub(crate) struct Inode {
    pub content: Content,
    pub permissions: u32,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    links: u64,
    pub seals: SealFlags,
    pub uses: Uses,
    /// The folder and the name that it was last given.
    parent: u64,
    name: Vec<u8>,
}

/// How many descriptions refer to an inode, how many of those are shared mappings, and how many of
/// those can write.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Uses {
    opens: u64,
    pub mappings: u64,
    writable: u64,
}

impl Uses {
    fn add(&mut self, access: Access, sign: i64) {
        let Self { opens, mappings, writable } = self;
        let counts =
            [(opens, true), (mappings, access.maps), (writable, access.maps && access.write)];
        for (count, _) in counts.into_iter().filter(|(_, applies)| *applies) {
            *count = count.saturating_add_signed(sign);
        }
    }
}

impl Inode {
    fn new(content: Content, permissions: u32, now: Time) -> Self {
        let (accessed, modified, changed, name) = (now, now, now, Vec::new());
        let (links, parent, seals, uses) = (0, 0, SealFlags::empty(), Uses::default());
        Self { content, permissions, accessed, modified, changed, links, seals, uses, parent, name }
    }

    pub fn kind(&self) -> FileType {
        match self.content {
            Content::File(_) => FileType::RegularFile,
            Content::Folder(_) => FileType::Directory,
            Content::Symlink(_) => FileType::Symlink,
            Content::Fifo => FileType::Fifo,
            Content::Socket => FileType::Socket,
        }
    }

    /// Fails unless the owner has all of these `R_OK`, `W_OK` and `X_OK` bits.
    pub fn permits(&self, wanted: u32) -> Result<()> {
        require(self.permissions >> 6 & wanted == wanted, Errno::ACCESS)
    }

    fn cost(&self) -> u64 {
        RECORD
            + match &self.content {
                Content::File(bytes) => bytes.room(),
                Content::Symlink(target) => target.len() as u64,
                Content::Folder(_) | Content::Fifo | Content::Socket => 0,
            }
    }

    /// A copy that nobody has open.
    fn copy(&self, guard: &mut Guard<'_>) -> Result<Self> {
        guard.checkpoint()?;
        let content = match &self.content {
            Content::File(bytes) => Content::File(Bytes::Heap(bytes.snapshot(guard)?)),
            Content::Folder(entries) => {
                let copy = |(name, &number): (&Vec<u8>, &u64)| {
                    guard.checkpoint().map(|()| (name.clone(), number))
                };
                Content::Folder(entries.iter().map(copy).collect::<Result<_>>()?)
            }
            Content::Symlink(target) => Content::Symlink(target.clone()),
            Content::Fifo => Content::Fifo,
            Content::Socket => Content::Socket,
        };
        Ok(Self { content, uses: Uses::default(), name: self.name.clone(), ..*self })
    }

    fn touch(&mut self, now: Time) {
        (self.modified, self.changed) = (now, now);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Tmp {
    inodes: BTreeMap<u64, Inode>,
    /// Numbers are never used twice.
    next: u64,
    used: u64,
    /// The part of `used` that was paid for at another label.
    prepaid: u64,
    /// What has been charged at this one.
    paid: Charges,
    /// The inodes that are open, or were in the `/tmp` that this one comes from.
    open: BTreeSet<u64>,
    /// Those whose bytes are segments.
    segments: BTreeSet<u64>,
}

impl Tmp {
    /// An empty one, with a folder for each node of the tree that needs it.
    pub fn new(tree: &Tree, now: Time) -> Self {
        let mut tmp = Self { next: tree.end() as u64, ..Self::default() };
        for id in tree.nodes().into_iter().filter(|&id| matches!(tree[id].backing, Backing::Tmp)) {
            let mut folder = Inode::new(Content::Folder(BTreeMap::new()), 0o1777, now);
            (folder.links, folder.parent) = (2, id as u64);
            tmp.inodes.insert(id as u64, folder);
        }
        tmp
    }

    /// A copy in which nothing is open, which `owner` pays for before it is made.
    pub fn copy(&self, owner: &Credentials, guard: &mut Guard<'_>) -> Result<Self> {
        let mut paid = Charges::default();
        let is_paid = paid.resize(owner.account(), owner.label(), Resource::Tmp, self.used).is_ok();
        require(is_paid, Errno::NOSPC)?;
        let copy = |(&number, inode): (&u64, &Inode)| Ok((number, inode.copy(guard)?));
        let inodes: BTreeMap<_, _> = self.inodes.iter().map(copy).collect::<Result<_>>()?;
        let holes = self.segments.iter().map(|it| self.inodes[it].cost() - inodes[it].cost());
        let (used, segments) = (self.used - holes.sum::<u64>(), BTreeSet::new());
        Ok(Self { inodes, paid, used, prepaid: 0, open: self.open.clone(), segments, ..*self })
    }

    /// Takes all of it to another label, with nothing open. What it has cost so far stays spent.
    pub fn take_along(&mut self) -> Self {
        let mut moved = std::mem::take(self);
        std::mem::take(&mut moved.paid).forfeit();
        moved.prepaid = moved.prepaid.max(moved.used);
        for number in moved.open.union(&moved.segments) {
            let Some(inode) = moved.inodes.get_mut(number) else { continue };
            inode.uses = Uses::default();
            if let Content::File(Bytes::Segment(segment)) = &mut inode.content {
                segment.descriptor.forfeit();
            }
        }
        moved
    }

    /// Drops the files of a copy that have no name and that it has not opened.
    pub fn sweep(&mut self) {
        self.open.clone().into_iter().for_each(|number| self.collect(number));
    }

    /// This one in place of `old`. Handles on the files that were there go stale.
    pub fn after(self, old: &Self) -> Self {
        Self { next: old.next, ..self }
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    /// Pays for what it holds and `more`, which then counts as held.
    pub fn grow(&mut self, more: u64, guard: &Guard<'_>) -> Result<()> {
        let used = self.used.saturating_add(more);
        let price = used.saturating_sub(self.prepaid);
        let is_paid =
            used <= CAPACITY && guard.pay(&guard.own(), &mut self.paid, Resource::Tmp, price);
        require(is_paid, Errno::NOSPC).map(|()| self.used = used)
    }

    /// Refunds what has been freed.
    pub fn return_excess(&mut self, guard: &Guard<'_>) {
        if self.paid.amount() > self.used.saturating_sub(self.prepaid) {
            let _ = self.grow(0, guard);
        }
    }

    pub fn get(&self, number: u64) -> Result<&Inode> {
        Ok(self.inodes.get(&number).ok_or(Errno::STALE)?)
    }

    pub fn get_mut(&mut self, number: u64) -> Result<&mut Inode> {
        Ok(self.inodes.get_mut(&number).ok_or(Errno::STALE)?)
    }

    /// Makes an inode with no name. The caller names it or opens it.
    pub fn add(
        &mut self,
        content: Content,
        permissions: u32,
        guard: &mut Guard<'_>,
    ) -> Result<u64> {
        let inode = Inode::new(content, permissions, now(guard));
        self.grow(inode.cost(), guard)?;
        self.next += 1;
        self.inodes.insert(self.next, inode);
        Ok(self.next)
    }

    pub fn open(&mut self, number: u64, access: Access) -> Result<()> {
        self.get_mut(number)?.uses.add(access, 1);
        self.open.insert(number);
        Ok(())
    }

    pub fn close(&mut self, number: u64, access: Access, guard: &mut Guard<'_>) {
        let Ok(inode) = self.get_mut(number) else { return };
        inode.uses.add(access, -1);
        if inode.uses.opens == 0 && inode.links > 0 {
            self.put_away(number, guard);
        }
        self.collect(number);
    }

    /// Frees an inode if nothing refers to it.
    fn collect(&mut self, number: u64) {
        if self.get(number).is_ok_and(|inode| inode.uses.opens == 0) {
            self.open.remove(&number);
        }
        if self.get(number).is_ok_and(|inode| inode.links + inode.uses.opens == 0) {
            self.segments.remove(&number);
            self.used -= self.inodes.remove(&number).map_or(0, |inode| inode.cost());
        }
    }

    pub fn stat(&self, number: u64) -> Result<Stat> {
        let inode = self.get(number)?;
        let (size, room) = match &inode.content {
            Content::File(bytes) => (bytes.size(), bytes.room()),
            Content::Folder(_) => (crate::BLOCK, 0),
            Content::Symlink(target) => (target.len() as u64, 0),
            Content::Fifo | Content::Socket => (0, 0),
        };
        Ok(Stat {
            device: crate::device::TMP,
            inode: number,
            links: inode.links,
            mode: inode.kind().as_raw_mode() | inode.permissions,
            uid: UID,
            gid: GID,
            size,
            block_size: crate::BLOCK,
            blocks: room / 512,
            accessed: inode.accessed,
            modified: inode.modified,
            changed: inode.changed,
            ..Stat::default()
        })
    }
}

pub(crate) fn now(guard: &mut Guard<'_>) -> Time {
    crate::time(guard.engine.now())
}
