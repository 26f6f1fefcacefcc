//! Threads with as few mappings as can be.
//!
//! Making a VM takes time for each mapping of the process, and each change of one takes time for
//! each VM. A thread of `std` has two more, for a stack on which it would report an overflow.

use std::ffi::{CStr, c_void};
use std::io;
use std::mem::MaybeUninit;
use std::ptr::null_mut;

/// Nothing here recurses on a guest's input, apart from labels, whose nesting is limited.
const STACK: usize = 512 << 10;

/// Starts a thread that nobody joins. If `work` panics, the process aborts.
pub(super) fn spawn(name: &'static CStr, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    start(move || {
        // A name is only for people who look at the process.
        let _ = rustix::thread::set_name(name);
        work();
    })
}

fn start<F: FnOnce() + Send + 'static>(work: F) -> io::Result<()> {
    extern "C" fn enter<F: FnOnce()>(work: *mut c_void) -> *mut c_void {
        // SAFETY: this is the box that `start` made, and only this thread takes it.
        (unsafe { Box::from_raw(work.cast::<F>()) })();
        null_mut()
    }

    let work = Box::into_raw(Box::new(work));
    let (mut options, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let options = options.as_mut_ptr();
    // SAFETY: the options are initialised before their use, which on Linux cannot fail, and
    // destroyed after it. `work` is `Send`, and comes back only if no thread has taken it.
    unsafe {
        libc::pthread_attr_init(options);
        libc::pthread_attr_setstacksize(options, STACK);
        libc::pthread_attr_setdetachstate(options, libc::PTHREAD_CREATE_DETACHED);
        let error = libc::pthread_create(thread.as_mut_ptr(), options, enter::<F>, work.cast());
        libc::pthread_attr_destroy(options);
        if error != 0 {
            drop(Box::from_raw(work));
            return Err(io::Error::from_raw_os_error(error));
        }
    }
    Ok(())
}
