//! The kernel lock: one spin lock around all of a task's state.
//!
//! Each way into the runtime takes the lock, lends a [`Guard`] to the layers above, and releases
//! the lock on the way out. Only two things let other code run in between, and both take the guard
//! by `&mut`: [`Guard::switch_to`], which hands the lock to another thread, and [`Guard::sleep`],
//! which releases it. Every reference into the state borrows the guard, so the compiler refuses
//! code that keeps one across a wait.

use alloc::collections::VecDeque;
use core::cell::UnsafeCell;
use core::hint::spin_loop;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use seif_abi::Reply;

use super::cpu::vcpu;
use super::host::Request;

/// The index of the vCPU that holds the lock, or [`NOBODY`].
static HOLDER: AtomicUsize = AtomicUsize::new(NOBODY);
const NOBODY: usize = usize::MAX;

fn acquire() {
    while HOLDER.compare_exchange(NOBODY, vcpu::index(), Acquire, Relaxed).is_err() {
        while HOLDER.load(Relaxed) != NOBODY {
            spin_loop();
        }
    }
}

pub(super) fn release() {
    HOLDER.store(NOBODY, Release);
}

/// Ends the task unless this vCPU holds the lock.
pub(super) fn assert_held() {
    assert!(HOLDER.load(Relaxed) == vcpu::index(), "the kernel lock is not held");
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
    ///
    /// This is the only way for a vCPU to sleep.
    pub fn sleep(&mut self, request: &mut Request<'_>, deadline: u64) -> Reply {
        release();
        let reply = request.send_and_wait(deadline);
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
