//! Syscalls that speak of mappings without placing them.

use core::ops::Range;

use linux_raw_sys::general::*;
use seif_abi::layout::PAGE;

use super::regions::{self, Tag};
use super::{EVERYTHING, discard, pages, shared};
use crate::errno::{Errno, Result};
use crate::num::Narrow;
use crate::user::Ptr;

pub fn madvise(address: u64, len: u64, advice: u32) -> Result {
    let range = pages(address, len, Errno::EINVAL)?;
    match advice {
        MADV_DONTNEED | MADV_DONTNEED_LOCKED | MADV_FREE => give_back(&range),
        MADV_DONTFORK | MADV_DOFORK => flag(&range, Tag::DONT_FORK, advice == MADV_DONTFORK),
        MADV_WIPEONFORK | MADV_KEEPONFORK => {
            flag(&range, Tag::WIPE_ON_FORK, advice == MADV_WIPEONFORK)
        }
        MADV_REMOVE => regions::list_whole(&range)?.iter().try_for_each(|part| match part.tag {
            tag if !tag.has(Tag::SHARED) => Err(Errno::EINVAL),
            tag if tag.is_file() => Err(Errno::EOPNOTSUPP),
            _ => discard(&part.range),
        }),
        MADV_NORMAL | MADV_RANDOM | MADV_SEQUENTIAL | MADV_WILLNEED | MADV_HUGEPAGE
        | MADV_NOHUGEPAGE | MADV_DONTDUMP | MADV_DODUMP | MADV_COLD | MADV_PAGEOUT => Ok(()),
        _ => Err(Errno::EINVAL),
    }
}

/// Drops private pages. Shared ones keep their contents, as on Linux.
fn give_back(range: &Range<u64>) -> Result {
    if range.is_empty() {
        return Ok(());
    }
    if range.start < EVERYTHING.start || range.end > EVERYTHING.end {
        return Err(Errno::ENOMEM);
    }
    let mut from = range.start;
    let kept = regions::flagged(range, Tag::SHARED).into_iter().map(|part| part.range);
    for kept in kept.chain(core::iter::once(range.end..range.end)) {
        if from < kept.start {
            discard(&(from..kept.start))?;
        }
        from = kept.end;
    }
    Ok(())
}

fn flag(range: &Range<u64>, flag: u32, set: bool) -> Result {
    regions::list_whole(range)?.iter().try_for_each(|part| {
        if set && flag == Tag::WIPE_ON_FORK && (part.tag.is_file() || part.tag.has(Tag::SHARED)) {
            return Err(Errno::EINVAL);
        }
        part.retag(part.tag.with(flag, set))
    })
}

pub fn msync(address: u64, len: u64, flags: u32) -> Result {
    const EXCLUSIVE: u32 = MS_ASYNC | MS_SYNC;
    if flags & !(EXCLUSIVE | MS_INVALIDATE) != 0 || flags & EXCLUSIVE == EXCLUSIVE {
        return Err(Errno::EINVAL);
    }
    let range = pages(address, len, Errno::ENOMEM)?;
    regions::list_whole(&range)?;
    shared::synchronise(&range, flags & MS_SYNC != 0)
}

pub fn mincore(address: u64, len: u64, answers: Ptr) -> Result {
    let range = pages(address, len, Errno::ENOMEM)?;
    regions::list_whole(&range)?;
    let (count, resident) = (((range.end - range.start) / PAGE).usize(), [1; 256]);
    (0..count).step_by(resident.len()).try_for_each(|done| {
        answers.add(done).write_slice(&resident[..resident.len().min(count - done)])
    })
}

pub fn mlock(address: u64, len: u64) -> Result {
    let len = len.checked_add(address % PAGE).ok_or(Errno::EINVAL)?;
    regions::list_whole(&pages(address - address % PAGE, len, Errno::EINVAL)?).map(drop)
}

pub fn mlock2(address: u64, len: u64, flags: u32) -> Result {
    if flags & !MLOCK_ONFAULT == 0 { mlock(address, len) } else { Err(Errno::EINVAL) }
}

pub fn mlockall(flags: u32) -> Result {
    let valid = flags & !(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT) == 0;
    if valid && flags & !MCL_ONFAULT != 0 { Ok(()) } else { Err(Errno::EINVAL) }
}

pub fn munlockall() -> Result {
    Ok(())
}
