//! The IFC language. These calls and layouts keep working in every later release.
//!
//! Each call is written `(arguments) -> (values)`, with these conventions:
//!
//! - `label*`, `data*` and the like stand for two arguments, an address and a length in bytes.
//!   `handles*` is an address and a count of `u64`. For an output the length is the room there;
//!   if it is too little the call fails with `TOO_SMALL`, has consumed nothing, and gives the
//!   values that it would have given on success, the lengths among them.
//! - Labels and formulas are UTF-8 text with no terminator. Where a call says that a label is
//!   optional, empty text means the caller's current label.
//! - A task id is a non-zero `u64`, shown as 16 hex digits.
//! - A handle is a non-zero `u64` that names a labeled value, a reference or a privilege. It is
//!   the same number in every task, but works only for a task that made it, inherited it or
//!   received it attached to a message. Any other use fails with `BAD_HANDLE`.
//! - `privilege` is a handle, or zero for none. No IFC call uses a privilege it was not passed.
//! - Unused arguments and flags must be zero, or the call fails with `INVALID`.
//!
//! To declassify or endorse is to pass a privilege: to [`SET_LABEL`] for all that the task knows,
//! to [`SEND`], [`LABEL`] or [`WRITE_REF`] for what it gives out, and to [`RECV`], [`UNLABEL`]
//! or [`READ_REF`] for what it takes in.
//!
//! LIO's `toLabeled` is [`SANDBOX`] with a result label: the child computes, calls
//! [`SET_RESULT`] and exits, and its id is at once a labeled value in the parent's hands. To join
//! the child is to [`UNLABEL`] that value.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// `() -> (task, parent)`. The parent is the task that made this one, or zero.
pub const TASK_ID: u32 = 0x000;
/// `(out*) -> (len)`. The current label.
pub const GET_LABEL: u32 = 0x001;
/// `(label*, privilege)`. The current label must flow to the new one, and that to the clearance.
pub const SET_LABEL: u32 = 0x002;
/// `(out*) -> (len)`. The clearance.
pub const GET_CLEARANCE: u32 = 0x003;
/// `(label*)`. Lowers the clearance, no further than the current label.
pub const SET_CLEARANCE: u32 = 0x004;
/// `(out*) -> (len)`. Says in words why the caller's last failed IFC call failed, or its last
/// denial of any kind if that came later. `WOULD_BLOCK` and `TOO_SMALL` leave the text alone.
pub const REASON: u32 = 0x005;
/// `(name*) -> (task)`. The task that a manifest or the embedding program gave this name, whether
/// or not it still runs. Zero if there is none.
pub const LOOKUP: u32 = 0x006;

/// `(a*, b*, privilege) -> (1 or 0)`. Whether label `a` flows to `b`.
pub const LABEL_FLOWS: u32 = 0x010;
/// `(a*, b*, out*) -> (len)`. The least label that both flow to.
pub const LABEL_JOIN: u32 = 0x011;
/// `(a*, b*, out*) -> (len)`. The greatest label that flows to both.
pub const LABEL_MEET: u32 = 0x012;
/// `(label*, out*, privilege) -> (len)`. The least label that this one flows to with the
/// privilege. With none, that is the label itself in its canonical spelling.
pub const LABEL_DOWNGRADE: u32 = 0x013;

/// `(to, label*, data*, handles*, privilege)`, with [`LOSSY`]. Queues a message. The label is
/// optional, and lies between the caller's label and its clearance. The caller keeps its handles.
///
/// It never waits, and does not tell whether `to` exists. The message is paid for from the
/// caller's budget of queued bytes, or the call fails with `BUDGET`. The price comes back when the
/// message leaves the queue, if the receiver's label then flows to the one it was paid at.
pub const SEND: u32 = 0x020;
/// `(data*, label*, handles*, privilege) -> (from, data len, label len, handle count)`, with
/// `WAIT`, [`DROP_HIDDEN`] and [`TRUNCATE`]. Takes the oldest message whose label flows to the
/// caller's, or fails with `WOULD_BLOCK`. It never raises the caller.
pub const RECV: u32 = 0x021;
/// `(calls, replies, count, progress) -> (count done)`, with `WAIT`. Makes many calls in one.
///
/// `calls` and `replies` point to `count` of [`crate::Call`] and [`crate::Reply`]. `progress`
/// points to a `u64`, zero at first, where the host counts the calls that are done; it starts
/// there, so making the batch again never repeats a call. The first call that fails ends the
/// batch: its reply is stored, it counts as done, and the batch itself succeeds. But if a call
/// that has `WAIT` in its own flags would block, it is not done and the whole batch would block.
///
/// Send-then-receive is a batch of [`SEND`] and [`RECV`], with `WAIT` on the latter and on the
/// batch. To drain a queue, put `WAIT` on the first of many [`RECV`]. A batch cannot hold
/// [`BATCH`], [`SANDBOX`], [`SANDBOX_BOOT`] or [`FREEZE`].
pub const BATCH: u32 = 0x022;

