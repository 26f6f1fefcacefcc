//! Calls on mounts, `/tmp`, stdio and the network.
//!
//! Flags, structures and error numbers are those of x86-64 Linux, so the runtime can pass a
//! program's own buffers. Seif's own errors occur too: `DENIED` (by the labels, a program's
//! `EACCES`), `FAULT`, `WOULD_BLOCK` and [`REDIRECT`].
//!
//! # Handles
//!
//! A handle is an open file description: the host keeps its access mode and offset. Descriptor
//! numbers, `dup`, `O_CLOEXEC`, `O_NONBLOCK`, `O_APPEND`, the umask and the working directory (an
//! `O_PATH` handle) are the runtime's. Handles keep their numbers in clones and in spawned
//! children, and share offsets there. An unknown handle gives `EBADF`.
//!
//! Any call that looks at a file may raise the task. After a rise the numbers stay valid and must
//! still be closed, but offsets and `/tmp` are private copies, locks are gone, and a write that
//! the labels no longer allow is `DENIED`. On stdout and stderr such a write is dropped instead.
//!
//! # Paths
//!
//! A *place* is three arguments: a directory handle or [`ROOT`], and the address and length of a
//! path with no NUL. An absolute path ignores the handle. An empty path means the handle itself,
//! of whatever type, so the runtime answers `ENOENT` for a program's empty path unless it came
//! with `AT_EMPTY_PATH`. A final symlink is followed where Linux's plain call would follow it,
//! unless [`NO_FOLLOW`] is set.
//!
//! `/proc` and `/dev`, apart from `/dev/shm`, are the runtime's. A walk that ends in them or
//! passes through them fails with [`REDIRECT`].
//!
//! The reply to [`OPEN`], [`STAT`], [`READ_LINK`] or [`ACCESS`], even an error, has a one as its value
//! number [`LASTING`] if the walk saw only the system folders. At the same label, the same absolute
//! path then gets the same answer until someone outside the run changes them; see [`RECALL`].

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::Error;

/// `(place, O_* flags, mode, stat, buffer, len, spent) -> (handle, traits, count)`. Also writes a [`Stat`],
/// unless its address is zero. `O_PATH`, `O_NOFOLLOW` and `O_TMPFILE` work. With an empty path it opens
/// the handle's file anew, as `/proc/self/fd/N` does. Of a FIFO it opens only the name.
///
/// It first closes the handle `spent`, unless that is zero. Of a [`traits::STABLE`] regular file that it
/// opens for reading, it copies `count` bytes to the buffer: all if they fit, or else a page at most.
pub const OPEN: u32 = 0x300;
/// `(handle)`. Also drops the task's `fcntl` locks on that file.
pub const CLOSE: u32 = 0x301;
/// `(handle, buffer, len, offset) -> (count)`. The offset may be [`CURRENT`]. Moves at most
/// [`MAX_TRANSFER`] bytes; on a regular file a smaller count than that and `len` means its end.
pub const READ: u32 = 0x302;
/// `(handle, buffer, len, offset) -> (count)`. As [`READ`]; the count may be short. `SIGPIPE` for
/// `EPIPE` is up to the runtime.
pub const WRITE: u32 = 0x303;
/// `(handle, offset, SEEK_*) -> (offset)`.
pub const SEEK: u32 = 0x304;
/// `(place, stat) -> (traits)`. Writes a [`Stat`].
pub const STAT: u32 = 0x305;
/// `(handle, buffer, len) -> (count, 1 if no entry is left)`. As `getdents64`.
pub const LIST: u32 = 0x306;
/// `(place, buffer, len) -> (count)`. As `readlinkat`.
pub const READ_LINK: u32 = 0x307;
/// `(handle, buffer, len) -> (count)`. The handle's absolute path, with no symlink in it and no
/// NUL after it. `ERANGE` if it does not fit, `ENOENT` if it has none. See also [`REDIRECTED`].
pub const PATH: u32 = 0x308;
/// `(place, R_OK | W_OK | X_OK)`. As `faccessat`.
pub const ACCESS: u32 = 0x309;
/// `(place, mode, target, target len)`. Makes what the mode's type says: a directory, a symlink to
/// the target, an empty regular file or, in `/tmp` alone, the name of a FIFO or a socket.
pub const CREATE: u32 = 0x30a;
/// `(old place, new place)`. Makes a hard link. `linkat` without `AT_SYMLINK_FOLLOW` sets
/// [`NO_FOLLOW`].
pub const LINK: u32 = 0x30b;
/// `(place)`. As `unlink`, or with [`DIRECTORY`] as `rmdir`.
pub const REMOVE: u32 = 0x30c;
/// `(old place, new place, RENAME_* flags)`.
pub const RENAME: u32 = 0x30d;
/// `(place, what, a, b, c, d)`. Changes an attribute; see [`set`].
pub const SET: u32 = 0x30e;
/// `(handle)`. As `fsync`.
pub const SYNC: u32 = 0x30f;
/// `(place, statfs)`. Writes a [`StatFs`].
pub const STAT_FS: u32 = 0x310;
/// `(handle, command, argument)`. The command is `F_GETLK`, `F_SETLK`, `F_OFD_GETLK` or
/// `F_OFD_SETLK` with the address of a [`Flock`], or [`FLOCK`] or [`MAPPING`] with `LOCK_SH`,
/// `LOCK_EX` or `LOCK_UN`. A lock in the way gives `WOULD_BLOCK`.
pub const LOCK: u32 = 0x311;
/// `(handle, request, argument)`. As `ioctl`, for `FIONREAD` and, on a terminal, `TCGETS`, `TCSETS`,
/// `TCSETSW`, `TCSETSF`, `TCFLSH` and `TIOCGWINSZ`. Anything else gives `ENOTTY`.
pub const CONTROL: u32 = 0x312;
/// `(sockaddr, len) -> (handle, traits)`. Starts a TCP connection to one of the run's endpoints;
/// any other address gives `ENETUNREACH`. The runtime makes up the local address, and socket
/// options are its own: the host always sets `TCP_NODELAY`.
pub const CONNECT: u32 = 0x313;
/// `(handle)`. `WOULD_BLOCK` while a connection is being made. One that failed gives its error, every time.
pub const ESTABLISHED: u32 = 0x314;
/// `(handle, SHUT_*)`.
pub const SHUTDOWN: u32 = 0x315;
/// `(handle) -> (F_SEAL_* bits, how many shared mappings it has)`, for a regular file in `/tmp`. One
/// that was made with a name cannot be sealed.
pub const SHARING: u32 = 0x316;
/// `(handle, names, len, stats)`. As [`STAT`] with [`NO_FOLLOW`], for up to [`MAX_ENTRIES`] names in a folder,
/// each with a NUL after it. A [`Stat`] stays zero where only [`STAT`] can tell.
pub const STAT_ENTRIES: u32 = 0x320;
/// `(buffer, len, now, oldest) -> (count, since)`. The lasting answers that were given to the tasks that share
/// the caller's `/tmp`, as [`Answer`]s. They have been kept `since` a caller said that it was `now`. Unless that
/// lies between `oldest` and this `now`, they are dropped first. A task with a privilege gives and gets none.
pub const RECALL: u32 = 0x321;

