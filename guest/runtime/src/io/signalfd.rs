//! `signalfd`.

use alloc::vec::Vec;
use core::cell::Cell;

use linux_raw_sys::general::{SI_TIMER, SIGCHLD, SIGKILL, SIGSTOP};
use zerocopy::IntoBytes;

use super::{DESCRIPTOR_FLAGS, READABLE, events_if};
use crate::errno::{Errno, Result};
use crate::fs::{self, File, How, Readiness, Target};
use crate::num::Narrow;
use crate::user::Ptr;
use crate::{signal, thread};

/// Linux's `struct signalfd_siginfo`, as words.
type Record = [u32; 32];

struct Signals(Cell<u64>);

fn record(info: &signal::Info) -> Record {
    let halves = |word: u64| [word.u32(), (word >> 32).u32()];
    let (sender, value) = (halves(info.fields[0]), halves(info.fields[1]));
    let mut record = [0; 32];
    record[..3].copy_from_slice(&[
        info.signal,
        info.errno.cast_unsigned(),
        info.code.cast_unsigned(),
    ]);
    if info.code == SI_TIMER {
        [record[6], record[8]] = sender; // ssi_tid, ssi_overrun
    } else {
        [record[3], record[4]] = sender; // ssi_pid, ssi_uid
    }
    if info.signal == SIGCHLD && info.code > 0 {
        record[10] = value[0]; // ssi_status
    } else if info.code < 0 {
        (record[11], [record[12], record[13]]) = (value[0], value); // ssi_int, ssi_ptr
    }
    record
}

impl File for Signals {
    fn read(&self, mut into: Target<'_>, how: How) -> Result<usize> {
        let room = into.len() / size_of::<Record>();
        if room == 0 {
            return Err(Errno::EINVAL);
        }
        let take = || signal::take(self.0.get());
        let first = how.wait(|| take().ok_or(Errno::EAGAIN))?;
        let infos = [first].into_iter().chain(core::iter::from_fn(take)).take(room);
        into.fill(infos.map(|info| record(&info)).collect::<Vec<_>>().as_bytes())
    }

    fn readiness(&self) -> Readiness {
        Readiness::Now(events_if(signal::pending() & self.0.get() != 0, READABLE))
    }

    fn path(&self) -> Result<Vec<u8>> {
        Ok(b"anon_inode:[signalfd]".into())
    }
}

pub fn signalfd(fd: i32, mask: Ptr<u64>, size: usize) -> Result<usize> {
    signalfd4(fd, mask, size, 0)
}

pub fn signalfd4(fd: i32, mask: Ptr<u64>, size: usize, flags: u32) -> Result<usize> {
    if size != size_of::<u64>() {
        return Err(Errno::EINVAL);
    }
    let mask = mask.read()? & !(1 << (SIGKILL - 1) | 1 << (SIGSTOP - 1));
    fs::only(flags, DESCRIPTOR_FLAGS)?;
    if fd == -1 {
        return super::install(Signals(Cell::new(mask)), flags);
    }
    fs::get(fd)?.get::<Signals>().ok_or(Errno::EINVAL)?.0.set(mask);
    thread::wake();
    Ok(fd.unsigned_abs() as usize)
}
