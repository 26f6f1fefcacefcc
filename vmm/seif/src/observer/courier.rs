//! Hands notices to their sink on another thread, so that a sink that blocks cannot stop the run.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use super::NoticeSink;

/// How long the run waits for a notice, so that it comes before what its task prints next.
const PATIENCE: Duration = Duration::from_millis(500);
/// How long the last notices may take once the run has ended.
const GRACE: Duration = Duration::from_secs(1);

pub(super) struct Courier {
    sink: NoticeSink,
    bag: Mutex<Bag>,
    is_done: Condvar,
}

#[derive(Default)]
struct Bag {
    /// A run has a limited number of notices.
    lines: VecDeque<String>,
    /// Whether a thread is at work. There is one only while there are lines.
    is_out: bool,
}

impl Courier {
    pub fn new(sink: NoticeSink) -> Arc<Self> {
        Arc::new(Self { sink, bag: Mutex::default(), is_done: Condvar::new() })
    }

    /// Waits a moment for the line to arrive, unless the sink is behind already.
    pub fn send(self: &Arc<Self>, line: String) {
        let mut bag = self.bag();
        bag.lines.push_back(line);
        if !bag.is_out {
            let own = Arc::clone(self);
            let thread = thread::Builder::new().name("seif-notices".into());
            bag.is_out = thread.spawn(move || own.deliver()).is_ok();
            self.wait(bag, PATIENCE);
        }
    }

    pub fn finish(&self) {
        let bag = self.bag();
        if bag.is_out {
            self.wait(bag, GRACE);
        } else if !bag.lines.is_empty() {
            // No thread could be started for these.
            drop(bag);
            self.deliver();
        }
    }

    fn deliver(&self) {
        let mut bag = self.bag();
        while let Some(line) = bag.lines.pop_front() {
            drop(bag);
            // The panic has been reported, and costs this line alone.
            let _ = catch_unwind(AssertUnwindSafe(|| (self.sink)(&line)));
            bag = self.bag();
        }
        bag.is_out = false;
        self.is_done.notify_all();
    }

    fn wait(&self, bag: MutexGuard<'_, Bag>, longest: Duration) {
        drop(self.is_done.wait_timeout_while(bag, longest, |bag| bag.is_out));
    }

    fn bag(&self) -> MutexGuard<'_, Bag> {
        self.bag.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
