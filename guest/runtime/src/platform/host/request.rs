//! Building a hypercall, and the guest's side of the protocol on the shared page.

use core::arch::asm;
use core::hint::spin_loop;
use core::marker::PhantomData;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use seif_abi::layout::{DOORBELL, USER_END};
use seif_abi::page::{Page, SPIN_LIMIT};
use seif_abi::{Call, Reply, Values, flag};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::page;
use crate::platform::{Result, Sink, Source, UserPtr, clock};

/// A hypercall that is ready to be made, any number of times. It borrows its buffers.
#[must_use]
pub struct Request<'a> {
    call: Call,
    /// How many arguments have been added.
    len: usize,
    buffers: PhantomData<&'a mut [u8]>,
}

impl<'a> Request<'a> {
    /// Starts a call that does not clone the guest. The caller adds arguments as `seif_abi` lists
    /// them, and must not add with [`Self::word`] or [`Self::input`] one that the host writes.
    pub(super) fn new(op: u32) -> Self {
        Self::from_call(Call::new(op, []))
    }

    /// A call that is complete, under the same rules.
    pub(super) fn from_call(call: Call) -> Self {
        let call = Call { flags: call.flags & !flag::WAIT, ..call };
        Self { call, len: 0, buffers: PhantomData }
    }

    pub(super) fn flags(mut self, flags: u32) -> Self {
        self.call.flags |= flags & !flag::WAIT;
        self
    }

    pub(super) fn word(mut self, word: impl Into<u64>) -> Self {
        self.call.args[self.len] = word.into();
        self.len += 1;
        self
    }

    /// Adds the address and count of values that the host reads.
    pub(super) fn input<T: IntoBytes + Immutable>(self, values: &'a [T]) -> Self {
        self.word(values.as_ptr().expose_provenance() as u64).word(values.len() as u64)
    }

    /// Adds the address and count of values that the host writes.
    pub(super) fn output<T: FromBytes + IntoBytes>(self, values: &'a mut [T]) -> Self {
        self.word(values.as_mut_ptr().expose_provenance() as u64).word(values.len() as u64)
    }

    /// Adds the address of a record that the host writes.
    pub(super) fn record<T: FromBytes + IntoBytes>(self, record: &'a mut T) -> Self {
        self.word(core::ptr::from_mut(record).expose_provenance() as u64)
    }

    /// Adds an address that the program gave, and that the host may write at.
    ///
    /// The host writes upwards and stops at the first page that it may not write. None is mapped
    /// right above the program's memory, so a buffer that starts below it cannot reach
    /// the runtime's data. Any other is replaced by an address that always faults.
    pub(super) fn user<T>(self, at: UserPtr<T>) -> Self {
        self.word(if at.address() < USER_END { at.address() } else { u64::MAX })
    }

    pub(super) fn source(self, from: Source<'a>) -> Self {
        match from {
            Source::Program(at, len) => self.word(at.address()).word(len as u64),
            Source::Runtime(bytes) => self.input(bytes),
        }
    }

    pub(super) fn sink(self, into: Sink<'a>) -> Self {
        match into {
            Sink::Program(at, len) => self.user(at).word(len as u64),
            Sink::Runtime(bytes) => self.output(bytes),
        }
    }

    /// Makes the call. One that cannot complete yet gives `WOULD_BLOCK`.
    pub fn send(&mut self) -> Reply {
        exchange(&self.call)
    }

    /// The same, with the error as an errno: `WOULD_BLOCK` is `EAGAIN`.
    pub fn call(mut self) -> Result<Values> {
        Ok(self.send().result()?)
    }

    /// The same, for a call that returns nothing.
    pub fn run(self) -> Result {
        self.call().map(drop)
    }

    /// Makes the call, and lets the host wait. Only the lock's module may, with the lock released.
    pub(in crate::platform) fn send_and_wait(&mut self, deadline: u64) -> Reply {
        exchange(&Call { deadline, ..self.call.with(flag::WAIT) })
    }
}

/// A hypercall that may clone the guest, and that writes to no buffer. A clone starts at an entry
/// of its own, so only `Guard::clone_guest` can make one.
pub struct CloneRequest(pub(super) Call);

impl CloneRequest {
    pub fn op(&self) -> u32 {
        self.0.op
    }

    pub(in crate::platform) fn send(&self) {
        exchange(&self.0);
    }
}

/// Makes a call. What the host writes for it has been lent by a [`Request`], or is the program's.
fn exchange(call: &Call) -> Reply {
    let Page { request, response, .. } = page();
    let words: &[u64; 12] = zerocopy::transmute_ref!(call);
    for (slot, &word) in request.call.iter().zip(words) {
        slot.store(word, Relaxed);
    }
    let sequence = request.sequence.load(Relaxed) + 1;
    request.sequence.store(sequence, Release);

    let mut turns = 0;
    while response.sequence.load(Acquire) != sequence {
        if turns < SPIN_LIMIT && response.polling.load(Relaxed) != 0 {
            turns += 1;
            spin_loop();
        } else {
            clock::across_doorbell(ring_doorbell);
        }
    }
    last_reply()
}

/// The reply to this vCPU's last call.
pub fn last_reply() -> Reply {
    zerocopy::transmute!(page().response.reply.each_ref().map(|word| word.load(Relaxed)))
}

fn ring_doorbell() {
    // SAFETY: the store only exits to the host, which answers the call in the shared page.
    unsafe { asm!("mov dword ptr [{}], eax", in(reg) DOORBELL, options(nostack)) }
}
