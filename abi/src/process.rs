//! Calls behind Linux's processes, signals and pipes. Errors are Linux's, or `DENIED`,
//! `WOULD_BLOCK` and `BUDGET`. Label checks here use the task's own privilege.
//!
//! A pid lies between 1 and [`PID_LIMIT`] and is passed sign-extended; zero means the caller.
//! Pids come from a keyed hash, and differ from those of all tasks that their maker can see.
//!
//! A child made by [`FORK`] or [`RESERVE`] has its parent's label and privileges, and that label
//! as its clearance. A task that rises can still wait for the children it had, but to them it has
//! ended. Under `--rise together` they share one label and clearance instead, and the pipes that
//! only they hold rise with them. A task made by `sandbox` is nobody's child, and starts a session
//! of its own.
//!
//! A pipe or socket pair has its maker's label. Its handles ([`crate::boot::kind::PIPE`]) are
//! non-zero, belong to one task and are never reused in it; the runtime counts its own duplicates.
//! When a task rises, the ends that it may no longer write to are closed for it: their handles
//! give `DENIED` (`POLLERR | POLLHUP` in a poll) until it calls [`CLOSE`]. A manifest's pipe has
//! the label it was given. Reading it raises the reader. A writer below that label never waits and
//! never gets `EPIPE`; it pays for each byte from its budget instead.
//!
//! FIFOs, bound sockets and pseudo-terminals are pipes with a name; see [`OPEN`]. Tasks share names
//! while they share a `/tmp`. A pipe with a name rises with a task that alone holds it.

use crate::Error;

/// `() -> (the child's pid, 0)` in the parent, `(the parent's pid, 1)` in the child. Clones the
/// caller. Every handle of every kind keeps its number in the child.
pub const FORK: u32 = 0x400;
/// `() -> (pid)`. Makes a child that has no guest yet, for `vfork`. It can be signalled, moved
/// to a group and waited for. Until the caller ends the reservation by [`SPAWN`] or [`ABANDON`],
/// its own clearance is the child's, since it runs the child's code.
pub const RESERVE: u32 = 0x401;
/// `(pid, boot, len, files, count, pipes, count)`. Boots a reserved child from an encoded
/// [`crate::boot::Boot`]. `files` and `pipes` are arrays of `u64`: the handles that the child
/// takes, under the same numbers, and the caller keeps. On failure the child stays reserved.
pub const SPAWN: u32 = 0x402;
/// `(pid, how, code)`. Ends a reserved child that never booted; see [`crate::task::exit`].
pub const ABANDON: u32 = 0x403;
/// `(options, len, boot, len) -> (task)`. What the gate makes of [`crate::ifc::SANDBOX_BOOT`]:
/// the options as the program gave them, and an encoded [`crate::boot::Boot`], whose `stdio` the
/// host replaces with no stdin and the run's stdout and stderr.
pub const SANDBOX_BOOT: u32 = 0x404;
/// `(which) -> (pid, status, CPU nanoseconds, peak memory)`, with `WAIT`, [`STOPPED`],
/// [`CONTINUED`], [`NOT_EXITED`] and [`PEEK`]. `which` and `status` are as for `wait4`. Fails
/// with `WOULD_BLOCK` if no child has news, and `ECHILD` if none matches. A child ended by a
/// limit or a violation looks killed by `SIGKILL`, or `SIGXCPU` for CPU time.
pub const WAIT: u32 = 0x405;
/// `(signal)`. Tells the parent that the caller has stopped for this signal, or with zero that it
/// has continued. Stopping itself is up to the runtime.
pub const REPORT_STOP: u32 = 0x406;
/// `(1 or 0)`. Whether children that end from now on vanish unwaited, as with `SIGCHLD` ignored.
pub const AUTO_REAP: u32 = 0x407;

/// `(pid, signal) -> (the signal before)`, as `PR_SET_PDEATHSIG`, for the caller or a child that it
/// has reserved. It comes when the parent ends, or rises out of sight. A number above 64 only asks.
pub const ORPHAN_SIGNAL: u32 = 0x408;

