//! Advice on mappings, which does not move them.

use core::ops::Range;

use super::regions::{self, MappingTag};
use super::{AddressSpace, EVERYTHING};
use crate::platform::{Errno, Narrow, Result, UserPtr, host};

/// What a forked child gets in place of a copy of a mapping.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ForkAdvice {
    /// Nothing, as `MADV_DONTFORK` asks.
    Unmap,
    /// Zeros, as `MADV_WIPEONFORK` asks.
    Wipe,
}

impl AddressSpace {
    /// As `MADV_DONTNEED`: drops private pages. Shared ones keep their contents, as on Linux.
    pub fn discard_private(&self, range: &Range<u64>) -> Result {
        if range.is_empty() {
            return Ok(());
        }
        if range.start < EVERYTHING.start || range.end > EVERYTHING.end {
            return Err(Errno::ENOMEM);
        }
        let mut from = range.start;
        let kept = self.flagged(range, MappingTag::SHARED).into_iter().map(|it| it.range);
        for kept in kept.chain(core::iter::once(range.end..range.end)) {
            if from < kept.start {
                host::memory::discard(&(from..kept.start))?;
            }
            from = kept.end;
        }
        Ok(())
    }

    /// As `MADV_REMOVE`: zeroes shared memory.
    pub fn discard_shared(&self, range: &Range<u64>) -> Result {
        regions::list_whole(range)?.iter().try_for_each(|mapping| match mapping.tag {
            tag if !tag.has(MappingTag::SHARED) => Err(Errno::EINVAL),
            _ if mapping.file.is_some() => {
                let zeroed = UserPtr::new(mapping.range.start).fill(0, mapping.len().usize());
                zeroed.or(Err(Errno::EACCES))
            }
            tag if tag.is_file() => Err(Errno::EOPNOTSUPP),
            _ => host::memory::discard(&mapping.range),
        })
    }

    /// Gives or takes back some advice.
    pub fn advise_fork(
        &mut self,
        range: &Range<u64>,
        advice: ForkAdvice,
        is_given: bool,
    ) -> Result {
        let flag = match advice {
            ForkAdvice::Unmap => MappingTag::DONT_FORK,
            ForkAdvice::Wipe => MappingTag::WIPE_ON_FORK,
        };
        regions::list_whole(range)?.iter().try_for_each(|mapping| {
            let is_plain = !mapping.tag.is_file() && !mapping.tag.has(MappingTag::SHARED);
            if is_given && advice == ForkAdvice::Wipe && !is_plain {
                return Err(Errno::EINVAL);
            }
            self.retag(&mapping.range, mapping.tag.with(flag, is_given))
        })
    }
}
