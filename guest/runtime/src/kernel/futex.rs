//! Futexes. No memory is shared between guests, so each is named by its address alone.

use alloc::vec::Vec;

use linux_raw_sys::general::{
    FUTEX_BITSET_MATCH_ANY, FUTEX_OP_ADD, FUTEX_OP_ANDN, FUTEX_OP_CMP_EQ, FUTEX_OP_CMP_GE,
    FUTEX_OP_CMP_GT, FUTEX_OP_CMP_LE, FUTEX_OP_CMP_LT, FUTEX_OP_CMP_NE, FUTEX_OP_OPARG_SHIFT,
    FUTEX_OP_OR, FUTEX_OP_SET, FUTEX_OP_XOR, FUTEX_OWNER_DIED, FUTEX_TID_MASK, FUTEX_WAITERS,
};
use seif_abi::NEVER;

use super::memory::semaphore;
use super::{Context, Kernel};
use crate::platform::host::Pid;
use crate::platform::{Errno, Result, UserPtr};
use crate::sched::{self, Lifecycle, ThreadKey, Transition};

/// The longest robust list that is walked, as on Linux.
const MAX_ROBUST: usize = 2048;

/// The threads that wait on futexes, longest waiting first.
#[derive(Default)]
pub(super) struct Futexes {
    waiters: Vec<Waiter>,
}

#[derive(Clone, Copy)]
struct Waiter {
    thread: ThreadKey,
    address: u64,
    bitset: u32,
}

impl Futexes {
    /// Takes out up to `count` of the threads that wait on `word` for any bit of `bitset`.
    fn take(
        &mut self,
        word: UserPtr<u32>,
        bitset: u32,
        count: usize,
    ) -> impl Iterator<Item = Waiter> {
        let matches =
            move |it: &mut Waiter| it.address == word.address() && it.bitset & bitset != 0;
        self.waiters.extract_if(.., matches).take(count)
    }

    fn has_waiter(&self, thread: ThreadKey) -> bool {
        self.waiters.iter().rev().any(|waiter| waiter.thread == thread)
    }
}

/// A thread that a clone or an `execve` does not keep leaves the queue as it exits.
impl Lifecycle for Futexes {
    fn after(&mut self, _: Transition) {
        let Self { waiters: _ } = self;
    }
}

/// Fails with `EAGAIN` unless the word holds `expected`.
pub fn compare(word: UserPtr<u32>, expected: u32) -> Result {
    if word.load()? == expected { Ok(()) } else { Err(Errno::EAGAIN) }
}

/// Sleeps until woken, unless the word does not hold `expected`.
pub fn wait(
    cx: &mut Context,
    word: UserPtr<u32>,
    expected: u32,
    bitset: u32,
    deadline: u64,
) -> Result {
    let result = match cx.memory.semaphores.at(word.address()) {
        Some(it) => semaphore::wait(cx, &it, word, expected, deadline),
        None => compare(word, expected).and_then(|()| sleep(cx, word, bitset, deadline)),
    };
    if deadline == NEVER { result } else { result.map_err(Errno::never_restart) }
}

fn sleep(cx: &mut Context, word: UserPtr<u32>, bitset: u32, deadline: u64) -> Result {
    let thread = cx.scheduler.current();
    cx.futexes.waiters.push(Waiter { thread, address: word.address(), bitset });
    let result = sched::sleep_until(cx, deadline, |kernel| !kernel.futexes.has_waiter(thread));
    if result.is_err() {
        cx.futexes.waiters.retain(|waiter| waiter.thread != thread);
    }
    result
}

/// Wakes up to `count` waiters, and says how many. As on Linux, one is woken even if none is asked
/// for.
pub fn wake(kernel: &mut Kernel, word: UserPtr<u32>, bitset: u32, count: i32) -> usize {
    if let Some(it) = kernel.memory.semaphores.at(word.address()) {
        semaphore::wake(kernel, &it);
    }
    let woken = kernel.futexes.take(word, bitset, count.max(1).unsigned_abs() as usize);
    woken.map(|waiter| kernel.scheduler.unpark(waiter.thread)).count()
}

pub(super) fn wake_one(kernel: &mut Kernel, word: UserPtr<u32>) {
    wake(kernel, word, FUTEX_BITSET_MATCH_ANY, 1);
}

