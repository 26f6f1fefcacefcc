//! The inode numbers that tasks see.
//!
//! The host hands out inodes from a pool that all labels share, in this run and in earlier ones.
//! Even whether a number comes up again would tell of files made elsewhere. So a file's number is a
//! hash of its path, unless this run has made, moved or linked it. Those are kept in a table at the
//! mount's label.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher, RandomState};

use rustix::fs::{FileType, Stat, fstat};
use rustix::io::Errno;
use seif_label::Label;
use seif_monitor::{Charges, Modify, Permit, Reads, Resource};

use super::{HostFile, Identity};
use crate::Guard;
use crate::failure::{Result, require};
use crate::shared::Shared;

/// What an entry of the table costs in memory.
const ENTRY_PRICE: u64 = 64;

/// The numbers of the host files at one label.
#[derive(Debug)]
pub(crate) struct Numbers {
    keyed: DefaultHasher,
    /// For a file that came with several names, of which none is the one. This key is secret even
    /// in a run with a seed, since the host's number goes into the hash.
    secret: RandomState,
    table: Shared<Table>,
}

#[derive(Debug, Default)]
pub(crate) struct Table {
    made: u64,
    numbers: BTreeMap<Identity, u64>,
    /// A folder from before the run has moved, so what is in it has the path that it had then.
    has_moved_folder: bool,
    paid: Charges,
}

impl Numbers {
    pub fn new(key: [u64; 2], label: &Label) -> Self {
        let mut keyed = DefaultHasher::new();
        (key, label).hash(&mut keyed);
        Self {
            keyed,
            secret: RandomState::new(),
            table: Shared::new(label.clone(), Table::default()),
        }
    }

    /// The number for anything that is fixed before the run.
    pub fn hash(&self, value: impl Hash) -> u64 {
        let mut hasher = self.keyed.clone();
        value.hash(&mut hasher);
        visible(hasher.finish())
    }

    /// Whether [`Self::find`] needs the number of each folder on the way.
    pub fn needs_every_step(&self, reader: &Permit<impl Reads>) -> bool {
        self.table.read(reader, |table| table.has_moved_folder)
    }

    /// The number of the file that `names` lead to, from the folder with number `from`.
    pub fn find(
        &self,
        reader: &Permit<impl Reads>,
        from: u64,
        names: &[&[u8]],
        file: &Stat,
    ) -> u64 {
        let identity = (file.st_dev, file.st_ino);
        let is_linked =
            file.st_nlink > 1 && FileType::from_raw_mode(file.st_mode) != FileType::Directory;
        match self.table.read(reader, |table| table.numbers.get(&identity).copied()) {
            Some(number) => number,
            None if is_linked => visible(self.secret.hash_one(identity)),
            None => names.iter().fold(from, |folder, name| self.hash((folder, name))),
        }
    }

    /// Lets `act` change names on the host and note up to two files in the table. No lookup comes
    /// between the two.
    pub fn change<T>(
        &self,
        permit: &Permit<Modify>,
        guard: &Guard<'_>,
        act: impl FnOnce(&mut Table) -> Result<T>,
    ) -> Result<T> {
        self.table.modify(permit, |table| {
            let price = |table: &Table| (table.numbers.len() as u64 + 2) * ENTRY_PRICE;
            let before = price(table);
            require(guard.pay(permit, &mut table.paid, Resource::Memory, before), Errno::NOMEM)?;
            let result = act(table);
            let after = price(table).min(before);
            guard.pay(permit, &mut table.paid, Resource::Memory, after);
            result
        })
    }

    /// Gives a new file its number.
    pub fn note_made(&self, table: &mut Table, file: &mut HostFile) {
        table.made += 1;
        file.number = self.hash(table.made);
        if file.stat.st_nlink > 0 {
            table.numbers.insert(file.identity(), file.number);
        }
    }
}

impl Table {
    /// A file has gained, lost or changed a name. It keeps its number while it has any.
    pub fn note_names(&mut self, file: &HostFile) {
        if fstat(&file.fd).is_ok_and(|stat| stat.st_nlink == 0) {
            self.numbers.remove(&file.identity());
        } else if self.numbers.insert(file.identity(), file.number).is_none() {
            self.has_moved_folder |= file.kind() == FileType::Directory;
        }
    }
}

/// Never zero, and exact as a JavaScript number.
fn visible(hash: u64) -> u64 {
    hash >> 12 | 1 << 52
}