/// Do not follow a symlink at the end of the (first) path. [`OPEN`] takes `O_NOFOLLOW` instead.
pub const NO_FOLLOW: u32 = 1 << 8;
/// [`REMOVE`] a directory.
pub const DIRECTORY: u32 = 1 << 9;
/// [`WRITE`] at the end of the file. The runtime sets it on every write to an `O_APPEND` file.
pub const APPEND: u32 = 1 << 10;
/// [`READ`] from a connection without consuming.
pub const PEEK: u32 = 1 << 11;

/// The walk reached `/proc` or `/dev`, and nothing was done. The first value says which of the
/// call's paths did, 0 or 1; [`PATH`] of [`REDIRECTED`] tells where it leads.
pub const REDIRECT: Error = Error(0x1300);

/// In a fresh task, the run's standard input. [`STAT`] gives its traits.
pub const STDIN: u64 = 0;
/// In a fresh task, the run's standard output.
pub const STDOUT: u64 = 1;
/// In a fresh task, the run's standard error.
pub const STDERR: u64 = 2;
/// In a place, and for [`PATH`]: the root directory. It is always there and is never closed.
pub const ROOT: u64 = u64::MAX;
/// For [`PATH`]: the last [`REDIRECT`], as `/proc` or `/dev` and then the rest of the path, which
/// has not been looked at.
pub const REDIRECTED: u64 = u64::MAX - 1;

/// Which value of a reply says that it may be remembered.
pub const LASTING: usize = 4;

/// As an offset: the handle's own, which then moves.
pub const CURRENT: u64 = u64::MAX;
/// The [`LOCK`] command for `flock`.
pub const FLOCK: u64 = 0x1000;
/// The [`LOCK`] command by which runtimes learn that another task maps a file shared. Such a lock
/// meets only its own kind, and is the task's until it unlocks, rises or closes its last handle on
/// the file.
pub const MAPPING: u64 = 0x1001;

/// The user that every task runs as, and who owns what it creates.
pub const UID: u32 = 1000;
/// That user's group.
pub const GID: u32 = 1000;

/// The longest path.
pub const MAX_PATH: usize = 4095;
/// The most bytes that one call reads or writes.
pub const MAX_TRANSFER: usize = 1 << 20;
/// The most names in one [`STAT_ENTRIES`].
pub const MAX_ENTRIES: usize = 128;
/// The most bytes that [`RECALL`] gives, and the longest path there.
pub const MAX_RECALLED: usize = 96 << 10;
/// See [`MAX_RECALLED`].
pub const MAX_RECALLED_PATH: usize = 255;
/// The most handles a task may hold.
pub const MAX_HANDLES: usize = 16_384;

/// What the runtime may assume about a file.
pub mod traits {
    /// Nothing in the run can change it: its bytes, its entries and its [`super::Stat`] may be read
    /// ahead and kept. A file that the task can read only by its privilege does not have this trait.
    pub const STABLE: u64 = 1;
    /// Reads and writes may give `WOULD_BLOCK`, and it has no offset. Anything else is always ready.
    pub const STREAM: u64 = 2;
    /// It is a terminal.
    pub const TERMINAL: u64 = 4;
}

