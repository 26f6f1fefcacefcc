//! Hypercalls about the task's own life; see [`seif_abi::task`].

use alloc::vec;
use core::fmt::{self, Write};

use linux_raw_sys::general::SIGABRT;
use seif_abi::Error;
use seif_abi::boot::Boot;
use seif_abi::task::{self, Watch, exit, note};

use super::{Handle, Request};
use crate::platform::{Narrow, Result, bits_if};

/// Room for the usual boot record, so that one call reads it.
const USUAL_BOOT_LEN: usize = 4096;

/// The call that does nothing. As a wait, it lasts until an event.
pub fn idle() -> Request<'static> {
    Request::new(task::IDLE)
}

/// What a fresh guest is to run.
pub fn boot_record() -> Boot {
    let mut bytes = vec![0_u8; USUAL_BOOT_LEN];
    loop {
        let reply = Request::new(task::BOOT).output(&mut bytes).send();
        let len = reply.values[0].usize();
        if reply.result() == Err(Error::TOO_SMALL) || len > bytes.len() {
            bytes = vec![0; len];
        } else {
            return Boot::decode(&bytes[..len]).expect("the host gives a boot record");
        }
    }
}

/// Has the host raise this vCPU's timer event at `deadline`, in place of the last one asked for.
pub fn set_timer(deadline: u64) {
    Request::new(task::SET_TIMER).word(deadline).send();
}

/// Gives the guest a further vCPU, and says which it is.
pub fn add_vcpu() -> Option<u64> {
    Request::new(task::ADD_VCPU).call().ok().map(|[index, ..]| index)
}

/// Raises the woken event on a set of vCPUs.
pub(in crate::platform) fn wake(vcpus: u64) {
    Request::new(task::WAKE).word(vcpus).send();
}

/// Has every other vCPU pass a barrier for memory and for instructions.
pub fn fence() {
    Request::new(task::FENCE).send();
}

/// Tells the operator which program the task now runs.
pub fn note_program(name: &[u8]) {
    Request::new(task::NOTE).word(note::PROGRAM).word(0_u64).input(clipped(name)).send();
}

/// Tells the operator of a syscall that the runtime lacks.
pub fn note_unimplemented(number: u32, name: &[u8]) {
    Request::new(task::NOTE).word(note::UNIMPLEMENTED).word(number).input(clipped(name)).send();
}

fn clipped(text: &[u8]) -> &[u8] {
    &text[..text.len().min(task::MAX_TEXT)]
}

/// What the task has used, in nanoseconds and bytes.
#[derive(Clone, Copy, Default)]
pub struct TaskUsage {
    pub cpu: u64,
    pub memory: u64,
    pub peak_memory: u64,
    pub memory_limit: u64,
}

pub fn usage() -> Result<TaskUsage> {
    let [cpu, memory, peak_memory, memory_limit, _] = Request::new(task::USAGE).call()?;
    Ok(TaskUsage { cpu, memory, peak_memory, memory_limit })
}

/// One handle for [`poll`], and the `POLL*` events wanted of it.
pub fn watch(handle: Handle, events: u32) -> Watch {
    let (kind, handle) = handle.parts();
    let events = u16::try_from(events & 0xffff).unwrap_or_default();
    Watch { handle, kind, events, ..Watch::default() }
}

/// Fills in which events hold, and fails with `EAGAIN` if none does. If the caller `may_wait`, the
/// host then raises its ready event when one may.
pub fn poll(watches: &mut [Watch], may_wait: bool) -> Result {
    Request::new(task::POLL).output(watches).flags(bits_if(!may_wait, task::GLANCE)).run()
}

/// How a process ends.
pub struct Exit<'a> {
    /// One of [`exit`].
    pub how: u64,
    /// The status or the signal.
    pub code: u32,
    address: u64,
    rip: u64,
    text: &'a [u8],
}

impl<'a> Exit<'a> {
    pub fn status(status: u32) -> Self {
        Self { how: exit::STATUS, code: status & 0xff, address: 0, rip: 0, text: b"" }
    }

    /// By a signal that was sent to it.
    pub fn signal(signal: u32) -> Self {
        Self { how: exit::SIGNAL, ..Self::status(signal) }
    }

    /// By a signal for a fault at `address` and `rip`. The text may be empty.
    pub fn fault(signal: u32, address: u64, rip: u64, text: &'a [u8]) -> Self {
        Self { how: exit::FAULT, code: signal, address, rip, text }
    }

    /// Before its program began, with a shell's status for that.
    pub fn not_started(status: u32, why: &'a str) -> Self {
        Self { how: exit::NOT_STARTED, text: why.as_bytes(), ..Self::status(status) }
    }
}

/// Ends the task at once.
pub fn exit(Exit { how, code, address, rip, text }: Exit<'_>) -> ! {
    let request = Request::new(task::EXIT).word(how).word(code).word(address).word(rip);
    let mut request = request.input(clipped(text));
    loop {
        request.send();
    }
}

/// Ends the task for a failure of the runtime itself. It does not allocate.
#[cold]
pub(in crate::platform) fn abort(address: u64, rip: u64, why: fmt::Arguments<'_>) -> ! {
    struct OneLine([u8; 256], usize);

    impl Write for OneLine {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            for byte in text.bytes() {
                *self.0.get_mut(self.1).ok_or(fmt::Error)? =
                    if byte == b'\n' { b' ' } else { byte };
                self.1 += 1;
            }
            Ok(())
        }
    }

    let mut line = OneLine([0; 256], 0);
    // A longer text is cut short.
    let _ = line.write_fmt(why);
    exit(Exit::fault(SIGABRT, address, rip, &line.0[..line.1]))
}
