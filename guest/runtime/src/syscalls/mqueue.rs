//! POSIX message queues.

use linux_raw_sys::general::{
    O_CLOEXEC, O_CREAT, O_NONBLOCK, SIGEV_NONE, SIGEV_SIGNAL, SIGEV_THREAD,
};
use linux_raw_sys::net::AF_NETLINK;
use seif_abi::NEVER;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::socket::get_socket;
use super::timer::SigEvent;
use crate::files::mqueue::{self, Cookie, MessageQueue, QueueNotice, QueueShape, RankedMessage};
use crate::kernel::Context;
use crate::kernel::file::{Description, Fd};
use crate::kernel::signal::LAST_SIGNAL;
use crate::platform::clock::WallClock;
use crate::platform::{Errno, Narrow, Result, Timespec, UserPtr};

const MQ_PRIO_MAX: u32 = 32_768;

/// Linux's `struct mq_attr`.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct QueueAttributes {
    flags: u64,
    shape: QueueShape,
    len: u64,
    reserved: [u64; 4],
}

fn queue_of(description: &Description) -> Result<&MessageQueue> {
    description.downcast().ok_or(Errno::EBADF)
}

fn read_deadline(time: UserPtr<Timespec>) -> Result<u64> {
    let time = time.read_optional()?.map(Timespec::to_nanos).transpose()?;
    Ok(time.map_or(NEVER, |time| WallClock::Real.to_deadline(time)))
}

pub fn mq_open(
    cx: &mut Context,
    name: UserPtr,
    flags: u32,
    mode: u32,
    attributes: UserPtr<QueueAttributes>,
) -> Result<Fd> {
    let attributes = if flags & O_CREAT == 0 { None } else { attributes.read_optional()? };
    let (name, fd) = (name.read_path()?, cx.free_fd(Fd(0))?);
    let description = mqueue::open(cx, &name, flags, mode, attributes.map(|it| it.shape))?;
    cx.install_at(fd, description, O_CLOEXEC)
}

pub fn mq_unlink(_: &mut Context, name: UserPtr) -> Result {
    mqueue::unlink(&name.read_path()?)
}

pub fn mq_timedsend(
    cx: &mut Context,
    fd: Fd,
    from: UserPtr,
    len: u64,
    priority: u32,
    until: UserPtr<Timespec>,
) -> Result {
    let deadline = read_deadline(until)?;
    if priority >= MQ_PRIO_MAX {
        return Err(Errno::EINVAL);
    }
    let description = cx.files().get_writable(fd)?;
    let queue = queue_of(&description)?;
    if len > queue.attributes()?.0.message_size {
        return Err(Errno::EMSGSIZE);
    }
    let message = RankedMessage { priority: priority.into(), text: from.read_vec(len.usize())? };
    let deadline = (!description.has_flag(cx, O_NONBLOCK)).then_some(deadline);
    queue.send(cx, &message, deadline)
}

pub fn mq_timedreceive(
    cx: &mut Context,
    fd: Fd,
    into: UserPtr,
    room: u64,
    priority: UserPtr<u32>,
    until: UserPtr<Timespec>,
) -> Result<usize> {
    let (deadline, description) = (read_deadline(until)?, cx.files().get_readable(fd)?);
    let queue = queue_of(&description)?;
    if room < queue.attributes()?.0.message_size {
        return Err(Errno::EMSGSIZE);
    }
    let deadline = (!description.has_flag(cx, O_NONBLOCK)).then_some(deadline);
    let message = queue.receive(cx, deadline)?;
    priority.write_optional(message.priority.u32())?;
    into.write_slice(&message.text).and(Ok(message.text.len()))
}

pub fn mq_notify(cx: &mut Context, fd: Fd, event: UserPtr<SigEvent>) -> Result {
    let (event, description) = (event.read_optional()?, cx.files().get(fd)?);
    let queue = queue_of(&description)?;
    match event {
        None => {
            queue.unsubscribe(cx);
            Ok(())
        }
        Some(SigEvent { notify: SIGEV_NONE, .. }) => {
            queue.subscribe(cx, QueueNotice { kind: SIGEV_NONE, ..QueueNotice::default() }, None)
        }
        Some(SigEvent { notify: SIGEV_SIGNAL, signal: signal @ ..=LAST_SIGNAL, value, .. }) => {
            queue.subscribe(cx, QueueNotice { kind: SIGEV_SIGNAL, signal, value }, None)
        }
        // Here the signal is a descriptor, and the value an address.
        Some(SigEvent { notify: SIGEV_THREAD, signal, value, .. }) => {
            let (bytes, socket) =
                (UserPtr::new(value).read()?, get_socket(cx, Fd(signal.cast_signed()))?);
            if socket.family != AF_NETLINK {
                return Err(Errno::EINVAL);
            }
            let notice = QueueNotice { kind: SIGEV_THREAD, ..QueueNotice::default() };
            queue.subscribe(cx, notice, Some(Cookie { socket, bytes }))
        }
        Some(_) => Err(Errno::EINVAL),
    }
}

pub fn mq_getsetattr(
    cx: &mut Context,
    fd: Fd,
    new: UserPtr<QueueAttributes>,
    old: UserPtr<QueueAttributes>,
) -> Result {
    let new = new.read_optional()?.map(|it| it.flags);
    if new.is_some_and(|flags| flags & !u64::from(O_NONBLOCK) != 0) {
        return Err(Errno::EINVAL);
    }
    let description = cx.files().get(fd)?;
    let ((shape, len), flags) = (queue_of(&description)?.attributes()?, description.flags(cx));
    if let Some(new) = new {
        description.set_status_flags(cx, flags & !O_NONBLOCK | new.u32());
    }
    let flags = (flags & O_NONBLOCK).into();
    old.write_optional(QueueAttributes { flags, shape, len, reserved: [0; 4] })
}
