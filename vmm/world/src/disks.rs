//! Giving each label that a run writes to a file system a quota there.
//!
//! A task can measure its quota, and the free space tells what earlier runs wrote at other labels.
//! So quotas follow from the size of the file system. The free space only halves them, as often as
//! it takes for them all to fit.

use std::collections::{HashMap, HashSet};

use rustix::fs::{FileType, fstatvfs};
use seif_label::Label;

use crate::host::Quota;
use crate::world::Common;

/// The most names that one label adds. The host keeps a record of each in memory.
const MAX_NAMES: u64 = 1 << 22;

/// Unless the operator says how much, the labels together get this part of a file system. On a small
/// one they get [`SMALL`] bytes, or half of it if that is less.
const PART: u64 = 8;
const SMALL: u64 = 2 << 30;

/// What has a quota of its own on a file system.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Writer {
    Mounts(Label),
    /// Stdout or stderr, where that is a regular file.
    Output(Label),
}

impl Writer {
    fn label(&self) -> &Label {
        let (Self::Mounts(label) | Self::Output(label)) = self;
        label
    }
}

/// Gives quotas to the mounts and outputs of a run. Where all have one label and there is no
/// `limit`, the file system's own is enough.
pub(crate) fn divide(worlds: &mut [Common], limit: Option<u64>) {
    let mut disks = HashMap::new();
    for volume in worlds.iter().flat_map(|world| &world.volumes).filter(|it| it.writable) {
        let disk = disks.entry(volume.root.stat.st_dev);
        let (_, writers) = disk.or_insert_with(|| (volume.root.clone(), HashSet::new()));
        writers.insert(Writer::Mounts(volume.label.clone()));
    }
    let outputs = worlds.iter().flat_map(|world| world.outputs.iter().flatten());
    for output in outputs.filter(|output| output.kind == FileType::RegularFile) {
        if let Some((_, writers)) = disks.get_mut(&output.identity.0) {
            writers.insert(Writer::Output(output.state.clone()));
        }
    }

    let mut quotas = HashMap::new();
    for (device, (root, writers)) in disks {
        let is_mixed = writers.iter().map(Writer::label).collect::<HashSet<_>>().len() > 1;
        let facts = is_mixed.then(|| fstatvfs(&root.fd).ok()).flatten();
        let count = writers.len() as u64;
        // Some file systems count no blocks or no inodes.
        let bytes = facts.as_ref().filter(|it| it.f_blocks > 0).map(|it| {
            let [size, free] = [it.f_blocks, it.f_bavail].map(|n| n.saturating_mul(it.f_frsize));
            let usual = (size / PART).max(SMALL.min(size / 2)) / count;
            fit(limit.unwrap_or(usual), count, free)
        });
        let names = facts
            .filter(|it| it.f_files > 0)
            .map(|it| fit(it.f_files / 2 / count, count, it.f_favail));
        let names = names.unwrap_or(MAX_NAMES).min(MAX_NAMES);
        for writer in writers {
            let asked = limit.filter(|_| matches!(writer, Writer::Mounts(_)));
            if let Some(bytes) = bytes.or(asked) {
                let quota = Quota::new(writer.label().clone(), bytes, names);
                quotas.insert((device, writer), quota);
            }
        }
    }

    let quota = |device, writer| quotas.get(&(device, writer)).cloned().unwrap_or_default();
    for world in worlds {
        for volume in world.volumes.iter_mut().filter(|volume| !volume.stable) {
            volume.quota = quota(volume.root.stat.st_dev, Writer::Mounts(volume.label.clone()));
        }
        for output in
            world.outputs.iter_mut().flatten().filter(|it| it.kind == FileType::RegularFile)
        {
            output.quota = quota(output.identity.0, Writer::Output(output.state.clone()));
        }
    }
}

/// Halves `share` until `count` of them fit in `free`, less a sixteenth for the file system's own
/// records.
fn fit(mut share: u64, count: u64, free: u64) -> u64 {
    while share.saturating_mul(count) > free - free / 16 {
        share /= 2;
    }
    share
}
