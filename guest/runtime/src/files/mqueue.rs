//! POSIX message queues.
//!
//! As on Linux, a message goes straight to a receiver that waits, and then notifies nobody.

use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{
    O_ACCMODE, O_CREAT, O_EXCL, O_NONBLOCK, O_RDONLY, O_RDWR, O_WRONLY, POLLERR, S_IFREG, SEEK_CUR,
    SI_MESGQ,
};
use seif_abi::boot::{Reader, Writer};
use seif_abi::file::Stat;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::exported;
use super::socket::OpenSocket;
use crate::kernel::file::hidden::{self, HiddenFile};
use crate::kernel::file::poll::{READABLE, Readiness, WRITABLE};
use crate::kernel::file::{Description, Export, File, Import, IoOptions, PseudoFs, pseudo_stat};
use crate::kernel::ipc::{SharedValue, Stage, Stored, Ticket, TicketId, take, take_all};
use crate::kernel::signal::{self, SigInfo};
use crate::kernel::{Context, Kernel};
use crate::platform::{Errno, LockCell, Narrow, Result, Sink, bits_if};
use crate::sched::{Deferred, Lifecycle, Transition};

/// The default and the highest, as for an ordinary user of Linux.
const MAX_SHAPE: QueueShape = QueueShape { capacity: 10, message_size: 8192 };
/// Where the queues are among the hidden files.
const FOLDER: &[u8] = b"mqueue/";

#[derive(Clone, Copy, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct QueueShape {
    pub capacity: u64,
    pub message_size: u64,
}

/// Who is told when the queue stops being empty, and how.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Subscriber {
    ticket: TicketId,
    notice: QueueNotice,
}

/// As in a `struct sigevent`.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct QueueNotice {
    pub kind: u32,
    /// Zero for none.
    pub signal: u32,
    pub value: u64,
}

#[derive(Clone)]
pub struct RankedMessage {
    pub priority: u64,
    pub text: Vec<u8>,
}

struct RankedQueue {
    mode: u32,
    shape: QueueShape,
    subscriber: Subscriber,
    /// Those who wait for a message, the longest first.
    receivers: Vec<TicketId>,
    /// In the order in which they leave, each with the receiver that it has been handed to, if any.
    messages: Vec<(TicketId, RankedMessage)>,
}

impl Stored for RankedQueue {
    fn encode(&self, out: &mut Writer) {
        let Self { mode, shape, subscriber, receivers, messages } = self;
        for part in [mode.as_bytes(), shape.as_bytes(), subscriber.as_bytes(), receivers.as_bytes()]
        {
            out.bytes(part);
        }
        for (receiver, message) in messages {
            out.bytes(receiver.as_bytes());
            out.word(message.priority);
            out.bytes(&message.text);
        }
    }

    fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let (mode, shape, subscriber) = (take(input)?, take(input)?, take(input)?);
        let receivers = take_all(input)?;
        let next = || {
            let (receiver, priority) = (take(input)?, input.word()?);
            Some((receiver, RankedMessage { priority, text: input.bytes()?.into() }))
        };
        let messages = core::iter::from_fn(next).collect();
        Some(Self { mode, shape, subscriber, receivers, messages })
    }
}

impl RankedQueue {
    fn len(&self) -> u64 {
        self.messages.iter().filter(|it| it.0 == TicketId::NONE).count() as u64
    }

    fn take_for(&mut self, receiver: TicketId) -> Option<RankedMessage> {
        self.messages.extract_if(.., |it| it.0 == receiver).next().map(|it| it.1)
    }
}

/// The process's requests for notification.
#[derive(Default)]
struct Subscriptions(Vec<Subscription>);

struct Subscription {
    /// Of its queue.
    inode: u64,
    ticket: Ticket,
    by_thread: Option<(SharedValue<RankedQueue>, Cookie)>,
}

/// For `SIGEV_THREAD`, a C library has a thread wait until these bytes arrive on a netlink socket.
/// The last one then says why.
pub struct Cookie {
    pub socket: OpenSocket,
    pub bytes: [u8; 32],
}

const NOTIFY_WOKENUP: u8 = 1;
const NOTIFY_REMOVED: u8 = 2;

impl Lifecycle for Subscriptions {
    fn after(&mut self, _: Transition) {
        let Self(all) = self;
        all.clear();
    }
}

impl Subscription {
    /// Whether a message has used it up, while a thread waits for that. If not, the pollers are woken
    /// when one does.
    fn is_due(&self) -> bool {
        self.by_thread.as_ref().is_some_and(|(queue, _)| {
            let queue = self.ticket.watch().and_then(|()| queue.get());
            queue.is_ok_and(|it| it.subscriber.ticket != self.ticket.id)
        })
    }
}

fn end_subscriptions(cx: &mut Context, is_chosen: impl Fn(&Subscription) -> bool) {
    let Subscriptions(all) = cx.extensions.get();
    for ended in all.extract_if(.., |it| is_chosen(it)).collect::<Vec<_>>() {
        let reason = if ended.is_due() { NOTIFY_WOKENUP } else { NOTIFY_REMOVED };
        if let Some((_, Cookie { socket, mut bytes })) = ended.by_thread {
            bytes[31] = reason;
            socket.post_from_kernel(cx, &bytes);
        }
    }
}