/// What [`SET`] changes.
pub mod set {
    /// `(mode)`. The set-user-id and set-group-id bits are dropped.
    pub const MODE: u64 = 0;
    /// `(access seconds, nanoseconds, modification seconds, nanoseconds)`, with `UTIME_NOW` and
    /// `UTIME_OMIT`.
    pub const TIMES: u64 = 1;
    /// `(size)`. As `truncate`, or with an empty path as `ftruncate`.
    pub const SIZE: u64 = 2;
    /// `(uid, gid)`. As `chown` by an ordinary user: `EPERM` unless nothing would change.
    pub const OWNER: u64 = 3;
    /// `(FALLOC_FL_* flags, offset, len)`. As `fallocate`; the path is empty.
    pub const ALLOCATE: u64 = 4;
    /// `(F_SEAL_* bits)`. As `F_ADD_SEALS`; the path is empty.
    pub const SEALS: u64 = 5;
}

/// A question about an absolute path, whose answer may last.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, FromBytes, Immutable, IntoBytes, KnownLayout,
)]
#[repr(C)]
pub struct Question {
    /// [`OPEN`], [`STAT`], [`READ_LINK`] or [`ACCESS`].
    pub op: u32,
    /// [`NO_FOLLOW`] if that is how it walks, with the mode for [`ACCESS`].
    pub flags: u32,
}

impl Question {
    /// Whether a lasting answer with this error number, or zero, is worth keeping. Other errors may be
    /// about the caller, and not the file.
    pub fn keeps(self, errno: u32) -> bool {
        const ENOENT: u32 = 2;
        const EINVAL: u32 = 22;
        matches!(
            (self.op, errno),
            (_, ENOENT) | (READ_LINK, EINVAL) | (STAT | READ_LINK | ACCESS, 0)
        )
    }
}

/// What comes before each path in [`RECALL`]. After the path comes the [`Stat`] or the link's target, if any.
#[derive(Clone, Copy, Debug, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Answer {
    /// What was asked.
    pub question: Question,
    /// The error number, or zero.
    pub errno: u32,
    /// The length of the path.
    pub path_len: u16,
    /// That of what follows it.
    pub len: u16,
}

/// Linux's `struct timespec`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, Immutable, IntoBytes, KnownLayout,
)]
#[repr(C)]
pub struct Time {
    /// Seconds since the Unix epoch.
    pub seconds: i64,
    /// Nanoseconds after that.
    pub nanoseconds: i64,
}

/// Linux's `struct stat`.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, Immutable, IntoBytes, KnownLayout,
)]
#[repr(C)]
pub struct Stat {
    /// A number for the mount, not the host's. Those below 16 are left to the runtime.
    pub device: u64,
    /// A number for the file, not the host's.
    pub inode: u64,
    /// How many names it has.
    pub links: u64,
    /// Its type and permissions.
    pub mode: u32,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// Zero.
    pub padding: u32,
    /// Which device it is, if it is one.
    pub special: u64,
    /// Its length in bytes.
    pub size: u64,
    /// A good size for reads and writes.
    pub block_size: u64,
    /// The room it takes, in units of 512 bytes.
    pub blocks: u64,
    /// Its access time, which reading never changes.
    pub accessed: Time,
    /// When its contents last changed.
    pub modified: Time,
    /// When its attributes last changed.
    pub changed: Time,
    /// Zeros.
    pub reserved: [u64; 3],
}

/// Linux's `struct statfs`.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct StatFs {
    /// The file system's magic number.
    pub kind: u64,
    /// The size of a block.
    pub block_size: u64,
    /// Blocks in all, free, and free to this user.
    pub blocks: [u64; 3],
    /// Inodes in all, and free.
    pub inodes: [u64; 2],
    /// The same as [`Stat::device`].
    pub id: u64,
    /// The longest name.
    pub max_name: u64,
    /// The same as the block size.
    pub fragment_size: u64,
    /// `ST_*` bits.
    pub flags: u64,
    /// Zeros.
    pub reserved: [u64; 4],
}

/// Linux's `struct flock`.
#[derive(Clone, Copy, Debug, Default, FromBytes, Immutable, IntoBytes, KnownLayout)]
#[repr(C)]
pub struct Flock {
    /// `F_RDLCK`, `F_WRLCK` or `F_UNLCK`.
    pub kind: i16,
    /// What `start` counts from, as `SEEK_*`.
    pub whence: i16,
    /// Ignored.
    pub padding: u32,
    /// The first byte.
    pub start: i64,
    /// How many bytes; zero for all that follow.
    pub len: i64,
    /// The process that holds a lock in the way, or -1 for a description.
    pub pid: i32,
    /// Ignored.
    pub reserved: u32,
}

const _: () = assert!(size_of::<Stat>() == 144);
const _: () = assert!(size_of::<StatFs>() == 120);
const _: () = assert!(size_of::<Flock>() == 32);
