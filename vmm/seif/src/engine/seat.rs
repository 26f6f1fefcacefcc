//! A guest and its thread, as other threads see them.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, OnceLock};

use seif_abi::page::event;
use seif_abi::{Call, Reply};
use seif_calls::Caller;
use seif_machine::{Kicker, SharedPage, Space, Start};
use seif_monitor::TaskId;
use seif_world::Files;

use super::bell::Bell;
use super::budget::Account;

pub(super) struct Seat {
    pub page: SharedPage,
    /// Never held while the guest runs or its thread waits.
    pub room: Mutex<Room>,
    /// Ends any wait of the thread.
    pub bell: Bell,
    pub kicker: OnceLock<Kicker>,
    /// Set before the thread last looks for events and enters the guest.
    pub is_in_guest: AtomicBool,
    pub has_ended: AtomicBool,
    /// The task's files have yet to hear of a change of its label.
    pub has_risen: AtomicBool,
    /// Something outside the run may wake the task.
    pub awaits_outside: AtomicBool,
    pub is_polled: AtomicBool,
    /// Another guest has stood still for a whole turn, while its thread polled for this one.
    pub owes_turn: AtomicBool,
    /// Where it was last seen to stream.
    pub core: AtomicUsize,
    /// The thread is to end, once it has no task.
    pub is_dismissed: AtomicBool,
}

pub(super) struct Room {
    pub space: Space,
    pub tenant: Option<Tenant>,
}

/// The task in a seat.
pub(super) struct Tenant {
    pub id: TaskId,
    pub pid: u32,
    pub start: Start,
    pub files: Files,
    pub caller: Caller,
    /// Its encoded boot record.
    pub boot: Vec<u8>,
    pub account: Account,
    /// The number of the last call taken from the page.
    pub sequence: u64,
    /// The answer to that call, if it must wait for the guest's doorbell.
    pub withheld: Option<Reply>,
    /// Whether the poller may take the next call.
    pub is_open: bool,
}

impl Seat {
    pub fn new(space: Space) -> Self {
        Self {
            page: space.shared_page(),
            room: Mutex::new(Room { space, tenant: None }),
            bell: Bell::default(),
            kicker: OnceLock::new(),
            is_in_guest: AtomicBool::new(false),
            has_ended: AtomicBool::new(false),
            has_risen: AtomicBool::new(false),
            awaits_outside: AtomicBool::new(false),
            is_polled: AtomicBool::new(false),
            owes_turn: AtomicBool::new(false),
            core: AtomicUsize::new(usize::MAX),
            is_dismissed: AtomicBool::new(false),
        }
    }

    /// Sets events, and says whether the guest needs a kick to notice them.
    pub fn raise(&self, bits: u32) -> bool {
        if bits & event::READY != 0 {
            // The task now asks again for all that it still waits for.
            self.awaits_outside.store(false, Relaxed);
        }
        self.page.info.events.fetch_or(bits, SeqCst) == 0 && self.is_in_guest.load(SeqCst)
    }

    pub fn has_events(&self) -> bool {
        self.page.info.events.load(SeqCst) != 0
    }

    pub fn note_rise(&self) {
        self.has_risen.store(true, Relaxed);
        self.page.info.rises.fetch_add(1, Relaxed);
    }

    pub fn kick(&self) {
        if let Some(kicker) = self.kicker.get().filter(|_| self.is_in_guest.load(SeqCst)) {
            kicker.kick();
        }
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
