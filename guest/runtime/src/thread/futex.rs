//! Futexes. No memory is shared between guests, so each is named by its address alone, and with
//! one vCPU a read followed by a write is atomic.

use alloc::rc::Rc;
use alloc::vec::Vec;

use linux_raw_sys::general::*;
use seif_abi::NEVER;

use super::{THREADS, Thread, current, sleep_until, tid};
use crate::errno::{Errno, Result};
use crate::global::GlobalCell;
use crate::memory::semaphore;
use crate::num::Narrow;
use crate::time::{self, Clock};
use crate::user::Ptr;

/// The longest robust list that is walked, as on Linux.
const MAX_ROBUST: usize = 2048;

static TICKETS: GlobalCell<u64> = GlobalCell::new(0);

/// What a thread waits on.
pub(super) struct Wait {
    address: u64,
    bits: u32,
    /// Its place in line.
    ticket: u64,
}

/// Up to `count` threads that wait on `word` for any of `bits`, longest waiting first.
fn waiters(word: Ptr<u32>, bits: u32, count: usize) -> Vec<Rc<Thread>> {
    let threads = THREADS.borrow();
    let ticket = |thread: &Thread| {
        let wait = thread.futex.borrow();
        let wait = wait.as_ref().filter(|it| it.address == word.address() && it.bits & bits != 0);
        wait.map(|it| it.ticket)
    };
    let mut line: Vec<_> = threads.iter().filter_map(|it| Some((ticket(it)?, it))).collect();
    line.sort_unstable_by_key(|&(ticket, _)| ticket);
    line.into_iter().take(count).map(|(_, thread)| thread.clone()).collect()
}

fn release(thread: &Rc<Thread>) {
    thread.futex.take();
    thread.unpark();
}

fn wake(word: Ptr<u32>, bits: u32, count: u32) -> usize {
    if let Some(semaphore) = semaphore::at(word.address()) {
        semaphore.wake();
    }
    // Linux wakes one waiter even when asked for none.
    let woken = waiters(word, bits, count.cast_signed().max(1).unsigned_abs() as usize);
    woken.iter().for_each(release);
    woken.len()
}

pub(super) fn wake_one(word: Ptr<u32>) {
    wake(word, FUTEX_BITSET_MATCH_ANY, 1);
}

fn join_line(thread: &Thread, word: Ptr<u32>, bits: u32) {
    let ticket = TICKETS.replace(TICKETS.get() + 1);
    thread.futex.replace(Some(Wait { address: word.address(), bits, ticket }));
}

fn queue(word: Ptr<u32>, bits: u32, deadline: u64) -> Result {
    let this = current();
    join_line(this, word, bits);
    let result = sleep_until(deadline, || this.futex.borrow().is_none());
    this.futex.take();
    result
}

fn expect(word: Ptr<u32>, value: u32) -> Result {
    if word.read()? == value { Ok(()) } else { Err(Errno::EAGAIN) }
}

fn wait(word: Ptr<u32>, value: u32, bits: u32, deadline: u64) -> Result<usize> {
    let result = match semaphore::at(word.address()) {
        Some(semaphore) => semaphore.wait(word.address(), value, deadline),
        None => expect(word, value).and_then(|()| queue(word, bits, deadline)),
    };
    if deadline == NEVER { result } else { result.map_err(Errno::never_restart) }.map(|()| 0)
}

fn requeue(from: Ptr<u32>, to: Ptr<u32>, woken: u32, moved: u32) -> Result<usize> {
    if woken.cast_signed() < 0 || moved.cast_signed() < 0 {
        return Err(Errno::EINVAL);
    }
    let line = waiters(from, FUTEX_BITSET_MATCH_ANY, woken as usize + moved as usize);
    line.iter().take(woken as usize).for_each(release);
    for thread in line.iter().skip(woken as usize) {
        let bits = thread.futex.take().map_or(0, |wait| wait.bits);
        join_line(thread, to, bits);
    }
    Ok(line.len())
}

/// Applies an encoded `FUTEX_WAKE_OP` to `word`, and returns the outcome of its comparison.
fn operate(word: Ptr<u32>, code: u32) -> Result<bool> {
    let field = |shift: u32| (code << shift).cast_signed() >> 20;
    let (mut operand, bound) = (field(8).cast_unsigned(), field(20));
    if code >> 28 & FUTEX_OP_OPARG_SHIFT != 0 {
        operand = 1 << (operand & 31);
    }
    let old = word.read()?;
    word.write(match code >> 28 & 7 {
        FUTEX_OP_SET => operand,
        FUTEX_OP_ADD => old.wrapping_add(operand),
        FUTEX_OP_OR => old | operand,
        FUTEX_OP_ANDN => old & !operand,
        FUTEX_OP_XOR => old ^ operand,
        _ => return Err(Errno::ENOSYS),
    })?;
    let order = old.cast_signed().cmp(&bound);
    Ok(match code >> 24 & 15 {
        FUTEX_OP_CMP_EQ => order.is_eq(),
        FUTEX_OP_CMP_NE => order.is_ne(),
        FUTEX_OP_CMP_LT => order.is_lt(),
        FUTEX_OP_CMP_LE => order.is_le(),
        FUTEX_OP_CMP_GT => order.is_gt(),
        FUTEX_OP_CMP_GE => order.is_ge(),
        _ => return Err(Errno::ENOSYS),
    })
}

