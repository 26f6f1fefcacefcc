//! `signalfd`.

use alloc::vec::Vec;

use linux_raw_sys::general::{SI_TIMER, SIGCHLD};
use zerocopy::{FromZeros, Immutable, IntoBytes};

use super::exported;
use crate::kernel::Context;
use crate::kernel::file::poll::{READABLE, Readiness};
use crate::kernel::file::{Export, File, Import, IoOptions};
use crate::kernel::signal::{self, SigInfo, SignalSet};
use crate::platform::{Errno, LockCell, Narrow, Result, Sink, bits_if};

/// Linux's `struct signalfd_siginfo`.
#[derive(FromZeros, Immutable, IntoBytes)]
#[repr(C)]
struct SignalRecord {
    signal: u32,
    errno: i32,
    code: i32,
    pid: u32,
    uid: u32,
    fd: i32,
    timer: u32,
    band: u32,
    overruns: u32,
    trap: u32,
    status: u32,
    int: u32,
    pointer: u64,
    rest: [u64; 9],
}

const _: () = assert!(size_of::<SignalRecord>() == 128);

impl From<SigInfo> for SignalRecord {
    fn from(SigInfo { signal, errno, code, fields: [sender, value, ..], .. }: SigInfo) -> Self {
        let mut record = Self { signal, errno, code, ..Self::new_zeroed() };
        let sender = (sender.u32(), (sender >> 32).u32());
        if code == SI_TIMER {
            (record.timer, record.overruns) = sender;
        } else {
            (record.pid, record.uid) = sender;
        }
        if signal == SIGCHLD && code > 0 {
            record.status = value.u32();
        } else if code < 0 {
            (record.int, record.pointer) = (value.u32(), value);
        }
        record
    }
}

pub struct SignalFd {
    signals: LockCell<SignalSet>,
}

impl SignalFd {
    pub(super) fn import(input: &mut Import<'_>) -> Option<Self> {
        Some(Self::new(SignalSet(input.word()?) - SignalSet::UNBLOCKABLE))
    }

    pub fn new(signals: SignalSet) -> Self {
        Self { signals: LockCell::new(signals) }
    }

    pub fn set_signals(&self, cx: &mut Context, signals: SignalSet) {
        self.signals.set(cx, signals);
        cx.scheduler.wake_pollers();
    }

    fn take(&self, cx: &mut Context) -> Option<SigInfo> {
        let signals = self.signals.get(cx);
        signal::take(cx, signals)
    }
}

impl File for SignalFd {
    fn read(&self, cx: &mut Context, mut into: Sink<'_>, options: IoOptions) -> Result<usize> {
        let room = into.len() / size_of::<SignalRecord>();
        if room == 0 {
            return Err(Errno::EINVAL);
        }
        let first = options.wait(cx, |cx| self.take(cx).ok_or(Errno::EAGAIN))?;
        let infos = [first].into_iter().chain(core::iter::from_fn(|| self.take(cx))).take(room);
        into.fill(infos.map(SignalRecord::from).collect::<Vec<_>>().as_bytes())
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        Readiness::Now(bits_if(!(signal::pending(cx) & self.signals.get(cx)).is_empty(), READABLE))
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[signalfd]".into())
    }

    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        out.word(exported::SIGNAL_FD);
        out.word(self.signals.get(cx).0);
        Ok(())
    }
}
