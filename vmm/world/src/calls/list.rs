//! Listing folders. Entries come sorted by name, since the host's order depends on its history.

use std::collections::BTreeMap;
use std::mem::MaybeUninit;

use rustix::fs::{AtFlags, FileType, OFlags, RawDir, statat};
use rustix::io::Errno;
use seif_abi::file::MAX_TRANSFER;
use seif_abi::host::GuestMemory;

use super::walk::is_dots;
use super::{Caller, put};
use crate::description::{Object, Position};
use crate::failure::{Result, at_most, require};
use crate::host::HostFile;
use crate::layout::tree::{Backing, matches};

/// The bytes of a `linux_dirent64` before its name.
const HEADER: usize = 19;
/// What an entry is charged, besides its name.
const ENTRY: u64 = 160;

/// Inode numbers and types, by name.
type Entries = BTreeMap<Vec<u8>, (u64, FileType)>;

/// The folder that a task listed last, kept for its next call.
#[derive(Debug)]
pub(crate) struct Listing {
    pub description: u64,
    /// In bytes.
    pub price: u64,
    /// `.` and `..` come first.
    entries: Vec<(Vec<u8>, (u64, FileType))>,
}

impl Listing {
    fn index(&self, position: &Position) -> usize {
        match &position.after {
            Some(last) => 2 + self.entries[2..].partition_point(|(name, _)| name <= last),
            None => at_most(position.offset, self.entries.len()),
        }
    }
}

impl Caller<'_> {
    pub(super) fn list(
        &mut self,
        handle: u64,
        (address, len): (u64, u64),
        memory: &mut dyn GuestMemory,
    ) -> Result<[u64; 2]> {
        let (object, _) = self.opened(handle)?;
        require(self.kind(&object)? == FileType::Directory, Errno::NOTDIR)?;
        let behind = self.behind(&object)?;
        let description = self.description(handle)?.clone();
        // No check from here on can raise the task.
        description.state.modify(&self.guard.own(), |state| {
            let is_current =
                |it: &Listing| it.description == description.id && state.position.offset > 0;
            let listing = match self.own.listing.take().filter(is_current) {
                Some(kept) => kept,
                None => self.listing(description.id, &object, &behind)?,
            };
            self.give_entries(listing, &mut state.position, (address, len), memory)
        })
    }

    fn give_entries(
        &mut self,
        listing: Listing,
        position: &mut Position,
        (address, len): (u64, u64),
        memory: &mut dyn GuestMemory,
    ) -> Result<[u64; 2]> {
        let (room, first) = (at_most(len, MAX_TRANSFER), listing.index(position));
        let (mut bytes, mut next) = (Vec::new(), position.clone());
        for (name, (inode, kind)) in &listing.entries[first..] {
            let size = (HEADER + name.len() + 1).next_multiple_of(8);
            let end = bytes.len() + size;
            if end > room {
                require(!bytes.is_empty(), Errno::INVAL)?;
                break;
            }
            next.offset += 1;
            next.after = (!is_dots(name)).then(|| name.clone());
            bytes.extend(inode.to_le_bytes());
            bytes.extend(next.offset.to_le_bytes());
            bytes.extend(&size.to_le_bytes()[..2]);
            bytes.push(if *kind == FileType::Unknown {
                0
            } else {
                (kind.as_raw_mode() >> 12).to_le_bytes()[0]
            });
            bytes.extend(name);
            bytes.resize(end, 0);
        }
        let count = put(memory, address, bytes.as_slice())?;
        let is_over = listing.index(&next) == listing.entries.len();
        *position = next;
        self.own.listing = (count > 0).then_some(listing);
        Ok([count, is_over.into()])
    }

    fn listing(&mut self, description: u64, folder: &Object, behind: &Object) -> Result<Listing> {
        let mut price = 0;
        let mut entries = match behind {
            Object::Host(folder) => self.host_entries(folder, &mut price)?,
            &Object::Tmp(folder) => {
                let scratch = self.own.scratch.clone();
                scratch.tmp.read(&self.guard.own(), |tmp| {
                    let mut entries = Entries::new();
                    for (name, &number) in tmp.entries(folder)? {
                        self.afford_entry(name, &mut price)?;
                        entries.insert(name.clone(), (number, tmp.get(number)?.kind()));
                    }
                    Result::Ok(entries)
                })?
            }

            _ => Entries::new(),
        };
        if let &Object::Node(id) = folder {
            let node = &self.world.tree[id];
            if let Backing::Host { only, others, .. } = node.backing {
                let (others, proc) = (others.map(|it| &self.world.volumes[it]), &self.world.proc);
                entries.retain(|name, _| {
                    matches(only, name) || others.is_some_and(|it| !it.hides(&it.root, name, proc))
                });
            }
            for (name, &child) in &node.children {
                let stat = self.fixed_stat(child)?;
                entries.insert(name.clone(), (stat.inode, FileType::from_raw_mode(stat.mode)));
            }
        }
        let own = (self.facts(folder)?.0.inode, FileType::Directory);
        let dots = [(b".".to_vec(), own), (b"..".to_vec(), own)];
        Ok(Listing { description, price, entries: dots.into_iter().chain(entries).collect() })
    }

    /// Adds an entry to the `price` of a listing that is being made.
    fn afford_entry(&mut self, name: &[u8], price: &mut u64) -> Result<()> {
        self.guard.checkpoint()?;
        *price += ENTRY + name.len() as u64;
        self.afford_memory(*price)
    }

    fn host_entries(&mut self, folder: &HostFile, price: &mut u64) -> Result<Entries> {
        let (volume, permit) = self.look_in(folder.volume)?;
        let opened = self.world.proc.open_held(folder, OFlags::RDONLY)?;
        let mut buffer = vec![MaybeUninit::uninit(); 32 << 10];
        let mut reader = RawDir::new(&opened.fd, &mut buffer);
        let mut entries = Entries::new();
        while let Some(entry) = reader.next() {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if !is_dots(name) && !volume.hides(folder, name, &self.world.proc) {
                self.afford_entry(name, price)?;
                // Only a file's attributes say whether it has several names.
                let is_file = !volume.system && entry.file_type() != FileType::Directory;
                let stat =
                    is_file.then(|| statat(&opened.fd, name, AtFlags::SYMLINK_NOFOLLOW).ok());
                let stat = stat.flatten().unwrap_or_else(|| {
                    let mut stat = folder.stat;
                    stat.st_ino = entry.ino();
                    stat
                });
                let inode = volume.number_at(&permit, folder, &[name], &stat);
                entries.insert(name.to_vec(), (inode, entry.file_type()));
            }
        }
        Ok(entries)
    }
}
