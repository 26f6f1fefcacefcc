//! `inotify` and `F_NOTIFY`.
//!
//! The runtime finds changes by looking, with the calls that the program could make itself. So an
//! event is a read of the folder and no more, and changes from outside the run show too. What leaves
//! no trace, such as opening a file, or making one and removing it between two looks, has no event.

mod dnotify;
mod inotify;
mod snapshot;

pub use self::dnotify::{next_look, signal_changes, watch_folder};
pub use self::inotify::Inotify;
use crate::kernel::Context;
use crate::platform::clock;
use crate::sched::{Lifecycle, Transition};

/// The nanoseconds between two looks while the program waits.
const INTERVAL: u64 = 25_000_000;
/// The pause after a look is at least so many times as long as the look was.
const RESTRAINT: u64 = 20;

/// When to look.
#[derive(Clone, Copy, Default)]
struct LookTimes {
    /// The soonest time for a look, and that by which there is to be one.
    earliest: u64,
    due: u64,
}

impl LookTimes {
    /// Those after a look that began at `start` and has just ended.
    fn after(start: u64) -> Self {
        let earliest = clock::after((clock::now() - start) * RESTRAINT);
        Self { earliest, due: earliest.max(clock::after(INTERVAL)) }
    }
}

/// It is among the kernel's extensions once the task has watched a file.
#[derive(Default)]
struct HasWatched();

impl Lifecycle for HasWatched {
    fn after(&mut self, _: Transition) {
        let Self() = self;
    }
}

/// Whether the program counts on being told of every change. It must then never be given a size from
/// before the last look, since no event would follow.
pub fn has_watched(cx: &Context) -> bool {
    cx.extensions.find::<HasWatched>().is_some()
}

fn note_watch(cx: &mut Context) {
    cx.extensions.get::<HasWatched>();
}