/// Wakes up to `woken` waiters of one word, and moves up to `moved` more to another. Says how many
/// in all.
pub fn requeue(
    kernel: &mut Kernel,
    [from, to]: [UserPtr<u32>; 2],
    woken: usize,
    moved: usize,
) -> usize {
    let taken: Vec<_> = kernel.futexes.take(from, FUTEX_BITSET_MATCH_ANY, woken + moved).collect();
    let (first, rest) = taken.split_at(woken.min(taken.len()));
    first.iter().for_each(|waiter| kernel.scheduler.unpark(waiter.thread));
    kernel.futexes.waiters.extend(rest.iter().map(|&it| Waiter { address: to.address(), ..it }));
    taken.len()
}

/// Applies an encoded `FUTEX_WAKE_OP` to `word`, and returns the outcome of its comparison.
pub fn operate(word: UserPtr<u32>, code: u32) -> Result<bool> {
    let field = |shift: u32| (code << shift).cast_signed() >> 20;
    let (mut operand, bound) = (field(8).cast_unsigned(), field(20));
    if code >> 28 & FUTEX_OP_OPARG_SHIFT != 0 {
        operand = 1 << (operand & 31);
    }
    let operation: fn(u32, u32) -> u32 = match code >> 28 & 7 {
        FUTEX_OP_SET => |_, operand| operand,
        FUTEX_OP_ADD => u32::wrapping_add,
        FUTEX_OP_OR => |old, operand| old | operand,
        FUTEX_OP_ANDN => |old, operand| old & !operand,
        FUTEX_OP_XOR => |old, operand| old ^ operand,
        _ => return Err(Errno::ENOSYS),
    };
    let order = word.update(|old| Some(operation(old, operand)))?.cast_signed().cmp(&bound);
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

/// The thread that a priority-inheriting or robust lock's word names; zero if it is free.
fn owner(value: u32) -> Pid {
    Pid((value & FUTEX_TID_MASK).cast_signed())
}

/// Takes a priority-inheriting lock; with no deadline it only tries. Threads have no priorities.
pub fn lock_pi(cx: &mut Context, word: UserPtr<u32>, deadline: Option<u64>) -> Result {
    let own = cx.thread().tid;
    loop {
        let value = word.load()?;
        let new = match owner(value) {
            Pid(0) => value | own.0.cast_unsigned(),
            owner if owner == own => return Err(Errno::EDEADLK),
            owner if cx.find_thread(owner).is_none() => return Err(Errno::ESRCH),
            _ if deadline.is_none() => return Err(Errno::EAGAIN),
            _ => value | FUTEX_WAITERS,
        };
        if word.update(|old| (old == value).then_some(new))? != value {
            continue;
        }
        let Some(deadline) = deadline.filter(|_| owner(new) != own) else { return Ok(()) };
        sleep(cx, word, FUTEX_BITSET_MATCH_ANY, deadline)
            .map_err(|errno| errno.replace(Errno::RESTART, Errno::ALWAYS_RESTART))?;
        if owner(word.load()?) == own {
            return Ok(());
        }
    }
}

/// Hands a priority-inheriting lock to its first waiter, or frees it.
pub fn unlock_pi(kernel: &mut Kernel, word: UserPtr<u32>) -> Result {
    if owner(word.load()?) != kernel.thread().tid {
        return Err(Errno::EPERM);
    }
    let next = kernel.futexes.waiters.iter().position(|it| it.address == word.address());
    let heir = next.map(|index| kernel.scheduler[kernel.futexes.waiters[index].thread].tid);
    word.update(|_| Some(heir.map_or(0, |tid| tid.0.cast_unsigned() | FUTEX_WAITERS)))?;
    if let Some(index) = next {
        kernel.scheduler.unpark(kernel.futexes.waiters.remove(index).thread);
    }
    Ok(())
}

/// Marks the locks that the exiting thread still holds, and wakes a waiter of each.
pub(super) fn release_robust_list(kernel: &mut Kernel, head: UserPtr<u64>) {
    let Ok(Some([first, offset, pending])) = head.cast::<[u64; 3]>().read_optional() else {
        return;
    };
    // The lowest bit of a link says that the lock inherits priorities.
    let next = |link: &u64| UserPtr::<u64>::new(link & !1).read().ok();
    let links = core::iter::successors(Some(first), next).take(MAX_ROBUST);
    let held = links.take_while(|link| link & !1 != head.address()).filter(|&it| it != pending);
    let own = kernel.thread().tid;
    for link in held.chain((pending != 0).then_some(pending)) {
        let word = UserPtr::<u32>::new((link & !1).wrapping_add(offset));
        let orphan = |old| (owner(old) == own).then_some(old & FUTEX_WAITERS | FUTEX_OWNER_DIED);
        if word.update(orphan).is_ok_and(|old| owner(old) == own || (old == 0 && link == pending)) {
            wake_one(kernel, word);
        }
    }
}
