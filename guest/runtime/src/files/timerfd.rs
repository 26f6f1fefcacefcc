//! `timerfd`.

use alloc::vec::Vec;

use seif_abi::NEVER;

use crate::kernel::Context;
use crate::kernel::file::poll::{self, Readiness, ScanResult};
use crate::kernel::file::{File, IoOptions};
use crate::kernel::time::timer::TimerSetting;
use crate::platform::clock::{self, WallClock};
use crate::platform::{Errno, LockCell, Result, Sink};

pub struct TimerFd {
    clock: WallClock,
    /// The first expiry that has not been read, on the monotonic clock.
    next: LockCell<u64>,
    interval: LockCell<u64>,
}

impl TimerFd {
    /// One that is disarmed.
    pub fn new(clock: WallClock) -> Self {
        Self { clock, next: LockCell::new(NEVER), interval: LockCell::new(0) }
    }

    pub fn get(&self, cx: &Context) -> TimerSetting {
        let now = clock::now();
        let (_, next) = self.expiries(cx, now);
        TimerSetting {
            interval: self.interval.get(cx),
            value: if next == NEVER { 0 } else { next - now },
        }
    }

    /// Arms or disarms it. If `is_absolute`, the value is a time on its clock.
    pub fn set(&self, cx: &mut Context, new: TimerSetting, is_absolute: bool) {
        let next = match new.value {
            0 => NEVER,
            time if is_absolute => self.clock.to_deadline(time),
            time => clock::after(time),
        };
        self.next.set(cx, next);
        self.interval.set(cx, new.interval);
        cx.scheduler.wake_pollers();
    }

    /// How many expiries have not been read, and when the next is.
    fn expiries(&self, cx: &Context, now: u64) -> (u64, u64) {
        match (now.checked_sub(self.next.get(cx)), self.interval.get(cx)) {
            (None, _) => (0, self.next.get(cx)),
            (Some(_), 0) => (1, NEVER),
            (Some(late), interval) => {
                (late / interval + 1, now.saturating_add(interval - late % interval))
            }
        }
    }
}

impl File for TimerFd {
    fn read(&self, cx: &mut Context, mut into: Sink<'_>, options: IoOptions) -> Result<usize> {
        if into.len() < size_of::<u64>() {
            return Err(Errno::EINVAL);
        }
        let expired = poll::wait(cx, options.deadline.unwrap_or(0), |cx, _| {
            let due = self.next.get(cx);
            Ok(ScanResult { ready: (due <= clock::now()).into(), due })
        });
        // Unlike a poll, a read starts again after a signal.
        if expired.or(Err(Errno::RESTART))? == 0 {
            return Err(Errno::EAGAIN);
        }
        let (count, next) = self.expiries(cx, clock::now());
        self.next.set(cx, next);
        into.fill(&count.to_ne_bytes())
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        Readiness::From(self.next.get(cx))
    }

    fn edge(&self, cx: &Context) -> u64 {
        self.next.get(cx)
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[timerfd]".into())
    }
}
