//! `MAP_SHARED`, where no page is ever in two tasks.
//!
//! A shared mapping of a file is a private one that is kept in step with the file: changed pages
//! are written back before anything in this task could look, and pages are dropped when this task
//! changes the file. What cannot be kept in step is refused: a second view of bytes that one view
//! may write, a view of a file that another task maps and either may write, and a forked child's
//! use of what its parent may write.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use linux_raw_sys::general::{LOCK_EX, LOCK_SH, LOCK_UN};
use seif_abi::boot::option::COPY_SHARED_MEMORY;
use seif_abi::file::{self, Stat, traits};
use seif_abi::layout::PAGE;
use seif_abi::memory::{FIXED, WRITE};

use super::regions::{self, Part, Tag};
use super::{EVERYTHING, map, protect, semaphore, unmap};
use crate::errno::{Errno, Result};
use crate::fs::{Cloning, Mappable};
use crate::global::Global;
use crate::num::Narrow;
use crate::user::Ptr;
use crate::{boot, host};

/// How much of a file is compared with its mapping at a time.
const CHUNK: u64 = 64 << 10;

/// A file that can change, and is mapped shared.
struct Backing {
    file: Mappable,
    /// Its device and inode.
    identity: (u64, u64),
}

/// By the slots in tags. It is empty when no slot is in use.
static BACKINGS: Global<Vec<Option<Backing>>> = Global::new(Vec::new());

pub(super) fn stat(handle: u64) -> Result<(Stat, u64)> {
    let mut stat = Stat::default();
    let [traits, ..] = host::call(file::STAT, [handle, 0, 0, host::address_mut(&mut stat)])?;
    Ok((stat, traits))
}

fn copies_will_do() -> bool {
    boot::options() & COPY_SHARED_MEMORY != 0
}

/// Keeps other tasks from mapping a file in a way that a view with `prot` would get wrong, and
/// says whether none has yet.
fn claim(handle: u64, identity: (u64, u64), prot: u32) -> bool {
    let writes = prot & WRITE != 0 || views_of(identity).iter().any(|it| it.prot & WRITE != 0);
    let how = if writes { LOCK_EX } else { LOCK_SH };
    copies_will_do()
        || host::call(file::LOCK, [handle, file::MAPPING, how.into()]) != Err(Errno::EAGAIN)
}

fn with_backing<T>(part: &Part, action: impl FnOnce(&Backing) -> T) -> Option<T> {
    BACKINGS.borrow().get(part.tag.slot()?)?.as_ref().map(action)
}

fn views(range: &Range<u64>) -> Vec<Part> {
    if BACKINGS.borrow().is_empty() {
        return Vec::new();
    }
    let mut parts = regions::flagged(range, Tag::SHARED);
    parts.retain(|part| part.tag.slot().is_some());
    parts
}

fn views_of(identity: (u64, u64)) -> Vec<Part> {
    if !BACKINGS.borrow().iter().flatten().any(|backing| backing.identity == identity) {
        return Vec::new();
    }
    let mut parts = views(&EVERYTHING);
    parts.retain(|part| with_backing(part, |backing| backing.identity) == Some(identity));
    parts
}

/// Whether a view of `bytes` of a file would alias one outside `ignored`, with either writable.
fn aliases(identity: (u64, u64), bytes: &Range<u64>, prot: u32, ignored: &Range<u64>) -> bool {
    views_of(identity).iter().filter(|view| (view.prot | prot) & WRITE != 0).any(|view| {
        let Range { start, end } = view.range;
        let kept = [start..end.min(ignored.start), start.max(ignored.end)..end];
        kept.iter().filter(|piece| !piece.is_empty()).any(|piece| {
            let offset = |address| view.offset + (address - start);
            offset(piece.start) < bytes.end && bytes.start < offset(piece.end)
        })
    })
}

