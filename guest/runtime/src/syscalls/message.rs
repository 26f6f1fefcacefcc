//! Sending and receiving on sockets.

use alloc::vec::Vec;
use core::mem::offset_of;

use linux_raw_sys::general::{O_CLOEXEC, UIO_MAXIOV};
use linux_raw_sys::net::{
    MSG_CMSG_CLOEXEC, MSG_CTRUNC, MSG_DONTWAIT, MSG_TRUNC, SCM_CREDENTIALS, SCM_RIGHTS, SOCK_DGRAM,
    SOL_SOCKET,
};
use seif_abi::file::{GID, UID};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::clock::deadline;
use super::socket::{get_socket, read_address, write_address};
use crate::files::pipe::Received;
use crate::files::socket::{Address, Controls, PacketControl, Socket};
use crate::kernel::Context;
use crate::kernel::file::{Fd, IoOptions, IoVec, IoVecs};
use crate::platform::host::Pid;
use crate::platform::{Errno, Narrow, Result, Sink, Source, Timespec, UserPtr, bits_if, clock};

/// `recvmmsg` waits for the first message only.
const MSG_WAITFORONE: u32 = 0x1_0000;
/// The most files in one message, as on Linux.
const MAX_RIGHTS: usize = 253;
/// The most bytes of control messages.
const MAX_CONTROL: usize = 128 << 10;

/// Linux's `struct msghdr`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct MessageHeader {
    name: UserPtr,
    name_len: u32,
    padding: u32,
    buffers: UserPtr<IoVec>,
    buffer_count: usize,
    control: UserPtr,
    control_len: usize,
    flags: u32,
    end_padding: u32,
}

/// Linux's `struct mmsghdr`.
#[repr(C)]
pub struct CountedHeader {
    header: MessageHeader,
    count: u32,
}

/// Linux's `struct cmsghdr`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct ControlHeader {
    len: usize,
    level: u32,
    kind: u32,
}

impl MessageHeader {
    fn buffers(&self) -> Result<IoVecs> {
        if self.buffer_count > UIO_MAXIOV as usize {
            return Err(Errno::EMSGSIZE);
        }
        IoVecs::read(self.buffers, self.buffer_count)
    }

    fn read_controls(&self, cx: &Context) -> Result<Controls> {
        if self.control_len > MAX_CONTROL {
            return Err(Errno::ENOBUFS);
        }
        let bytes = self.control.read_vec(self.control_len)?;
        let (mut rest, mut rights, mut packet) = (&bytes[..], Vec::new(), Vec::new());
        while let Ok((control, _)) = ControlHeader::read_from_prefix(rest) {
            let data = rest.get(size_of::<ControlHeader>()..control.len).ok_or(Errno::EINVAL)?;
            if (control.level, control.kind) == (SOL_SOCKET, SCM_RIGHTS) {
                for &fd in data.as_chunks().0 {
                    rights.push(cx.files().get_any(Fd(i32::from_ne_bytes(fd)))?);
                }
            } else if (control.level, control.kind) == (SOL_SOCKET, SCM_CREDENTIALS) {
                // A process may only say what is true, and the receiver is told that anyway.
                let claimed = <[u32; 3]>::read_from_bytes(data).or(Err(Errno::EINVAL))?;
                (claimed == credentials(cx.process().pid())).then_some(()).ok_or(Errno::EPERM)?;
            } else if control.level == SOL_SOCKET {
                return Err(Errno::EINVAL);
            } else {
                packet.push(PacketControl {
                    level: control.level,
                    kind: control.kind,
                    data: data.into(),
                });
            }
            rest = rest.get(control.len.next_multiple_of(8)..).unwrap_or_default();
        }
        if rights.len() > MAX_RIGHTS { Err(Errno::EINVAL) } else { Ok(Controls { rights, packet }) }
    }

    /// Writes what the socket wants to know of a packet and the sender's credentials, if it has a pid,
    /// and gives descriptors to as many of the files as there is room to tell of.
    fn write_control(
        &mut self,
        cx: &mut Context,
        socket: &Socket,
        received: Received,
        flags: u32,
    ) -> Result {
        let mut out = Vec::new();
        if let Some(Address::Inet(_)) = received.ancillary.sender {
            for it in socket.controls_for(cx, received.ancillary.header) {
                self.add_control(&mut out, [it.level, it.kind], &it.data);
            }
        }
        if let Some(pid) = received.pid {
            self.add_control(&mut out, [SOL_SOCKET, SCM_CREDENTIALS], credentials(pid).as_bytes());
        }
        let room = self.control_len.saturating_sub(out.len() + size_of::<ControlHeader>());
        let (rights, flags) =
            (received.ancillary.rights, bits_if(flags & MSG_CMSG_CLOEXEC != 0, O_CLOEXEC));
        let sent = rights.len();
        let fitting = rights.into_iter().take(room / size_of::<Fd>());
        let fds: Vec<_> = fitting.map_while(|it| cx.install(it, flags).ok()).collect();
        self.flags |= bits_if(fds.len() < sent, MSG_CTRUNC);
        if !fds.is_empty() {
            self.add_control(&mut out, [SOL_SOCKET, SCM_RIGHTS], fds.as_bytes());
        }
        self.control_len = out.len();
        self.control.write_slice(&out)
    }

