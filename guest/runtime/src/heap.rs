//! The runtime's own heap. It grows upwards in small steps, since a clone copies what was touched.

#![cfg_attr(feature = "lint", expect(dead_code, reason = "std brings its own allocator"))]

use core::alloc::Layout;
use core::ptr::NonNull;

use seif_abi::layout;
use talc::base::Talc;
use talc::base::binning::{Binning, DefaultBinning};
use talc::cell::{TalcCell, TalcSyncCell};
use talc::source::Source;

use crate::cpu::Context;
use crate::num::Narrow;

/// The first thread's context lies below the heap, so that the used end of its stack and the
/// first allocations share pages.
const START: u64 = layout::HEAP + size_of::<Context>() as u64;

pub type Heap = TalcSyncCell<Growth, DefaultBinning>;

pub const fn allocator() -> Heap {
    // SAFETY: there is one vCPU, and the runtime is never interrupted.
    unsafe { TalcSyncCell::new(TalcCell::new(Growth { end: None })) }
}

#[derive(Debug)]
pub struct Growth {
    end: Option<NonNull<u8>>,
}

// SAFETY: nothing here allocates.
unsafe impl Source for Growth {
    fn acquire<B: Binning>(talc: &mut Talc<Self, B>, wanted: Layout) -> Result<(), ()> {
        let old = talc.source.end.map_or(START, |end| end.as_ptr() as u64);
        let new = (old + (wanted.size() + wanted.align()) as u64 + 2 * layout::PAGE)
            .next_multiple_of(layout::PAGE);
        if new > layout::HEAP_END {
            return Err(());
        }
        // SAFETY: the host maps all of the heap, and nothing else uses it above `START`.
        talc.source.end = unsafe {
            match talc.source.end {
                Some(end) => Some(talc.extend(end, new as *mut u8)),
                None => talc.claim(START as *mut u8, (new - START).usize()),
            }
        };
        talc.source.end.map(drop).ok_or(())
    }
}
