//! Who pays for a file whose pages all guests share.
//!
//! A file that is not shared is copied, and a task can tell that from its memory use. So each label
//! pays for the files that it maps, whoever at other labels has mapped them, and the machine's room
//! for shared files never runs out. The price covers the descriptor that keeps the file open.

use std::collections::HashSet;
use std::hash::Hash;

use parking_lot::Mutex;
use seif_monitor::{Credentials, PerLabel, Resource};

/// The files that have been paid for at each label.
pub(crate) struct SharedFiles<Id>(Mutex<PerLabel<HashSet<Id>>>);

impl<Id: Copy + Eq + Hash> SharedFiles<Id> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    /// Whether the task may map a file's shared pages. It pays, unless a task that it sees has.
    /// It may have to compare thousands of labels, and calls `proceed` between them.
    pub fn may_share(
        &self,
        who: &Credentials,
        (file, price): (Id, u64),
        proceed: impl FnMut() -> bool,
    ) -> bool {
        let has_file = |files: &HashSet<Id>| files.contains(&file);
        if self.0.lock().read(&who.own()).is_some_and(has_file) {
            return true;
        }
        let payers = self.0.lock().matching(has_file);
        if payers.is_any_visible(who, proceed) {
            return true;
        }
        self.0.lock().modify(&who.own(), |files| {
            if files.as_ref().is_some_and(|files| files.contains(&file)) {
                return true;
            }
            let record = if files.is_none() { who.label().footprint() as u64 } else { 0 };
            let prices = [(Resource::SharedFiles, price), (Resource::Memory, record)];
            let is_paid =
                prices.into_iter().all(|(of, price)| who.account().spend(of, price).is_ok());
            is_paid && files.get_or_insert_default().insert(file)
        })
    }
}
