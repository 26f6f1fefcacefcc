//! Threads with as few mappings as can be.
//!
//! Making a VM takes time for each mapping of the process, and each change of one takes time for
//! each VM. A thread of `std` has four, for two stacks and their guard pages. These have one where
//! the kernel can guard a page within a mapping, and otherwise two.

use std::ffi::{CStr, c_int, c_void};
use std::io;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ptr::{from_ref, null_mut};
use std::sync::LazyLock;

use rustix::thread::CpuSet;

/// Nothing here recurses on a guest's input, apart from labels, whose nesting is limited.
const STACK: usize = 512 << 10;
const PAGE: usize = 4096;
/// Since Linux 6.13.
const MADV_GUARD_INSTALL: c_int = 102;

/// Whether the kernel knows that advice. If so, a thread guards its own stack.
// SAFETY: an empty range changes nothing.
static HAS_GUARDS: LazyLock<bool> =
    LazyLock::new(|| unsafe { libc::madvise(null_mut(), 0, MADV_GUARD_INSTALL) } == 0);

/// A thread, which goes on by itself if this is dropped.
pub struct Thread(libc::pthread_t);

impl Thread {
    /// Waits until it has ended.
    pub fn join(self) {
        // SAFETY: the thread has been neither joined nor detached, and now will not be again.
        unsafe { libc::pthread_join(ManuallyDrop::new(self).0, null_mut()) };
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: as in `join`.
        unsafe { libc::pthread_detach(self.0) };
    }
}

/// Starts a thread, on some of the cores if they are given. If `work` panics, the process aborts.
pub fn spawn(
    name: &'static CStr,
    cores: Option<CpuSet>,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<Thread> {
    start(cores, move || {
        // A name is only for people who look at the process.
        let _ = rustix::thread::set_name(name);
        if *HAS_GUARDS {
            guard_stack();
        }
        work();
    })
}

/// Makes the lowest page of this thread's stack fault. The advice is refused for locked memory.
fn guard_stack() {
    let (mut options, mut lowest, mut size) = (MaybeUninit::uninit(), null_mut(), 0);
    let options = options.as_mut_ptr();
    // SAFETY: the options are used only once they are initialised. The thread has just started, so
    // nothing is stored that far down.
    unsafe {
        if libc::pthread_getattr_np(libc::pthread_self(), options) == 0 {
            libc::pthread_attr_getstack(options, &mut lowest, &mut size);
            libc::pthread_attr_destroy(options);
            if libc::madvise(lowest, PAGE, MADV_GUARD_INSTALL) != 0 {
                libc::mprotect(lowest, PAGE, libc::PROT_NONE);
            }
        }
    }
}

fn start<F: FnOnce() + Send + 'static>(cores: Option<CpuSet>, work: F) -> io::Result<Thread> {
    extern "C" fn enter<F: FnOnce()>(work: *mut c_void) -> *mut c_void {
        // SAFETY: this is the box that `start` made, and only this thread takes it.
        (unsafe { Box::from_raw(work.cast::<F>()) })();
        null_mut()
    }

    let work = Box::into_raw(Box::new(work));
    let (mut options, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let options = options.as_mut_ptr();
    // SAFETY: the options are initialised before their use, which on Linux cannot fail, and
    // destroyed after it. A `CpuSet` is a `cpu_set_t`. `work` is `Send`, and comes back only if no
    // thread has taken it.
    unsafe {
        libc::pthread_attr_init(options);
        libc::pthread_attr_setstacksize(options, STACK);
        libc::pthread_attr_setguardsize(options, if *HAS_GUARDS { 0 } else { PAGE });
        if let Some(cores) = &cores {
            libc::pthread_attr_setaffinity_np(options, size_of_val(cores), from_ref(cores).cast());
        }
        let error = libc::pthread_create(thread.as_mut_ptr(), options, enter::<F>, work.cast());
        libc::pthread_attr_destroy(options);
        if error != 0 {
            drop(Box::from_raw(work));
            return Err(io::Error::from_raw_os_error(error));
        }
        Ok(Thread(thread.assume_init()))
    }
}
