//! Futexes. The host keeps the waiters on memory that processes share. Any other futex is named by
//! its address alone.

use alloc::vec::Vec;

use linux_raw_sys::general::{
    FUTEX_BITSET_MATCH_ANY, FUTEX_OP_ADD, FUTEX_OP_ANDN, FUTEX_OP_CMP_EQ, FUTEX_OP_CMP_GE,
    FUTEX_OP_CMP_GT, FUTEX_OP_CMP_LE, FUTEX_OP_CMP_LT, FUTEX_OP_CMP_NE, FUTEX_OP_OPARG_SHIFT,
    FUTEX_OP_OR, FUTEX_OP_SET, FUTEX_OP_XOR, FUTEX_OWNER_DIED, FUTEX_TID_MASK, FUTEX_WAITERS,
};
use seif_abi::memory::NOT_SHARED;
use seif_abi::{Error, NEVER};

use super::memory::semaphore;
use super::{Context, Kernel};
use crate::platform::host::{self, Pid};
use crate::platform::{Errno, Result, UserPtr};
use crate::sched::{self, Lifecycle, ThreadKey, Transition};

/// The longest robust list that is walked, as on Linux.
const MAX_ROBUST: usize = 2048;

/// A word, as a program names it.
#[derive(Clone, Copy)]
pub struct Futex {
    pub word: UserPtr<u32>,
    /// The program says that no other process uses it.
    pub is_private: bool,
}

impl Futex {
    /// Only the host knows for sure.
    fn may_be_shared(self, kernel: &Kernel) -> bool {
        !self.is_private && kernel.memory.may_share(self.word.address())
    }

    /// Wakes up to `count` waiters in any process, unless the word is this one's alone.
    fn wake_shared(self, kernel: &Kernel, bitset: u32, count: usize) -> Option<usize> {
        let count = count.try_into().unwrap_or(u32::MAX);
        let woken =
            self.may_be_shared(kernel).then(|| host::memory::futex_wake(self.word, count, bitset));
        woken?.ok()
    }

    fn is_shared(self, kernel: &Kernel) -> bool {
        self.wake_shared(kernel, FUTEX_BITSET_MATCH_ANY, 0).is_some()
    }

