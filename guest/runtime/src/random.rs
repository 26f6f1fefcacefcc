//! The task's random stream: ChaCha20, keyed by the seed that the host gives it.

use core::sync::atomic::Ordering::Relaxed;

use chacha20::ChaCha20Legacy;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use linux_raw_sys::general::{GRND_INSECURE, GRND_NONBLOCK, GRND_RANDOM};

use crate::errno::{Errno, Result};
use crate::global::GlobalCell;
use crate::host;
use crate::user::Ptr;

/// How many draws there have been. A clone counts on, under a seed of its own.
static DRAWS: GlobalCell<u64> = GlobalCell::new(0);

/// Fills `bytes` from the stream.
pub fn fill(bytes: &mut [u8]) {
    let key: [u8; 32] =
        zerocopy::transmute!(host::info().seed.each_ref().map(|word| word.load(Relaxed)));
    let nonce = DRAWS.replace(DRAWS.get() + 1).to_le_bytes();
    bytes.fill(0);
    ChaCha20Legacy::new(&key.into(), &nonce.into()).apply_keystream(bytes);
}

pub fn getrandom(buffer: Ptr, len: usize, flags: u32) -> Result<usize> {
    const EXCLUSIVE: u32 = GRND_RANDOM | GRND_INSECURE;
    if flags & !(GRND_NONBLOCK | EXCLUSIVE) != 0 || flags & EXCLUSIVE == EXCLUSIVE {
        return Err(Errno::EINVAL);
    }
    let len = len.min(i32::MAX as usize);
    let mut chunk = [0; 1024];
    for done in (0..len).step_by(chunk.len()) {
        let part = &mut chunk[..(len - done).min(1024)];
        fill(part);
        if let Err(errno) = buffer.add(done).write_slice(part) {
            return if done == 0 { Err(errno) } else { Ok(done) };
        }
    }
    Ok(len)
}
