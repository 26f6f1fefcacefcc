//! Signals that wait to be delivered.

use alloc::collections::VecDeque;
use core::cell::{Cell, RefCell};

use linux_raw_sys::general::{RLIMIT_SIGPENDING, SI_TIMER, SIGRTMIN};

use super::{Info, bit};
use crate::errno::{Errno, Result};
use crate::num::Narrow;
use crate::process;

#[derive(Default)]
pub struct Pending {
    /// Which signals are in the queue.
    set: Cell<u64>,
    queue: RefCell<VecDeque<Info>>,
}

impl Pending {
    pub fn set(&self) -> u64 {
        self.set.get()
    }

    /// Real-time signals queue up to a limit, and others are merged. A timer has one signal
    /// waiting at most, which counts its overruns.
    pub fn add(&self, info: Info) -> Result {
        let mut queue = self.queue.borrow_mut();
        if info.code == SI_TIMER {
            let same = |it: &&mut Info| {
                (it.signal, it.code, it.fields[0].u32())
                    == (info.signal, SI_TIMER, info.fields[0].u32())
            };
            if let Some(waiting) = queue.iter_mut().find(same) {
                let overruns = (waiting.fields[0] >> 32) + (info.fields[0] >> 32) + 1;
                let id = u64::from(info.fields[0].u32());
                waiting.fields[0] = id | overruns.min(i32::MAX as u64) << 32;
                return Ok(());
            }
        } else if info.signal < SIGRTMIN {
            if self.set() & bit(info.signal) != 0 {
                return Ok(());
            }
        } else if queue.len() as u64 >= process::limit(RLIMIT_SIGPENDING) {
            // Only `sigqueue` and the like may fail; `kill` loses no more than the count.
            if info.code < 0 {
                return Err(Errno::EAGAIN);
            }
            if self.set() & bit(info.signal) != 0 {
                return Ok(());
            }
        }
        queue.push_back(info);
        self.set.set(self.set() | bit(info.signal));
        Ok(())
    }

    /// Takes the oldest of the lowest signal in `wanted`.
    pub fn take(&self, wanted: u64) -> Option<Info> {
        let signal = lowest(self.set() & wanted)?;
        let mut queue = self.queue.borrow_mut();
        let index = queue.iter().position(|info| info.signal == signal)?;
        let info = queue.remove(index)?;
        if queue.iter().all(|info| info.signal != signal) {
            self.set.set(self.set() & !bit(signal));
        }
        if info.code == SI_TIMER {
            crate::time::timer::delivered(info.fields[0].i32(), (info.fields[0] >> 32).i32());
        }
        Some(info)
    }

    pub fn discard(&self, unwanted: u64) {
        if self.set() & unwanted != 0 {
            self.queue.borrow_mut().retain(|info| bit(info.signal) & unwanted == 0);
            self.set.set(self.set() & !unwanted);
        }
    }
}

pub fn lowest(set: u64) -> Option<u32> {
    (set != 0).then(|| set.trailing_zeros() + 1)
}
