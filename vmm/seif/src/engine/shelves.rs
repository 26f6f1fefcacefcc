//! Who pays for a file's place in the library that all guests share.
//!
//! A file without a place is copied, and a task can tell that from its memory use. So each label
//! pays for the files that it maps, whoever else has mapped them, and the library never fills up.

use std::collections::HashMap;

use seif_machine::FileId;
use seif_monitor::Resource;

use super::guard::TaskGuard;
use super::run::Core;
use crate::Label;

/// The labels at which each file has been paid for.
#[derive(Default)]
pub(super) struct Shelves(HashMap<FileId, Vec<Label>>);

/// Whether the task may map a file's shared pages.
pub(super) fn may_share(guard: &TaskGuard<'_>, file: &FileId) -> bool {
    guard.run.with(|Core { monitor, shelves, .. }| {
        let Ok(label) = monitor.label(guard.id).cloned() else { return false };
        if shelves.0.get(file).is_some_and(|paid| paid.iter().any(|it| it.flows_to(&label))) {
            return true;
        }
        let has_paid = monitor.spend(guard.id, Resource::Library, file.price()).is_ok();
        if has_paid {
            shelves.0.entry(*file).or_default().push(label);
        }
        has_paid
    })
}
