//! The guest's vCPUs: what each is doing, and which may run what. Nothing here waits.

use alloc::vec::Vec;

use seif_abi::NEVER;

use super::ThreadKey;
use super::events::LOGICAL_SLICE;
use crate::platform::clock;
use crate::platform::cpu::SuspendedThread;
use crate::platform::cpu::vcpu::{self, lowest};

/// What the scheduler keeps for one vCPU.
pub(super) struct VcpuState {
    /// The thread whose stack it is on, or the null key for its idle stack.
    pub current: ThreadKey,
    /// The one that it has just left, until that stack has been put away.
    pub previous: ThreadKey,
    /// Its idle stack, while it is on a thread's. A guest's only vCPU has none.
    pub idle_stack: Option<SuspendedThread>,
    /// The deadline of its timer in the host. It is only ever moved earlier, since a call costs as
    /// much as a timer that fires for nothing.
    pub timer: u64,
    /// When it wakes by itself, if it is idle.
    pub idle_until: u64,
    /// Whether it knows that threads wait for it, and so ends turns.
    pub is_slicing: bool,
    /// The syscalls left of a turn under `lockstep`.
    pub syscalls_left: u32,
    /// How much of the monotonic clock went by before it began or while it slept.
    pub idle_time: u64,
    /// Its busy time when the current thread's turn began.
    pub turn_start: u64,
}

/// Sets of vCPUs are words, with a bit for each.
pub(super) struct Vcpus {
    pub all: Vec<VcpuState>,
    /// Those that wait for a thread; and those that have been woken for one, and have yet to look.
    idle: u64,
    woken: u64,
    /// How many there can be. It is lowered when the host refuses one.
    pub max_count: usize,
    /// Since when there have always been threads waiting for a vCPU.
    pub queue_since: Option<u64>,
    /// When a timer last interrupted one of them.
    pub last_timer: u64,
}

/// What is left of the ready threads when all idle vCPUs have been given one.
#[derive(Clone, Copy, Default)]
pub(super) struct Backlog {
    /// Whether this vCPU could run one of them, and whether a further vCPU could.
    pub is_here: bool,
    pub wants_vcpu: bool,
}

impl VcpuState {
    fn new(current: ThreadKey) -> Self {
        Self {
            current,
            previous: current,
            idle_stack: None,
            timer: NEVER,
            idle_until: NEVER,
            is_slicing: false,
            syscalls_left: LOGICAL_SLICE,
            idle_time: clock::now(),
            turn_start: 0,
        }
    }
}

impl Vcpus {
    pub fn new(current: ThreadKey) -> Self {
        let (all, max_count) = ([VcpuState::new(current)].into(), vcpu::max_count());
        Self { all, idle: 0, woken: 0, max_count, queue_since: None, last_timer: 0 }
    }

    pub fn own(&self) -> &VcpuState {
        &self.all[vcpu::index()]
    }

    pub fn own_mut(&mut self) -> &mut VcpuState {
        &mut self.all[vcpu::index()]
    }

    fn others(&self) -> impl Iterator<Item = (usize, &VcpuState)> {
        self.all.iter().enumerate().filter(|&(index, _)| index != vcpu::index())
    }

    /// Records one that the host has just made, and that is about to look for a thread.
    pub fn add(&mut self) {
        self.woken |= 1 << self.all.len();
        self.all.push(VcpuState::new(ThreadKey::default()));
    }

    /// Those that may run a thread with this affinity. Until the guest has one of them, all may.
    pub fn allowed(&self, affinity: u64) -> u64 {
        let all = vcpu::first(self.all.len());
        if affinity & all == 0 { all } else { affinity & all }
    }

    /// The set of the other vCPUs whose current thread `is_chosen`.
    pub fn others_running(&self, is_chosen: impl Fn(ThreadKey) -> bool) -> u64 {
        let busy = self.others().filter(|(_, it)| it.current != ThreadKey::default());
        busy.filter(|(_, it)| is_chosen(it.current)).map(|(index, _)| 1 << index).sum()
    }

    /// Whether another vCPU will look at the deadlines by this one.
    pub fn is_watched(&self, deadline: u64) -> bool {
        self.others().any(|(_, other)| other.timer.min(other.idle_until) <= deadline)
    }

    pub fn begin_idle(&mut self, until: u64) {
        self.idle |= 1 << vcpu::index();
        self.own_mut().idle_until = until;
    }

    pub fn end_idle(&mut self) {
        let others = !(1 << vcpu::index());
        (self.idle, self.woken) = (self.idle & others, self.woken & others);
        self.own_mut().idle_until = NEVER;
    }

    /// Wakes an idle vCPU for each of the ready threads, which have these affinities. If this vCPU
    /// `is_soon_free`, it keeps those that it may run.
    pub fn offer(&mut self, affinities: impl Iterator<Item = u64>, is_soon_free: bool) -> Backlog {
        let (mut coming, mut backlog) = (self.woken, Backlog::default());
        let unmade = vcpu::first(self.max_count) & !vcpu::first(self.all.len());
        for affinity in affinities {
            let allowed = self.allowed(affinity);
            if is_soon_free && allowed >> vcpu::index() & 1 != 0 {
                backlog.is_here = true;
            } else if coming & allowed != 0 {
                coming &= !lowest(coming & allowed);
            } else if self.idle & allowed != 0 {
                let chosen = lowest(self.idle & allowed);
                (self.idle, self.woken) = (self.idle & !chosen, self.woken | chosen);
                vcpu::wake(chosen);
            } else {
                backlog.wants_vcpu |= affinity & unmade != 0;
                if allowed >> vcpu::index() & 1 == 0 {
                    self.start_slicing(allowed);
                    continue;
                }
                backlog.is_here = true;
                if coming | self.idle == 0 {
                    break;
                }
            }
        }
        backlog
    }

    /// A thread waits for one of these busy vCPUs, so one of them must end turns.
    fn start_slicing(&mut self, allowed: u64) {
        let chosen = &mut self.all[allowed.trailing_zeros() as usize];
        if !core::mem::replace(&mut chosen.is_slicing, true) {
            vcpu::wake(lowest(allowed));
        }
    }
}
