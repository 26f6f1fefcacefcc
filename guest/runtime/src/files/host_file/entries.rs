//! What is known of the entries of a stable folder. A program that has listed one and asks for an entry's
//! attributes will mostly go on to the next of the same type, so those are fetched ahead.

use alloc::vec::Vec;

use linux_raw_sys::general::DT_DIR;
use seif_abi::file::{MAX_ENTRIES, Stat};

use super::STAT_LIFETIME;
use crate::kernel::file::dirent;
use crate::platform::clock;
use crate::platform::host::FileHandle;

/// How many entries are fetched at first. That grows fourfold while the program uses them all.
const MIN_BATCH: usize = 16;
/// The most bytes of a listing that are kept.
const MAX_LISTED: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Entries {
    /// Those that have been listed, as `linux_dirent64`s, and where each starts. Apart from `.` and `..`
    /// they come sorted by name.
    records: Vec<u8>,
    starts: Vec<usize>,
    /// The last batch of folders, and that of anything else.
    batches: [Batch; 2],
}

#[derive(Default)]
struct Batch {
    /// By their places in [`Entries::starts`].
    stats: Vec<(usize, Stat)>,
    /// Until when they are trusted, and how often the program has been answered from them.
    until: u64,
    uses: usize,
}

impl Batch {
    fn find(&self, index: usize) -> Option<Stat> {
        let found = self.stats.binary_search_by_key(&index, |&(index, _)| index);
        found.ok().map(|at| self.stats[at].1)
    }

    fn next_size(&self) -> usize {
        match self.stats.len() {
            0 => MIN_BATCH,
            len if self.uses >= len / 2 => (len * 4).min(MAX_ENTRIES),
            _ => 1,
        }
    }
}

impl Entries {
    /// Notes what has just been listed.
    pub fn add(&mut self, records: &[u8]) {
        let old = self.records.len();
        if old < MAX_LISTED {
            self.records.extend(records);
            let is_entry = |&at: &usize| !matches!(dirent::decode(&records[at..]).1, b"." | b"..");
            self.starts.extend(dirent::starts(records).filter(is_entry).map(|at| old + at));
        }
    }

    /// The attributes of an entry that has been listed, without following a link.
    pub fn stat(&mut self, folder: FileHandle, name: &[u8]) -> Option<Stat> {
        let entry = |at: usize| dirent::decode(&self.records[at..]);
        let index = self.starts.binary_search_by_key(&name, |&at| entry(at).1).ok()?;
        let kind = entry(self.starts[index]).0;
        let batch = &mut self.batches[usize::from(u32::from(kind) == DT_DIR)];
        if batch.find(index).is_none() || batch.until <= clock::now() {
            let rest = self.starts.iter().enumerate().skip(index).take(4 * MAX_ENTRIES);
            let alike = rest.map(|(index, &at)| (index, entry(at))).filter(|(_, it)| it.0 == kind);
            let chosen = alike.take(batch.next_size()).map(|(index, (_, name))| (index, name));
            let (indexes, names): (Vec<_>, Vec<_>) = chosen.unzip();
            let until = clock::after(STAT_LIFETIME);
            let stats = indexes.into_iter().zip(folder.stat_entries(&names).ok()?).collect();
            *batch = Batch { stats, until, uses: 0 };
        }
        batch.uses += 1;
        batch.find(index).filter(|stat| stat.mode != 0)
    }
}
