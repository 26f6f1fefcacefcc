//! `poll`, `select` and `epoll`.

use alloc::vec::Vec;

use linux_raw_sys::general::{
    EPOLL_CLOEXEC, EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, POLLERR, POLLHUP, POLLNVAL,
    POLLPRI, RLIMIT_NOFILE,
};
use seif_abi::NEVER;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::clock::deadline;
use super::signal::optional_mask;
use crate::files::epoll::{self, Epoll, EpollChange, EpollEvent};
use crate::kernel::Context;
use crate::kernel::file::poll::{self, ALWAYS_REPORTED, Probe, READABLE, WRITABLE};
use crate::kernel::file::{Description, Fd};
use crate::kernel::signal::{SignalSet, with_mask};
use crate::platform::{
    Errno, Narrow, Result, Timespec, Timeval, UserPtr, bits_if, check_flags, clock,
};

/// The events that count for each of `select`'s sets.
const SELECT_EVENTS: [u32; 3] = [READABLE | POLLHUP | POLLERR, WRITABLE | POLLERR, POLLPRI];

/// Linux's `struct pollfd`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct PollFd {
    fd: Fd,
    events: u16,
    ready: u16,
}

/// The deadline for a timeout in milliseconds; a negative one never comes.
fn deadline_in(milliseconds: i32) -> u64 {
    match u64::try_from(milliseconds) {
        Ok(0) => 0,
        Ok(milliseconds) => clock::after(milliseconds * 1_000_000),
        Err(_) => NEVER,
    }
}

/// Like Linux, writes back how much of a timeout is left, and lets a read-only one pass.
fn write_time_left<T: Immutable + IntoBytes>(
    timeout: UserPtr<T>,
    deadline: u64,
    convert: fn(u64) -> T,
) {
    if !timeout.is_null() {
        let _ = timeout.write(convert(deadline.saturating_sub(clock::now())));
    }
}

pub fn poll(
    cx: &mut Context,
    list: UserPtr<PollFd>,
    count: u32,
    milliseconds: i32,
) -> Result<usize> {
    poll_until(cx, list, count, deadline_in(milliseconds))
}

pub fn ppoll(
    cx: &mut Context,
    list: UserPtr<PollFd>,
    count: u32,
    timeout: UserPtr<Timespec>,
    mask: UserPtr<SignalSet>,
    mask_size: usize,
) -> Result<usize> {
    let (deadline, mask) = (deadline(timeout)?, optional_mask(mask, mask_size)?);
    let result = with_mask(cx, mask, |cx| poll_until(cx, list, count, deadline));
    write_time_left(timeout, deadline, Timespec::from_nanos);
    result
}

fn poll_until(cx: &mut Context, list: UserPtr<PollFd>, count: u32, deadline: u64) -> Result<usize> {
    if u64::from(count) > cx.process().limits.soft(RLIMIT_NOFILE) {
        return Err(Errno::EINVAL);
    }
    let mut entries = list.read_vec(count as usize)?;
    let result = poll::wait(cx, deadline, |cx, may_wait| {
        // Descriptors are looked up each time: another thread may close one meanwhile.
        let probe = |entry: &PollFd| {
            let wanted = u32::from(entry.events) | ALWAYS_REPORTED | POLLNVAL;
            Probe::new(cx.files().get(entry.fd).ok(), bits_if(entry.fd.0 >= 0, wanted))
        };
        let mut probes: Vec<_> = entries.iter().map(probe).collect();
        let result = poll::scan(cx, &mut probes, may_wait)?;
        for (entry, probe) in entries.iter_mut().zip(probes) {
            entry.ready = u16::try_from(probe.ready).unwrap_or_default();
        }
        Ok(result)
    });
    list.write_slice(&entries).and(result)
}

pub fn select(
    cx: &mut Context,
    count: i32,
    read: UserPtr<u64>,
    write: UserPtr<u64>,
    except: UserPtr<u64>,
    timeout: UserPtr<Timeval>,
) -> Result<usize> {
    // Unlike other calls, this one takes a time that is not normalised.
    let duration = |Timeval { seconds, microseconds }| {
        let seconds = seconds.saturating_add(microseconds / 1_000_000);
        Timeval { seconds, microseconds: microseconds % 1_000_000 }.to_nanos()
    };
    let deadline = timeout.read_optional()?.map(duration).transpose()?.map_or(NEVER, clock::after);
    let result = select_until(cx, count, [read, write, except], deadline);
    write_time_left(timeout, deadline, Timeval::from_nanos);
    result
}

