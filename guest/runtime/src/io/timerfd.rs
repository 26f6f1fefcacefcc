//! `timerfd`.

use alloc::vec::Vec;
use core::cell::Cell;

use linux_raw_sys::general::{
    CLOCK_BOOTTIME, CLOCK_MONOTONIC, CLOCK_REALTIME, TFD_SETTIME_FLAGS, TFD_TIMER_ABSTIME,
    itimerspec,
};
use seif_abi::NEVER;

use super::DESCRIPTOR_FLAGS;
use super::scan::{self, Outcome};
use crate::errno::{Errno, Result};
use crate::fs::{self, File, How, Readiness, Target};
use crate::user::Ptr;
use crate::{thread, time};

struct Timer {
    realtime: bool,
    /// The first expiry that has not been read, on the monotonic clock.
    next: Cell<u64>,
    interval: Cell<u64>,
}

impl Timer {
    /// How many expiries have not been read, and when the next is.
    fn expiries(&self, now: u64) -> (u64, u64) {
        match (now.checked_sub(self.next.get()), self.interval.get()) {
            (None, _) => (0, self.next.get()),
            (Some(_), 0) => (1, NEVER),
            (Some(late), interval) => {
                (late / interval + 1, now.saturating_add(interval - late % interval))
            }
        }
    }

    fn setting(&self) -> itimerspec {
        let now = time::now();
        let left =
            Some(self.expiries(now).1).filter(|&next| next != NEVER).map_or(0, |it| it - now);
        let it_interval = time::to_timespec(self.interval.get());
        itimerspec { it_interval, it_value: time::to_timespec(left) }
    }
}

impl File for Timer {
    fn read(&self, mut into: Target<'_>, how: How) -> Result<usize> {
        if into.len() < size_of::<u64>() {
            return Err(Errno::EINVAL);
        }
        let look = || {
            let due = self.next.get();
            Ok(Outcome { ready: (due <= time::now()).into(), due })
        };
        match scan::wait(how.deadline.unwrap_or(0), look) {
            Ok(0) => return Err(Errno::EAGAIN),
            Ok(_) => {}
            Err(_) => return Err(Errno::RESTART),
        }
        let (count, next) = self.expiries(time::now());
        self.next.set(next);
        into.fill(&count.to_ne_bytes())
    }

    fn readiness(&self) -> Readiness {
        Readiness::From(self.next.get())
    }

    fn edge(&self) -> u64 {
        self.next.get()
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[timerfd]".into())
    }
}

pub fn create(clock: u32, flags: u32) -> Result<usize> {
    if !matches!(clock, CLOCK_REALTIME | CLOCK_MONOTONIC | CLOCK_BOOTTIME) {
        return Err(Errno::EINVAL);
    }
    let (next, interval) = (Cell::new(NEVER), Cell::new(0));
    let timer = Timer { realtime: clock == CLOCK_REALTIME, next, interval };
    super::install(timer, fs::only(flags, DESCRIPTOR_FLAGS)?)
}

pub fn set(fd: i32, flags: u32, new: Ptr<itimerspec>, old: Ptr<itimerspec>) -> Result {
    let new = new.read()?;
    let absolute = fs::only(flags, TFD_SETTIME_FLAGS)? & TFD_TIMER_ABSTIME != 0;
    let (first, interval) =
        (time::from_timespec(new.it_value)?, time::from_timespec(new.it_interval)?);
    let description = fs::get(fd)?;
    let timer = description.get::<Timer>().ok_or(Errno::EINVAL)?;
    let before = timer.setting();
    timer.interval.set(interval);
    timer.next.set(match first {
        0 => NEVER,
        _ if !absolute => time::after(first),
        _ if timer.realtime => first.saturating_sub(time::epoch()),
        _ => first,
    });
    thread::wake();
    old.write_optional(before)
}

pub fn get(fd: i32, into: Ptr<itimerspec>) -> Result {
    into.write(fs::get(fd)?.get::<Timer>().ok_or(Errno::EINVAL)?.setting())
}
