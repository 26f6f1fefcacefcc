//! The kernel lock: one lock around all of a task's state. A vCPU spins for it, and then sleeps.
//!
//! Each way into the runtime takes the lock, lends a [`Guard`] to the layers above, and releases
//! the lock on the way out. Whatever lets other code run in between takes the guard by `&mut`:
//! [`Guard::switch_to`] hands the lock to another thread, and [`Guard::sleep`] and [`Guard::idle`]
//! release it. Every reference into the state borrows the guard, so the compiler refuses
//! code that keeps one across a wait.

use alloc::collections::VecDeque;
use core::cell::UnsafeCell;
use core::hint::spin_loop;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use seif_abi::{Error, NEVER, Reply};

use super::clock;
use super::cpu::vcpu;
use super::host::{self, Request};

/// How many nanoseconds a vCPU spins before it sleeps, for the lock or for a thread to run. Under
/// PVM, a holder that changes a mapping, or going to sleep and being woken, can take about as long.
const SPIN: u64 = 250_000;

const NOBODY: usize = usize::MAX;

struct Lock {
    /// The index of the vCPU that holds it, or [`NOBODY`].
    holder: AtomicUsize,
    /// The vCPUs that sleep until it is free.
    sleepers: AtomicU64,
    /// The vCPUs that spin in [`Guard::idle`]. Clearing its bit wakes one.
    spinners: AtomicU64,
}

static LOCK: Lock = Lock {
    holder: AtomicUsize::new(NOBODY),
    sleepers: AtomicU64::new(0),
    spinners: AtomicU64::new(0),
};

fn try_acquire() -> bool {
    LOCK.holder.compare_exchange(NOBODY, vcpu::index(), Acquire, Relaxed).is_ok()
}

#[inline]
fn acquire() {
    if !try_acquire() {
        acquire_contended();
    }
}

/// The holder may be in a long call, or have lost its core.
#[cold]
fn acquire_contended() {
    let own = 1 << vcpu::index();
    while !spin_until(NEVER, || LOCK.holder.load(Relaxed) == NOBODY && try_acquire()) {
        host::put_events_aside();
        LOCK.sleepers.fetch_or(own, SeqCst);
        if LOCK.holder.load(SeqCst) != NOBODY {
            host::task::idle().send_and_wait(NEVER);
        }
        LOCK.sleepers.fetch_and(!own, SeqCst);
    }
}

/// Says whether `is_done` came true before the deadline, and within [`SPIN`].
fn spin_until(deadline: u64, is_done: impl Fn() -> bool) -> bool {
    let until = clock::after(SPIN).min(deadline);
    while !is_done() {
        if clock::now() >= until {
            return false;
        }
        spin_loop();
    }
    true
}

#[inline]
pub(super) fn release() {
    LOCK.holder.store(NOBODY, SeqCst);
    let sleepers = LOCK.sleepers.load(SeqCst);
    if sleepers | vcpu::block().to_wake.load(Relaxed) != 0 {
        wake_others(vcpu::lowest(sleepers));
    }
}

#[cold]
fn wake_others(sleeper: u64) {
    let asked = vcpu::block().to_wake.swap(0, Relaxed);
    LOCK.sleepers.fetch_and(!sleeper, SeqCst);
    let by_host = asked & !LOCK.spinners.fetch_and(!asked, SeqCst) | sleeper;
    if by_host != 0 {
        host::task::wake(by_host);
    }
}

/// A clone has one vCPU, which holds the lock.
pub(super) fn after_clone() {
    LOCK.holder.store(vcpu::index(), Relaxed);
    LOCK.sleepers.store(0, Relaxed);
    LOCK.spinners.store(0, Relaxed);
}

/// Ends the task unless this vCPU holds the lock.
pub(super) fn assert_held() {
    assert!(LOCK.holder.load(Relaxed) == vcpu::index(), "the kernel lock is not held");
}

/// The state `K`, which only a [`Guard`] reaches. `entry_points!` makes the only one.
pub struct KernelLock<K>(UnsafeCell<MaybeUninit<K>>);

// SAFETY: as for any mutex. The state moves between vCPUs, and one at a time reaches it.
unsafe impl<K: Send> Sync for KernelLock<K> {}

impl<K> KernelLock<K> {
    pub const fn uninit() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()))
    }

    /// Makes the state, under the lock.
    ///
    /// # Safety
    ///
    /// The caller must be the boot entry, and this its first step.
    pub unsafe fn init(&self, new_state: impl FnOnce() -> K) {
        acquire();
        // SAFETY: no guard exists yet.
        unsafe { (*self.0.get()).write(new_state()) };
        release();
    }

    /// Runs `handler` under the lock.
    ///
    /// # Safety
    ///
    /// This must be the only `KernelLock`, [`Self::init`] must have returned, and the caller must
    /// be an entry point, on the running thread's stack.
    #[inline]
    pub unsafe fn enter(&'static self, handler: impl FnOnce(&mut Guard<K>)) {
        acquire();
        handler(&mut Guard { lock: self, not_send: PhantomData });
        release();
    }
}

