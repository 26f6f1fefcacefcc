//! Getting a thread out of its guest.
//!
//! The thread blocks every signal, and KVM unblocks `SIGURG` only while the guest runs. So a kick
//! that comes early stays pending and is not lost, and the process needs no signal handler.

use std::io;
use std::mem::MaybeUninit;
use std::ptr::{null, null_mut};
use std::time::Duration;

use kvm_bindings::{KVMIO, kvm_signal_mask};
use kvm_ioctls::VcpuFd;
use vmm_sys_util::ioctl::ioctl_with_ref;
use vmm_sys_util::ioctl_iow_nr;

use crate::Result;
use crate::error::During;

const SIGNAL: i32 = libc::SIGURG;

ioctl_iow_nr!(KVM_SET_SIGNAL_MASK, KVMIO, 0x8b, kvm_signal_mask);

/// Makes [`crate::Vcpu::run`] return on one thread, now or when it is next called.
#[derive(Clone, Copy, Debug)]
pub struct Kicker {
    process: i32,
    thread: i32,
}

impl Kicker {
    /// Readies the calling thread to run guests. From now on it takes no signals.
    pub fn for_this_thread() -> Self {
        let mut all = MaybeUninit::uninit();
        // SAFETY: the first call fills the set that the second reads. The others cannot fail.
        unsafe {
            libc::sigfillset(all.as_mut_ptr());
            libc::pthread_sigmask(libc::SIG_BLOCK, all.as_ptr(), null_mut());
            Self { process: libc::getpid(), thread: libc::gettid() }
        }
    }

    /// The CPU time that the thread has used, unless it has ended.
    pub fn cpu_time(self) -> Option<Duration> {
        // Linux's id for the scheduler's clock of one thread, as `pthread_getcpuclockid` makes it.
        let (clock, mut time) = (!self.thread << 3 | 6, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: the pointer is valid for the call.
        (unsafe { libc::clock_gettime(clock, &raw mut time) } == 0).then_some(())?;
        Some(Duration::new(time.tv_sec.try_into().ok()?, time.tv_nsec.try_into().ok()?))
    }

    /// Kicks the thread.
    pub fn kick(self) {
        // SAFETY: it passes no memory. If the thread is gone, the signal is ignored by default.
        unsafe { libc::syscall(libc::SYS_tgkill, self.process, self.thread, SIGNAL) };
    }
}

/// Kicks a thread after a delay.
pub struct Alarm(libc::timer_t);

// SAFETY: a timer belongs to the process, and its id is only a number.
unsafe impl Send for Alarm {}

impl Alarm {
    /// An alarm that is not set.
    pub fn new(kicker: Kicker) -> Result<Self> {
        // SAFETY: all zeros is a valid `sigevent`.
        let mut event: libc::sigevent = unsafe { std::mem::zeroed() };
        event.sigev_notify = libc::SIGEV_THREAD_ID;
        event.sigev_signo = SIGNAL;
        event.sigev_notify_thread_id = kicker.thread;
        let mut timer = null_mut();
        // SAFETY: both pointers are valid for the call.
        match unsafe { libc::timer_create(libc::CLOCK_MONOTONIC, &raw mut event, &raw mut timer) } {
            0 => Ok(Self(timer)),
            _ => Err(io::Error::last_os_error()).during("create a timer"),
        }
    }

    /// Replaces the last setting.
    pub fn set(&self, delay: Duration) {
        // A delay of zero would turn it off.
        let delay = delay.max(Duration::from_nanos(1));
        let setting = libc::itimerspec {
            it_interval: libc::timespec { tv_sec: 0, tv_nsec: 0 },
            it_value: libc::timespec {
                tv_sec: delay.as_secs().try_into().unwrap_or(i64::MAX),
                tv_nsec: delay.subsec_nanos().into(),
            },
        };
        // SAFETY: the timer exists and the setting is valid, so the call succeeds.
        unsafe { libc::timer_settime(self.0, 0, &raw const setting, null_mut()) };
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        // SAFETY: the timer exists, and is not used again.
        unsafe { libc::timer_delete(self.0) };
    }
}

pub(crate) fn allow_kicks(vcpu: &VcpuFd) -> Result<()> {
    #[repr(C)]
    struct Mask {
        len: u32,
        set: [u8; 8],
    }
    let mask = Mask { len: 8, set: (!(1_u64 << (SIGNAL - 1))).to_le_bytes() };
    // SAFETY: KVM reads the length, and then that many bytes.
    match unsafe { ioctl_with_ref(vcpu, KVM_SET_SIGNAL_MASK(), &mask) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()).during("set a guest's signal mask"),
    }
}

/// Takes a pending kick, if there is one.
pub(crate) fn consume() {
    let (set, now) = (1_u64 << (SIGNAL - 1), libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: the kernel's signal set is one word, and both pointers are valid for the call.
    unsafe { libc::syscall(libc::SYS_rt_sigtimedwait, &set, null::<u8>(), &now, size_of::<u64>()) };
}
