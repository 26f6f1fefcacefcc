//! Answers about the system folders, kept for the tasks that share a `/tmp`. A compiler's processes each
//! ask about the same few hundred paths, and so can have them all in one call.
//!
//! Which paths are there tells what others have looked up, and they all have one label. A task with a privilege
//! takes no part: its paths may hold what it has not released, and a mount point looks different to it. The
//! host reads no clock for this: each runtime decides whether the answers are fresh enough.

use std::ops::RangeInclusive;

use seif_abi::file::{Answer, MAX_RECALLED, MAX_RECALLED_PATH, Question};
use seif_abi::host::GuestMemory;
use seif_monitor::{Charges, Resource};
use zerocopy::IntoBytes;

use super::{Caller, Place, put};
use crate::failure::{Failure, Result};

/// Room for answers is taken, and paid for, in steps of this.
const STEP: usize = 16 << 10;

#[derive(Debug, Default)]
pub(crate) struct Answers {
    /// None is kept until a task has asked for them.
    since: Option<u64>,
    bytes: Vec<u8>,
    paid: Charges,
}

impl Caller<'_> {
    fn with_answers<R>(&self, act: impl FnOnce(&mut Answers) -> R) -> R {
        self.own.scratch.answers.modify(&self.guard.own(), act)
    }

    fn shares_answers(&self) -> bool {
        self.guard.who.privilege().is_none()
    }

    pub(super) fn recall(
        &mut self,
        (address, len): (u64, u64),
        fresh: RangeInclusive<u64>,
        memory: &mut dyn GuestMemory,
    ) -> Result<[u64; 2]> {
        if !self.shares_answers() {
            return Ok([0, *fresh.end()]);
        }
        self.with_answers(|answers| {
            if answers.since.take_if(|since| !fresh.contains(since)).is_some() {
                answers.bytes.clear();
            }
            let since = *answers.since.get_or_insert(*fresh.end());
            let fits = answers.bytes.len() as u64 <= len;
            Ok([put(memory, address, if fits { &answers.bytes[..] } else { &[] })?, since])
        })
    }

    /// Keeps what the walk to `place` has just found, if that lasts.
    pub(super) fn keep_answer(
        &mut self,
        question: Question,
        Place { path, .. }: &Place,
        found: std::result::Result<&[u8], &Failure>,
    ) {
        let (errno, bytes) = match found {
            Ok(bytes) => (0, bytes),
            Err(Failure::Error(error)) => (u32::try_from(error.0).unwrap_or(u32::MAX), &[][..]),
            Err(_) => return,
        };
        let lasts = self.saw_only_system && path.starts_with(b"/") && question.keeps(errno);
        let (Ok(path_len), Ok(len)) = (path.len().try_into(), bytes.len().try_into()) else {
            return;
        };
        if !lasts || path.len() > MAX_RECALLED_PATH || !self.shares_answers() {
            return;
        }
        let header = Answer { question, errno, path_len, len };
        let (parts, permit) = ([header.as_bytes(), path, bytes], self.guard.own());
        self.with_answers(|Answers { since, bytes, paid }| {
            let end = bytes.len() + parts.iter().map(|part| part.len()).sum::<usize>();
            let room = end.next_multiple_of(STEP);
            let mut pay = || self.guard.pay(&permit, paid, Resource::Memory, room as u64);
            if since.is_some() && end <= MAX_RECALLED && (end <= bytes.capacity() || pay()) {
                bytes.reserve_exact(room - bytes.len());
                parts.into_iter().for_each(|part| bytes.extend(part));
            }
        });
    }
}
