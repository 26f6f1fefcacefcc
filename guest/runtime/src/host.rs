//! The guest's side of the page shared with the host.

use core::arch::asm;
use core::fmt::{self, Write};
use core::hint::spin_loop;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use linux_raw_sys::general::SIGABRT;
use seif_abi::page::{Info, Page, SPIN_LIMIT};
use seif_abi::{Call, Reply, Values, layout, task};

use crate::errno::Result;
use crate::time::clock;

pub fn page() -> &'static Page {
    // SAFETY: the host maps the page in every guest, and all of its fields are atomic.
    unsafe { &*(layout::SHARED_PAGE as *const Page) }
}

/// What the host tells without being asked.
pub fn info() -> &'static Info {
    &page().info
}

/// Whether the task runs under `lockstep`.
pub fn deterministic() -> bool {
    info().deterministic.load(Relaxed) != 0
}

/// The address of a buffer, as a call's argument.
pub fn address<T: ?Sized>(buffer: &T) -> u64 {
    core::ptr::from_ref(buffer).expose_provenance() as u64
}

/// The address of a buffer that the host will write.
pub fn address_mut<T: ?Sized>(buffer: &mut T) -> u64 {
    core::ptr::from_mut(buffer).expose_provenance() as u64
}

/// Makes a call that does not wait, with the error as an errno. `WOULD_BLOCK` is `EAGAIN`.
pub fn call<const N: usize>(op: u32, arguments: [u64; N]) -> Result<Values> {
    Ok(request(&Call::new(op, arguments)).result()?)
}

/// Makes a call. To wait for one, use [`crate::thread::call_waiting`].
pub fn request(call: &Call) -> Reply {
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
            clock::across_doorbell(ring);
        }
    }
    last_reply()
}

pub fn last_reply() -> Reply {
    zerocopy::transmute!(page().response.reply.each_ref().map(|word| word.load(Relaxed)))
}

fn ring() {
    // SAFETY: the store only exits to the host.
    unsafe { asm!("mov dword ptr [{}], eax", in(reg) layout::DOORBELL, options(nostack)) }
}

/// Tells the operator something; see [`task::note`].
pub fn note(what: u64, number: u64, text: &[u8]) {
    let len = text.len().min(task::MAX_TEXT) as u64;
    request(&Call::new(task::NOTE, [what, number, address(text), len]));
}

/// Ends the task at once; see [`task::exit`].
pub fn exit(how: u64, code: u32, at: u64, rip: u64, text: &[u8]) -> ! {
    let len = text.len().min(task::MAX_TEXT) as u64;
    loop {
        request(&Call::new(task::EXIT, [how, code.into(), at, rip, address(text), len]));
    }
}

/// Ends the task for a failure of the runtime itself. It does not allocate.
#[cold]
pub fn abort(at: u64, rip: u64, why: fmt::Arguments<'_>) -> ! {
    struct Text([u8; 256], usize);

    impl Write for Text {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            for byte in text.bytes() {
                *self.0.get_mut(self.1).ok_or(fmt::Error)? =
                    if byte == b'\n' { b' ' } else { byte };
                self.1 += 1;
            }
            Ok(())
        }
    }

    let mut text = Text([0; 256], 0);
    let _ = text.write_fmt(why);
    exit(task::exit::FAULT, SIGABRT, at, rip, &text.0[..text.1])
}
