//! Signals that wait to be delivered.

use alloc::collections::VecDeque;

use linux_raw_sys::general::SIGRTMIN;

use super::{SigInfo, SignalSet};
use crate::kernel::Kernel;
use crate::platform::{Errno, Narrow, Result};

#[derive(Default)]
pub(super) struct PendingSignals {
    /// Which signals are in the queue.
    set: SignalSet,
    queue: VecDeque<SigInfo>,
}

impl PendingSignals {
    pub fn set(&self) -> SignalSet {
        self.set
    }

    /// Real-time signals queue up to `limit`, and others are merged. A timer has one signal waiting
    /// at most, which counts its overruns.
    pub fn add(&mut self, info: SigInfo, limit: u64) -> Result {
        let is_pending = self.set.contains(info.signal);
        if let Some((id, overruns)) = info.timer() {
            for waiting in self.queue.iter_mut().filter(|it| it.signal == info.signal) {
                if let Some((_, earlier)) = waiting.timer().filter(|&(other, _)| other == id) {
                    let value = waiting.fields[1];
                    *waiting = SigInfo::from_timer(info.signal, id, earlier + overruns + 1, value);
                    return Ok(());
                }
            }
        } else if info.signal < SIGRTMIN {
            if is_pending {
                return Ok(());
            }
        } else if self.queue.len() as u64 >= limit {
            // Only `sigqueue` and the like may fail; `kill` loses no more than the count.
            if info.code < 0 {
                return Err(Errno::EAGAIN);
            }
            if is_pending {
                return Ok(());
            }
        }
        self.queue.push_back(info);
        self.set = self.set | SignalSet::only(info.signal);
        Ok(())
    }

    /// Takes the oldest of the lowest signal in `wanted`.
    fn take(&mut self, wanted: SignalSet) -> Option<SigInfo> {
        let signal = (self.set & wanted).lowest()?;
        let index = self.queue.iter().position(|info| info.signal == signal)?;
        let info = self.queue.remove(index)?;
        if self.queue.iter().all(|info| info.signal != signal) {
            self.set = self.set - SignalSet::only(signal);
        }
        Some(info)
    }

    pub fn discard(&mut self, unwanted: SignalSet) {
        if !(self.set & unwanted).is_empty() {
            self.queue.retain(|info| !unwanted.contains(info.signal));
            self.set = self.set - unwanted;
        }
    }
}

/// The signals that wait for the running thread or its process. A new one wakes the pollers.
pub fn pending(kernel: &Kernel) -> SignalSet {
    kernel.thread().signals.pending.set | kernel.process().signals.pending.set
}

/// Takes one of those signals that is in `wanted`.
pub fn take(kernel: &mut Kernel, wanted: SignalSet) -> Option<SigInfo> {
    let own = kernel.thread_mut().signals.pending.take(wanted);
    let process = kernel.process_mut();
    let info = own.or_else(|| process.signals.pending.take(wanted))?;
    if let Some((id, overruns)) = info.timer() {
        process.timers.record_overruns(id, overruns.i32());
    }
    Some(info)
}
