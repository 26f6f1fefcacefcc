//! How a syscall fails.

use linux_raw_sys::errno;
use seif_abi::Error;

use crate::num::Narrow;

/// A Linux error number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Errno(pub u32);

/// What a handler returns.
pub type Result<T = ()> = core::result::Result<T, Errno>;

macro_rules! numbers {
    ($($name:ident)*) => {
        #[allow(dead_code, reason = "Linux's list, whichever of them are in use")]
        impl Errno {
            $(pub const $name: Self = Self(errno::$name);)*
        }
    };
}

numbers! {
    EPERM ENOENT ESRCH EINTR EIO ENXIO E2BIG ENOEXEC EBADF ECHILD EAGAIN ENOMEM EACCES EFAULT
    ENOTBLK EBUSY EEXIST EXDEV ENODEV ENOTDIR EISDIR EINVAL ENFILE EMFILE ENOTTY ETXTBSY EFBIG
    ENOSPC ESPIPE EROFS EMLINK EPIPE EDOM ERANGE EDEADLK ENAMETOOLONG ENOLCK ENOSYS ENOTEMPTY ELOOP
    EWOULDBLOCK ENOMSG EIDRM ECHRNG EL2NSYNC EL3HLT EL3RST ELNRNG EUNATCH ENOCSI EL2HLT EBADE EBADR
    EXFULL ENOANO EBADRQC EBADSLT EDEADLOCK EBFONT ENOSTR ENODATA ETIME ENOSR ENONET ENOPKG EREMOTE
    ENOLINK EADV ESRMNT ECOMM EPROTO EMULTIHOP EDOTDOT EBADMSG EOVERFLOW ENOTUNIQ EBADFD EREMCHG
    ELIBACC ELIBBAD ELIBSCN ELIBMAX ELIBEXEC EILSEQ ERESTART ESTRPIPE EUSERS ENOTSOCK EDESTADDRREQ
    EMSGSIZE EPROTOTYPE ENOPROTOOPT EPROTONOSUPPORT ESOCKTNOSUPPORT EOPNOTSUPP EPFNOSUPPORT
    EAFNOSUPPORT EADDRINUSE EADDRNOTAVAIL ENETDOWN ENETUNREACH ENETRESET ECONNABORTED ECONNRESET
    ENOBUFS EISCONN ENOTCONN ESHUTDOWN ETOOMANYREFS ETIMEDOUT ECONNREFUSED EHOSTDOWN EHOSTUNREACH
    EALREADY EINPROGRESS ESTALE EUCLEAN ENOTNAM ENAVAIL EISNAM EREMOTEIO EDQUOT ENOMEDIUM
    EMEDIUMTYPE ECANCELED ENOKEY EKEYEXPIRED EKEYREVOKED EKEYREJECTED EOWNERDEAD ENOTRECOVERABLE
    ERFKILL EHWPOISON
}

impl Errno {
    /// A signal interrupted a wait. The program never sees this: the syscall starts again if the
    /// handler has `SA_RESTART`, and fails with `EINTR` otherwise.
    pub const RESTART: Self = Self(512);

    /// The same for a syscall that starts again whatever the handler's flags.
    pub const ALWAYS_RESTART: Self = Self(513);

    /// As a syscall returns it.
    pub fn into_register(self) -> u64 {
        u64::from(self.0).wrapping_neg()
    }

    /// `EINTR` in place of [`Self::RESTART`], for the syscalls that Linux never restarts.
    pub fn never_restart(self) -> Self {
        if self == Self::RESTART { Self::EINTR } else { self }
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
