//! Cuts what is written into lines, and queues lines.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::mem;

/// The longest request: room for the largest payload in base64.
pub const MAX_LINE: usize = 96 << 20;
/// What a queued line is taken to cost beyond its bytes.
const OVERHEAD: usize = 64;

/// Whole lines, oldest first.
#[derive(Default)]
pub struct LineQueue {
    lines: VecDeque<Vec<u8>>,
    weight: usize,
}

impl LineQueue {
    pub fn push(&mut self, line: Vec<u8>) {
        self.weight += line.len() + OVERHEAD;
        self.lines.push_back(line);
    }

    pub fn pop(&mut self) -> Option<Vec<u8>> {
        self.lines.pop_front().inspect(|line| self.weight -= line.len() + OVERHEAD)
    }

    /// The memory that it holds.
    pub fn weight(&self) -> usize {
        self.weight
    }
}

/// The requests written so far. Blank lines are skipped, so an empty one in [`Self::lines`] stands
/// for one that was too long.
#[derive(Default)]
pub struct Splitter {
    pub lines: LineQueue,
    partial: Vec<u8>,
    overlong: bool,
}

impl Splitter {
    pub fn write(&mut self, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            let ended = piece.strip_suffix(b"\n");
            let piece = ended.unwrap_or(piece);
            if self.overlong || self.partial.len() + piece.len() > MAX_LINE {
                (self.overlong, self.partial) = (true, Vec::new());
            } else {
                self.partial.extend_from_slice(piece);
            }
            if ended.is_some() {
                self.end_line();
            }
        }
    }

    /// Takes what was written since the last line as a line.
    pub fn end_line(&mut self) {
        let line = mem::take(&mut self.partial);
        if mem::take(&mut self.overlong) || !line.trim_ascii().is_empty() {
            self.lines.push(line);
        }
    }
}