    /// Waits in the host, unless the word is this process's alone.
    fn wait_shared(
        self,
        cx: &mut Context,
        expected: u32,
        bitset: u32,
        deadline: u64,
    ) -> Option<Result> {
        let name = self.may_be_shared(cx).then(|| cx.thread().tid.0.cast_unsigned())?;
        let request = host::memory::futex_wait(self.word, expected, bitset, name);
        match sched::call_waiting(cx, request, deadline).result() {
            Err(NOT_SHARED) => None,
            Err(Error::TIMED_OUT | Error::INTERRUPTED) if host::memory::futex_cancel(name) => {
                Some(Ok(()))
            }
            result => Some(result.map(drop).map_err(Errno::from)),
        }
    }
}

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
    futex @ Futex { word, .. }: Futex,
    expected: u32,
    bitset: u32,
    deadline: u64,
) -> Result {
    let result = futex.wait_shared(cx, expected, bitset, deadline).unwrap_or_else(|| {
        match cx.memory.semaphores.at(word.address()) {
            Some(it) => semaphore::wait(cx, &it, word, expected, deadline),
            None => compare(word, expected).and_then(|()| sleep(cx, word, bitset, deadline)),
        }
    });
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
pub fn wake(kernel: &mut Kernel, futex: Futex, bitset: u32, count: i32) -> usize {
    let count = count.max(1).unsigned_abs() as usize;
    if let Some(woken) = futex.wake_shared(kernel, bitset, count) {
        return woken;
    }
    if let Some(it) = kernel.memory.semaphores.at(futex.word.address()) {
        semaphore::wake(kernel, &it);
    }
    let woken = kernel.futexes.take(futex.word, bitset, count);
    woken.map(|waiter| kernel.scheduler.unpark(waiter.thread)).count()
}

pub(super) fn wake_one(kernel: &mut Kernel, word: UserPtr<u32>) {
    wake(kernel, Futex { word, is_private: false }, FUTEX_BITSET_MATCH_ANY, 1);
}

/// Wakes up to `woken` waiters of one word, and moves up to `moved` more to another. Says how many
/// in all. If either word is shared, those too are woken, which a waiter must expect at any time.
pub fn requeue(kernel: &mut Kernel, [from, to]: [Futex; 2], woken: usize, moved: usize) -> usize {
    if let Some(woken) = from.wake_shared(kernel, FUTEX_BITSET_MATCH_ANY, woken + moved) {
        return woken;
    }
    let (woken, moved) = if to.is_shared(kernel) { (woken + moved, 0) } else { (woken, moved) };
    let (from, to) = (from.word, to.word);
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
pub fn lock_pi(cx: &mut Context, futex: Futex, deadline: Option<u64>) -> Result {
    let (word, own, is_shared) = (futex.word, cx.thread().tid, futex.is_shared(cx));
    loop {
        let value = word.load()?;
        let new = match owner(value) {
            Pid(0) => value | own.0.cast_unsigned(),
            owner if owner == own => return Err(Errno::EDEADLK),
            owner if !is_shared && cx.find_thread(owner).is_none() => return Err(Errno::ESRCH),
            _ if deadline.is_none() => return Err(Errno::EAGAIN),
            _ => value | FUTEX_WAITERS,
        };
        if word.update(|old| (old == value).then_some(new))? != value {
            continue;
        }
        let Some(deadline) = deadline.filter(|_| owner(new) != own) else { return Ok(()) };
        let shared = futex.wait_shared(cx, new, FUTEX_BITSET_MATCH_ANY, deadline);
        match shared.unwrap_or_else(|| sleep(cx, word, FUTEX_BITSET_MATCH_ANY, deadline)) {
            Ok(()) | Err(Errno::EAGAIN) => {}
            Err(errno) => return Err(errno.replace(Errno::RESTART, Errno::ALWAYS_RESTART)),
        }
        if owner(word.load()?) == own {
            return Ok(());
        }
    }
}

/// Hands a priority-inheriting lock to its first waiter, or frees it. Waiters in other processes then
/// race for it.
pub fn unlock_pi(kernel: &mut Kernel, futex @ Futex { word, .. }: Futex) -> Result {
    if owner(word.load()?) != kernel.thread().tid {
        return Err(Errno::EPERM);
    }
    let next = kernel.futexes.waiters.iter().position(|it| it.address == word.address());
    let heir = next.map(|index| kernel.scheduler[kernel.futexes.waiters[index].thread].tid);
    word.update(|_| Some(heir.map_or(0, |tid| tid.0.cast_unsigned() | FUTEX_WAITERS)))?;
    if let Some(index) = next {
        kernel.scheduler.unpark(kernel.futexes.waiters.remove(index).thread);
    }
    futex.wake_shared(kernel, FUTEX_BITSET_MATCH_ANY, usize::MAX);
    Ok(())
}

/// Marks the locks that an exiting thread still holds, and wakes a waiter of each.
pub(super) fn release_robust_list(kernel: &mut Kernel, thread: ThreadKey) {
    let (head, own) = (kernel.scheduler[thread].robust_list, kernel.scheduler[thread].tid);
    let Ok(Some([first, offset, pending])) = head.cast::<[u64; 3]>().read_optional() else {
        return;
    };
    // The lowest bit of a link says that the lock inherits priorities.
    let next = |link: &u64| UserPtr::<u64>::new(link & !1).read().ok();
    let links = core::iter::successors(Some(first), next).take(MAX_ROBUST);
    let held = links.take_while(|link| link & !1 != head.address()).filter(|&it| it != pending);
    for link in held.chain((pending != 0).then_some(pending)) {
        let word = UserPtr::<u32>::new((link & !1).wrapping_add(offset));
        let orphan = |old| (owner(old) == own).then_some(old & FUTEX_WAITERS | FUTEX_OWNER_DIED);
        if word.update(orphan).is_ok_and(|old| owner(old) == own || (old == 0 && link == pending)) {
            wake_one(kernel, word);
        }
    }
}
