//! The program's address space. The host keeps the table of mappings, and all that the runtime
//! must remember of one is in its [`Tag`].

mod advice;
mod areas;
mod regions;
pub mod semaphore;
mod shared;

use core::ops::Range;

use linux_raw_sys::general::*;
use seif_abi::layout::{PAGE, USER_END, USER_START};
use seif_abi::{Call, memory as abi};

pub use advice::{madvise, mincore, mlock, mlock2, mlockall, msync, munlockall};
pub use areas::{brk, grow_stack, map_stack, start_heap};
pub use regions::{Tag, maps};
pub use shared::{after_clone, coherently, explain_fault, write_back};

use crate::errno::{Errno, Result};
use crate::fs::Mappable;
use crate::host;

const ACCESS: u32 = PROT_READ | PROT_WRITE | PROT_EXEC;
const EVERYTHING: Range<u64> = USER_START..USER_END;

fn change<const N: usize>(op: u32, flags: u32, arguments: [u64; N]) -> Result<u64> {
    Ok(host::request(&Call::new(op, arguments).with(flags)).result()?[0])
}

/// Maps zeros, or a host file by its handle and an offset.
pub fn map(
    address: u64,
    len: u64,
    prot: u32,
    flags: u32,
    tag: Tag,
    file: Option<(u64, u64)>,
) -> Result<u64> {
    let (handle, offset) = file.unwrap_or_default();
    let flags = flags | if file.is_some() { abi::FILE } else { 0 };
    change(abi::MAP, flags, [address, len, prot.into(), tag.0.into(), handle, offset])
}

fn unmap(range: &Range<u64>) -> Result {
    change(abi::UNMAP, 0, [range.start, range.end - range.start]).map(drop)
}

fn protect(range: &Range<u64>, prot: u32) -> Result {
    change(abi::PROTECT, 0, [range.start, range.end - range.start, prot.into()]).map(drop)
}

fn discard(range: &Range<u64>) -> Result {
    change(abi::DISCARD, 0, [range.start, range.end - range.start]).map(drop)
}

/// The whole pages of a range that must start on one. One that wraps gives `overflow`.
fn pages(address: u64, len: u64, overflow: Errno) -> Result<Range<u64>> {
    if !address.is_multiple_of(PAGE) {
        return Err(Errno::EINVAL);
    }
    let end = len.checked_next_multiple_of(PAGE).and_then(|len| address.checked_add(len));
    Ok(address..end.ok_or(overflow)?)
}

/// Empties the address space, for `execve`.
pub fn clear() -> Result {
    shared::replacing(&EVERYTHING, || unmap(&EVERYTHING))?;
    regions::forget();
    Ok(())
}