/// Proof that the running thread holds the kernel lock. It dereferences to the state, opens
/// [`LockCell`]s, and gives the thread's registers.
///
/// Each thread that is in the runtime has one on its stack. Those of the threads that do not hold
/// the lock are borrowed by the call that gave it up, so at most one is usable at a time.
pub struct Guard<K: 'static> {
    pub(super) lock: &'static KernelLock<K>,
    pub(super) not_send: PhantomData<*mut ()>,
}

impl<K> Guard<K> {
    /// Makes a call that waits in the host, with the lock released meanwhile. It ends with the
    /// call's reply, with `TIMED_OUT` at `deadline`, or with `INTERRUPTED` for an event.
    pub fn sleep(&mut self, request: &mut Request<'_>, deadline: u64) -> Reply {
        release();
        let reply = request.send_and_wait(deadline);
        acquire();
        reply
    }

    /// Waits in the same way for an event, or for another vCPU's [`vcpu::wake`]. If that comes soon,
    /// it costs neither of them an exit.
    pub fn idle(&mut self, deadline: u64) -> Reply {
        let own = 1 << vcpu::index();
        LOCK.spinners.fetch_or(own, SeqCst);
        release();
        spin_until(deadline, || LOCK.spinners.load(Relaxed) & own == 0 || host::has_events());
        let is_woken = LOCK.spinners.fetch_and(!own, SeqCst) & own == 0;
        let reply = match () {
            () if is_woken || host::has_events() => Error::INTERRUPTED.into(),
            () if clock::now() >= deadline => Error::TIMED_OUT.into(),
            () => host::task::idle().send_and_wait(deadline),
        };
        acquire();
        reply
    }
}

impl<K> Deref for Guard<K> {
    type Target = K;

    fn deref(&self) -> &K {
        // SAFETY: the state was made before any guard, and this is the only usable one.
        unsafe { (*self.lock.0.get()).assume_init_ref() }
    }
}

impl<K> DerefMut for Guard<K> {
    fn deref_mut(&mut self) -> &mut K {
        // SAFETY: as in `deref`.
        unsafe { (*self.lock.0.get()).assume_init_mut() }
    }
}

/// The mutable part of an object that has several owners, such as an open file.
///
/// The [`Guard`] is its key, as in the `qcell` crate: a borrow of the contents is a borrow of the
/// guard. So it is checked by the compiler, costs nothing, and cannot last across a wait.
#[derive(Default)]
pub struct LockCell<T>(UnsafeCell<T>);

// SAFETY: as for any mutex. Only the holder of the kernel lock reaches the contents.
unsafe impl<T: Send> Sync for LockCell<T> {}

impl<T> LockCell<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    pub fn borrow<'a, K>(&'a self, _: &'a Guard<K>) -> &'a T {
        // SAFETY: a mutable reference would be borrowing the only usable guard mutably.
        unsafe { &*self.0.get() }
    }

    pub fn borrow_mut<'a, K>(&'a self, _: &'a mut Guard<K>) -> &'a mut T {
        // SAFETY: any other reference would be borrowing the only usable guard.
        unsafe { &mut *self.0.get() }
    }

    /// Its only owner needs no guard.
    pub fn get_mut(&mut self) -> &mut T {
        self.0.get_mut()
    }

    pub fn get<K>(&self, guard: &Guard<K>) -> T
    where
        T: Copy,
    {
        *self.borrow(guard)
    }

    pub fn set<K>(&self, guard: &mut Guard<K>, value: T) {
        *self.borrow_mut(guard) = value;
    }
}

/// A queue for code that runs under the kernel lock but has no [`Guard`], such as a `Drop`.
pub struct Mailbox<T>(UnsafeCell<VecDeque<T>>);

// SAFETY: as for any mutex. Both methods check that their vCPU holds the kernel lock.
unsafe impl<T: Send> Sync for Mailbox<T> {}

impl<T> Mailbox<T> {
    pub const fn new() -> Self {
        Self(UnsafeCell::new(VecDeque::new()))
    }

    pub fn push(&self, item: T) {
        assert_held();
        // SAFETY: the lock is held, and no reference outlives the method that makes it.
        unsafe { (*self.0.get()).push_back(item) }
    }

    pub fn pop(&self) -> Option<T> {
        assert_held();
        // SAFETY: as in `push`.
        unsafe { (*self.0.get()).pop_front() }
    }
}
