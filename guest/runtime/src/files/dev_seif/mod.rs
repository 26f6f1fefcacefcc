//! `/dev/seif`: the IFC calls as lines of JSON.
//!
//! This file and [`lent`] make a [`Conversation`] a file. The others reach the runtime only through
//! [`Session`], so that `tests/device` can run them on the host.

mod answer;
mod conversation;
mod fields;
mod lent;
mod lines;
mod request;

use alloc::sync::Arc;
use alloc::vec::Vec;

use linux_raw_sys::general::{O_ACCMODE, O_NONBLOCK, O_RDWR, POLLIN, POLLOUT, S_IFCHR, S_IFIFO};
use seif_abi::file::Stat;
use seif_abi::{Call, Error, Reply};

use self::conversation::{Conversation, Progress, Session};
use self::lent::LentReplies;
use super::{exported, pseudo};
use crate::kernel::file::poll::Readiness;
use crate::kernel::file::{Export, File, Import, IoOptions};
use crate::kernel::process::clone::KeptThreads;
use crate::kernel::{Context, Kernel, ifc};
use crate::platform::host::ifc::IfcRequest;
use crate::platform::{Errno, LockCell, Result, Sink, Source, clock};
use crate::sched::{CloneKind, Lifecycle, Transition};

const PATH: &[u8] = b"/dev/seif";
/// The most that is copied out of the program at a time.
const CHUNK: usize = 1 << 20;

#[derive(Default)]
struct DeviceState {
    conversation: Conversation,
    lent: LentReplies,
}

type SharedState = Arc<LockCell<DeviceState>>;

impl DeviceState {
    fn with_lent(lent: LentReplies) -> SharedState {
        Arc::new(LockCell::new(Self { conversation: Conversation::default(), lent }))
    }

    /// A sandbox goes on with its own copy of the conversation.
    fn share(&mut self, child: CloneKind) {
        if child == CloneKind::Fork {
            self.lent.lend(&mut self.conversation);
        }
    }

    /// Fetches a reply that was lent, if there is nothing else to read.
    fn refill(&mut self) {
        if self.conversation.progress() == Progress::Idle {
            self.lent.take_next(&mut self.conversation);
        }
    }
}

/// What all descriptors that only read or only write share, as in a shell's `> /dev/seif`. A child
/// inherits it whether or not a descriptor is open on it.
#[derive(Default)]
struct OneWay(SharedState);

impl Lifecycle for OneWay {
    fn after(&mut self, _: Transition) {
        let Self(_) = self;
    }
}

pub fn share_one_way(cx: &mut Context, child: CloneKind) {
    if let Some(OneWay(state)) = cx.extensions.find() {
        state.clone().borrow_mut(cx).share(child);
    }
}

pub fn export_one_way(cx: &Context, out: &mut Export) {
    LentReplies::export(cx.extensions.find().map(|OneWay(state)| &state.borrow(cx).lent), out);
}

pub fn import_one_way(kernel: &mut Kernel, input: &mut Import<'_>) -> Option<()> {
    let lent = LentReplies::import(input)?;
    if !lent.is_empty() {
        *kernel.extensions.get() = OneWay(DeviceState::with_lent(lent));
    }
    Some(())
}

/// The device, opened.
pub struct DevSeif {
    state: SharedState,
    /// Those that it was opened with.
    flags: u32,
}

impl DevSeif {
    pub fn open(kernel: &mut Kernel, flags: u32) -> Self {
        let state = match flags & O_ACCMODE {
            O_RDWR => SharedState::default(),
            _ => kernel.extensions.get::<OneWay>().0.clone(),
        };
        Self { state, flags }
    }

    pub fn import(input: &mut Import<'_>, flags: u32) -> Option<Self> {
        Some(Self { state: DeviceState::with_lent(LentReplies::import(input)?), flags })
    }

    fn session<'a>(&'a self, cx: &'a mut Context) -> ThreadSession<'a> {
        ThreadSession { cx, state: &self.state }
    }

    fn progress(&self, cx: &Context) -> Progress {
        self.state.borrow(cx).conversation.progress()
    }
}

struct ThreadSession<'a> {
    cx: &'a mut Context,
    state: &'a LockCell<DeviceState>,
}