/// The tag for a new shared mapping of `bytes` of a file, or of zeros, that takes the place of
/// what is in `replaced`.
pub fn admit(
    file: Option<&Mappable>,
    bytes: Range<u64>,
    prot: u32,
    replaced: &Range<u64>,
) -> Result<Tag> {
    let Some(file) = file else { return Ok(Tag(Tag::SHARED)) };
    if prot & WRITE != 0 && !file.writable() {
        return Err(Errno::EACCES);
    }
    let tag = Tag::named(&file.path()).with(Tag::SHARED, true);
    let tag = tag.with(Tag::READ_ONLY, !file.writable());
    let (stat, traits) = stat(file.handle())?;
    if traits & traits::STABLE != 0 {
        return Ok(tag);
    }
    let identity = (stat.device, stat.inode);
    if aliases(identity, &bytes, prot, replaced) || !claim(file.handle(), identity, prot) {
        return Err(Errno::ENODEV);
    }
    let mut backings = BACKINGS.borrow_mut();
    let same = |slot: &Option<Backing>| {
        slot.as_ref()
            .is_some_and(|it| it.identity == identity && it.file.writable() == file.writable())
    };
    let slot = backings.iter().position(same).or_else(|| backings.iter().position(Option::is_none));
    let slot = slot.unwrap_or(backings.len());
    if slot == Tag::SLOTS {
        return Err(Errno::ENOMEM);
    }
    if slot == backings.len() {
        backings.push(None);
    }
    backings[slot].get_or_insert_with(|| Backing { file: file.clone(), identity });
    Ok(tag.in_slot(Some(slot)))
}

/// Lets go of the files that are no longer mapped.
pub fn release_unused() {
    let views = views(&EVERYTHING);
    let mut backings = BACKINGS.take();
    for slot in 0..backings.len() {
        let is_unused = |_: &mut _| views.iter().all(|view| view.tag.slot() != Some(slot));
        if let Some(old) = backings[slot].take_if(is_unused)
            && backings.iter().flatten().all(|other| other.identity != old.identity)
        {
            let _ = host::call(file::LOCK, [old.file.handle(), file::MAPPING, LOCK_UN.into()]);
        }
    }
    if !views.is_empty() {
        BACKINGS.replace(backings);
    }
}

/// Writes to the file the pages of a view that differ from it. A view is written back before it
/// stops being writable, so any other is clean.
fn store(view: &Part) -> Result {
    let handle = with_backing(view, |backing| backing.file.handle());
    let Some(handle) = handle.filter(|_| view.prot & WRITE != 0) else { return Ok(()) };
    let mut old = vec![0_u8; CHUNK.min(view.len()).usize()];
    let mut new = vec![0_u8; PAGE.usize()];
    for done in (0..view.len()).step_by(CHUNK.usize()) {
        let (address, offset) = (view.range.start + done, view.offset + done);
        let (buffer, len) = (host::address_mut(&mut old[..]), CHUNK.min(view.len() - done));
        let [count, ..] = host::call(file::READ, [handle, buffer, len, offset])?;
        for (page, old) in (0..).step_by(PAGE.usize()).zip(old[..count.usize()].chunks(new.len())) {
            Ptr::new(address + page).read_slice(&mut new[..old.len()])?;
            if new[..old.len()] != *old {
                let len = old.len() as u64;
                let written = host::call(file::WRITE, [handle, address + page, len, offset + page]);
                written.and_then(|[count, ..]| (count == len).then_some(()).ok_or(Errno::EIO))?;
            }
        }
        if count < CHUNK {
            break;
        }
    }
    Ok(())
}

/// Has a view that is clean show what its file now holds. Dropping its pages would not do: the
/// host maps a file of `/tmp` as it was at the time.
fn reload(view: &Part) -> Result {
    let file = with_backing(view, |backing| (backing.file.handle(), view.offset));
    let Some(file) = file else { return Ok(()) };
    map(view.range.start, view.len(), view.prot, FIXED, view.tag, Some(file)).map(drop)
}

