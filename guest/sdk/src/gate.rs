//! Makes calls through the runtime's gate.

use std::io;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use seif_abi::gate::{self, Gate};
use seif_abi::{Call, Error as Code, NEVER, Reply, Values, flag, ifc};

use crate::{Error, Result};

/// The first guess at the size of a label or a payload.
pub(crate) const FIRST_ROOM: usize = 256;

/// A call that borrows its buffers. Arguments are added in the order that `ifc` gives them, which
/// is what keeps the host's writes inside those buffers.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) call: Call,
    next: usize,
    buffers: PhantomData<&'a ()>,
}

impl<'a> Request<'a> {
    #[inline]
    pub(crate) fn new(op: u32) -> Self {
        Self { call: Call::new(op, []), next: 0, buffers: PhantomData }
    }

    #[inline]
    pub(crate) fn word(mut self, word: u64) -> Self {
        self.call.args[self.next] = word;
        self.next += 1;
        self
    }

    /// The address of something that the host reads.
    #[inline]
    pub(crate) fn address<T>(self, items: &'a [T]) -> Self {
        self.word(items.as_ptr().expose_provenance() as u64)
    }

    /// The address of something that the host writes; any bits must be a valid `T`.
    #[inline]
    pub(crate) fn address_mut<T>(self, items: &'a mut [T]) -> Self {
        self.word(items.as_mut_ptr().expose_provenance() as u64)
    }

    #[inline]
    pub(crate) fn input<T>(self, items: &'a [T]) -> Self {
        self.address(items).word(items.len() as u64)
    }

    #[inline]
    pub(crate) fn text(self, text: &'a str) -> Self {
        self.input(text.as_bytes())
    }

    #[inline]
    pub(crate) fn output<T>(self, items: &'a mut [T]) -> Self {
        let room = items.len() as u64;
        self.address_mut(items).word(room)
    }

    #[inline]
    pub(crate) fn flag(mut self, flag: u32, set: bool) -> Self {
        self.call.flags |= if set { flag } else { 0 };
        self
    }

    /// Waits for ever if there is no timeout, and not at all if it is zero.
    #[inline]
    pub(crate) fn wait(mut self, timeout: Option<Duration>) -> Self {
        if timeout == Some(Duration::ZERO) {
            return self;
        }
        self.call.deadline = timeout.map_or(NEVER, nanoseconds);
        self.flag(flag::WAIT, true)
    }

    #[inline]
    pub(crate) fn reply(self) -> Result<Reply> {
        let gate = find()?;
        let mut reply = Reply::default();
        // SAFETY: the gate touches only the call, the reply, and the buffers that `self` borrows.
        unsafe { gate(&self.call, &mut reply) };
        Ok(reply)
    }

    #[inline]
    pub(crate) fn run(self) -> Result<Values> {
        self.reply()?.result().map_err(explain)
    }
}

/// Makes a call whose first value is the length of its output, with as much room as that needs.
pub(crate) fn fetch(request: impl Fn(&mut [u8]) -> Request<'_>) -> Result<(Vec<u8>, Values)> {
    fetch_with(|out| request(out).reply())
}

/// The same for a call that borrows more than its output.
pub(crate) fn fetch_with(call: impl Fn(&mut [u8]) -> Result<Reply>) -> Result<(Vec<u8>, Values)> {
    let mut out = vec![0; FIRST_ROOM];
    loop {
        let reply = call(&mut out)?;
        match reply.result() {
            Err(Code::TOO_SMALL) => out = vec![0; size(reply.values[0])],
            Err(code) => return Err(explain(code)),
            Ok(values) => {
                out.truncate(size(values[0]));
                return Ok((out, values));
            }
        }
    }
}

/// Makes `calls` as one, and returns the batch's own reply and how many calls were done.
#[inline]
pub(crate) fn batch(
    calls: &[Call],
    replies: &mut [Reply],
    timeout: Option<Duration>,
) -> Result<(Reply, usize)> {
    let mut done = [0u64];
    let request = Request::new(ifc::BATCH).address(calls).address_mut(&mut replies[..calls.len()]);
    let reply = request.word(calls.len() as u64).address_mut(&mut done).wait(timeout).reply()?;
    Ok((reply, size(done[0])))
}

/// The error for a code, with the host's words for it.
#[cold]
pub(crate) fn explain(code: Code) -> Error {
    match code {
        Code::DENIED => Error::Denied(reason()),
        Code::BUDGET => Error::Budget(reason()),
        Code::INVALID => Error::Invalid(reason()),
        Code::TOO_LARGE => Error::TooLarge(reason()),
        Code::BAD_HANDLE => Error::BadHandle(reason()),
        Code::WOULD_BLOCK | Code::TIMED_OUT => Error::TimedOut,
        Code(errno @ ..4096) => {
            Error::Os(io::Error::from_raw_os_error(errno.try_into().unwrap_or(libc::EIO)))
        }
        _ => Error::Host(reason()),
    }
}

fn reason() -> String {
    let mut text = [0; ifc::MAX_REASON];
    let reply = Request::new(ifc::REASON).output(&mut text).reply();
    let len = reply.ok().and_then(|reply| reply.result().ok()).map_or(0, |values| values[0]);
    String::from_utf8_lossy(&text[..size(len)]).into_owned()
}

#[inline]
pub(crate) fn size(len: u64) -> usize {
    usize::try_from(len).unwrap_or(usize::MAX)
}

pub(crate) fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}

#[inline]
fn find() -> Result<Gate> {
    static FOUND: AtomicUsize = AtomicUsize::new(0);
    let mut address = FOUND.load(Ordering::Relaxed);
    if address == 0 {
        address = ask()?;
        FOUND.store(address, Ordering::Relaxed);
    }
    // SAFETY: the runtime gave this as the address of its gate, which never moves.
    Ok(unsafe { std::mem::transmute::<usize, Gate>(address) })
}

#[cold]
fn ask() -> Result<usize> {
    // SAFETY: this syscall takes no pointer, and Linux has none with its number.
    let found = unsafe { libc::syscall(gate::SYSCALL.into(), u64::from(gate::VERSION)) };
    usize::try_from(found).map_err(|_| match io::Error::last_os_error().raw_os_error() {
        Some(libc::EINVAL) => Error::Host("this release of Seif is older than the SDK".into()),
        _ => Error::Outside,
    })
}
