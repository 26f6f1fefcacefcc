//! Dividing each file system's free space among the labels that a run writes to it.

use std::collections::{HashMap, HashSet};

use rustix::fs::{FileType, fstatvfs};
use seif_label::Label;

use crate::host::Quota;
use crate::world::Common;

/// The most names that one label adds. The host keeps a record of each in memory.
const MAX_NAMES: u64 = 1 << 22;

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
        let free = is_mixed.then(|| fstatvfs(&root.fd).ok()).flatten();
        // A sixteenth is left for the file system's own records. Some count no blocks or inodes.
        let count = writers.len() as u64;
        let share = |free: u64| (free - free / 16) / count;
        let bytes = free.as_ref().filter(|it| it.f_blocks > 0);
        let bytes = bytes.map(|it| share(it.f_bavail.saturating_mul(it.f_frsize)));
        let names = free.filter(|it| it.f_files > 0).map_or(MAX_NAMES, |it| share(it.f_favail));
        for writer in writers {
            let asked = limit.filter(|_| matches!(writer, Writer::Mounts(_)));
            if let Some(bytes) = bytes.into_iter().chain(asked).min() {
                quotas.insert((device, writer), Quota::new(bytes, names.min(MAX_NAMES)));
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
