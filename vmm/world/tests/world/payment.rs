//! What tasks pay for their handles, mappings and listings.

use std::sync::Arc;

use seif_abi::host::MappedFile;

use crate::rig::*;

impl Task {
    /// Maps a file and closes it.
    fn map(&mut self, path: &str) -> Arc<dyn MappedFile> {
        let handle = self.open(path, O_RDONLY).unwrap();
        let view = self.files.mapped(handle, &mut self.guard).unwrap();
        self.close(handle);
        view
    }

    /// What has been paid for shared mappings at the task's label: bytes, and descriptors.
    fn deposits(&self) -> (u64, u64) {
        let books = self.guard.books.borrow();
        (self.disk(), books.shared_descriptors.get(&self.guard.label).copied().unwrap_or(0))
    }
}

/// A task that has mapped a host file, and a page of `/tmp` that has no name any more.
fn mapper(host: &Folder) -> (Task, [Arc<dyn MappedFile>; 2]) {
    let mut task = host.task(&["file:/file:rw"]);
    task.save("/tmp/file", "text").unwrap();
    let views = ["/file", "/tmp/file"].map(|path| task.map(path));
    task.remove("/tmp/file", 0).unwrap();
    (task, views)
}

#[test]
fn an_inherited_mapping_stays_paid_for_until_its_last_holder_ends() {
    let host = Folder::with(&["file"]);
    let (mut parent, _views) = mapper(&host);
    let mut child = parent.fork();
    let mut grandchild = child.fork();
    parent.end();
    child.end();
    assert_eq!(grandchild.deposits(), (4096, 1));
    grandchild.end();
    assert_eq!(grandchild.deposits(), (0, 0));
}

#[test]
fn a_risen_heir_pays_at_its_own_label_and_its_end_does_not_show() {
    let host = Folder::with(&["file"]);
    let (mut low, _views) = mapper(&host);
    let mut high = low.fork_at("alice");
    let before = low.deposits();
    assert_eq!((high.deposits(), high.guard.is_evicted), ((4096, 1), false));
    high.end();
    assert_eq!((high.deposits(), low.deposits()), ((0, 0), before));
    low.fork().end();
    low.end();
    assert_eq!(low.deposits(), (0, 0));
}

#[test]
fn a_task_that_cannot_pay_for_what_it_inherits_is_ended() {
    let host = Folder::with(&["file"]);
    let (mut parent, _views) = mapper(&host);
    let mut child = parent.fork();
    child.guard.disk_limit = 0;
    child.rise("alice");
    assert!(child.guard.is_evicted);

    parent.guard.descriptor_limit = 200;
    (0..101).for_each(|_| _ = parent.open("/file", O_RDONLY).unwrap());
    assert!(parent.fork().guard.is_evicted);
}

#[test]
fn a_child_needs_no_descriptors_to_rise_with_its_parents_libraries() {
    let host = Folder::with(&["lib/common", "lib/secret"]);
    let mut low = host.task(&["lib:/libraries"]);
    let _view = low.map("/libraries/common");
    let mut high = low.fork();
    high.guard.descriptor_limit = 0;
    high.rise("alice");
    assert!(!high.guard.is_evicted);

    high.guard.descriptor_limit = 100;
    let _views = [&mut high, &mut low].map(|task| task.map("/libraries/secret"));
    assert_eq!(low.deposits(), (0, 2));
}

#[test]
fn handles_count_as_memory() {
    let mut task = Folder::with(&[]).task(&[]);
    task.guard.memory_limit = 64 << 10;
    let refusal = (0..1000).map(|_| task.open("/tmp", O_RDONLY)).find(Result::is_err);
    assert_eq!(refusal, Some(errno(ENOMEM)));
    assert_eq!(task.fork().guard.memory, 64 << 10);
    task.end();
}

#[test]
fn a_listing_counts_as_memory_while_it_is_kept() {
    let host = Folder::with(&["open/"]);
    let mut task = host.task(&["open:/out:rw"]);
    for folder in ["/out", "/tmp"] {
        (0..200).for_each(|n| task.save(&format!("{folder}/{n:0250}"), "").unwrap());
        let handle = task.open(folder, O_RDONLY).unwrap();
        task.guard.memory_limit = 0;
        assert_eq!(task.list(handle, 4096), errno(ENOMEM));
        task.guard.memory_limit = 1 << 20;
        task.list(handle, 4096).unwrap();
        assert_eq!(task.guard.memory, 64 << 10);
        task.close(handle);
        assert_eq!(task.guard.memory, 0);
    }
}
