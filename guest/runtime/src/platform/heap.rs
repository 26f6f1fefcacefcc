//! The runtime's own heap. It grows upwards in small steps, since a clone copies what was touched.

#![cfg_attr(feature = "lint", expect(dead_code, reason = "std brings its own allocator"))]

use core::alloc::Layout;

use seif_abi::layout;
use talc::TalcLock;
use talc::base::Talc;
use talc::base::binning::Binning;
use talc::lock_api::{GuardNoSend, RawMutex};
use talc::source::Source;

use super::cpu::{FIRST_THREAD_END, IDLE_STACKS};
use super::{Narrow, lock};

/// The heap starts right above the first thread's stack, so that the used end of that stack and
/// the first allocations share pages.
const START: u64 = FIRST_THREAD_END;

pub(super) type Heap = TalcLock<UnderKernelLock, Growth>;

pub(super) const fn allocator() -> Heap {
    TalcLock::new(Growth { end: None })
}

/// The heap has no lock of its own: all code that allocates holds the kernel lock, and this checks
/// that it does.
pub(super) struct UnderKernelLock;

// SAFETY: one vCPU at a time holds the kernel lock. The allocator neither releases that lock nor
// calls itself, and the runtime is never interrupted.
unsafe impl RawMutex for UnderKernelLock {
    const INIT: Self = Self;
    type GuardMarker = GuardNoSend;

    fn lock(&self) {
        lock::assert_held();
    }

    fn try_lock(&self) -> bool {
        self.lock();
        true
    }

    unsafe fn unlock(&self) {}
}

/// Hands the allocator more of the heap's pages.
#[derive(Debug)]
pub(super) struct Growth {
    /// The end of what it has so far.
    end: Option<u64>,
}

// SAFETY: nothing here allocates.
unsafe impl Source for Growth {
    fn acquire<B: Binning>(talc: &mut Talc<Self, B>, wanted: Layout) -> Result<(), ()> {
        let old = talc.source.end.unwrap_or(START);
        let new = (old + (wanted.size() + wanted.align()) as u64 + 2 * layout::PAGE)
            .next_multiple_of(layout::PAGE);
        if new > IDLE_STACKS {
            return Err(());
        }
        // SAFETY: the host maps all of the heap, and nothing else uses this part of it. The old
        // end is the one that the allocator last returned.
        let end = unsafe {
            match talc.source.end.and_then(|end| core::ptr::NonNull::new(end as *mut u8)) {
                Some(end) => talc.extend(end, new as *mut u8),
                None => talc.claim(START as *mut u8, (new - START).usize()).ok_or(())?,
            }
        };
        talc.source.end = Some(end.as_ptr() as u64);
        Ok(())
    }
}
