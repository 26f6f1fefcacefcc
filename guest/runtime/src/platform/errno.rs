//! How a syscall fails.

use linux_raw_sys::errno;
use seif_abi::Error;

use super::Narrow;

/// A Linux error number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub u32);

/// The result of anything that can fail a syscall.
pub type Result<T = ()> = core::result::Result<T, Errno>;

macro_rules! numbers {
    ($($name:ident)*) => {
        impl Errno {
            $(pub const $name: Self = Self(errno::$name);)*
        }
    };
}

// Those that the runtime names, in alphabetical order. Others pass through from the host.
numbers! {
    E2BIG EACCES EADDRINUSE EADDRNOTAVAIL EAFNOSUPPORT EAGAIN EALREADY EBADF EBUSY ECHILD
    ECONNABORTED ECONNREFUSED ECONNRESET EDEADLK EDESTADDRREQ EDOM EEXIST EFAULT EFBIG EIDRM
    EINPROGRESS EINTR
    EINVAL EIO EISCONN EISDIR ELIBBAD ELOOP EMFILE EMSGSIZE ENAMETOOLONG ENETUNREACH ENOBUFS ENODEV
    ENOENT ENOEXEC ENOLCK ENOMEM ENOMSG ENOPROTOOPT ENOSPC ENOSYS ENOTCONN ENOTDIR ENOTSOCK ENOTTY ENXIO
    EOPNOTSUPP EOVERFLOW EPERM EPIPE EPROTONOSUPPORT ERANGE ESOCKTNOSUPPORT ESPIPE ESRCH ETIMEDOUT
    EXDEV
}

impl Errno {
    /// A signal interrupted a wait, as Linux's `ERESTARTSYS`. The program never sees this: the
    /// syscall starts again if the handler has `SA_RESTART`, and fails with `EINTR` otherwise.
    pub const RESTART: Self = Self(512);

    /// The same for a syscall that starts again whatever the handler's flags, as Linux's
    /// `ERESTARTNOINTR`.
    pub const ALWAYS_RESTART: Self = Self(513);

    /// As a syscall returns it.
    pub fn into_register(self) -> u64 {
        u64::from(self.0).wrapping_neg()
    }

    /// `new` if this is `old`, and otherwise itself.
    pub fn replace(self, old: Self, new: Self) -> Self {
        if self == old { new } else { self }
    }

    /// `EINTR` in place of [`Self::RESTART`], for the syscalls that Linux never restarts.
    pub fn never_restart(self) -> Self {
        self.replace(Self::RESTART, Self::EINTR)
    }
}

impl From<Error> for Errno {
    fn from(error: Error) -> Self {
        match error {
            Error(number @ ..4096) => Self(number.u32()),
            Error::DENIED => Self::EACCES,
            Error::WOULD_BLOCK => Self::EAGAIN,
            Error::TIMED_OUT => Self::ETIMEDOUT,
            Error::INTERRUPTED => Self::RESTART,
            Error::BUDGET | Error::HOST => Self::ENOMEM,
            Error::FAULT => Self::EFAULT,
            Error::TOO_LARGE => Self::E2BIG,
            Error::TOO_SMALL => Self::ERANGE,
            Error::BAD_HANDLE => Self::EBADF,
            Error::UNKNOWN_CALL => Self::ENOSYS,
            _ => Self::EINVAL,
        }
    }
}

impl From<Errno> for Error {
    fn from(errno: Errno) -> Self {
        Self(errno.0.into())
    }
}
