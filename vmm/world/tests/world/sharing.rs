//! Shared mappings, and the futexes on them.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use seif_abi::Call;
use seif_abi::file::set;
use seif_abi::host::{MappedFile, SharedMapping, SharedWord};
use seif_abi::memory::{FUTEX_CANCEL, FUTEX_WAIT, FUTEX_WAKE, MAX_WAITERS};
use seif_world::Config;

use crate::rig::*;

fn task() -> Task {
    Task::new(Config { no_system: true, ..Config::default() })
}

impl Task {
    fn share(&mut self, handle: u64, is_written: bool) -> Answer<Arc<dyn MappedFile>> {
        self.files.mapped_shared(SharedMapping { handle, is_written, windows: 1 }, &mut self.engine)
    }
}

#[test]
fn what_a_rise_leaves_in_tmp_does_not_tell_whether_the_task_lived() {
    let blocks = [false, true].map(|is_killed_from_above| {
        let mut low = task();
        let handle = low.open("/tmp/file", O_RDWR | O_CREAT).unwrap();
        low.set("/tmp/file", set::SIZE, &[1 << 20]).unwrap();
        let mapping = low.share(handle, true).unwrap().shared().unwrap().handle();
        low.files.unmap(mapping, &mut low.engine);
        let mut high = low.fork();
        low.close(handle);
        high.engine.is_stopped = is_killed_from_above;
        high.rise("alice");
        low.stat("/tmp/file").unwrap().blocks
    });
    assert_eq!(blocks, [0, 0]);
}

#[test]
fn where_a_load_fills_a_hole_a_mapping_is_a_write() {
    let host = Folder::in_memory();
    let mut task = Task::new(Config { disk: Some(1 << 20), ..host.config(&[".:/out:rw"]) });
    let [small, vast] = [("/out/small", 4096), ("/out/vast", 1 << 30)].map(|(path, size)| {
        task.save(path, "").unwrap();
        task.set(path, set::SIZE, &[size]).unwrap();
        task.open(path, O_RDONLY).unwrap()
    });
    assert_eq!(task.share(vast, false).map(drop), errno(ENOSPC));
    let handle = task.share(small, false).unwrap().shared().unwrap().handle();

    task.rise("alice");
    let mapping = SharedMapping { handle, is_written: false, windows: 1 };
    let kept = task.files.remap(&[mapping], true, &mut task.engine).remove(0);
    for view in [kept, task.share(small, false).unwrap()] {
        assert!(view.shared().is_none());
        assert_eq!(view.read_at(0, &mut [1; 8]), Ok(8));
    }
}

#[test]
fn a_store_by_the_host_never_undoes_a_truncation() {
    let host = Folder::with(&[]);
    let mut task = host.task(&[".:/out:rw"]);
    for path in ["/tmp/file", "/out/file"] {
        let handle = task.open(path, O_RDWR | O_CREAT).unwrap();
        let (view, is_done) = (task.share(handle, true).unwrap(), AtomicBool::new(false));
        let store = || _ = view.shared().unwrap().write_at(1 << 19, b"x");
        let regrown = std::thread::scope(|scope| {
            scope.spawn(|| (0..).take_while(|_: &u64| !is_done.load(SeqCst)).for_each(|_| store()));
            let regrows = |_: &u32| {
                let resized = [1 << 20, 0].map(|size| task.set(path, set::SIZE, &[size]));
                resized != [Ok(()); 2] || view.shared().unwrap().size() != 0
            };
            let regrown = (0..2000).find(regrows);
            is_done.store(true, SeqCst);
            regrown
        });
        assert_eq!(regrown, None, "{path}");
    }
}

#[test]
fn a_crowd_on_one_futex_is_woken_in_order_and_leaves_with_its_task() {
    let mut first = task();
    let file = first.open("/tmp/file", O_RDWR | O_CREAT).unwrap();
    let handle = first.share(file, true).unwrap().shared().unwrap().handle();
    let futex = |task: &mut Task, op: u32, value: u64, name: u64| {
        let (call, word) = (Call::new(op, [OUT, value, 1, name]), SharedWord { handle, offset: 0 });
        task.files.futex((&call, Some(word)), &mut task.memory, &mut task.engine)
    };
    let mut second = first.fork();
    for name in 0..MAX_WAITERS as u64 {
        for task in [&mut first, &mut second] {
            assert_eq!(futex(task, FUTEX_WAIT, 0, name), Err(Error::WOULD_BLOCK));
        }
    }
    assert_eq!(futex(&mut first, FUTEX_WAKE, 3, 0), Ok(3));
    assert_eq!([0, 1, 2].map(|name| futex(&mut first, FUTEX_CANCEL, 0, name)), [1, 1, 0].map(Ok));
    // A wake-up that matches nobody looks at all of them, in steps between which it can be stopped.
    let (unmatched, word) = (Call::new(FUTEX_WAKE, [OUT, 1, 2]), SharedWord { handle, offset: 0 });
    for is_stopped in [false, true] {
        second.engine.is_stopped = is_stopped;
        let answer =
            second.files.futex((&unmatched, Some(word)), &mut second.memory, &mut second.engine);
        assert_eq!(answer.ok(), (!is_stopped).then_some(0));
    }
    second.end();
    assert_eq!(futex(&mut first, FUTEX_WAKE, 1 << 20, 0), Ok(MAX_WAITERS as u64 - 3));
}