/// `(options*) -> (other task, 0 in the parent and 1 in the child)`. Clones the caller, and
/// returns in both. `options` is a [`Sandbox`], or empty. The child has the caller's memory, its
/// calling thread, its descriptors, labeled values and references, an empty queue, and of its
/// privileges only the one delegated.
pub const SANDBOX: u32 = 0x030;
/// `(options*, args*, env*) -> (child)`. Boots a fresh guest, which has the run's mounts, stdout
/// and stderr, and nothing of the caller's but these arguments. `args` and `env` are strings that
/// each end in a zero byte; `env` adds to a minimal environment. The first of `args` is the
/// program, looked for on `PATH` if it has no slash. If the caller cannot find or execute it, the
/// error is a Linux `errno`.
///
/// This call ends at the gate, which makes [`crate::process::SANDBOX_BOOT`] of it.
pub const SANDBOX_BOOT: u32 = 0x031;
/// `() -> (the host's task, 1)`. Makes the caller a template. It never runs again, and each clone
/// that the embedding program makes of it returns from this call, as the child of a [`SANDBOX`]
/// does. Fails with `INVALID` unless the caller was started to become a template.
pub const FREEZE: u32 = 0x032;
/// `(data*)`. Sets the bytes of the caller's result, which can be read once it has ended. Does
/// nothing if it was given no result label.
pub const SET_RESULT: u32 = 0x033;
/// `(task, privilege)`. Ends the task if the caller's label flows to that task's. It succeeds
/// either way, since the answer would tell that label.
pub const KILL: u32 = 0x034;

/// `(label*, data*, privilege) -> (handle)`. Makes a labeled value. The label is optional, and
/// lies between the caller's label and its clearance.
pub const LABEL: u32 = 0x040;
/// `(handle, out*, privilege) -> (len, how, code)`, with `WAIT`. Raises the caller to the value's
/// label, even if the call then fails, and reads the value. `how` is one of [`outcome`]. The
/// result of a task that has not ended would block.
pub const UNLABEL: u32 = 0x041;
/// `(handle, out*) -> (len, kind)`. The label of a value or a reference, or the formula of a
/// privilege, and which [`kind`] it is. It does not raise the caller.
pub const LABEL_OF: u32 = 0x042;
/// `(label*, data*, privilege) -> (handle)`. Makes a reference, under the rule of [`LABEL`].
pub const NEW_REF: u32 = 0x043;
/// `(handle, out*, privilege) -> (len, how)`. Reads a reference, under the rule of [`UNLABEL`].
pub const READ_REF: u32 = 0x044;
/// `(handle, data*, privilege)`. Replaces what a reference holds. Its label must lie between the
/// caller's label and its clearance.
pub const WRITE_REF: u32 = 0x045;
/// `(handle, privilege)`, with [`DESTROY`]. Gives up the caller's handle. The object goes with
/// its last handle; its bytes return to the budget that paid unless a task hidden from the payer
/// ever held it.
pub const FREE: u32 = 0x046;

/// `() -> (handle)`. The privilege that the caller was started with, which is also used for its
/// ordinary I/O. Zero if it has none.
pub const OWN_PRIVILEGE: u32 = 0x050;
/// `(privilege, formula*) -> (handle)`. A privilege for a formula that this one implies.
pub const DELEGATE: u32 = 0x051;
/// `(privilege, privilege) -> (handle)`. A privilege for both at once.
pub const COMBINE: u32 = 0x052;
/// `() -> (handle)`. The privilege of a principal that never existed before. [`LABEL_OF`] gives
/// its name.
pub const NEW_PRINCIPAL: u32 = 0x053;