/// `(which, signal, si_code, value)`, as `kill`, or with a code below zero as `sigqueue`; -1 is every other task of the caller's session. The host carries
/// out `SIGKILL`, and for others raises [`crate::page::event::SIGNAL`] in the target, which may
/// be the caller. A target hidden from the caller gets the signal if the caller may write to it,
/// but counts as absent (`ESRCH`). One that it sees and may not write to gives `DENIED`.
pub const SIGNAL: u32 = 0x410;
/// `() -> (signal, sender's pid, si_code, si_status or value, how many more)`. Takes the lowest pending
/// signal; all zeros if there is none. Real-time signals queue, up to [`MAX_QUEUED_SIGNALS`] and
/// as far as the target's memory goes. Others are not queued again while they are pending,
/// and `SIGCONT` and the signals that stop a task each discard the other.
pub const COLLECT: u32 = 0x411;
/// `(pid) -> (pid, parent's pid, group, session)`. A task with no parent has parent 1.
pub const IDENTITY: u32 = 0x412;
/// `(pid, group)`, as `setpgid`.
pub const SET_GROUP: u32 = 0x413;
/// `(pid) -> (session)`, as `setsid`, for the caller or a child that it has reserved.
pub const NEW_SESSION: u32 = 0x414;
/// `(pid, title, len)`. Sets what [`TITLE`] gives, for the caller or a child that it has reserved:
/// up to [`MAX_TITLE`] bytes that mean nothing to the host. A child starts with its parent's.
pub const SET_TITLE: u32 = 0x418;
/// `(pid, buffer, len) -> (the title's length, 1 if the task is blocked)`, for one of the [`RELATIVES`].
pub const TITLE: u32 = 0x419;
/// `(buffer, len) -> (bytes)`. Writes, as `i32`s in order, the pids of the tasks that the caller sees
/// in its process tree, its own among them. `TOO_SMALL` says how many bytes that takes.
pub const RELATIVES: u32 = 0x41a;

/// `() -> (read end, write end, inode)`.
pub const PIPE: u32 = 0x420;
/// `(style) -> (one end, the other, inode)`; see [`style`].
pub const SOCKET_PAIR: u32 = 0x421;
/// `(handle, buffer, len, envelope, len) -> (bytes read, the packet's whole length, the writer's
/// pid, the envelope's length)`, with `WAIT`, [`PEEK`], [`MAPS`] and [`NAP`]. Zero bytes is the end of
/// the stream. What does not fit of a packet is lost, and so is an envelope that is given no room.
/// If it has too little, `TOO_SMALL` says how much it needs.
///
/// An envelope is three byte strings, as [`crate::boot::Writer`] makes them: the note, and the words
/// of new handles on the files and on the pipes that were sent. With [`PEEK`] there are no handles. A
/// pipe that the caller may not write to has [`LOST`] for one, and files arrive only within one `/tmp`.
pub const READ: u32 = 0x422;
/// `(handle, buffer, len, note, len, files, count, pipes, count) -> (bytes written)`, with `WAIT` and
/// [`MAPS`]. A packet, or up to [`ATOMIC`] bytes, is written whole or not at all; more may be written
/// in part. On `EPIPE` it is for the runtime to raise `SIGPIPE`. A packet larger than the capacity
/// gives `EMSGSIZE`.
///
/// A note makes an envelope, with the handles in the two arrays, which the caller keeps too. That
/// needs a socket at the caller's own label, and one that flows to those of the pipes: `EPERM`.
pub const WRITE: u32 = 0x423;
/// `(handle, ...)`. Closes up to ten handles; a zero ends the list.
pub const CLOSE: u32 = 0x424;
/// `(handle, how)`, as `shutdown`.
pub const SHUTDOWN: u32 = 0x425;
/// `(handle) -> (bytes available, capacity, inode, style, access)`. For packets, the bytes of the
/// next one. `access` is `O_RDONLY`, `O_WRONLY` or `O_RDWR`. It does not raise: below the pipe's
/// label, nothing is available.
pub const STATUS: u32 = 0x426;
/// `(handle, capacity) -> (capacity)`, as `F_SETPIPE_SZ`, up to [`MAX_CAPACITY`].
pub const RESIZE: u32 = 0x427;
/// `(name, len, style, 0 to read or 1 to write, record, len) -> (handle, its maker's pid)`, with
/// [`CREATE`], [`EXCLUSIVE`] and [`NEEDS_READER`]. Gives an end of the one-way pipe of that name, or
/// `ECONNREFUSED`. The name lasts as long as the pipe. An empty one always makes a new pipe. The
/// record is that of a new one.
pub const OPEN: u32 = 0x428;
/// `(handle)`, with `WAIT`. Blocks until the pipe's other end is open, or has been since this one.
pub const MEET: u32 = 0x429;
/// `(handle, buffer, len) -> (length, version, how many handles the pipe has)`, with [`WATCH`]. Reads
/// the pipe's *record*: bytes that its holders share, and that mean nothing to the host.
pub const LOAD: u32 = 0x42a;
/// `(handle, buffer, len, version)`. Replaces the record and adds one to its version, or fails with
/// `EBUSY` if it has another.
pub const STORE: u32 = 0x42b;
/// `(handle)`. Wakes those who wait at the other end; see [`crate::ring::SLEEPS`].
pub const WAKE: u32 = 0x42c;
/// `(key, flags or LOST) -> (flags or LOST)`. Sets or asks for the status flags of an open file,
/// under a key that the runtime chooses. A task shares them with the processes of its tree that
/// have its label. The last [`MAX_FLAGS`] keys are kept. See [`crate::page::Info::flag_changes`].
pub const FLAGS: u32 = 0x42d;

