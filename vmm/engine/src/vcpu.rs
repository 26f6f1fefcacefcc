//! One vCPU and its thread, as other threads see them.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};

use seif_abi::{Call, Reply};

use crate::parker::Parker;
use crate::{Platform, Space, VcpuThread};

pub(crate) struct VcpuSlot<P: Platform> {
    /// Its place in [`crate::slot::Task::vcpus`].
    pub index: usize,
    pub page: <P::Space as Space>::Page,
    /// Ends any wait of the thread.
    pub parker: Parker,
    pub thread: OnceLock<Box<dyn VcpuThread>>,
    /// Set with the guest locked, before the thread last looks at its status and events.
    pub is_in_guest: AtomicBool,
    /// Whether the poller has it, or is about to.
    pub is_polled: AtomicBool,
    /// How many calls it has made since the poller last took it.
    pub polled_calls: AtomicU32,
}

/// What a task keeps for each of its vCPUs.
#[derive(Default)]
pub(crate) struct VcpuState {
    /// The number of the last call taken from the page.
    pub sequence: u64,
    pub next_call: NextCall,
    /// Whether it sleeps, with no deadline.
    pub is_idle: bool,
}

/// Who may take a vCPU's next call.
#[derive(Clone, Copy, Default)]
pub(crate) enum NextCall {
    /// Its own thread.
    #[default]
    Own,
    /// That or the poller.
    Anyone,
    /// Nobody yet: the poller has this answer to the last one, which must wait for the doorbell.
    Withheld(Reply),
}

impl<P: Platform> VcpuSlot<P> {
    pub fn new(index: usize, page: <P::Space as Space>::Page) -> Self {
        let (parker, thread, is_in_guest, is_polled, polled_calls) = Default::default();
        Self { index, page, parker, thread, is_in_guest, is_polled, polled_calls }
    }

    /// Gets the thread out of the guest or its sleep.
    pub fn wake(&self) {
        self.kick();
        self.parker.unpark();
    }

    pub fn kick(&self) {
        if let Some(thread) = self.thread.get().filter(|_| self.is_in_guest.load(SeqCst)) {
            thread.kick();
        }
    }

    /// Sets events, and says whether it needs a kick to notice them.
    pub fn raise(&self, bits: u32) -> bool {
        self.page.info.events.fetch_or(bits, SeqCst) == 0 && self.is_in_guest.load(SeqCst)
    }

    pub fn has_events(&self) -> bool {
        self.page.info.events.load(SeqCst) != 0
    }

    /// A copy of its call and that call's number, unless that is still `last`.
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