/// Sends the [`Cookie`]s that are due. A netlink socket calls this before it is looked at.
pub(super) fn post_cookies(cx: &mut Context) {
    end_subscriptions(cx, Subscription::is_due);
}

pub struct MessageQueue {
    name: Vec<u8>,
    inode: u64,
    queue: SharedValue<RankedQueue>,
    /// What `poll` watches it by.
    watcher: LockCell<Option<Ticket>>,
    deferred: Deferred<Kernel>,
}

fn hidden_name(name: &[u8]) -> Result<Vec<u8>> {
    match name {
        b"" => Err(Errno::ENOENT),
        _ if name.contains(&b'/') || name == b"." || name == b".." => Err(Errno::EACCES),
        _ if name.len() > 255 => Err(Errno::ENAMETOOLONG),
        _ => Ok([FOLDER, name].concat()),
    }
}

/// As `mq_unlink`.
pub fn unlink(name: &[u8]) -> Result {
    hidden::unlink(hidden_name(name)?)
}

/// As `mq_open`.
pub fn open(
    kernel: &Kernel,
    name: &[u8],
    flags: u32,
    mode: u32,
    shape: Option<QueueShape>,
) -> Result<Arc<Description>> {
    let (path, creates) = (hidden_name(name)?, flags & O_CREAT != 0);
    let needed = match flags & O_ACCMODE {
        O_RDONLY => 0o400,
        O_WRONLY => 0o200,
        O_RDWR => 0o600,
        _ => return Err(Errno::EINVAL),
    };
    let file = loop {
        match HiddenFile::open(&path, O_RDWR).map(SharedValue::<RankedQueue>::new) {
            Ok(_) if creates && flags & O_EXCL != 0 => return Err(Errno::EEXIST),
            Ok(old) if needed & !old.get()?.mode != 0 => return Err(Errno::EACCES),
            Err(Errno::ENOENT) if creates => {
                let new = create(mode & 0o777 & !kernel.files().umask, shape.unwrap_or(MAX_SHAPE))?;
                match new.file.link(&path) {
                    // Another process got there first.
                    Err(Errno::EEXIST) => {}
                    result => break result.and(Ok(new.file))?,
                }
            }
            old => break old?.file,
        }
    };
    Ok(Description::new(MessageQueue::new(kernel, name, file)?, flags & (O_ACCMODE | O_NONBLOCK)))
}

fn create(mode: u32, shape: QueueShape) -> Result<SharedValue<RankedQueue>> {
    if !(1..=MAX_SHAPE.capacity).contains(&shape.capacity)
        || !(1..=MAX_SHAPE.message_size).contains(&shape.message_size)
    {
        return Err(Errno::EINVAL);
    }
    let (subscriber, receivers, messages) = Default::default();
    SharedValue::create(&RankedQueue { mode, shape, subscriber, receivers, messages }, 0)
}

impl MessageQueue {
    fn new(kernel: &Kernel, name: &[u8], file: HiddenFile) -> Result<Self> {
        Ok(Self {
            name: name.into(),
            inode: file.handle().stat()?.0.inode,
            queue: SharedValue::new(file),
            watcher: LockCell::new(None),
            deferred: kernel.scheduler.deferred().clone(),
        })
    }

    pub(super) fn import(kernel: &Kernel, input: &mut Import<'_>) -> Option<Self> {
        Self::new(kernel, input.bytes()?, HiddenFile::import(input)?).ok()
    }

    /// Its shape, and how many messages it holds.
    pub fn attributes(&self) -> Result<(QueueShape, u64)> {
        self.queue.get().map(|queue| (queue.shape, queue.len()))
    }

    /// As `mq_timedsend`. With no deadline it does not wait.
    pub fn send(&self, cx: &mut Context, message: &RankedMessage, deadline: Option<u64>) -> Result {
        let is_held = |ticket| self.queue.is_held(ticket);
        let told = self.queue.wait(cx, deadline.unwrap_or(0), |queue, _| {
            if queue.len() >= queue.shape.capacity {
                return deadline.map(|_| None).ok_or(Errno::EAGAIN);
            }
            queue.messages.retain(|it| it.0 == TicketId::NONE || is_held(it.0));
            let mut waiting = queue.receivers.extract_if(.., |_| true);
            let receiver = waiting.find(|&it| is_held(it)).unwrap_or(TicketId::NONE);
            drop(waiting);
            let is_news = receiver == TicketId::NONE && queue.len() == 0;
            let place = queue.messages.partition_point(|it| it.1.priority >= message.priority);
            queue.messages.insert(place, (receiver, message.clone()));
            // The subscriber may drop its ticket as soon as it sees that it has been taken out.
            let told = is_news.then(|| core::mem::take(&mut queue.subscriber));
            Ok(Some(told.filter(|it| it.notice.signal != 0 && is_held(it.ticket))))
        })?;
        if let Some(Subscriber { ticket, notice: QueueNotice { signal, value, .. } }) = told {
            let info = SigInfo::from_process(signal, SI_MESGQ, cx.process().pid(), value);
            // The message is sent, whatever becomes of the signal.
            let _ = signal::queue(cx, ticket.holder(), None, info);
        }
        Ok(())
    }