    /// Adds as much of a control message as there is room for.
    fn add_control(&mut self, out: &mut Vec<u8>, [level, kind]: [u32; 2], data: &[u8]) {
        let room = (self.control_len - out.len()).checked_sub(size_of::<ControlHeader>());
        self.flags |= bits_if(room < Some(data.len()), MSG_CTRUNC);
        let Some(data) = room.map(|room| &data[..room.min(data.len())]) else { return };
        let len = size_of::<ControlHeader>() + data.len();
        out.extend(ControlHeader { len, level, kind }.as_bytes().iter().chain(data));
        out.resize(out.len().next_multiple_of(8).min(self.control_len), 0);
    }
}

/// Linux's `struct ucred`.
fn credentials(pid: Pid) -> [u32; 3] {
    [pid.0.unsigned_abs(), UID, GID]
}

/// The address that a datagram is for. Other sockets ignore it.
fn destination(socket: &Socket, at: UserPtr, len: u32) -> Result<Option<Address>> {
    let is_given = socket.kind == SOCK_DGRAM && !at.is_null() && len > 0;
    is_given.then(|| Address::parse(&read_address(at, len)?, socket.family)).transpose()
}

/// What a call that receives returns.
fn length(received: &Received, flags: u32) -> usize {
    if flags & MSG_TRUNC == 0 { received.count } else { received.whole }
}

/// The `sockaddr` of a datagram's sender, or nothing.
fn sender(received: &Received) -> Vec<u8> {
    received.ancillary.sender.as_ref().map(Address::encode).unwrap_or_default()
}

pub fn sendto(
    cx: &mut Context,
    fd: Fd,
    buffer: UserPtr,
    len: usize,
    flags: u32,
    to: UserPtr,
    to_len: u32,
) -> Result<usize> {
    let socket = get_socket(cx, fd)?;
    let to = destination(&socket, to, to_len)?;
    socket.send(cx, Source::program(buffer, len)?, flags, to.as_ref(), Controls::default())
}

pub fn recvfrom(
    cx: &mut Context,
    fd: Fd,
    buffer: UserPtr,
    len: usize,
    flags: u32,
    from: UserPtr,
    from_len: UserPtr<u32>,
) -> Result<usize> {
    let received = get_socket(cx, fd)?.receive(cx, Sink::program(buffer, len)?, flags)?;
    if !from.is_null() {
        write_address(&sender(&received), from, from_len)?;
    }
    Ok(length(&received, flags))
}

pub fn sendmsg(
    cx: &mut Context,
    fd: Fd,
    header: UserPtr<MessageHeader>,
    flags: u32,
) -> Result<usize> {
    let (socket, header) = (get_socket(cx, fd)?, header.read()?);
    let to = destination(&socket, header.name, header.name_len)?;
    let mut controls = header.read_controls(cx)?;
    // The socket chooses its own options.
    header.buffers()?.gather(IoOptions::NONBLOCKING, |from, _| {
        socket.send(cx, from, flags, to.as_ref(), core::mem::take(&mut controls))
    })
}

pub fn recvmsg(cx: &mut Context, fd: Fd, at: UserPtr<MessageHeader>, flags: u32) -> Result<usize> {
    let (socket, mut header) = (get_socket(cx, fd)?, at.read()?);
    let mut received = Received::default();
    header.buffers()?.scatter(|into| {
        received = socket.receive(cx, into, flags)?;
        Ok(received.count)
    })?;
    let (length, sender) = (length(&received, flags), sender(&received));
    if !header.name.is_null() {
        Sink::program(header.name, header.name_len as usize)?.fill(&sender)?;
        header.name_len = sender.len().u32();
    }
    header.flags = bits_if(received.whole > received.count, MSG_TRUNC) | flags & MSG_CMSG_CLOEXEC;
    header.write_control(cx, &socket, received, flags)?;
    at.write(header).map(|()| length)
}

pub fn sendmmsg(
    cx: &mut Context,
    fd: Fd,
    list: UserPtr<CountedHeader>,
    count: u32,
    flags: u32,
) -> Result<usize> {
    for_each_message(list, count, |header, _| sendmsg(cx, fd, header, flags))
}

/// As on Linux, the timeout is looked at only between messages.
pub fn recvmmsg(
    cx: &mut Context,
    fd: Fd,
    list: UserPtr<CountedHeader>,
    count: u32,
    flags: u32,
    timeout: UserPtr<Timespec>,
) -> Result<usize> {
    let deadline = deadline(timeout)?;
    for_each_message(list, count, |header, is_later| {
        if is_later && clock::now() >= deadline {
            return Err(Errno::EAGAIN);
        }
        let no_wait = bits_if(is_later && flags & MSG_WAITFORONE != 0, MSG_DONTWAIT);
        recvmsg(cx, fd, header, flags | no_wait)
    })
}

/// Transfers messages until one fails, telling `transfer` whether any went before.
fn for_each_message(
    list: UserPtr<CountedHeader>,
    count: u32,
    mut transfer: impl FnMut(UserPtr<MessageHeader>, bool) -> Result<usize>,
) -> Result<usize> {
    let count = count.min(UIO_MAXIOV) as usize;
    for index in 0..count {
        let entry = list.add(index);
        let length = entry.cast::<u8>().add(offset_of!(CountedHeader, count)).cast();
        if let Err(errno) = transfer(entry.cast(), index > 0).and_then(|it| length.write(it.u32()))
        {
            return if index == 0 { Err(errno) } else { Ok(index) };
        }
    }
    Ok(count)
}
