//! A guest and its vCPUs, as other threads see them. A slot holds one task after another.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};

use parking_lot::{Mutex, RwLock};
use seif_calls::Caller;
use seif_monitor::{Account, Sleeper, TaskId};
use seif_world::Files;

use crate::memory::GuestCharges;
use crate::parker::Parker;
use crate::vcpu::{VcpuSlot, VcpuState};
use crate::{Counts, Platform, Space, Start};

pub(crate) struct Slot<P: Platform> {
    /// Held through each attempt at a call, so a task makes one at a time, however many vCPUs it has.
    /// A vCPU needs it to enter the guest, and does not hold it there or while it waits.
    pub guest: Mutex<Guest<P>>,
    /// Its thread starts and reaps each task.
    pub first: Arc<VcpuSlot<P>>,
    /// The task's further vCPUs, until their threads are done with it.
    pub added: RwLock<Vec<Arc<VcpuSlot<P>>>>,
    /// The index of the vCPU that last went to sleep. It gets the task's events.
    pub listener: AtomicUsize,
    /// Whether a thread is in [`Self::stop_vcpus`], and where it sleeps.
    is_stopping_vcpus: AtomicBool,
    stopper: Parker,
    status: AtomicU8,
    /// How often the label of a task in this slot has changed.
    pub relabels: AtomicU64,
}

/// What other threads have to tell a slot's threads. Within one task it only goes down this list.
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
    pub counts: Counts,
    /// Its latest wait for something outside the run.
    pub outside: Option<Sleeper>,
    /// Whether it has just been woken only to say again what it waits for.
    pub has_asked_again: bool,
    pub vcpus: Vec<VcpuState>,
    /// The CPU time that the first vCPU's thread had used before, and that of the others once they
    /// have ended.
    pub cpu_before: u64,
    pub added_cpu: u64,
    /// It is a template whose memory must not change any more, so no vCPU goes on.
    pub is_frozen: bool,
}

impl<P: Platform> Slot<P> {
    pub fn new(space: P::Space) -> Self {
        let (added, listener, is_stopping_vcpus, stopper, relabels) = Default::default();
        Self {
            first: Arc::new(VcpuSlot::new(0, space.page())),
            guest: Mutex::new(Guest { space, task: None }),
            added,
            listener,
            is_stopping_vcpus,
            stopper,
            status: AtomicU8::new(Status::Ended as u8),
            relabels,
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

    /// Its threads must then be [woken](Self::wake).
    pub fn advance(&self, to: Status) {
        self.status.fetch_max(to as u8, SeqCst);
    }

    /// Gets its threads out of the guest or their sleep.
    pub fn wake(&self) {
        self.for_each_vcpu(|vcpu| vcpu.wake());
    }

    pub fn unpark(&self) {
        self.for_each_vcpu(|vcpu| vcpu.parker.unpark());
    }

    pub fn for_each_vcpu(&self, visit: impl FnMut(&Arc<VcpuSlot<P>>)) {
        std::iter::once(&self.first).chain(&*self.added.read()).for_each(visit);
    }

    pub fn has_several_vcpus(&self) -> bool {
        !self.added.read().is_empty()
    }

    pub fn listener(&self) -> Arc<VcpuSlot<P>> {
        let (index, added) = (self.listener.load(SeqCst), self.added.read());
        added.iter().find(|vcpu| vcpu.index == index).unwrap_or(&self.first).clone()
    }

    /// Waits until no vCPU is in the guest. None enters while the guest is locked, which the borrow
    /// of its memory shows.
    pub fn stop_vcpus(&self, _: &mut P::Space) {
        self.is_stopping_vcpus.store(true, SeqCst);
        self.for_each_vcpu(|vcpu| vcpu.kick());
        let is_any_in_guest = || {
            let mut is_any = false;
            self.for_each_vcpu(|vcpu| is_any |= vcpu.is_in_guest.load(SeqCst));
            is_any
        };
        while is_any_in_guest() {
            self.stopper.spin_then_park();
        }
        self.is_stopping_vcpus.store(false, SeqCst);
    }

    pub fn leave_guest(&self, vcpu: &VcpuSlot<P>) {
        vcpu.is_in_guest.store(false, SeqCst);
        if self.is_stopping_vcpus.load(SeqCst) {
            self.stopper.unpark();
        }
    }

    pub fn note_relabel(&self) {
        self.relabels.fetch_add(1, Relaxed);
    }
}
