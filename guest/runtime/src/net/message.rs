//! Sending and receiving.

use alloc::rc::Rc;
use alloc::vec::Vec;
use core::mem::offset_of;

use linux_raw_sys::general::{O_CLOEXEC, UIO_MAXIOV, timespec};
use linux_raw_sys::net::{
    AF_UNIX, MSG_CMSG_CLOEXEC, MSG_CTRUNC, MSG_DONTWAIT, MSG_ERRQUEUE, MSG_NOSIGNAL, MSG_TRUNC,
    SCM_RIGHTS, SOCK_DGRAM, SOL_SOCKET,
};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::connection::{bind_implicitly, with};
use super::{Address, Socket, address};
use crate::errno::{Errno, Result};
use crate::fs::transfer::{self, Parts};
use crate::fs::{self, Description, Source, Target};
use crate::io::events_if;
use crate::io::queue::{Extras, Received};
use crate::num::Narrow;
use crate::time;
use crate::user::{IoVec, Ptr, plain};

/// `recvmmsg` waits for the first message only.
const MSG_WAITFORONE: u32 = 0x1_0000;
/// The most files in one message, as on Linux.
const MAX_RIGHTS: usize = 253;
/// The most bytes of control messages.
const MAX_CONTROL: usize = 128 << 10;

/// Linux's `struct msghdr`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Header {
    name: Ptr,
    name_len: u32,
    parts: Ptr<IoVec>,
    part_count: usize,
    control: Ptr,
    control_len: usize,
    flags: u32,
}

/// Linux's `struct mmsghdr`.
#[repr(C)]
pub struct Counted {
    header: Header,
    count: u32,
}

/// Linux's `struct cmsghdr`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Control {
    len: usize,
    level: u32,
    kind: u32,
}

plain!(Header);

impl Header {
    fn parts(&self) -> Result<Parts> {
        if self.part_count > UIO_MAXIOV as usize {
            return Err(Errno::EMSGSIZE);
        }
        Parts::read(self.parts, self.part_count)
    }

    /// The files that its control messages send.
    fn rights(&self) -> Result<Vec<Rc<Description>>> {
        if self.control_len > MAX_CONTROL {
            return Err(Errno::ENOBUFS);
        }
        let bytes = self.control.read_vec(self.control_len)?;
        let (mut rest, mut rights) = (&bytes[..], Vec::new());
        while let Ok((control, _)) = Control::read_from_prefix(rest) {
            let data = rest.get(size_of::<Control>()..control.len).ok_or(Errno::EINVAL)?;
            if (control.level, control.kind) == (SOL_SOCKET, SCM_RIGHTS) {
                for &fd in data.as_chunks().0 {
                    rights.push(fs::get_any(i32::from_ne_bytes(fd))?);
                }
            } else if control.level == SOL_SOCKET {
                return Err(Errno::EINVAL);
            }
            rest = rest.get(control.len.next_multiple_of(8)..).unwrap_or_default();
        }
        if rights.len() > MAX_RIGHTS { Err(Errno::EINVAL) } else { Ok(rights) }
    }

    /// Gives descriptors to as many of the files as there is room to tell of.
    fn accept_rights(&mut self, rights: Vec<Rc<Description>>, flags: u32) -> Result {
        let room = self.control_len.saturating_sub(size_of::<Control>()) / size_of::<u32>();
        let (sent, flags) = (rights.len(), events_if(flags & MSG_CMSG_CLOEXEC != 0, O_CLOEXEC));
        let install = |file| fs::install(file, flags).ok().map(|fd| (fd as u64).u32());
        let fds: Vec<_> = rights.into_iter().take(room).map_while(install).collect();
        self.flags |= events_if(fds.len() < sent, MSG_CTRUNC);
        if fds.is_empty() {
            self.control_len = 0;
            return Ok(());
        }
        let len = size_of::<Control>() + size_of_val(&fds[..]);
        let control = Control { len, level: SOL_SOCKET, kind: SCM_RIGHTS };
        self.control_len = self.control_len.min(len.next_multiple_of(8));
        self.control.write_slice(&[control.as_bytes(), fds.as_bytes()].concat())
    }
}

/// The address that a datagram is for. Other sockets ignore it.
fn destination(socket: &Socket, at: Ptr, len: u32) -> Result<Option<Address>> {
    let given = socket.kind == SOCK_DGRAM && !at.is_null() && len > 0;
    given.then(|| Address::parse(&Address::load(at, len)?, socket.family)).transpose()
}

