//! A task's further vCPUs: making one, letting the task sleep only with the last, and ending them.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use seif_abi::page::Info;
use seif_abi::{Error, NEVER, Reply};

use super::{Role, Stay, Step, Stop, Thread, Worker};
use crate::run::ThreadRef;
use crate::slot::{Slot, Task};
use crate::vcpu::{VcpuSlot, VcpuState};
use crate::{Fault, Platform};

/// Keeps a vCPU in [`Slot::added`], and with that its task from being reaped.
pub(super) struct Added<P: Platform> {
    slot: Arc<Slot<P>>,
    index: usize,
    _run: ThreadRef<P>,
}

impl<P: Platform> Drop for Added<P> {
    fn drop(&mut self) {
        self.slot.added.write().retain(|vcpu| vcpu.index != self.index);
        self.slot.first.parker.unpark();
    }
}

impl<P: Platform> Thread<P> {
    pub(super) fn add_vcpu(&self) -> Result<Reply, Stop> {
        let added = Self::unless_frozen(&self.slot, |space, task| {
            let index = task.vcpus.len();
            if index >= self.run.cpus || task.charges.pay_for_vcpu(&task.account).is_err() {
                return Err(Error::BUDGET);
            }
            let started = self.start_vcpu(space, index);
            task.vcpus.push(VcpuState { is_idle: started.is_err(), ..VcpuState::default() });
            started.and(Ok(index as u64)).or(Err(Error::HOST))
        })?;
        Ok(added.map_or_else(Reply::from, |index| Reply::ok([index])))
    }

    fn start_vcpu(&self, space: &mut P::Space, index: usize) -> Result<(), Fault> {
        let (page, vcpu) = self.run.platform.add_vcpu(space)?;
        let own = Arc::new(VcpuSlot::<P>::new(index, page));
        let added = Added { slot: self.slot.clone(), index, _run: ThreadRef::new(&self.run) };
        copy_facts(&self.own.page.info, &own.page.info);
        own.page.info.vcpu.store(index as u64, Relaxed);
        self.slot.added.write().push(own.clone());
        Worker::new(&self.run, (&self.slot, own), vcpu, Role::Added(added)).spawn()
    }

    /// Makes this vCPU the one that hears of the task's events, and says whether all others are idle.
    pub(super) fn fall_asleep(&self, task: &mut Task, until: u64) -> bool {
        task.vcpus[self.own.index].is_idle = until == NEVER;
        self.slot.listener.store(self.own.index, SeqCst);
        let mut is_last = true;
        self.slot.for_each_vcpu(|other| {
            let is_idle = task.vcpus[other.index].is_idle && !other.has_events();
            is_last &= is_idle || other.index == self.own.index;
        });
        is_last
    }

    /// Ends a further vCPU, once its task has ended.
    pub(super) fn retire(&self, mut stay: Stay) -> Step {
        self.run.awake.fetch_sub(1, Relaxed);
        stay.meter.pay(&self.run.platform, &stay.account, u64::MAX);
        Self::with_task(&self.slot, |_, task| task.added_cpu += stay.meter.paid);
        Step::Exit
    }
}

/// The guest may have changed these, which misleads only itself.
fn copy_facts(from: &Info, to: &Info) {
    fn facts(info: &Info) -> impl Iterator<Item = &std::sync::atomic::AtomicU64> {
        let Info { epoch, tsc_khz, seed, task, pid, rises, max_vcpus, .. } = info;
        [epoch, tsc_khz, task, pid, rises, max_vcpus].into_iter().chain(seed)
    }
    facts(from).zip(facts(to)).for_each(|(from, to)| to.store(from.load(Relaxed), Relaxed));
}
