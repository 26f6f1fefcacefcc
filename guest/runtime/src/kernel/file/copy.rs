//! Copying from one file to another through a buffer in the runtime, for `sendfile` and its kin.

use alloc::sync::Arc;
use alloc::vec;

use linux_raw_sys::general::SEEK_CUR;

use super::{Description, IoOptions};
use crate::kernel::Context;
use crate::platform::{Result, Sink, Source};

/// The most that is copied at a time.
pub const CHUNK: usize = 256 << 10;
/// A copy ends here even if more was asked for, so that signals and other threads get a turn.
const MAX_LEN: usize = 64 << 20;

/// One side of a copy. An offset in its options moves on as bytes are copied.
pub struct CopyEnd {
    pub description: Arc<Description>,
    pub options: IoOptions,
}

impl CopyEnd {
    /// Where in the file the copy is.
    pub fn position(&self, cx: &mut Context) -> Result<u64> {
        self.options.offset.map_or_else(|| self.description.file.seek(cx, 0, SEEK_CUR), Ok)
    }
}

/// Copies up to `len` bytes, and says how many.
pub fn copy(cx: &mut Context, from: &mut CopyEnd, to: &mut CopyEnd, len: usize) -> Result<usize> {
    let (len, is_seekable) = (len.min(MAX_LEN), from.description.file.is_seekable(cx));
    if !is_seekable {
        // What a stream gave cannot be put back.
        to.options.deadline = IoOptions::BLOCKING.deadline;
    }
    let mut bytes = vec![0; len.min(CHUNK)];
    let mut done = 0;
    while done < len {
        let room = &mut bytes[..(len - done).min(CHUNK)];
        let read = from.description.read(cx, Sink::Runtime(room), from.options);
        let written = match read {
            Ok(count @ 1..) => {
                to.description.write(cx, Source::Runtime(&room[..count]), to.options)
            }
            other => other,
        };
        let (read, count) = (read.unwrap_or(0), written.unwrap_or(0));
        if count < read && is_seekable && from.options.offset.is_none() {
            from.description.file.seek(cx, -((read - count) as u64).cast_signed(), SEEK_CUR)?;
        }
        if done == 0 {
            written?;
        }
        (from.options, to.options) = (from.options.advanced(count), to.options.advanced(count));
        done += count;
        if count < room.len() {
            break;
        }
    }
    Ok(done)
}
