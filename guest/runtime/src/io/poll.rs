//! `poll` and `select`.

use alloc::vec::Vec;

use linux_raw_sys::general::{
    POLLERR, POLLHUP, POLLNVAL, POLLPRI, RLIMIT_NOFILE, pollfd, timespec, timeval,
};
use seif_abi::NEVER;

use super::scan::{self, ALWAYS, Probe};
use super::{READABLE, WRITABLE, events_if};
use crate::errno::{Errno, Result};
use crate::num::Narrow;
use crate::user::{Ptr, plain};
use crate::{fs, process, signal, time};

plain!(pollfd);

/// The events that count for each of `select`'s sets.
const SETS: [u32; 3] = [READABLE | POLLHUP | POLLERR, WRITABLE | POLLERR, POLLPRI];

pub fn poll(list: Ptr<pollfd>, count: u32, milliseconds: i32) -> Result<usize> {
    poll_until(list, count, scan::deadline(milliseconds))
}

pub fn ppoll(
    list: Ptr<pollfd>,
    count: u32,
    timeout: Ptr<timespec>,
    mask: Ptr<u64>,
    size: usize,
) -> Result<usize> {
    let deadline = time::deadline(timeout)?;
    let result = signal::with_mask(mask, size, || poll_until(list, count, deadline));
    report_rest(timeout, deadline, time::to_timespec);
    result
}

fn poll_until(list: Ptr<pollfd>, count: u32, deadline: u64) -> Result<usize> {
    if u64::from(count) > process::limit(RLIMIT_NOFILE) {
        return Err(Errno::EINVAL);
    }
    let mut entries = list.read_vec(count as usize)?;
    let result = scan::wait(deadline, || {
        // Descriptors are looked up each time: another thread may close one meanwhile.
        let probe = |entry: &pollfd| {
            let wanted = u32::from(entry.events.cast_unsigned()) | ALWAYS | POLLNVAL;
            Probe::new(fs::get(entry.fd).ok(), events_if(entry.fd >= 0, wanted))
        };
        let mut probes: Vec<_> = entries.iter().map(probe).collect();
        let outcome = scan::scan(&mut probes)?;
        for (entry, probe) in entries.iter_mut().zip(probes) {
            entry.revents = u16::try_from(probe.ready).unwrap_or_default().cast_signed();
        }
        Ok(outcome)
    });
    list.write_slice(&entries).and(result)
}

pub fn select(
    count: i32,
    read: Ptr<u64>,
    write: Ptr<u64>,
    except: Ptr<u64>,
    timeout: Ptr<timeval>,
) -> Result<usize> {
    let duration = |it: timeval| {
        let tv_sec = it.tv_sec.saturating_add(it.tv_usec / 1_000_000);
        time::from_timeval(timeval { tv_sec, tv_usec: it.tv_usec % 1_000_000 })
    };
    let deadline = timeout.read_optional()?.map(duration).transpose()?.map_or(NEVER, time::after);
    let result = select_until(count, [read, write, except], deadline);
    report_rest(timeout, deadline, time::to_timeval);
    result
}

pub fn pselect(
    count: i32,
    read: Ptr<u64>,
    write: Ptr<u64>,
    except: Ptr<u64>,
    timeout: Ptr<timespec>,
    mask: Ptr<[u64; 2]>,
) -> Result<usize> {
    let [mask, size] = mask.read_optional()?.unwrap_or_default();
    let deadline = time::deadline(timeout)?;
    let wait = || select_until(count, [read, write, except], deadline);
    let result = signal::with_mask(Ptr::new(mask), size.usize(), wait);
    report_rest(timeout, deadline, time::to_timespec);
    result
}

/// Like Linux, writes back how much of a timeout is left, and lets a read-only one pass.
fn report_rest<T: crate::user::Plain>(timeout: Ptr<T>, deadline: u64, convert: fn(u64) -> T) {
    if !timeout.is_null() {
        let _ = timeout.write(convert(deadline.saturating_sub(time::now())));
    }
}

fn select_until(count: i32, sets: [Ptr<u64>; 3], deadline: u64) -> Result<usize> {
    let count = usize::try_from(count).map_err(|_| Errno::EINVAL)?.min(fs::table_size());
    let load = |set: Ptr<u64>| set.read_vec(if set.is_null() { 0 } else { count.div_ceil(64) });
    let mut words = [load(sets[0])?, load(sets[1])?, load(sets[2])?];
    let has =
        |words: &[u64], fd: usize| words.get(fd / 64).is_some_and(|it| it >> (fd % 64) & 1 != 0);

    let (mut members, mut probes) = (Vec::new(), Vec::new());
    for fd in 0..count {
        let asked = [0, 1, 2].map(|set| events_if(has(&words[set], fd), SETS[set]));
        if asked != [0; 3] {
            let file = fs::get((fd as u64).i32())?;
            probes.push(Probe::new(Some(file), asked[0] | asked[1] | asked[2]));
            members.push((fd, asked));
        }
    }
    scan::wait(deadline, || scan::scan(&mut probes))?;

    let mut total = 0;
    for (set, words) in words.iter_mut().enumerate() {
        words.fill(0);
        for ((fd, asked), probe) in members.iter().zip(&probes) {
            if probe.ready & asked[set] != 0 {
                words[fd / 64] |= 1 << (fd % 64);
                total += 1;
            }
        }
        sets[set].write_slice(words)?;
    }
    Ok(total)
}