/// Writes back the shared mappings in `range`, and has them show their files anew.
pub fn synchronise(range: &Range<u64>, durably: bool) -> Result {
    for view in views(range) {
        store(&view)?;
        reload(&view)?;
        let handle = with_backing(&view, |backing| backing.file.handle());
        if let Some(handle) = handle.filter(|_| durably && !view.tag.has(Tag::READ_ONLY)) {
            host::call(file::SYNC, [handle])?;
        }
    }
    Ok(())
}

/// Writes back all shared mappings, before the task ends or makes another.
pub fn write_back() {
    semaphore::end_lease();
    for view in views(&EVERYTHING) {
        let _ = store(&view).and_then(|()| reload(&view));
    }
}

/// Runs `change`, which may remove or move what is mapped in `range`.
pub fn replacing<T>(range: &Range<u64>, change: impl FnOnce() -> Result<T>) -> Result<T> {
    semaphore::forget(range);
    let views = views(range);
    for view in &views {
        // As on Linux, only `msync` tells of a failure to write.
        let _ = store(view);
    }
    let result = change();
    if !views.is_empty() {
        release_unused();
    }
    result
}

pub fn before_protect(range: &Range<u64>, prot: u32) -> Result {
    if semaphore::any_in(range) {
        return Err(Errno::EACCES);
    }
    for part in regions::flagged(range, Tag::SHARED | Tag::SEVERED) {
        let bytes = part.offset..part.offset + part.len();
        let backing = with_backing(&part, |backing| (backing.file.handle(), backing.identity));
        let aliased = || {
            backing.is_some_and(|(handle, identity)| {
                aliases(identity, &bytes, prot, &part.range) || !claim(handle, identity, prot)
            })
        };
        let refused = prot & WRITE != 0 && (part.tag.has(Tag::READ_ONLY) || aliased());
        if refused || (part.tag.has(Tag::SEVERED) && prot != 0) {
            return Err(Errno::EACCES);
        }
        if prot & WRITE == 0 {
            store(&part)?;
        }
    }
    Ok(())
}

/// Runs `access`, which reads, writes or truncates the host's file `handle`, so that shared
/// mappings of the file stay coherent with it. It costs nothing while there are none.
pub fn coherently<T>(handle: u64, changes: bool, access: impl FnOnce() -> T) -> T {
    if BACKINGS.borrow().is_empty() {
        return access();
    }
    let views = stat(handle).map_or(Vec::new(), |(it, _)| views_of((it.device, it.inode)));
    let stored: Vec<_> = views.iter().filter(|view| store(view).is_ok()).collect();
    let result = access();
    for view in stored.iter().filter(|_| changes) {
        let _ = reload(view);
    }
    result
}

/// Applies in a new clone what its parent's mappings say of children. A sandbox has all of its
/// parent's memory, even what a `fork` would leave out, as V8 asks for its heap.
pub fn after_clone(why: Cloning) {
    let copy = why != Cloning::Fork || copies_will_do();
    let flags = Tag::SHARED | Tag::DONT_FORK | Tag::WIPE_ON_FORK;
    for part in regions::flagged(&EVERYTHING, flags) {
        let Part { ref range, prot, tag, .. } = part;
        let private = tag.with(Tag::SHARED, false).in_slot(None);
        // Each call changes a whole mapping that is known to be there.
        let _ = match () {
            () if tag.has(Tag::DONT_FORK) && why == Cloning::Fork => unmap(range),
            () if tag.has(Tag::WIPE_ON_FORK) => {
                map(range.start, part.len(), prot, FIXED, tag, None).map(drop)
            }
            () if tag.has(Tag::READ_ONLY) || !tag.has(Tag::SHARED) => Ok(()),
            () if copy => part.retag(private),
            () => protect(range, 0).and_then(|()| part.retag(private.with(Tag::SEVERED, true))),
        };
    }
    release_unused();
}

/// Words for a fault at `address`, if the rule on shared memory caused it.
pub fn explain_fault(address: u64) -> &'static str {
    if regions::flagged(&(address..address.saturating_add(1)), Tag::SEVERED).is_empty() {
        return "";
    }
    "it used memory that its parent mapped shared, which tasks never share; \
     if a private copy will do, pass --shared-memory copy"
}