    /// As `mq_timedreceive`. With no deadline it does not wait.
    pub fn receive(&self, cx: &mut Context, deadline: Option<u64>) -> Result<RankedMessage> {
        self.queue.wait(cx, deadline.unwrap_or(0), |queue, stage| {
            let (Stage::Waiting(own) | Stage::Leaving(own)) = stage else {
                let message = queue.take_for(TicketId::NONE);
                return (message.is_some() || deadline.is_some())
                    .then_some(message)
                    .ok_or(Errno::EAGAIN);
            };
            let message = queue.take_for(own).or_else(|| queue.take_for(TicketId::NONE));
            if message.is_some() || stage == Stage::Leaving(own) {
                queue.receivers.retain(|&it| it != own);
            } else if !queue.receivers.contains(&own) {
                queue.receivers.push(own);
            }
            Ok(message)
        })
    }

    /// As `mq_notify`.
    pub fn subscribe(
        &self,
        cx: &mut Context,
        notice: QueueNotice,
        cookie: Option<Cookie>,
    ) -> Result {
        let reopen = || HiddenFile::reopen(self.queue.file.handle()).map(SharedValue::new);
        let by_thread = cookie.map(|cookie| reopen().map(|it| (it, cookie))).transpose()?;
        let ticket = self.queue.new_ticket(cx)?;
        self.queue.update(cx, |queue| {
            if self.queue.is_held(queue.subscriber.ticket) {
                return Err(Errno::EBUSY);
            }
            queue.subscriber = Subscriber { ticket: ticket.id, notice };
            Ok(())
        })?;
        self.unsubscribe(cx);
        cx.extensions.get::<Subscriptions>().0.push(Subscription {
            inode: self.inode,
            ticket,
            by_thread,
        });
        // A thread that waits for the cookie has yet to watch the queue.
        cx.scheduler.wake_pollers();
        Ok(())
    }

    pub fn unsubscribe(&self, cx: &mut Context) {
        end_subscriptions(cx, |it| it.inode == self.inode);
    }

    fn events(&self, cx: &mut Context) -> Result<u32> {
        if self.watcher.borrow(cx).is_none() {
            let ticket = self.queue.new_ticket(cx)?;
            *self.watcher.borrow_mut(cx) = Some(ticket);
        }
        self.watcher.borrow(cx).iter().try_for_each(Ticket::watch)?;
        let (shape, len) = self.attributes()?;
        Ok(bits_if(len > 0, READABLE) | bits_if(len < shape.capacity, WRITABLE))
    }
}

impl Drop for MessageQueue {
    fn drop(&mut self) {
        let inode = self.inode;
        self.deferred.push(move |cx| end_subscriptions(cx, |it| it.inode == inode));
    }
}

impl File for MessageQueue {
    /// It reads as a line about itself. The offset in that is kept as the hidden file's own.
    fn read(&self, cx: &mut Context, mut into: Sink<'_>, options: IoOptions) -> Result<usize> {
        let RankedQueue { subscriber, messages, .. } = self.queue.get()?;
        let size: usize = messages.iter().map(|it| it.1.text.len()).sum();
        let Subscriber { ticket, notice: QueueNotice { kind, signal, .. } } =
            Some(subscriber).filter(|it| self.queue.is_held(it.ticket)).unwrap_or_default();
        let pid = ticket.holder();
        let line =
            format!("QSIZE:{size:<10} NOTIFY:{kind:<5} SIGNO:{signal:<5} NOTIFY_PID:{pid:<6}\n");
        let offset = options.offset.map_or_else(|| self.seek(cx, 0, SEEK_CUR), Ok)?;
        let count = into.fill(line.as_bytes().get(offset.usize()..).unwrap_or_default())?;
        if options.offset.is_none() {
            self.seek(cx, count.i32().into(), SEEK_CUR)?;
        }
        Ok(count)
    }

    fn is_seekable(&self, _: &mut Context) -> bool {
        true
    }

    fn seek(&self, _: &mut Context, offset: i64, whence: u32) -> Result<u64> {
        self.queue.file.handle().seek(offset, whence)
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        Readiness::Now(self.events(cx).unwrap_or(POLLERR))
    }

    fn edge(&self, _: &mut Context) -> u64 {
        self.queue.version()
    }

    fn stat(&self, _: &mut Context) -> Result<Stat> {
        Ok(pseudo_stat(PseudoFs::Queues, self.inode, S_IFREG | self.queue.get()?.mode))
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok([b"/", &self.name[..]].concat())
    }

    fn export(&self, _: &mut Context, out: &mut Export) -> Result {
        out.word(exported::MESSAGE_QUEUE);
        out.bytes(&self.name);
        self.queue.file.export(out);
        Ok(())
    }
}
