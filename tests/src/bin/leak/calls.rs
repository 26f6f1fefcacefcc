//! The IFC calls with nothing smoothed over, so that an observer can print all of each reply.

use std::sync::OnceLock;

use seif_abi::gate::{self, Gate};
use seif_abi::ifc::{self, Sandbox, Text};
use seif_abi::{Call, Error, Reply, Values};

pub type Answer = Result<Values, Error>;

pub fn at<T: ?Sized>(buffer: &T) -> u64 {
    std::ptr::from_ref(buffer).expose_provenance() as u64
}

pub fn at_mut<T: ?Sized>(buffer: &mut T) -> u64 {
    std::ptr::from_mut(buffer).expose_provenance() as u64
}

pub fn text(text: &str) -> Text {
    Text { address: at(text), len: text.len() as u64 }
}

/// Every caller passes only buffers that it owns, with their true lengths.
pub fn make(call: Call) -> Answer {
    static GATE: OnceLock<Gate> = OnceLock::new();
    let gate = GATE.get_or_init(|| {
        // SAFETY: the syscall takes no pointer.
        let address = unsafe { libc::syscall(gate::SYSCALL.into(), u64::from(gate::VERSION)) };
        assert!(address > 0, "this program runs in Seif");
        // SAFETY: that is the address of the gate.
        unsafe { std::mem::transmute::<i64, Gate>(address) }
    });
    let mut reply = Reply::default();
    // SAFETY: both records and the call's buffers outlive the call.
    unsafe { gate(&call, &mut reply) };
    reply.result()
}

pub fn call<const N: usize>(op: u32, args: [u64; N]) -> Answer {
    make(Call::new(op, args))
}

pub fn own_id() -> u64 {
    call(ifc::TASK_ID, []).unwrap()[0]
}

/// Makes a call whose last two arguments are an output buffer, and describes all that came back.
pub fn read_out(mut call: Call, buffer_at: usize) -> String {
    let mut out = [0; 256];
    call.args[buffer_at..buffer_at + 2].copy_from_slice(&[at_mut(&mut out), 256]);
    let answer = make(call);
    format!("{answer:?} {}", String::from_utf8_lossy(&out).trim_end_matches('\0'))
}

/// Makes a call whose arguments are a label and data.
pub fn create(op: u32, label: &str, data: &[u8]) -> Answer {
    call(op, [at(label), label.len() as u64, at(data), data.len() as u64])
}

pub fn message(to: u64, label: &str, data: &[u8]) -> Call {
    Call::new(ifc::SEND, [to, at(label), label.len() as u64, at(data), data.len() as u64])
}

pub fn send(to: u64, label: &str, data: &[u8]) -> Answer {
    make(message(to, label, data))
}

/// Takes a message and keeps none of its bytes.
pub const RECEIVE: Call = Call::new(ifc::RECV, []).with(ifc::TRUNCATE);

/// Blocks until the run ends, and leaves its messages queued.
pub fn park() -> ! {
    loop {
        // SAFETY: it only waits.
        unsafe { libc::pause() };
    }
}

/// Runs `body` in a clone, which then exits, and returns the clone's id.
pub fn sandbox(options: &Sandbox, body: impl FnOnce()) -> Result<u64, Error> {
    let [other, in_child, ..] = call(ifc::SANDBOX, [at(options), size_of::<Sandbox>() as u64])?;
    if in_child == 1 {
        body();
        exit(0);
    }
    Ok(other)
}

pub fn exit(status: i32) -> ! {
    // SAFETY: it only ends the task.
    unsafe { libc::_exit(status) }
}

/// How many times `attempt` succeeds, and its first error.
pub fn exhaust<T, E>(mut attempt: impl FnMut() -> Result<T, E>) -> (usize, E) {
    let failure = (0..1 << 20).find_map(|count| attempt().err().map(|error| (count, error)));
    failure.expect("a limit")
}