pub fn pselect6(
    cx: &mut Context,
    count: i32,
    read: UserPtr<u64>,
    write: UserPtr<u64>,
    except: UserPtr<u64>,
    timeout: UserPtr<Timespec>,
    mask_and_size: UserPtr<[u64; 2]>,
) -> Result<usize> {
    let [mask, size] = mask_and_size.read_optional()?.unwrap_or_default();
    let (deadline, mask) = (deadline(timeout)?, optional_mask(UserPtr::new(mask), size.usize())?);
    let result = with_mask(cx, mask, |cx| select_until(cx, count, [read, write, except], deadline));
    write_time_left(timeout, deadline, Timespec::from_nanos);
    result
}

fn select_until(
    cx: &mut Context,
    count: i32,
    sets: [UserPtr<u64>; 3],
    deadline: u64,
) -> Result<usize> {
    let count = usize::try_from(count).or(Err(Errno::EINVAL))?.min(cx.files().capacity());
    let load = |set: UserPtr<u64>| set.read_vec(if set.is_null() { 0 } else { count.div_ceil(64) });
    let mut words = [load(sets[0])?, load(sets[1])?, load(sets[2])?];
    let has =
        |words: &[u64], fd: usize| words.get(fd / 64).is_some_and(|it| it >> (fd % 64) & 1 != 0);

    let (mut members, mut probes) = (Vec::new(), Vec::new());
    for fd in 0..count {
        let asked = [0, 1, 2].map(|set| bits_if(has(&words[set], fd), SELECT_EVENTS[set]));
        if asked != [0; 3] {
            let file = cx.files().get(Fd(fd.i32()))?;
            probes.push(Probe::new(Some(file), asked[0] | asked[1] | asked[2]));
            members.push((fd, asked));
        }
    }
    poll::wait(cx, deadline, |cx, may_wait| poll::scan(cx, &mut probes, may_wait))?;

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

pub fn epoll_create(cx: &mut Context, size: i32) -> Result<Fd> {
    if size > 0 { epoll_create1(cx, 0) } else { Err(Errno::EINVAL) }
}

pub fn epoll_create1(cx: &mut Context, flags: u32) -> Result<Fd> {
    cx.install(Description::anonymous(Epoll::default(), 0), check_flags(flags, EPOLL_CLOEXEC)?)
}

pub fn epoll_ctl(
    cx: &mut Context,
    epoll: Fd,
    operation: u32,
    fd: Fd,
    event: UserPtr<EpollEvent>,
) -> Result {
    let change = match operation {
        EPOLL_CTL_ADD => EpollChange::Add(event.read()?),
        EPOLL_CTL_MOD => EpollChange::Modify(event.read()?),
        EPOLL_CTL_DEL => EpollChange::Delete,
        _ => return Err(Errno::EINVAL),
    };
    epoll::change(cx, epoll, fd, change)
}

pub fn epoll_wait(
    cx: &mut Context,
    epoll: Fd,
    out: UserPtr<EpollEvent>,
    room: i32,
    milliseconds: i32,
) -> Result<usize> {
    epoll_wait_until(cx, epoll, out, room, deadline_in(milliseconds))
}

pub fn epoll_pwait(
    cx: &mut Context,
    epoll: Fd,
    out: UserPtr<EpollEvent>,
    room: i32,
    milliseconds: i32,
    mask: UserPtr<SignalSet>,
    mask_size: usize,
) -> Result<usize> {
    let mask = optional_mask(mask, mask_size)?;
    with_mask(cx, mask, |cx| epoll_wait(cx, epoll, out, room, milliseconds))
}

pub fn epoll_pwait2(
    cx: &mut Context,
    epoll: Fd,
    out: UserPtr<EpollEvent>,
    room: i32,
    timeout: UserPtr<Timespec>,
    mask: UserPtr<SignalSet>,
    mask_size: usize,
) -> Result<usize> {
    let (deadline, mask) = (deadline(timeout)?, optional_mask(mask, mask_size)?);
    with_mask(cx, mask, |cx| epoll_wait_until(cx, epoll, out, room, deadline))
}

fn epoll_wait_until(
    cx: &mut Context,
    epoll: Fd,
    out: UserPtr<EpollEvent>,
    room: i32,
    deadline: u64,
) -> Result<usize> {
    let room = usize::try_from(room).ok().filter(|&room| room > 0).ok_or(Errno::EINVAL)?;
    epoll::wait(cx, epoll, out, room, deadline)
}
