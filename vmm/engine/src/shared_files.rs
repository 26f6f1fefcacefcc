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

impl<Id: Eq + Hash> SharedFiles<Id> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    /// Whether the task may map a file's shared pages. It pays, unless a task that it sees has.
    pub fn may_share(&self, who: &Credentials, file: Id, price: u64) -> bool {
        let mut paid = self.0.lock();
        if paid.visible(who).any(|files| files.contains(&file)) {
            return true;
        }
        paid.modify(&who.own(), |files| {
            let record = if files.is_none() { who.label().footprint() as u64 } else { 0 };
            let prices = [(Resource::SharedFiles, price), (Resource::Memory, record)];
            let is_paid =
                prices.into_iter().all(|(of, price)| who.account().spend(of, price).is_ok());
            is_paid && files.get_or_insert_default().insert(file)
        })
    }
}
