//! A guest and its thread, as other threads see them. A slot holds one task after another.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64};

use parking_lot::Mutex;
use seif_abi::{Call, Reply};
use seif_calls::Caller;
use seif_monitor::{Account, Sleeper, TaskId};
use seif_world::Files;

use crate::memory::GuestCharges;
use crate::parker::Parker;
use crate::{Platform, Space, Start};

pub(crate) struct Slot<P: Platform> {
    pub page: <P::Space as Space>::Page,
    /// Held through each attempt at a call, so a task makes one at a time. Never held while the
    /// guest runs or its thread waits.
    pub guest: Mutex<Guest<P>>,
    /// Ends any wait of the thread.
    pub parker: Parker,
    pub kicker: OnceLock<Box<dyn Fn() + Send + Sync>>,
    status: AtomicU8,
    /// Set before the thread last looks at its status and events, and enters the guest.
    pub is_in_guest: AtomicBool,
    /// How often the label of a task in this slot has changed.
    pub relabels: AtomicU64,
    /// Whether the poller has it, or is about to.
    pub is_polled: AtomicBool,
}

/// What other threads have to tell a slot's thread. Within one task it only goes down this list.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    Live,
    /// The monitor will end the task when its turn comes, and its guest is to stop now.
    Stopping,
    /// The monitor has ended it.
    Ended,
    /// The slot is to get no other task.
    Dismissed,
}

pub(crate) struct Guest<P: Platform> {
    pub space: P::Space,
    pub task: Option<Task>,
}

/// The state that is one task's own, beside that in the monitor.
pub(crate) struct Task {
    pub id: TaskId,
    pub start: Start,
    pub account: Account,
    pub files: Files,
    /// The value of [`Slot::relabels`] that the files are up to date with.
    pub relabels: u64,
    pub caller: Caller,
    /// Its encoded boot record.
    pub boot: Vec<u8>,
    pub charges: GuestCharges,
    /// Its latest wait for something outside the run.
    pub outside: Option<Sleeper>,
    /// The number of the last call taken from the page.
    pub sequence: u64,
    pub next_call: NextCall,
}

/// Who may take the guest's next call.
#[derive(Clone, Copy)]
pub(crate) enum NextCall {
    /// Its own thread.
    Own,
    /// That or the poller.
    Anyone,
    /// Nobody yet: the poller has this answer to the last one, which must wait for the doorbell.
    Withheld(Reply),
}

impl<P: Platform> Slot<P> {
    pub fn new(space: P::Space) -> Self {
        Self {
            page: space.page(),
            guest: Mutex::new(Guest { space, task: None }),
            parker: Parker::default(),
            kicker: OnceLock::new(),
            status: AtomicU8::new(Status::Ended as u8),
            is_in_guest: AtomicBool::new(false),
            relabels: AtomicU64::new(0),
            is_polled: AtomicBool::new(false),
        }
    }

    pub fn status(&self) -> Status {
        use Status::*;
        [Live, Stopping, Ended, Dismissed][usize::from(self.status.load(SeqCst))]
    }

    pub fn is_live(&self) -> bool {
        self.status() == Status::Live
    }

    /// For a new task.
    pub fn revive(&self) {
        self.status.store(Status::Live as u8, SeqCst);
    }

    /// The thread must then be [woken](Self::wake).
    pub fn advance(&self, to: Status) {
        self.status.fetch_max(to as u8, SeqCst);
    }

    /// Gets the thread out of its guest or its sleep.
    pub fn wake(&self) {
        self.kick();
        self.parker.unpark();
    }

    pub fn kick(&self) {
        if let Some(kick) = self.kicker.get().filter(|_| self.is_in_guest.load(SeqCst)) {
            kick();
        }
    }

    /// Sets events, and says whether the guest needs a kick to notice them.
    pub fn raise(&self, bits: u32) -> bool {
        self.page.info.events.fetch_or(bits, SeqCst) == 0 && self.is_in_guest.load(SeqCst)
    }

    pub fn has_events(&self) -> bool {
        self.page.info.events.load(SeqCst) != 0
    }

    pub fn note_relabel(&self) {
        self.relabels.fetch_add(1, Relaxed);
    }

    /// A copy of the guest's call and its number, unless that is still `last`.
    pub fn request(&self, last: u64) -> Option<(u64, Call)> {
        let request = &self.page.request;
        let sequence = Some(request.sequence.load(Acquire)).filter(|&it| it != last)?;
        Some((sequence, zerocopy::transmute!(request.call.each_ref().map(|it| it.load(Relaxed)))))
    }

    pub fn respond(&self, sequence: u64, reply: Reply) {
        let (response, words): (_, [u64; 6]) = (&self.page.response, zerocopy::transmute!(reply));
        response.reply.iter().zip(words).for_each(|(slot, word)| slot.store(word, Relaxed));
        response.sequence.store(sequence, Release);
    }
}