/// [`SEND`]: pay once for a window in the receiver's queue, and not for each message. A message
/// that finds the window full is dropped without a word. This serves an endless stream to a task
/// at a higher label, where no price ever comes back.
pub const LOSSY: u32 = 1 << 8;
/// [`RECV`]: first discard every message that the caller cannot see, as the paper's rule does.
pub const DROP_HIDDEN: u32 = 1 << 8;
/// [`RECV`]: take the message even if it does not fit, and lose the rest. The lengths returned are
/// the whole lengths; the handle count is of those taken.
pub const TRUNCATE: u32 = 1 << 9;
/// [`FREE`]: also empty the value or reference for all who hold it, and take its price back. That
/// is a write, under the rule of [`WRITE_REF`]. Readers then get [`outcome::DESTROYED`].
pub const DESTROY: u32 = 1 << 8;

/// The most bytes in a message, a labeled value, a reference or a result.
pub const MAX_DATA: usize = 64 << 20;
/// The most bytes of text in a label or a formula that is passed in.
pub const MAX_LABEL: usize = 64 << 10;
/// The most handles attached to one message.
pub const MAX_ATTACHED: usize = 256;
/// The most calls in a [`BATCH`].
pub const MAX_BATCH: usize = 1024;
/// The most bytes in a task's name.
pub const MAX_NAME: usize = 256;
/// The most bytes that [`REASON`] gives.
pub const MAX_REASON: usize = 1024;

/// What a handle names.
pub mod kind {
    /// A labeled value, or the result of a task.
    pub const VALUE: u64 = 1;
    /// A reference.
    pub const REFERENCE: u64 = 2;
    /// A privilege.
    pub const PRIVILEGE: u64 = 3;
}

/// What is inside a labeled value. Treat an unknown number as a failure.
pub mod outcome {
    /// Plain bytes; or the task exited, with the status in `code`.
    pub const EXITED: u64 = 0;
    /// The task was ended by the signal in `code`.
    pub const SIGNALED: u64 = 1;
    /// It crashed, with the signal in `code`.
    pub const FAULTED: u64 = 2;
    /// Its program could not be started; `code` is 126 or 127.
    pub const NOT_STARTED: u64 = 3;
    /// It ran out of memory.
    pub const OUT_OF_MEMORY: u64 = 4;
    /// It used up its CPU time.
    pub const CPU_LIMIT: u64 = 5;
    /// The run's time was up.
    pub const TIME_LIMIT: u64 = 6;
    /// It was refused something under `--on-violation kill`.
    pub const VIOLATION: u64 = 7;
    /// It was killed.
    pub const KILLED: u64 = 8;
    /// It was blocked with nobody left to wake it.
    pub const STUCK: u64 = 9;
    /// The value or reference was destroyed.
    pub const DESTROYED: u64 = 10;
}

/// Text in the caller's memory. A length of zero leaves the option out.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Text {
    /// Its address.
    pub address: u64,
    /// Its length in bytes.
    pub len: u64,
}

/// How a child differs from its parent. All zeros is no difference. Later releases may add
/// fields: the host takes missing ones as zero, and refuses unknown ones that are not.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Sandbox {
    /// Its first label, which the parent's must flow to, given `privilege`.
    pub label: Text,
    /// Its clearance, no higher than the parent's or `result`. If left out it is `result`, or
    /// else the parent's.
    pub clearance: Text,
    /// The label of its result. If given, the child's id is also the handle of a labeled value,
    /// held by the parent, that will have the child's outcome and its [`SET_RESULT`] bytes.
    pub result: Text,
    /// A privilege of the parent's to be the child's own, or zero.
    pub privilege: u64,
    /// What is set aside for it and its descendants.
    pub budget: Budget,
}

/// Amounts taken out of the parent's budget. Where one is zero, the child shares the parent's.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Budget {
    /// Bytes of memory: the guest's, and that of labeled values and references.
    pub memory: u64,
    /// Tasks, the child included.
    pub tasks: u64,
    /// Handles held.
    pub handles: u64,
    /// Bytes in messages and pipes.
    pub queued: u64,
    /// Nanoseconds of CPU time.
    pub cpu: u64,
    /// Bytes in files.
    pub disk: u64,
}
