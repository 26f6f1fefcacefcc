//! The address space.

use linux_raw_sys::general::*;
use seif_abi::layout::{PAGE, USER_END, USER_START};
use seif_abi::memory::{FIXED, LOW, MAY_MOVE, STACK, VACANT};

use crate::kernel::file::Fd;
use crate::kernel::memory::{ForkAdvice, NewMapping, check_limit, check_mapped, pages};
use crate::kernel::{Context, rewrite};
use crate::platform::{Errno, Narrow, Result, UserPtr, bits_if, check_flags};

const ACCESS: u32 = PROT_READ | PROT_WRITE | PROT_EXEC;

pub fn brk(cx: &mut Context, wanted: u64) -> Result<u64> {
    let current = cx.memory.set_break(0);
    let fits =
        wanted <= current || check_limit(cx, wanted.min(USER_END) - current, &(0..0)).is_ok();
    Ok(if fits { cx.memory.set_break(wanted) } else { current })
}

pub fn mmap(
    cx: &mut Context,
    address: u64,
    len: u64,
    prot: u32,
    flags: u32,
    fd: Fd,
    offset: u64,
) -> Result<u64> {
    let has = |flag| flags & flag != 0;
    if !offset.is_multiple_of(PAGE) {
        return Err(Errno::EINVAL);
    }
    let file = if has(MAP_ANONYMOUS) { None } else { cx.files().get(fd)?.into_mapped(cx)? };
    let is_shared = match flags & MAP_TYPE {
        _ if len == 0 => return Err(Errno::EINVAL),
        MAP_SHARED_VALIDATE if has(MAP_SYNC) => return Err(Errno::EOPNOTSUPP),
        MAP_SHARED | MAP_SHARED_VALIDATE => true,
        MAP_PRIVATE => false,
        _ => return Err(Errno::EINVAL),
    };
    let is_exact = has(MAP_FIXED | MAP_FIXED_NOREPLACE);
    let range = pages(if is_exact { address } else { 0 }, len, Errno::ENOMEM)?;
    let size = range.end - range.start;
    if range.end > USER_END || has(MAP_HUGETLB) {
        return Err(Errno::ENOMEM);
    }
    if is_exact && address < USER_START {
        return Err(Errno::EPERM);
    }
    if file.is_some() && offset.checked_add(size).is_none_or(|end| end > i64::MAX.cast_unsigned()) {
        return Err(Errno::EOVERFLOW);
    }
    let fits = (USER_START..=USER_END - size).contains(&address);
    let placement = if has(MAP_FIXED_NOREPLACE) {
        VACANT
    } else if is_exact {
        FIXED
    } else {
        bits_if(has(MAP_32BIT), LOW)
    };
    check_limit(cx, size, if is_exact { &range } else { &(0..0) })?;
    if placement == FIXED {
        rewrite::release(cx, &range);
    }
    cx.memory.map(NewMapping {
        address: if fits { address & !(PAGE - 1) } else { 0 },
        len,
        prot: prot & ACCESS,
        flags: placement | bits_if(has(MAP_STACK | MAP_GROWSDOWN), STACK),
        is_shared,
        file: file.map(|file| (file, offset)),
    })
}

pub fn munmap(cx: &mut Context, address: u64, len: u64) -> Result {
    let range = pages(address, len, Errno::EINVAL)?;
    if range.is_empty() || range.end > USER_END {
        return Err(Errno::EINVAL);
    }
    let range = range.start.max(USER_START)..range.end;
    rewrite::release(cx, &range);
    if range.is_empty() { Ok(()) } else { cx.memory.unmap(&range) }
}

pub fn mprotect(cx: &mut Context, address: u64, len: u64, prot: u32) -> Result {
    let mut range = pages(address, len, Errno::ENOMEM)?;
    check_flags(prot, ACCESS | PROT_SEM | PROT_GROWSDOWN)?;
    if range.is_empty() {
        return Ok(());
    }
    if range.start < USER_START || range.end > USER_END {
        return Err(Errno::ENOMEM);
    }
    if prot & PROT_GROWSDOWN != 0 {
        range.start = cx.memory.protect_stack_from(address, prot & ACCESS)?;
    }
    rewrite::release(cx, &range);
    cx.memory.protect(&range, prot & ACCESS)
}

