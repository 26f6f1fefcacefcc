//! `timerfd`.

use alloc::vec::Vec;

use seif_abi::NEVER;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::exported;
use super::record::RecordValue;
use crate::kernel::Context;
use crate::kernel::file::poll::{self, Readiness, ScanResult};
use crate::kernel::file::{Export, File, Import, IoOptions};
use crate::kernel::time::timer::TimerSetting;
use crate::platform::clock::{self, WallClock};
use crate::platform::{Errno, Result, Sink};
use crate::sched::CloneKind;

pub struct TimerFd {
    clock: WallClock,
    schedule: RecordValue<Schedule>,
}

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Schedule {
    /// The first expiry that has not been read, on the monotonic clock.
    next: u64,
    interval: u64,
}

impl Schedule {
    /// How many expiries have not been read, and when the next is.
    fn expiries(self, now: u64) -> (u64, u64) {
        match (now.checked_sub(self.next), self.interval) {
            (None, _) => (0, self.next),
            (Some(_), 0) => (1, NEVER),
            (Some(late), interval) => {
                (late / interval + 1, now.saturating_add(interval - late % interval))
            }
        }
    }

    fn setting(self) -> TimerSetting {
        let now = clock::now();
        let (_, next) = self.expiries(now);
        TimerSetting { interval: self.interval, value: if next == NEVER { 0 } else { next - now } }
    }
}

impl TimerFd {
    /// One that is disarmed.
    pub fn new(clock: WallClock) -> Self {
        Self { clock, schedule: RecordValue::new(Schedule { next: NEVER, interval: 0 }) }
    }

    pub(super) fn import(input: &mut Import<'_>) -> Option<Self> {
        let clock = if input.word()? == 0 { WallClock::Monotonic } else { WallClock::Real };
        Some(Self { clock, schedule: RecordValue::import(input)? })
    }

    pub fn get(&self, cx: &mut Context) -> TimerSetting {
        self.schedule.get(cx, false).setting()
    }

    /// Arms or disarms it, and returns what it was. If `is_absolute`, the value is a time on its clock.
    pub fn set(
        &self,
        cx: &mut Context,
        new: TimerSetting,
        is_absolute: bool,
    ) -> Result<TimerSetting> {
        let next = match new.value {
            0 => NEVER,
            time if is_absolute => self.clock.to_deadline(time),
            time => clock::after(time),
        };
        let new = Schedule { next, interval: new.interval };
        self.schedule.update(cx, |old| Ok(core::mem::replace(old, new).setting()))
    }
}

impl File for TimerFd {
    fn read(&self, cx: &mut Context, mut into: Sink<'_>, options: IoOptions) -> Result<usize> {
        if into.len() < size_of::<u64>() {
            return Err(Errno::EINVAL);
        }
        let take = |schedule: &mut Schedule| {
            let count;
            (count, schedule.next) = schedule.expiries(clock::now());
            if count > 0 { Ok(count) } else { Err(Errno::EAGAIN) }
        };
        let mut count = 0;
        let expired = poll::wait(cx, options.deadline.unwrap_or(0), |cx, may_wait| {
            count = self.schedule.update(cx, take).unwrap_or(0);
            let due = if count == 0 { self.schedule.get(cx, may_wait).next } else { NEVER };
            Ok(ScanResult { ready: (count > 0).into(), due })
        });
        // Unlike a poll, a read starts again after a signal.
        if expired.or(Err(Errno::RESTART))? == 0 {
            return Err(Errno::EAGAIN);
        }
        into.fill(&count.to_ne_bytes())
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        Readiness::From(self.schedule.get(cx, true).next)
    }

    fn edge(&self, cx: &mut Context) -> u64 {
        self.schedule.get(cx, true).next
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[timerfd]".into())
    }

    fn share(&self, cx: &mut Context, child: CloneKind) -> Result {
        self.schedule.share(cx, child)
    }

    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        out.word(exported::TIMER_FD);
        out.word(matches!(self.clock, WallClock::Real));
        self.schedule.export(cx, out)
    }
}
