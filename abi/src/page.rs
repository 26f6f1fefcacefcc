//! The page that each vCPU shares with the host, and the protocol on it.
//!
//! To make a call the guest writes [`Request::call`], then adds one to [`Request::sequence`]. The
//! call is answered when [`Response::sequence`] equals it. While [`Response::polling`] is set the
//! guest spins for that. When it is clear, or becomes clear, or after [`SPIN_LIMIT`] turns, the
//! guest stores to the doorbell, and goes on doing so until the call is answered. Ringing for a
//! call that was answered meanwhile is harmless.

use core::sync::atomic::{AtomicU32, AtomicU64};

/// How many `pause` turns a guest spins before it rings anyway.
pub const SPIN_LIMIT: u32 = 20_000;

/// The page at [`crate::layout::SHARED_PAGE`]. Both counters are zero in a new task.
#[repr(C, align(4096))]
pub struct Page {
    /// Written by the guest.
    pub request: Request,
    /// Written by the host.
    pub response: Response,
    /// What the host knows and the runtime reads without asking.
    pub info: Info,
    /// The caller's `rcx` and `r11` at [`crate::layout::entry::SYSCALL_RELAYED`].
    pub syscall: [AtomicU64; 2],
    /// Why the guest is at [`crate::layout::entry::UPCALL`].
    pub upcall: Upcall,
    /// What the runtime keeps for this vCPU. It starts as zeros, and the host never looks at it.
    pub runtime: [AtomicU64; 8],
}

/// The guest's half of a call.
#[repr(C, align(128))]
pub struct Request {
    /// How many calls the guest has made.
    pub sequence: AtomicU64,
    /// The words of a [`crate::Call`].
    pub call: [AtomicU64; 12],
}

/// The host's half of a call.
#[repr(C, align(128))]
pub struct Response {
    /// The number of the last call answered.
    pub sequence: AtomicU64,
    /// The words of a [`crate::Reply`].
    pub reply: [AtomicU64; 6],
    /// Non-zero while a host thread watches the request.
    pub polling: AtomicU32,
}

/// Facts from the host.
#[repr(C, align(128))]
pub struct Info {
    /// Bits of [`event`]. The host sets them and the runtime takes them with a swap. If any is set
    /// while the program's own code runs, the host soon makes an [`Upcall::INTERRUPT`]; it never
    /// interrupts code between [`crate::layout::USER_END`] and [`crate::layout::RUNTIME_END`].
    pub events: AtomicU32,
    /// Non-zero under `lockstep`: [`Self::now`] is logical, events are set only during calls,
    /// nothing is interrupted, and `rdtsc` faults where the host can make it.
    pub deterministic: AtomicU32,
    /// The monotonic clock in nanoseconds, as of the task's start or its last doorbell.
    pub now: AtomicU64,
    /// Nanoseconds from the Unix epoch to the monotonic clock's zero.
    pub epoch: AtomicU64,
    /// The rate of `rdtsc`.
    pub tsc_khz: AtomicU64,
    /// The seed of this task's random stream; a clone gets its own.
    pub seed: [AtomicU64; 4],
    /// This task's id.
    pub task: AtomicU64,
    /// Its process id.
    pub pid: AtomicU64,
    /// How many times its label has risen, as of its last call. When this changes, handles may have
    /// been closed or have become private copies, so whatever was read ahead from them is void.
    pub rises: AtomicU64,
    /// Which of the guest's vCPUs this is, from zero.
    pub vcpu: AtomicU64,
    /// How many it may have, from 1 to [`crate::task::MAX_VCPUS`].
    pub max_vcpus: AtomicU64,
    /// How often the task's [status flags](crate::process::FLAGS) have been set, as of the last call in
    /// which it could have heard from another process.
    pub flag_changes: AtomicU64,
}

/// Bits of [`Info::events`]. The first two are about the task, and go to one of its vCPUs.
pub mod event {
    /// Some call that would have blocked is worth trying again.
    pub const READY: u32 = 1;
    /// Signals are waiting to be collected.
    pub const SIGNAL: u32 = 2;
    /// The deadline of [`crate::task::SET_TIMER`] has passed.
    pub const TIMER: u32 = 4;
    /// Another vCPU has made a [`crate::task::WAKE`].
    pub const WOKEN: u32 = 8;
}

/// A fault that the host could not resolve by paging, in the program or the runtime, or an
/// interrupt.
#[repr(C)]
pub struct Upcall {
    /// The processor's exception vector, or one of the constants here.
    pub vector: AtomicU64,
    /// The processor's error code.
    pub error_code: AtomicU64,
    /// For a page fault, the address.
    pub address: AtomicU64,
    /// Where the guest was.
    pub rip: AtomicU64,
    /// Its flags there.
    pub rflags: AtomicU64,
}

impl Upcall {
    /// A page fault at an address with no mapping.
    pub const UNMAPPED: u64 = 14;
    /// [`Info::events`] wants attention.
    pub const INTERRUPT: u64 = 256;
    /// A page fault that the mapping's protection forbids.
    pub const FORBIDDEN: u64 = 257;
    /// A page fault beyond the end of a mapped file.
    pub const BEYOND_FILE: u64 = 258;
}