pub fn pkey_mprotect(cx: &mut Context, address: u64, len: u64, prot: u32, key: i32) -> Result {
    if key == -1 { mprotect(cx, address, len, prot) } else { Err(Errno::EINVAL) }
}

pub fn mremap(
    cx: &mut Context,
    address: u64,
    len: u64,
    new_len: u64,
    flags: u32,
    target: u64,
) -> Result<u64> {
    let flags = match flags {
        0 => 0,
        MREMAP_MAYMOVE => MAY_MOVE,
        _ if flags == MREMAP_MAYMOVE | MREMAP_FIXED => MAY_MOVE | FIXED,
        _ => return Err(Errno::EINVAL),
    };
    let old = pages(address, len, Errno::EINVAL)?;
    let new = pages(if flags & FIXED != 0 { target } else { 0 }, new_len, Errno::EINVAL)?;
    if old.is_empty() || new.is_empty() || new.end > USER_END {
        return Err(Errno::EINVAL);
    }
    if old.start < USER_START || old.end > USER_END {
        return Err(Errno::EFAULT);
    }
    if new_len > len {
        check_limit(cx, new.end - new.start, &old)?;
    }
    rewrite::release(cx, &old);
    if flags & FIXED != 0 {
        rewrite::release(cx, &new);
    }
    cx.memory.remap(&old, &new, flags)
}

pub fn madvise(cx: &mut Context, address: u64, len: u64, advice: u32) -> Result {
    let range = pages(address, len, Errno::EINVAL)?;
    match advice {
        MADV_DONTNEED | MADV_DONTNEED_LOCKED | MADV_FREE => cx.memory.discard_private(&range),
        MADV_REMOVE => cx.memory.discard_shared(&range),
        MADV_DONTFORK | MADV_DOFORK => {
            cx.memory.advise_fork(&range, ForkAdvice::Unmap, advice == MADV_DONTFORK)
        }
        MADV_WIPEONFORK | MADV_KEEPONFORK => {
            cx.memory.advise_fork(&range, ForkAdvice::Wipe, advice == MADV_WIPEONFORK)
        }
        MADV_NORMAL | MADV_RANDOM | MADV_SEQUENTIAL | MADV_WILLNEED | MADV_HUGEPAGE
        | MADV_NOHUGEPAGE | MADV_DONTDUMP | MADV_DODUMP | MADV_COLD | MADV_PAGEOUT => Ok(()),
        _ => Err(Errno::EINVAL),
    }
}

pub fn msync(cx: &mut Context, address: u64, len: u64, flags: u32) -> Result {
    const EXCLUSIVE: u32 = MS_ASYNC | MS_SYNC;
    if check_flags(flags, EXCLUSIVE | MS_INVALIDATE)? & EXCLUSIVE == EXCLUSIVE {
        return Err(Errno::EINVAL);
    }
    cx.memory.sync(&pages(address, len, Errno::ENOMEM)?, flags & MS_SYNC != 0)
}

pub fn mincore(_: &mut Context, address: u64, len: u64, out: UserPtr) -> Result {
    const RESIDENT: u8 = 1;
    let range = pages(address, len, Errno::ENOMEM)?;
    check_mapped(&range)?;
    out.fill(RESIDENT, ((range.end - range.start) / PAGE).usize())
}

pub fn mlock(_: &mut Context, address: u64, len: u64) -> Result {
    let len = len.checked_add(address % PAGE).ok_or(Errno::EINVAL)?;
    check_mapped(&pages(address - address % PAGE, len, Errno::EINVAL)?)
}

pub fn mlock2(cx: &mut Context, address: u64, len: u64, flags: u32) -> Result {
    check_flags(flags, MLOCK_ONFAULT)?;
    mlock(cx, address, len)
}

pub fn mlockall(_: &mut Context, flags: u32) -> Result {
    let which = check_flags(flags, MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT)? & !MCL_ONFAULT;
    if which == 0 { Err(Errno::EINVAL) } else { Ok(()) }
}

pub fn munlockall(_: &mut Context) -> Result {
    Ok(())
}