/// A [`READ`] or [`WRITE`] with [`MAPS`] is to go through the stream's [ring](crate::ring): `EREMOTE`.
pub const IN_RING: Error = Error::errno(66);
/// In place of a handle or of flags that are not there.
pub const LOST: u64 = u64::MAX - 2;

/// [`READ`] and [`WRITE`]: the caller can map a [ring](crate::ring). Any other call recalls one.
pub const MAPS: u32 = 1 << 12;
/// [`READ`]: the caller waits only briefly; see [`crate::ring::NAPS`].
pub const NAP: u32 = 1 << 13;
/// [`OPEN`]: make the pipe if there is none.
pub const CREATE: u32 = 1 << 8;
/// [`OPEN`]: make a new pipe, or fail with `EADDRINUSE` if the name has one that can be read.
pub const EXCLUSIVE: u32 = 1 << 9;
/// [`OPEN`]: a pipe that nobody can read counts as none.
pub const NEEDS_READER: u32 = 1 << 10;
/// [`LOAD`]: raise the ready event when the record changes.
pub const WATCH: u32 = 1 << 8;

/// [`WAIT`] and [`READ`]: leave what was found in place.
pub const PEEK: u32 = 1 << 8;
/// [`WAIT`]: also report children that have stopped.
pub const STOPPED: u32 = 1 << 9;
/// [`WAIT`]: also report children that have continued.
pub const CONTINUED: u32 = 1 << 10;
/// [`WAIT`]: do not report children that have ended.
pub const NOT_EXITED: u32 = 1 << 11;

/// Pids are below this. The id of a processor-time clock has 28 bits for a thread id, and the
/// upper half of those is left to the runtime.
pub const PID_LIMIT: u64 = 1 << 27;
/// The most signals that wait for a task to [`COLLECT`] them, beside one of each number.
pub const MAX_QUEUED_SIGNALS: usize = 4096;
/// The longest title.
pub const MAX_TITLE: usize = 8192;
/// The longest write to a stream that is never split.
pub const ATOMIC: usize = 4096;
/// What a new pipe holds.
pub const PIPE_CAPACITY: usize = 64 << 10;
/// What each direction of a socket pair holds.
pub const SOCKET_CAPACITY: usize = 208 << 10;
/// The most that a pipe or a record holds, and that one [`READ`] or [`WRITE`] moves.
pub const MAX_CAPACITY: usize = 1 << 20;
/// The longest name of a pipe.
pub const MAX_NAME: usize = 256;
/// The longest note in an envelope.
pub const MAX_NOTE: usize = 128 << 10;
/// The most handles of each kind in one.
pub const MAX_PASSED: usize = 1024;
/// The room that each of those takes in the socket.
pub const PASSED_HANDLE: usize = 64;
/// How many keys [`FLAGS`] keeps.
pub const MAX_FLAGS: usize = 1024;
/// The most handles of each kind in a [`SPAWN`].
pub const MAX_INHERITED: usize = 65_536;

/// What a pipe handle is. The sockets' numbers are Linux's `SOCK_*`.
pub mod style {
    /// A pipe.
    pub const PIPE: u64 = 0;
    /// A pair of byte streams.
    pub const STREAM: u64 = 1;
    /// Packets, with no end of stream when the peer closes; writing then gives `ECONNREFUSED`.
    pub const DATAGRAM: u64 = 2;
    /// Packets, with an end of stream.
    pub const SEQPACKET: u64 = 5;
    /// As [`DATAGRAM`], but one way: what is sent to a socket's address.
    pub const INBOX: u64 = 6;
    /// A pipe with no room, for its record. If it has no name, a `sandbox` clone does not get it.
    pub const RECORD: u64 = 7;
}