/// Takes a priority-inheriting lock; with no deadline it only tries. Threads have no priorities.
fn lock(word: Ptr<u32>, deadline: Option<u64>) -> Result<usize> {
    let own = tid().cast_unsigned();
    loop {
        let value = word.read()?;
        match value & FUTEX_TID_MASK {
            0 => return word.write(value | own).map(|()| 0),
            owner if owner == own => return Err(Errno::EDEADLK),
            owner if super::find(owner.cast_signed()).is_none() => return Err(Errno::ESRCH),
            _ => {}
        }
        let deadline = deadline.ok_or(Errno::EAGAIN)?;
        word.write(value | FUTEX_WAITERS)?;
        match queue(word, FUTEX_BITSET_MATCH_ANY, deadline) {
            Ok(()) if word.read()? & FUTEX_TID_MASK == own => return Ok(0),
            Ok(()) => {}
            Err(Errno::RESTART) => return Err(Errno::ALWAYS_RESTART),
            Err(errno) => return Err(errno),
        }
    }
}

fn unlock(word: Ptr<u32>) -> Result<usize> {
    if word.read()? & FUTEX_TID_MASK != tid().cast_unsigned() {
        return Err(Errno::EPERM);
    }
    let next = waiters(word, FUTEX_BITSET_MATCH_ANY, 1).pop();
    word.write(next.as_ref().map_or(0, |next| next.tid.get().cast_unsigned() | FUTEX_WAITERS))?;
    next.iter().for_each(release);
    Ok(0)
}

pub fn futex(
    word: Ptr<u32>,
    op: u32,
    value: u32,
    timeout: Ptr<timespec>,
    other: Ptr<u32>,
    extra: u32,
) -> Result<usize> {
    let (command, realtime) = (op & FUTEX_CMD_MASK.cast_unsigned(), op & FUTEX_CLOCK_REALTIME != 0);
    let second_count = timeout.address().u32();
    let absolute = |realtime| {
        let clock = if realtime { Clock::Real } else { Clock::Monotonic };
        let time = timeout.read_optional()?.map(time::from_timespec).transpose()?;
        Ok::<_, Errno>(time.map_or(NEVER, |time| clock.to_deadline(time)))
    };
    match command {
        _ if !word.address().is_multiple_of(4) => Err(Errno::EINVAL),
        FUTEX_WAIT_BITSET | FUTEX_WAKE_BITSET if extra == 0 => Err(Errno::EINVAL),
        FUTEX_WAIT_BITSET => wait(word, value, extra, absolute(realtime)?),
        FUTEX_LOCK_PI2 => lock(word, Some(absolute(realtime)?)),
        _ if realtime => Err(Errno::ENOSYS),
        FUTEX_WAIT => wait(word, value, FUTEX_BITSET_MATCH_ANY, time::deadline(timeout)?),
        FUTEX_WAKE => Ok(wake(word, FUTEX_BITSET_MATCH_ANY, value)),
        FUTEX_WAKE_BITSET => Ok(wake(word, extra, value)),
        FUTEX_REQUEUE => requeue(word, other, value, second_count),
        FUTEX_CMP_REQUEUE => {
            expect(word, extra).and_then(|()| requeue(word, other, value, second_count))
        }
        FUTEX_WAKE_OP => {
            let holds = operate(other, extra)?;
            let first = wake(word, FUTEX_BITSET_MATCH_ANY, value);
            Ok(first + if holds { wake(other, FUTEX_BITSET_MATCH_ANY, second_count) } else { 0 })
        }
        FUTEX_LOCK_PI => lock(word, Some(absolute(true)?)),
        FUTEX_TRYLOCK_PI => lock(word, None),
        FUTEX_UNLOCK_PI => unlock(word),
        _ => Err(Errno::ENOSYS),
    }
}

/// Marks the locks that the ending thread still holds, and wakes a waiter of each.
pub(super) fn release_robust(head: Ptr<u64>) {
    let Ok(Some([first, offset, pending])) = head.cast::<[u64; 3]>().read_optional() else {
        return;
    };
    // The lowest bit of a link says that the lock inherits priorities.
    let next = |link: &u64| Ptr::<u64>::new(link & !1).read().ok();
    let links = core::iter::successors(Some(first), next).take(MAX_ROBUST);
    let held = links.take_while(|link| link & !1 != head.address()).filter(|&it| it != pending);
    for link in held.chain((pending != 0).then_some(pending)) {
        let word = Ptr::<u32>::new((link & !1).wrapping_add(offset));
        match word.read() {
            Ok(value) if value & FUTEX_TID_MASK == tid().cast_unsigned() => {
                let _ = word.write(value & FUTEX_WAITERS | FUTEX_OWNER_DIED);
                wake_one(word);
            }
            Ok(0) if link == pending => wake_one(word),
            _ => {}
        }
    }
}
