//! The processor: the ways into and out of the runtime, and what a thread keeps in registers.

mod entry;
pub(super) mod faultable;
mod fpu;
pub mod gate;
mod registers;
mod stack;
pub mod trampoline;
pub mod vcpu;

pub(crate) use entry::entry_points;
pub use entry::{EntryHandlers, SINGLE_STEP, Trap, on_boot, on_trap};
pub use fpu::FpuState;
pub use registers::{INITIAL_FLAGS, Registers, SegmentBases, is_canonical};
pub use stack::SuspendedThread;
pub(super) use stack::{FIRST_THREAD_END, IDLE_STACKS};