impl Session for ThreadSession<'_> {
    fn conversation(&mut self) -> &mut Conversation {
        &mut self.state.borrow_mut(self.cx).conversation
    }

    fn now(&self) -> u64 {
        clock::now()
    }

    fn call(&mut self, call: Call, outputs: &mut [Vec<u8>], keep_threads: bool) -> Reply {
        let kept = if keep_threads { KeptThreads::All } else { KeptThreads::Caller };
        match IfcRequest::with_outputs(call, outputs) {
            Ok(IfcRequest::Plain { request, wait }) => ifc::call(self.cx, request, wait),
            Ok(IfcRequest::Clone(request)) => ifc::clone(self.cx, &request, kept),
            // That is for `boot_sandbox`.
            Ok(IfcRequest::Boot(_)) => Error::INVALID.into(),
            Err(error) => error.into(),
        }
    }

    fn boot_sandbox(&mut self, options: [u64; 2], args: &[u8], env: &[u8]) -> Reply {
        ifc::boot_sandbox(self.cx, options, Source::Runtime(args), Source::Runtime(env))
    }
}

impl File for DevSeif {
    fn write(&self, cx: &mut Context, from: Source<'_>, _: IoOptions) -> Result<usize> {
        let DeviceState { conversation, lent } = self.state.borrow_mut(cx);
        lent.end_loan(conversation);
        let mut done = 0;
        while done < from.len() {
            let piece = from.skip(done).take(CHUNK);
            match piece.bytes().map(|bytes| self.session(cx).write(&bytes)) {
                Ok(true) => done += piece.len(),
                failed if done == 0 => return failed.and(Err(Errno::ENOBUFS)),
                _ => break,
            }
        }
        cx.scheduler.wake_pollers();
        Ok(done)
    }

    fn read(&self, cx: &mut Context, mut into: Sink<'_>, options: IoOptions) -> Result<usize> {
        self.state.borrow_mut(cx).refill();
        let mut progress = self.progress(cx);
        loop {
            progress = match progress {
                Progress::Waiting(_) => {
                    let resumed = self.session(cx).resume(options.may_wait());
                    cx.scheduler.wake_pollers();
                    resumed.map(|()| self.progress(cx))?
                }
                Progress::Busy => options.wait(cx, |cx| {
                    Some(self.progress(cx))
                        .filter(|&now| now != Progress::Busy)
                        .ok_or(Errno::EAGAIN)
                })?,
                Progress::Reply | Progress::Idle => match self.session(cx).flush() {
                    Progress::Reply | Progress::Idle => {
                        return self.state.borrow_mut(cx).conversation.read(|it| into.fill(it));
                    }
                    other => other,
                },
            };
        }
    }

    /// Seeking does nothing. Python's `open(.., "r+")` refuses a file where it fails.
    fn seek(&self, _: &mut Context, _: i64, _: u32) -> Result<u64> {
        Ok(0)
    }

    fn readiness(&self, cx: &mut Context) -> Readiness {
        self.state.borrow_mut(cx).refill();
        // The progress shows what became of it.
        let _ = self.session(cx).resume(false);
        match self.progress(cx) {
            Progress::Reply => Readiness::Now(POLLIN | POLLOUT),
            Progress::Waiting(deadline) => Readiness::From(deadline),
            Progress::Busy | Progress::Idle => Readiness::Now(POLLOUT),
        }
    }

    fn edge(&self, cx: &mut Context) -> u64 {
        self.state.borrow(cx).conversation.answered()
    }

    /// Node.js will watch a FIFO in its event loop, but not a device.
    fn stat(&self, _: &mut Context) -> Result<Stat> {
        let kind = if self.flags & O_NONBLOCK == 0 { S_IFCHR } else { S_IFIFO };
        Ok(Stat { mode: kind | 0o666, ..pseudo::stat_of(PATH)? })
    }

    fn path(&self, _: &mut Context) -> Result<Vec<u8>> {
        Ok(PATH.into())
    }

    fn share(&self, cx: &mut Context, child: CloneKind) -> Result {
        self.state.borrow_mut(cx).share(child);
        Ok(())
    }

    fn export(&self, cx: &mut Context, out: &mut Export) -> Result {
        if self.flags & O_ACCMODE == O_RDWR {
            out.word(exported::DEV_SEIF);
            LentReplies::export(Some(&self.state.borrow(cx).lent), out);
        } else {
            out.by_path(PATH);
        }
        Ok(())
    }
}
