//! The messages between the host and init. They may change in any release.
//!
//! Each is a kind, the number of a job as four bytes with the lowest first, and a payload.

/// The name of the host's task.
pub const HOST: &str = "session";
/// The bytes before a payload.
pub const HEADER: usize = 5;
/// The most bytes in a payload.
pub const MAX_PAYLOAD: usize = 1 << 20;
/// The most bytes of a stream in one message.
pub const CHUNK: usize = 64 << 10;
/// Init stops reading a job's output once this much has had no [`request::CREDIT`].
pub const WINDOW: usize = 256 << 10;
/// What each message of output counts for, beside its bytes.
pub const OVERHEAD: usize = 256;

/// What the host sends.
pub mod request {
    /// Starts a job. The payload is 1 if it has a stdin or else 0, and then its arguments, each
    /// with a zero byte after it.
    pub const START: u8 = 1;
    /// Bytes for its stdin. No more come until [`super::event::WROTE`].
    pub const INPUT: u8 = 2;
    /// Closes its stdin, once all input has been written.
    pub const CLOSE_INPUT: u8 = 3;
    /// Sends its process group the signal in the payload's one byte.
    pub const SIGNAL: u8 = 4;
    /// The host has taken half a window of its output.
    pub const CREDIT: u8 = 5;
    /// Raises the session to the join of its label and this one, a JSON string.
    pub const RAISE: u8 = 6;
    /// Makes a sandbox that is a copy of init. The answer is [`super::event::COPIED`].
    pub const COPY: u8 = 7;
    /// For that copy: it may freeze now. Each clone of it serves the task that `freeze` gives it.
    pub const FREEZE: u8 = 8;
}

/// What init sends.
pub mod event {
    /// Bytes of a job's stdout.
    pub const STDOUT: u8 = 1;
    /// Bytes of its stderr.
    pub const STDERR: u8 = 2;
    /// Its last input has been written, or never will be.
    pub const WROTE: u8 = 3;
    /// Its first process has exited, with the status in the payload's one byte.
    pub const EXITED: u8 = 4;
    /// A signal has ended that, likewise.
    pub const SIGNALED: u8 = 5;
    /// The payload is the id of a copy, as text. That waits for [`super::request::FREEZE`].
    pub const COPIED: u8 = 6;
}

/// What comes before a payload.
pub fn header(kind: u8, job: u32) -> [u8; HEADER] {
    let [a, b, c, d] = job.to_le_bytes();
    [kind, a, b, c, d]
}

/// A message's kind, job and payload.
pub fn parse(message: &[u8]) -> Option<(u8, u32, &[u8])> {
    let (&[kind, job @ ..], payload) = message.split_first_chunk::<HEADER>()?;
    Some((kind, u32::from_le_bytes(job), payload))
}
