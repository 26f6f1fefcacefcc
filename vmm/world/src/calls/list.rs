//! Listing folders. Entries come sorted by name, since the host's order depends on its history.

use std::collections::BTreeMap;
use std::mem::MaybeUninit;

use rustix::fs::{FileType, OFlags, RawDir};
use rustix::io::Errno;
use seif_abi::file::MAX_TRANSFER;
use seif_abi::host::GuestMemory;

use super::walk::is_dots;
use super::{Caller, put};
use crate::description::{Object, Position};
use crate::failure::{Result, at_most, locked, require};
use crate::host::HostFile;
use crate::layout::tree::{Backing, matches};

/// The bytes of a `linux_dirent64` before its name.
const HEADER: usize = 19;

/// Inode numbers and types, by name.
type Entries = BTreeMap<Vec<u8>, (u64, FileType)>;

/// The folder that a task listed last, kept for its next call.
#[derive(Debug)]
pub(crate) struct Listing {
    description: u64,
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
    ) -> Result<u64> {
        let (object, _) = self.opened(handle)?;
        require(self.kind(&object)? == FileType::Directory, Errno::NOTDIR)?;
        let behind = self.behind(&object)?;
        let description = self.description(handle)?.clone();
        let mut position = locked(&description.position);
        let listing = match self.own.listing.take() {
            Some(kept) if kept.description == description.id && position.offset > 0 => kept,
            _ => self.listing(description.id, &object, &behind)?,
        };
        let (room, first) = (at_most(len, MAX_TRANSFER), listing.index(&position));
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
        *position = next;
        self.own.listing = (count > 0).then_some(listing);
        Ok(count)
    }

    fn listing(&mut self, description: u64, folder: &Object, behind: &Object) -> Result<Listing> {
        let mut entries = match behind {
            Object::Host(folder) => self.host_entries(folder)?,
            &Object::Tmp(folder) => self.in_tmp(|tmp, _| {
                let entries = tmp.entries(folder)?.iter();
                entries.map(|(name, &n)| Ok((name.clone(), (n, tmp.get(n)?.kind())))).collect()
            })?,
            _ => Entries::new(),
        };
        if let &Object::Node(id) = folder {
            let node = &self.world.tree[id];
            if let Backing::Host { only, .. } = node.backing {
                entries.retain(|name, _| matches(only, name));
            }
            for (name, &child) in &node.children {
                let stat = self.fixed_stat(child)?;
                entries.insert(name.clone(), (stat.inode, FileType::from_raw_mode(stat.mode)));
            }
        }
        let own = (self.facts(folder)?.0.inode, FileType::Directory);
        let dots = [(b".".to_vec(), own), (b"..".to_vec(), own)];
        Ok(Listing { description, entries: dots.into_iter().chain(entries).collect() })
    }

    fn host_entries(&self, folder: &HostFile) -> Result<Entries> {
        let numbers = &self.world.volumes[folder.volume].numbers;
        let opened = self.world.proc.open_held(folder, OFlags::RDONLY)?;
        let mut buffer = vec![MaybeUninit::uninit(); 32 << 10];
        let mut reader = RawDir::new(&opened.fd, &mut buffer);
        let mut entries = Vec::new();
        while let Some(entry) = reader.next() {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if !is_dots(name) {
                let inode = numbers.of((folder.stat.st_dev, entry.ino()));
                entries.push((name.to_vec(), (inode, entry.file_type())));
            }
        }
        Ok(entries.into_iter().collect())
    }
}