pub fn mmap(address: u64, len: u64, prot: u32, flags: u32, fd: i32, offset: u64) -> Result<u64> {
    let has = |flag| flags & flag != 0;
    if !offset.is_multiple_of(PAGE) {
        return Err(Errno::EINVAL);
    }
    let file = if has(MAP_ANONYMOUS) { None } else { Mappable::of(fd)? };
    let is_shared = match flags & MAP_TYPE {
        _ if len == 0 => return Err(Errno::EINVAL),
        MAP_SHARED_VALIDATE if has(MAP_SYNC) => return Err(Errno::EOPNOTSUPP),
        MAP_SHARED | MAP_SHARED_VALIDATE => true,
        MAP_PRIVATE => false,
        _ => return Err(Errno::EINVAL),
    };
    let is_semaphore =
        |file: &&Mappable| is_shared && semaphore::is_wanted(file, len, prot, offset);
    let semaphore = file.as_ref().filter(is_semaphore);
    let exact = has(MAP_FIXED | MAP_FIXED_NOREPLACE);
    let range = pages(if exact { address } else { 0 }, len, Errno::ENOMEM)?;
    let len = range.end - range.start;
    if range.end > USER_END || has(MAP_HUGETLB) {
        return Err(Errno::ENOMEM);
    }
    if exact && address < USER_START {
        return Err(Errno::EPERM);
    }
    if file.is_some() && offset.checked_add(len).is_none_or(|end| end > i64::MAX.cast_unsigned()) {
        return Err(Errno::EOVERFLOW);
    }
    let fits = (USER_START..=USER_END - len).contains(&address);
    let address = if fits { address & !(PAGE - 1) } else { 0 };
    let placement = match () {
        () if has(MAP_FIXED_NOREPLACE) => abi::VACANT,
        () if exact => abi::FIXED,
        () if has(MAP_32BIT) => abi::LOW,
        () => 0,
    };
    let how = placement | if has(MAP_STACK | MAP_GROWSDOWN) { abi::STACK } else { 0 };
    let (prot, replaced) = (prot & ACCESS, if placement == abi::FIXED { range } else { 0..0 });

    shared::replacing(&replaced, || {
        if let Some(file) = semaphore {
            return semaphore::map(file, |tag| map(address, len, 0, how, tag, None));
        }
        let tag = match &file {
            _ if is_shared => shared::admit(file.as_ref(), offset..offset + len, prot, &replaced)?,
            Some(file) => Tag::named(&file.path()),
            None => Tag::PLAIN,
        };
        let source = file.as_ref().map(|file| (file.handle(), offset));
        let mapped = match source {
            Some((handle, _)) if !is_shared => {
                coherently(handle, false, || map(address, len, prot, how, tag, source))
            }
            _ => map(address, len, prot, how, tag, source),
        };
        if is_shared {
            mapped.iter().for_each(|&start| regions::watch(&(start..start + len)));
            shared::release_unused();
        }
        mapped
    })
}

pub fn munmap(address: u64, len: u64) -> Result {
    let range = pages(address, len, Errno::EINVAL)?;
    if range.is_empty() || range.end > USER_END {
        return Err(Errno::EINVAL);
    }
    let range = range.start.max(USER_START)..range.end;
    if range.is_empty() { Ok(()) } else { shared::replacing(&range, || unmap(&range)) }
}

pub fn mprotect(address: u64, len: u64, prot: u32) -> Result {
    let mut range = pages(address, len, Errno::ENOMEM)?;
    if prot & !(ACCESS | PROT_SEM | PROT_GROWSDOWN) != 0 {
        return Err(Errno::EINVAL);
    }
    if range.is_empty() {
        return Ok(());
    }
    if range.start < USER_START || range.end > USER_END {
        return Err(Errno::ENOMEM);
    }
    if prot & PROT_GROWSDOWN != 0 {
        range.start = areas::protect_stack_from(address, prot & ACCESS)?;
    }
    shared::before_protect(&range, prot)?;
    protect(&range, prot & ACCESS)
}

pub fn pkey_mprotect(address: u64, len: u64, prot: u32, key: i32) -> Result {
    if key == -1 { mprotect(address, len, prot) } else { Err(Errno::EINVAL) }
}

pub fn mremap(address: u64, len: u64, new_len: u64, flags: u32, target: u64) -> Result<u64> {
    let how = match flags {
        0 => 0,
        MREMAP_MAYMOVE => abi::MAY_MOVE,
        _ if flags == MREMAP_MAYMOVE | MREMAP_FIXED => abi::MAY_MOVE | abi::FIXED,
        _ => return Err(Errno::EINVAL),
    };
    let fixed = how & abi::FIXED != 0;
    let old = pages(address, len, Errno::EINVAL)?;
    let new = pages(if fixed { target } else { 0 }, new_len, Errno::EINVAL)?;
    if old.is_empty() || new.is_empty() || new.end > USER_END {
        return Err(Errno::EINVAL);
    }
    if old.start < USER_START || old.end > USER_END {
        return Err(Errno::EFAULT);
    }
    if semaphore::any_in(&old) {
        return Err(Errno::EINVAL);
    }
    let (len, new_len) = (old.end - old.start, new.end - new.start);
    let replaced = if fixed { new.clone() } else { 0..0 };
    shared::replacing(&replaced, || {
        shared::replacing(&old, || {
            let start = change(abi::REMAP, how, [address, len, new_len, new.start])?;
            if regions::is_watched(&old) {
                regions::watch(&(start..start + new_len));
            }
            Ok(start)
        })
    })
}
