//! A task, as the world sees it.

use std::fmt::Arguments;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use seif_abi::Error;
use seif_monitor::{Outcome, Resource, TaskId};
use seif_world::{Guard, Resource as Spent};

use super::reactor::Wake;
use super::run::Run;
use super::seat::Seat;
use crate::Label;

#[derive(Clone, Copy)]
pub(super) struct TaskGuard<'a> {
    pub run: &'a Arc<Run>,
    pub seat: &'a Arc<Seat>,
    pub id: TaskId,
    pub pid: u32,
    /// Whether the task waits for descriptors without the monitor's knowing, and keeps its turn.
    pub keeps_turn: bool,
    /// Whether it has been made to wait for one.
    pub is_waiting: bool,
    /// Whether it only looks at descriptors, and will not wait for them.
    pub is_glancing: bool,
}

impl<'a> TaskGuard<'a> {
    pub fn new(run: &'a Arc<Run>, seat: &'a Arc<Seat>, id: TaskId, pid: u32) -> Self {
        Self { run, seat, id, pid, keeps_turn: false, is_waiting: false, is_glancing: false }
    }
}

impl Guard for TaskGuard<'_> {
    fn may_read(&mut self, label: &Label, cause: Arguments<'_>) -> Result<(), Error> {
        Ok(self.run.monitor(|monitor| monitor.may_read(self.id, label, || cause.to_string()))?)
    }

    fn may_write(&mut self, label: &Label, cause: Arguments<'_>) -> Result<(), Error> {
        Ok(self.run.monitor(|monitor| monitor.may_write(self.id, label, || cause.to_string()))?)
    }

    fn may_modify(&mut self, label: &Label, cause: Arguments<'_>) -> Result<(), Error> {
        Ok(self.run.monitor(|monitor| monitor.may_modify(self.id, label, || cause.to_string()))?)
    }

    fn can_read(&self, label: &Label) -> bool {
        self.run.monitor(|monitor| monitor.sees(self.id, label))
    }

    fn can_write(&self, label: &Label) -> bool {
        self.run.monitor(|monitor| monitor.reaches(self.id, label))
    }

    fn label(&self) -> Label {
        self.run.monitor(|monitor| monitor.label(self.id).cloned()).unwrap_or_else(|_| Label::top())
    }

    fn charge(&mut self, resource: Spent, amount: u64) -> bool {
        let charged = self.run.monitor(|monitor| match resource {
            Spent::Disk => monitor.spend(self.id, Resource::Disk, amount),
            Spent::SharedDescriptors => monitor.spend(self.id, Resource::Descriptors, amount),
            Spent::Memory => monitor.charge(self.id, Resource::Memory, amount),
            Spent::Descriptors => monitor.charge(self.id, Resource::Descriptors, amount),
        });
        charged.is_ok()
    }

    fn refund(&mut self, resource: Spent, amount: u64) {
        self.run.monitor(|monitor| match resource {
            Spent::Disk => monitor.recover(self.id, Resource::Disk, amount),
            Spent::SharedDescriptors => monitor.recover(self.id, Resource::Descriptors, amount),
            Spent::Memory => monitor.refund(self.id, Resource::Memory, amount),
            Spent::Descriptors => monitor.refund(self.id, Resource::Descriptors, amount),
        });
    }

    fn evict(&mut self) {
        self.run.monitor(|monitor| monitor.end(self.id, Outcome::OutOfMemory));
    }

    fn wake_on(&mut self, fd: BorrowedFd<'_>, events: u16) {
        if self.is_glancing {
            return;
        }
        self.is_waiting = true;
        let wake = if self.keeps_turn { Wake::Thread(self.id) } else { Wake::Task(self.id) };
        self.seat.awaits_outside.fetch_or(!self.keeps_turn, Relaxed);
        self.run.reactor.watch(self.run, fd, events, wake);
    }

    fn wake(&mut self, task: u64) {
        self.run.monitor(|monitor| monitor.wake(TaskId(task), Some(self.id)));
    }

    fn task(&self) -> u64 {
        self.id.0
    }

    fn pid(&self) -> u32 {
        self.pid
    }

    fn now(&self) -> Duration {
        self.run.clock.epoch + Duration::from_nanos(self.run.now(self.id))
    }
}