fn send(
    (description, socket): (&Rc<Description>, &Socket),
    from: Source<'_>,
    flags: u32,
    to: Option<&Address>,
    rights: Vec<Rc<Description>>,
) -> Result<usize> {
    if socket.kind == SOCK_DGRAM {
        bind_implicitly(description, socket)?;
    }
    let rights = if socket.family == AF_UNIX { rights } else { Vec::new() };
    let result = socket.send(from, description.how(), flags, to, Extras { rights, sender: None });
    if result != Ok(from.len()) {
        description.note_full();
    }
    result.inspect_err(|&errno| {
        if flags & MSG_NOSIGNAL == 0 {
            transfer::broken_pipe(errno);
        }
    })
}

fn receive(
    description: &Description,
    socket: &Socket,
    into: Target<'_>,
    flags: u32,
) -> Result<Received> {
    if flags & MSG_ERRQUEUE != 0 {
        return Err(Errno::EAGAIN);
    }
    let result = socket.receive(into, description.how(), flags);
    description.note_read();
    result
}

impl Received {
    /// What the syscall returns.
    fn length(&self, flags: u32) -> usize {
        if flags & MSG_TRUNC == 0 { self.count } else { self.whole }
    }

    fn sender(&self) -> Vec<u8> {
        self.extras.sender.as_ref().map(Address::encode).unwrap_or_default()
    }
}

pub fn sendto(fd: i32, buffer: Ptr, len: usize, flags: u32, to: Ptr, to_len: u32) -> Result<usize> {
    with(fd, |description, socket| {
        let to = destination(socket, to, to_len)?;
        send((description, socket), Source::program(buffer, len)?, flags, to.as_ref(), Vec::new())
    })
}

pub fn recvfrom(
    fd: i32,
    buffer: Ptr,
    len: usize,
    flags: u32,
    from: Ptr,
    from_len: Ptr<u32>,
) -> Result<usize> {
    with(fd, |description, socket| {
        let got = receive(description, socket, Target::program(buffer, len)?, flags)?;
        if !from.is_null() {
            address::store(&got.sender(), from, from_len)?;
        }
        Ok(got.length(flags))
    })
}

pub fn sendmsg(fd: i32, header: Ptr<Header>, flags: u32) -> Result<usize> {
    with(fd, |description, socket| {
        let header = header.read()?;
        let to = destination(socket, header.name, header.name_len)?;
        let mut rights = header.rights()?;
        header.parts()?.gather(description.how(), |from, _| {
            send((description, socket), from, flags, to.as_ref(), core::mem::take(&mut rights))
        })
    })
}

pub fn recvmsg(fd: i32, at: Ptr<Header>, flags: u32) -> Result<usize> {
    with(fd, |description, socket| {
        let mut header = at.read()?;
        let mut got = Received::default();
        header.parts()?.scatter(|into| {
            got = receive(description, socket, into, flags)?;
            Ok(got.count)
        })?;
        let (length, sender) = (got.length(flags), got.sender());
        if !header.name.is_null() {
            Target::program(header.name, header.name_len as usize)?.fill(&sender)?;
            header.name_len = (sender.len() as u64).u32();
        }
        header.flags = events_if(got.whole > got.count, MSG_TRUNC) | flags & MSG_CMSG_CLOEXEC;
        header.accept_rights(got.extras.rights, flags)?;
        at.write(header).map(|()| length)
    })
}

pub fn sendmmsg(fd: i32, list: Ptr<Counted>, count: u32, flags: u32) -> Result<usize> {
    each(list, count, |header, _| sendmsg(fd, header, flags))
}

/// As on Linux, the timeout is looked at only between messages.
pub fn recvmmsg(
    fd: i32,
    list: Ptr<Counted>,
    count: u32,
    flags: u32,
    timeout: Ptr<timespec>,
) -> Result<usize> {
    let deadline = time::deadline(timeout)?;
    each(list, count, |header, later| {
        if later && time::now() >= deadline {
            return Err(Errno::EAGAIN);
        }
        recvmsg(fd, header, flags | events_if(later && flags & MSG_WAITFORONE != 0, MSG_DONTWAIT))
    })
}

/// Transfers messages until one fails, telling `transfer` whether any went before.
fn each(
    list: Ptr<Counted>,
    count: u32,
    mut transfer: impl FnMut(Ptr<Header>, bool) -> Result<usize>,
) -> Result<usize> {
    let count = count.min(UIO_MAXIOV) as usize;
    for index in 0..count {
        let entry = list.add(index);
        let length = entry.cast::<u8>().add(offset_of!(Counted, count)).cast();
        let done = transfer(entry.cast(), index > 0).and_then(|it| length.write((it as u64).u32()));
        if let Err(errno) = done {
            return if index == 0 { Err(errno) } else { Ok(index) };
        }
    }
    Ok(count)
}
